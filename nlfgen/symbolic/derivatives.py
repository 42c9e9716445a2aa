"""Derivatives of prepared expressions, taken branch by branch."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache

import sympy as sp

from nlfgen.symbolic.trees import branches, symbols_in


def jacobian(exprs: Iterable[sp.Expr], symbols: Iterable[sp.Symbol]) -> sp.ImmutableMatrix:
    """A row for each expression and a column for each symbol."""
    rows, columns = list(exprs), list(symbols)
    entries = [derivative(expr, symbol) for expr in rows for symbol in columns]
    return sp.ImmutableMatrix(len(rows), len(columns), entries)


def derivative(expr: sp.Expr, symbol: sp.Symbol) -> sp.Expr:
    return _slope(sp.sympify(expr), symbol)


@lru_cache(maxsize=1 << 16)
def _slope(expr: sp.Expr, x: sp.Symbol) -> sp.Expr:
    args = expr.args
    if x not in symbols_in(expr) or isinstance(expr, (sp.sign, sp.floor, sp.ceiling, sp.Heaviside)):
        return sp.S.Zero
    if expr.is_Symbol:
        return sp.S.One
    if isinstance(expr, sp.Piecewise):
        return branches((_slope(value, x), condition) for value, condition in args)
    d = [_slope(arg, x) for arg in args]
    if expr.is_Add:
        return sp.Add(*d)
    if expr.is_Mul:
        return sp.Add(*(sp.Mul(*args[:i], s, *args[i + 1 :]) for i, s in enumerate(d) if s != 0))
    if expr.is_Pow:
        base, power = args
        return power * base ** (power - 1) * d[0] + (d[1] and expr * sp.log(base) * d[1])
    if isinstance(expr, sp.Abs):
        return sp.sign(args[0]) * d[0]
    if isinstance(expr, sp.Mod):
        return d[0] - sp.floor(args[0] / args[1]) * d[1]
    if isinstance(expr, (sp.Min, sp.Max)):
        return branches(
            [
                *((s, sp.Eq(a, expr, evaluate=False)) for a, s in zip(args[:-1], d, strict=False)),
                (d[-1], sp.true),
            ]
        )
    return sp.Add(*(expr.fdiff(i + 1) * s for i, s in enumerate(d) if s != 0))
