"""A quantiser that saturates after a few levels is a Piecewise."""

from __future__ import annotations

import sympy as sp

from nlfgen.symbolic.trees import branches, symbols_in

MOST_LEVELS = 40


def as_levels(expr: sp.Expr) -> sp.Expr | None:
    """For clip(a floor(u) + b) and floor(a clip(u) + b), where all but u are numbers."""
    if clip := _clip(expr):
        inner, low, high = clip
        step, stair, offset = _stretched(inner)
        if not isinstance(stair, sp.floor):
            return None
        first, last = sorted((end - offset) / step for end in (low, high))
        u, levels = stair.args[0], range(sp.floor(first), sp.ceiling(last) + 1)
        values = [min(max(step * n + offset, low), high) for n in levels[: MOST_LEVELS + 1]]
    else:
        step, inner, offset = _stretched(expr.args[0])
        if not (isinstance(expr, sp.floor) and (clip := _clip(inner))):
            return None
        first, last = sorted(step * end + offset for end in clip[1:])
        u, levels = step * clip[0] + offset, range(sp.floor(first), sp.floor(last) + 1)
        values = list(map(sp.Integer, levels[: MOST_LEVELS + 1]))
    if len(values) > MOST_LEVELS:
        return None
    below = [sp.Lt(u, n, evaluate=False) for n in levels[1:]]
    return branches(zip(values, [*below, sp.true], strict=True))


def _stretched(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """a, u and b of a·u + b, with a and b numbers."""
    offset, rest = expr.as_independent(*symbols_in(expr), as_Add=True)
    return *rest.as_independent(*symbols_in(expr), as_Add=False), offset


def _clip(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr] | None:
    """u and its limits, if the expression is a Min and a Max of u with numbers."""
    limits = {}
    while isinstance(expr, (sp.Min, sp.Max)) and len(expr.args) == 2 and type(expr) not in limits:
        limit, inner = sorted(expr.args, key=lambda arg: bool(symbols_in(arg)))
        if symbols_in(limit):
            return None
        limits[type(expr)], expr = limit, inner
    if len(limits) < 2 or limits[sp.Max] > limits[sp.Min]:
        return None
    return expr, limits[sp.Max], limits[sp.Min]
