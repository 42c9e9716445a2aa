"""How a flow or a map changes volume, which is how it changes the density that it carries."""

from collections.abc import Iterable, Sequence

import numpy as np
import sympy as sp

from nlfgen.symbolic.derivatives import derivative


def divergence(field: Iterable[sp.Expr], states: Sequence[sp.Symbol]) -> sp.Expr:
    """Σ ∂field_i/∂x_i."""
    return sp.Add(*(derivative(entry, x) for entry, x in zip(field, states, strict=True)))


def diagonal_blocks(matrix: sp.ImmutableMatrix) -> list[list[int]]:
    """Groups of indices whose square blocks' determinants multiply to the whole's."""
    reaches = np.eye(matrix.rows, dtype=bool)
    for key in matrix.todok():
        reaches[key] = True
    for k in range(matrix.rows):  # Warshall's closure
        reaches |= np.outer(reaches[:, k], reaches[k])
    groups = {tuple(np.flatnonzero(row).tolist()) for row in reaches & reaches.T}
    return sorted(map(list, groups))
