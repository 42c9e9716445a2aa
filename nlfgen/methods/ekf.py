"""The extended Kalman filter: each function is replaced by its tangent at the mean."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import ClassVar

import sympy as sp

from nlfgen.codegen import linalg
from nlfgen.codegen.graph import Node
from nlfgen.codegen.target import Kernel
from nlfgen.methods import visibility
from nlfgen.methods.gaussian.linearisation import Belief, Linearisation, ModelFunction
from nlfgen.methods.gaussian.method import FORM, GaussianMethod
from nlfgen.numpy_filters.base import NumpyFilter
from nlfgen.numpy_filters.ekf import ExtendedKalmanFilter
from nlfgen.symbolic.derivatives import jacobian


def tangent(code: Kernel, g: ModelFunction, x: Sequence[Node]) -> Linearisation:
    """g and its Jacobian at x."""
    lower, slope = code.lowering(x), g.name.upper()
    code.step(f"{g.name} and its Jacobian {slope} at the mean.")
    mean = [code.let(f"{g.name}_{i}", lower(entry)) for i, entry in enumerate(g.expressions)]
    rows = jacobian(g.expressions, code.system.states).tolist()
    return Linearisation(
        mean, linalg.matrix_of(code, slope, [list(map(lower, row)) for row in rows])
    )


class Ekf(GaussianMethod):
    name = "ekf"
    title = "extended Kalman filter"
    own_options: ClassVar = {"form": FORM}

    def linearise(self, code: Kernel, g: ModelFunction, belief: Belief) -> Linearisation:
        return tangent(code, g, belief.mean)

    def expect(self, code: Kernel, expressions: Sequence[sp.Expr], belief: Belief) -> list[Node]:
        return code.evaluate(expressions, belief.mean)

    def warnings(self) -> list[str]:
        return super().warnings() + visibility.slope_warnings(self.system, self.name)

    def reference(self) -> Callable[[], NumpyFilter]:
        return partial(ExtendedKalmanFilter, self.system, self.options["step"])
