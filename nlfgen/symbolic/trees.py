"""Walking expressions whose parts are shared.

SymPy's own `has`, `free_symbols` and `xreplace` visit a shared part once for each path to it, which
takes exponential time on nested steps such as Runge-Kutta's. These visit it once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair


def parts(*roots: sp.Basic) -> list[sp.Basic]:
    """Each distinct subexpression once, arguments before what is made of them."""
    done: dict[sp.Basic, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        part, ready = stack.pop()
        if ready:
            done[part] = None
        elif part not in done:
            stack.append((part, True))
            stack.extend((arg, False) for arg in reversed(arguments(part)))
    return list(done)


def arguments(expr: sp.Basic) -> tuple[sp.Basic, ...]:
    """The arguments, in an order that does not vary with the hash seed."""
    return expr.args


@lru_cache(maxsize=1 << 16)
def symbols_in(expr: sp.Basic) -> frozenset[sp.Symbol]:
    if expr.is_Symbol:
        return frozenset([expr])
    return frozenset().union(*map(symbols_in, expr.args))


def rebuild(expr: sp.Basic, args: Sequence[sp.Basic]) -> sp.Basic:
    """The same operation on other arguments."""
    if all(new is old for new, old in zip(args, expr.args, strict=True)):
        return expr
    return expr.func(*args)


def transform(expr: sp.Basic, rule: Callable[[sp.Basic], sp.Basic]) -> sp.Basic:
    """Applies a rule to every part, from the leaves up."""
    new: dict[sp.Basic, sp.Basic] = {}
    for part in parts(expr):
        args = [arg if new[arg] == arg else new[arg] for arg in part.args]
        new[part] = rule(rebuild(part, args))
    return new[expr]


def branches(pairs: Iterable[tuple[sp.Expr, sp.Basic]]) -> sp.Expr:
    """A Piecewise exactly as given, without SymPy's slow rewriting of its conditions."""
    values, conditions = zip(*pairs, strict=True)
    if all(value == values[0] for value in values):
        return values[0]
    made = (sp.Basic.__new__(ExprCondPair, *pair) for pair in zip(values, conditions, strict=True))
    return sp.Basic.__new__(sp.Piecewise, *made)
