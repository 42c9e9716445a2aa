"""Which functions a model may use, and which of them have corners or jumps."""

from __future__ import annotations

from collections.abc import Iterable

import sympy as sp

from nlfgen.runtime.errors import ModelError
from nlfgen.symbolic.prepare import prepare
from nlfgen.symbolic.trees import parts, symbols_in

JUMPS = (sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod, sp.Piecewise)
CORNERS = (*JUMPS, sp.Abs, sp.Min, sp.Max)


def check_supported(expr: sp.Expr, where: str) -> None:
    """Raises a ModelError that starts with `where` if the expression has no form in C."""
    for part in parts(prepare(expr)):
        if part in (sp.I, sp.nan, sp.oo, -sp.oo, sp.zoo):
            raise ModelError(f"{where} holds {part}, but must be real and finite.")
        if isinstance(part, (sp.core.function.AppliedUndef, sp.Integral, sp.Derivative)):
            raise ModelError(f"{where} uses {part.func.__name__}, which has no form in C.")


def has_corners(expr: sp.Expr, symbols: Iterable[sp.Symbol]) -> bool:
    """Whether the expression may fail to be analytic in these symbols."""
    wanted = set(symbols)
    return any(isinstance(part, CORNERS) and wanted & symbols_in(part) for part in parts(expr))


def has_jumps(expr: sp.Expr, symbols: Iterable[sp.Symbol]) -> bool:
    """Whether the expression may be discontinuous in these symbols."""
    wanted = set(symbols)
    return any(isinstance(part, JUMPS) and wanted & symbols_in(part) for part in parts(expr))
