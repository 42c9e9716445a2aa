"""The covariance of Hermite expansions in correlated axes (the paper's eq 43).

With ψ_α = Π He_{α_i}/√α_i!, Cov(Σ a_α ψ_α, Σ b_β ψ_β) = Σ a_α M(α, β) b_β over equal degrees. M is
the permanent of the axes' correlations over √(α! β!). Only coefficients that exist take part, so
the cost follows the model's nonlinear terms and not the number of states.
"""

import math
from collections.abc import Callable, Sequence

from nlfgen.codegen.code import Code
from nlfgen.codegen.graph import Node
from nlfgen.symbolic.expectations.hermite import MultiIndex
from nlfgen.symbolic.expectations.means import once

# An output's coefficients of one degree, by block of axes. Block 0 holds the closed forms'
# directions. Each later one is a cluster's, and its axes are independent of each other.
Expansion = dict[int, dict[MultiIndex, Node]]
Correlation = Callable[[int, int, int, int], Node]  # of a block's axis with another block's axis


class Contraction:
    def __init__(self, code: Code, correlation: Correlation) -> None:
        self._code, self._correlation = code, correlation

    def add(self, totals: dict[tuple[int, int], Node], outputs: Sequence[Expansion]) -> None:
        """Adds one degree's share to the lower triangle."""
        present = [(i, expansion) for i, expansion in enumerate(outputs) if expansion]
        for count, (j, second) in enumerate(present):
            seen: dict[tuple[int, MultiIndex], Node] = {}
            for i, first in present[count:]:
                total = totals.get((i, j), self._code.node(0))
                for block, coefficients in first.items():
                    for index, coefficient in coefficients.items():
                        if (block, index) not in seen:
                            seen[block, index] = self._projected(second, block, index)
                        total += coefficient * seen[block, index]
                totals[i, j] = total

    def _projected(self, expansion: Expansion, block: int, index: MultiIndex) -> Node:
        """The covariance of an expansion with one basis function."""
        total = self._code.node(0)
        for other, coefficients in expansion.items():
            if other == block != 0:
                total += coefficients.get(index, 0)
            else:
                for own, coefficient in coefficients.items():
                    total += self._overlap(block, index, other, own) * coefficient
        return total

    @once
    def _overlap(self, first: int, alpha: MultiIndex, second: int, beta: MultiIndex) -> Node:
        """M(α, β), expanded along α's last axis."""
        if not alpha:
            return self._code.node(1)
        if (first, alpha) < (second, beta):
            return self._overlap(second, beta, first, alpha)
        axis, total = alpha[-1], self._code.node(0)
        for partner in dict.fromkeys(beta):
            at = beta.index(partner)
            share = math.sqrt(beta.count(partner) / alpha.count(axis))
            minor = self._overlap(first, alpha[:-1], second, beta[:at] + beta[at + 1 :])
            total += (share * self._correlation(first, axis, second, partner)) * minor
        return total


def is_sum_of_squares(expansion: Expansion) -> bool:
    return len(expansion) <= 1 and len(expansion.get(0, ())) <= 1
