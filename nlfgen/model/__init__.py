"""What the user writes: models, sensors, and the checks on them."""
