"""Walking and rebuilding expressions whose parts are shared.

SymPy's own `has`, `free_symbols` and `xreplace` visit a shared part once for each path to it, which
takes exponential time on nested steps such as Runge-Kutta's. These visit it once.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cmp_to_key, lru_cache

import sympy as sp
from sympy.functions.elementary.piecewise import ExprCondPair

remembered = lru_cache(maxsize=1 << 16)

# An order of expressions that does not vary with the hash seed.
canonical = cmp_to_key(sp.Basic.compare)

# SymPy is slow to simplify these, and brings in re and im where it cannot tell that all is real.
_LEFT_AS_GIVEN = (sp.Abs, sp.sign, sp.Heaviside, sp.Min, sp.Max, sp.Mod, sp.floor, sp.ceiling)


def parts(*roots: sp.Basic, skip: Callable[[sp.Basic], bool] | None = None) -> list[sp.Basic]:
    """Each distinct subexpression once, after its arguments. `skip` marks parts not to enter."""
    done: dict[sp.Basic, None] = {}
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        part, ready = stack.pop()
        if ready:
            done[part] = None
        elif part not in done:
            stack.append((part, True))
            if skip is None or not skip(part):
                stack.extend((arg, False) for arg in reversed(part.args))
    return list(done)


@remembered
def symbols_in(expr: sp.Basic) -> frozenset[sp.Symbol]:
    if expr.is_Symbol:
        return frozenset([expr])
    return frozenset().union(*map(symbols_in, expr.args))


def constants_in(expr: sp.Basic) -> list[sp.Expr]:
    """The largest parts that are free of symbols, conditions aside."""
    found = parts(expr, skip=lambda part: not symbols_in(part))
    return [part for part in found if isinstance(part, sp.Expr) and not symbols_in(part)]


def value_of(constant: sp.Expr) -> sp.Expr:
    """To 20 digits. `evalf` alone stops at a step function that was left as given."""
    value = constant.evalf(20)
    return value if value.is_Number else value.doit().evalf(20)


def rebuild(expr: sp.Basic, args: Sequence[sp.Basic]) -> sp.Basic:
    """The same operation on other arguments."""
    if tuple(args) == expr.args:
        return expr
    if isinstance(expr, (sp.Piecewise, ExprCondPair)):
        return sp.Basic.__new__(type(expr), *args)
    if isinstance(expr, (*_LEFT_AS_GIVEN, sp.Rel)) and any(map(symbols_in, args)):
        return expr.func(*args, evaluate=False)
    return expr.func(*args)


def transform(
    expr: sp.Basic,
    rule: Callable[[sp.Basic], sp.Basic],
    skip: Callable[[sp.Basic], bool] | None = None,
) -> sp.Basic:
    """Applies a rule to every part, from the leaves up."""
    new: dict[sp.Basic, sp.Basic] = {}
    for part in parts(expr, skip=skip):
        entered = skip is None or not skip(part)
        new[part] = rule(rebuild(part, [new[arg] for arg in part.args]) if entered else part)
    return new[expr]


def branches(pairs: Iterable[tuple[sp.Expr, sp.Basic]]) -> sp.Expr:
    """A Piecewise as given, without SymPy's slow rewriting of its conditions."""
    kept = [tuple(pair) for pair in pairs]
    while len(kept) > 1 and kept[-2][0] == kept[-1][0]:
        del kept[-2]
    if len(kept) == 1:
        return kept[0][0]
    return sp.Basic.__new__(sp.Piecewise, *(sp.Basic.__new__(ExprCondPair, *p) for p in kept))


def power_of(expr: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """Base and exponent. Unlike `as_base_exp`, it leaves exp(x) and 1/2 whole."""
    return expr.args if expr.is_Pow else (expr, sp.S.One)


def is_divisor(expr: sp.Expr) -> bool:
    """Whether this is a power whose exponent has a minus sign."""
    return bool(expr.is_Pow and expr.exp.as_coeff_Mul()[0].is_negative)
