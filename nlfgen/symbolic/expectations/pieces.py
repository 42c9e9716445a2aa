"""Rewrites each piece of a piecewise polynomial so that its mean loses no digits.

A piece is its own polynomial if the mean lies in it, plus what changes beyond each of its ends. The
changes of neighbouring pieces cancel before anything is squared, and all that is then left of a
corner fades with the Gaussian's tail.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

import sympy as sp

from nlfgen.symbolic.expectations.atoms import Atom, Powers, Series, collected
from nlfgen.symbolic.expectations.corners import Gate, Ramp, Window
from nlfgen.symbolic.expectations.forms import Direction, tidy
from nlfgen.symbolic.trees import branches


class Resolved(sp.Expr):
    """A coefficient that is `fine`, unless the Gaussian is vastly wider than the piece.

    The ramps at a piece's two ends grow as σ^degree and then cancel. Before rounding can spoil
    that, the piece is replaced by its average, whose coefficient is `coarse`.
    """

    is_commutative = True

    @classmethod
    def of(cls, window: Window, degree: int, fine: sp.Expr, coarse: sp.Expr) -> sp.Expr:
        slopes, width = sp.Tuple(*window.direction.slopes), window.high - window.low
        return fine if fine == coarse else cls(slopes, width, sp.Integer(degree), fine, coarse)

    @property
    def direction(self) -> Direction:
        return Direction(tuple(map(tuple, self.args[0])))


def only_if(condition: sp.Basic, value: sp.Expr) -> sp.Expr:
    if condition in (sp.true, sp.false):
        return value if condition else sp.S.Zero
    return branches([(value, condition), (sp.S.Zero, sp.true)])


def without_windows(series: Series) -> Series:
    """The same function in gates and ramps."""
    degrees: dict[Window, int] = {}
    for atom in series:
        if isinstance(window := atom.corner, Window) and window.is_bounded:
            degree = sum(p for form, p in atom.powers if form.direction == window.direction)
            degrees[window] = max(degrees.get(window, 0), degree)
    return collected(term for item in series.items() for term in _split(*item, degrees))


def _split(
    atom: Atom, coefficient: sp.Expr, degrees: dict[Window, int]
) -> Iterator[tuple[Atom, sp.Expr]]:
    window = atom.corner
    if not isinstance(window, Window):
        yield atom, coefficient
        return
    along = tuple(power for power in atom.powers if power[0].direction == window.direction)
    across = tuple(power for power in atom.powers if power not in along)
    fine = dict(_gate_and_ramps(window, across, along, coefficient))
    if not (along and window.is_bounded):
        yield from fine.items()
        return
    width = window.high - window.low
    average = sp.Add(*(c * width**k / (k + 1) for k, c in _taylor(along, window.low).items()))
    coarse = dict(_gate_and_ramps(window, across, (), coefficient * average))
    for key in fine | coarse:
        values = (sp.sympify(series.get(key, 0)) for series in (fine, coarse))
        yield key, Resolved.of(window, degrees[window], *values)


def _gate_and_ramps(
    window: Window, across: Powers, along: Powers, coefficient: sp.Expr
) -> Iterator[tuple[Atom, sp.Expr]]:
    yield Atom(along + across, corner=Gate(window)), coefficient
    yield from collected(
        (
            Atom(across, corner=Ramp(window.direction, bound.edge, power)),
            only_if(is_end, jump * (coefficient if bound.lower else -coefficient)),
        )
        for bound, is_end in window.ends()
        for power, jump in _taylor(along, bound.edge).items()
    ).items()


def _taylor(powers: Powers, edge: sp.Expr) -> dict[int, sp.Expr]:
    """A product of forms along u, in powers of u − edge."""
    taylor = {0: sp.S.One}
    for form, p in powers:
        at_edge = tidy(form.scale * edge + form.offset)
        taylor = collected(
            (j + k, earlier * math.comb(p, k) * form.scale**k * at_edge ** (p - k))
            for j, earlier in taylor.items()
            for k in range(p + 1)
        )
    return taylor
