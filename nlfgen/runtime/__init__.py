"""The Python face of a filter. It is copied into each package, so it needs no SymPy."""
