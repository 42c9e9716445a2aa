"""Expectations under a Gaussian, by rules.

`rules` writes an expression as a sum of `atoms`: products of powers, an exponential, a wave and a
corner, each of an affine form. Atoms are closed under differentiation, and `means` integrates them
in any kind of `scalars`: SymPy's here, and the graph's in the Fourier-Hermite filter.
"""

from collections.abc import Sequence
from typing import Any

import sympy as sp

from nlfgen.symbolic.expectations.atoms import NoClosedForm
from nlfgen.symbolic.expectations.means import Means
from nlfgen.symbolic.expectations.rules import closed_form
from nlfgen.symbolic.expectations.scalars import Symbolic

__all__ = ["gaussian_mean"]

MOST_ATOMS = 5000


def gaussian_mean(
    expr: sp.Expr, states: Sequence[sp.Symbol], mean: Sequence[Any], cov: Any
) -> sp.Expr | None:
    """E expr for states ~ N(mean, cov), or None where the rules give no closed form.

    The result holds for a singular cov too, and can be lowered and lambdified as it is.
    """
    try:
        series = closed_form(sp.sympify(expr), frozenset(states), MOST_ATOMS)
    except NoClosedForm:
        return None
    return Means(Symbolic(states, mean, cov)).total(series)
