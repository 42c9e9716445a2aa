"""A compiler for nonlinear filters."""
