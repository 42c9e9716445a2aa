"""Measurements of speed, size and accuracy. Run one as `python -m benchmarks.<name>`."""
