"""The Fourier-Hermite coefficients of a series: its mean function's derivatives, scaled.

The coefficient of a multi-index α is σ^α ∂^α E g / √α!. It has the units of g whatever the order,
and the squares along one direction add up to the variance.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import sympy as sp

from nlfgen.symbolic.expectations.atoms import Atom, Series, collected, slopes
from nlfgen.symbolic.expectations.forms import Direction, spelling
from nlfgen.symbolic.expectations.means import Means
from nlfgen.symbolic.expectations.scalars import Scalar

MultiIndex = tuple[int, ...]  # the axes, in rising order and with repeats

# Each derivative brings out a scale times σ. They stay in pairs, since each has units of its own.
Reaches = tuple[tuple[Direction, sp.Expr], ...]
_Derivative = dict[tuple[Reaches, Atom], sp.Expr]


def factorial(index: MultiIndex) -> int:
    return math.prod(map(math.factorial, Counter(index).values()))


def count_products(atoms: Iterable[Atom], highest: int, most: int) -> int:
    """Roughly how many it takes to find the coefficients and pair them. It stops beyond `most`."""
    level: set[tuple[tuple[str, ...], Atom]] = {((), atom) for atom in atoms}
    products = 0
    for degree in range(1, highest + 1):
        level = {
            ((*index, axis), slope.atom)
            for index, atom in level
            for slope in slopes(atom)
            if (axis := spelling(slope.direction)) >= max(index, default="")
        }
        products += degree * len(level) + len({index for index, _ in level}) ** 2
        if products > most:
            break
    return products


class Derivatives:
    """The derivatives of a series that are not zero, worked out a degree at a time."""

    def __init__(self, series: Series, directions: Sequence[Direction]) -> None:
        self._axis = {direction: i for i, direction in enumerate(directions)}
        first: _Derivative = {((), atom): coefficient for atom, coefficient in series.items()}
        self._degrees: list[dict[MultiIndex, _Derivative]] = [{(): first}]

    def coefficients(self, means: Means, degree: int) -> Iterator[tuple[MultiIndex, Scalar]]:
        while len(self._degrees) <= degree:
            self._degrees.append(self._raised(self._degrees[-1]))
        for index, derivative in self._degrees[degree].items():
            norm = 1 / math.sqrt(factorial(index))
            terms = (_term(means, *key, means.weight(c) * norm) for key, c in derivative.items())
            yield index, sum(terms, means.zero)

    def _raised(self, lower: dict[MultiIndex, _Derivative]) -> dict[MultiIndex, _Derivative]:
        terms: dict[MultiIndex, list[tuple[tuple[Reaches, Atom], sp.Expr]]] = {}
        for index, derivative in lower.items():
            for (reaches, atom), coefficient in derivative.items():
                for direction, factor, scale, slope in slopes(atom):
                    axis = self._axis[direction]
                    if not index or axis >= index[-1]:
                        more = reaches if scale is None else (*reaches, (direction, scale))
                        key = tuple(sorted(more, key=spelling)), slope
                        terms.setdefault((*index, axis), []).append((key, factor * coefficient))
        return {index: total for index in sorted(terms) if (total := collected(terms[index]))}


def _term(means: Means, reaches: Reaches, atom: Atom, weight: Scalar) -> Scalar:
    """A few reaches at a time, so that a mean that has faded to zero never meets an overflow."""
    factors = [means.scalars.value(scale) * means.sd(direction) for direction, scale in reaches]
    term = means.mean(atom) * (weight * math.prod(factors[:3]))
    for start in range(3, len(factors), 3):
        term = term * math.prod(factors[start : start + 3])
    return term
