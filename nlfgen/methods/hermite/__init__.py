"""The Hermite moment filter. templates/methods/hermite.c.j2 holds the control of its steps."""

from nlfgen.methods.hermite.method import Hermite

__all__ = ["Hermite"]
