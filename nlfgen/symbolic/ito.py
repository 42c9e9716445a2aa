"""The ordinary differential equation that stands for dx = f dt + G dW once the noise is smooth."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from nlfgen.symbolic.derivatives import derivative
from nlfgen.symbolic.divergence import divergence


@dataclass(frozen=True)
class SmoothFlow:
    """x' = drift + G η, where η is a few terms of the white noise dW/dt."""

    f: tuple[sp.Expr, ...]
    G: sp.ImmutableMatrix
    states: tuple[sp.Symbol, ...]

    @cached_property
    def columns(self) -> list[list[sp.Expr]]:
        return self.G.T.tolist()

    @cached_property
    def correction(self) -> tuple[sp.Expr, ...]:
        """−½ Σ G_jc ∂G_ic/∂x_j. Smooth noise obeys Stratonovich's calculus, and f is Itô's."""
        return tuple(
            -sp.Add(*(self._along(column, column[i]) for column in self.columns)) / 2
            for i in range(len(self.states))
        )

    @cached_property
    def drift(self) -> tuple[sp.Expr, ...]:
        return tuple(entry + shift for entry, shift in zip(self.f, self.correction, strict=True))

    @cached_property
    def divergences(self) -> tuple[sp.Expr, ...]:
        """Of the drift, and then of each column of G."""
        return tuple(divergence(field, self.states) for field in (self.drift, *self.columns))

    @cached_property
    def curvature(self) -> tuple[sp.Expr, ...]:
        """½ Σ [G_c, [G_c, drift]] in Lie brackets, which is ½ Σ G_cᵀ ∇²drift G_c for constant G.

        Noise that shakes x with variance v G Gᵀ adds v times this to the mean drift.
        """
        terms = [self._bracket(G, self._bracket(G, self.drift)) for G in self.columns]
        return tuple(sp.Add(*(term[i] for term in terms)) / 2 for i in range(len(self.states)))

    def _bracket(self, a: Sequence[sp.Expr], b: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [self._along(a, q) - self._along(b, p) for p, q in zip(a, b, strict=True)]

    def _along(self, direction: Sequence[sp.Expr], expression: sp.Expr) -> sp.Expr:
        pairs = zip(direction, self.states, strict=True)
        return sp.Add(*(step * derivative(expression, x) for step, x in pairs if step != 0))


smooth_flow = lru_cache(maxsize=64)(SmoothFlow)
