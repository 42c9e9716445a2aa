"""Each filter again in plain NumPy, as an independent witness for the C."""
