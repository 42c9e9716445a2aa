"""Calculus on SymPy expressions. Nothing here knows about models or C."""
