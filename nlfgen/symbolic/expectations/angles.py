"""An angle that a model wraps by hand has a jump in its formula, but none on the circle."""

from __future__ import annotations

import math

import sympy as sp

from nlfgen.symbolic.expectations.forms import States, varies
from nlfgen.symbolic.trees import branches, parts, symbols_in

TYPED_PI = 1e-5  # 3.14159 is meant as π


def unwrapped(angle: sp.Expr) -> sp.Expr:
    """The same angle up to whole turns, without the usual ways of bringing it into range."""
    if angle.is_Add:
        return sp.Add(*map(unwrapped, angle.args))
    numbers = [factor for factor in sp.Mul.make_args(angle) if not symbols_in(factor)]
    scale = sp.Mul(*numbers)
    rest = sp.Mul(*(factor for factor in sp.Mul.make_args(angle) if factor not in numbers))
    if isinstance(rest, (sp.floor, sp.ceiling, sp.sign, sp.Heaviside)) and _is_turns(scale):
        return sp.S.Zero
    if isinstance(rest, sp.Mod) and _is_turns(scale * rest.args[1]):
        return unwrapped(scale * rest.args[0])
    if isinstance(rest, sp.atan2) and scale.is_Integer:
        y, x = rest.args
        for sign in (1, -1):  # SymPy takes the sign out of a sine
            if isinstance(x, sp.cos) and y == sign * sp.sin(x.args[0]):
                return unwrapped(sign * scale * x.args[0])
    if isinstance(rest, sp.Piecewise) and scale.is_Integer:
        values = [unwrapped(scale * pair.expr) for pair in rest.args]
        values = [values[-1] if _is_turns(value - values[-1]) else value for value in values]
        return branches(zip(values, (pair.cond for pair in rest.args), strict=True))
    return angle


def _is_turns(amount: sp.Expr) -> bool:
    if symbols_in(amount):
        return False
    turns = float(amount) / math.tau
    return abs(turns - round(turns)) <= TYPED_PI * abs(round(turns))


def may_wrap(term: sp.Expr, states: States, closed: bool) -> bool:
    """Whether a term of an angle may still jump by a turn. A quantiser's steps are real ones."""
    kinds: tuple[type, ...] = (sp.Mod,)
    if not closed:
        kinds += (sp.atan2, sp.atan, sp.Piecewise, sp.sign, sp.Heaviside, sp.floor, sp.ceiling)
    return any(isinstance(part, kinds) and varies(part, states) for part in parts(term))
