"""The factors that make an atom piecewise, each along one direction u."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from nlfgen.symbolic.expectations.forms import Direction, spelling
from nlfgen.symbolic.trees import symbols_in


class Bound(NamedTuple):
    """u > edge if `lower`, else u < edge. Equality counts too unless it is `strict`."""

    edge: sp.Expr
    lower: bool
    strict: bool


@dataclass(frozen=True)
class Window:
    """1 where all the bounds hold, else 0. Parameters may leave their order open until run time."""

    direction: Direction
    bounds: tuple[Bound, ...]

    @classmethod
    def of(cls, direction: Direction, bounds: Iterable[Bound]) -> Window | None:
        """Without the bounds that others imply, or None if it is certainly empty."""
        kept = sorted(set(bounds), key=spelling)
        for a, b in itertools.permutations(list(kept), 2):
            gap = a.edge - b.edge
            if symbols_in(gap) or a not in kept or b not in kept:
                continue
            if a.lower == b.lower:
                if a.strict >= b.strict if gap.is_zero else bool(gap > 0) == a.lower:
                    kept.remove(b)
            elif a.lower and (a.strict or b.strict if gap.is_zero else gap > 0):
                return None
        return cls(direction, tuple(kept))

    @property
    def is_bounded(self) -> bool:
        return len({bound.lower for bound in self.bounds}) == 2

    @property
    def low(self) -> sp.Expr:
        return _extreme(sp.Max, [bound.edge for bound in self.bounds if bound.lower])

    @property
    def high(self) -> sp.Expr:
        return _extreme(sp.Min, [bound.edge for bound in self.bounds if not bound.lower])

    def ends(self) -> Iterator[tuple[Bound, sp.Basic]]:
        """Each bound, and when it is an end of a window that is not empty."""
        for i, own in enumerate(self.bounds):
            tests = []
            for j, other in enumerate(self.bounds):
                room = own.edge - other.edge if other.lower else other.edge - own.edge
                if j != i:  # of two equal bounds, the first is the end
                    tests.append(room >= 0 if j > i and other.lower == own.lower else room > 0)
            yield own, sp.And(*tests)


def _extreme(kind: type, edges: list[sp.Expr]) -> sp.Expr:
    return kind(*edges, evaluate=False) if len(edges) > 1 else edges[0]


@dataclass(frozen=True)
class Gate:
    """1 if the mean lies in the window, else 0: a constant under the expectation."""

    window: Window

    @property
    def direction(self) -> Direction:
        return self.window.direction


@dataclass(frozen=True)
class Ramp:
    """(u − edge)^power · (H(u − edge) − H(mean − edge)), which is zero on the mean's side.

    A negative power −k stands for σᵏ times the k-th derivative of the step.
    """

    direction: Direction
    edge: sp.Expr
    power: int


@dataclass(frozen=True)
class Stair:
    """σᵏ times the k-th derivative of floor(u + offset), where k is the level."""

    direction: Direction
    offset: sp.Expr
    written: sp.Expr  # the floor as the model has it, which decides what happens on a step
    level: int = 0

    def has_steps_of(self, other: Stair) -> bool:
        return (self.direction, self.offset) == (other.direction, other.offset)


Corner = Window | Gate | Ramp | Stair
