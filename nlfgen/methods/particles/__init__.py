"""What the three particle filters share."""
