"""The symbols that nlfgen gives a meaning to."""

from typing import Any

import sympy as sp


class Clock(sp.Symbol):
    """A time symbol. Its own class keeps it apart from a user's symbol of the same name."""


t = Clock("t", real=True)
dt = Clock("dt", real=True)


class delayed(sp.Function):
    """`delayed(x, tau)` is the state x, a constant time tau ago. It may appear in a drift."""

    nargs = 2

    def _eval_is_real(self) -> bool:
        return True

    def _eval_is_commutative(self) -> Any:
        return True
