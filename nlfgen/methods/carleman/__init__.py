"""The Carleman filter: predictions carry the monomials of the state about a moving centre."""

from nlfgen.methods.carleman.method import Carleman

__all__ = ["Carleman"]
