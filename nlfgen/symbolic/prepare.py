"""From an expression as the user wrote it to the form that every method consumes."""

from __future__ import annotations

import sympy as sp

from nlfgen.symbolic.special import Stumpff
from nlfgen.symbolic.trees import transform

_RULES = {
    sp.sec: lambda x: 1 / sp.cos(x),
    sp.csc: lambda x: 1 / sp.sin(x),
    sp.cot: lambda x: sp.cos(x) / sp.sin(x),
    sp.sinc: lambda x: Stumpff(1, x**2),
}


def prepare(expr: sp.Expr) -> sp.Expr:
    """An expression of equal value that is safe to evaluate and to differentiate."""
    return transform(sp.sympify(expr), lambda e: _RULES[e.func](*e.args) if e.func in _RULES else e)
