"""Calling conventions of the NumPy evaluation."""

import numpy as np
import pytest
import sympy as sp

from nlfgen.symbolic.numeric import lambdify
from tests.expressions.harness import x, y


def test_arguments_and_constants_broadcast():
    got = lambdify([x, y], [x * y, 3, x])(np.arange(2)[:, None], [1, 2, 3])
    assert got.dtype == float
    np.testing.assert_array_equal(got, [[[0, 0, 0], [1, 2, 3]], [[3] * 3] * 2, [[0] * 3, [1] * 3]])
    assert lambdify([x], [])(np.zeros(4)).shape == (0, 4)
    assert lambdify([], [sp.pi])().tolist() == [np.pi]


def test_any_name_works():
    names = ["lambda", "x_{1}", "θ", "a0", "v0", "exp", "where", "1 + 1", "__import__('os')"]
    symbols = [sp.Symbol(name, real=True) for name in names]
    got = lambdify(symbols, [sp.exp(s) for s in symbols])(*range(len(names)))
    np.testing.assert_allclose(got, np.exp(range(len(names))))


def test_floats_keep_every_digit():
    assert lambdify([x], [(0.1 + 0.2) * x])(1.0)[0] == 0.1 + 0.2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wrap", [float, np.float64, np.array])
def test_trouble_gives_nan_or_infinity_in_silence(wrap):
    exprs = [1 / x, sp.sqrt(x - 1), sp.exp(1000 - x), (x - 1) ** 0.3, sp.log(x), sp.Mod(1, x)]
    got = lambdify([x], exprs)(wrap(0.0))
    np.testing.assert_array_equal(got, [np.inf, np.nan, np.inf, np.nan, -np.inf, np.nan])


def test_a_long_sum_compiles():
    terms = sp.symbols("s:3000")
    assert lambdify(terms, [sp.Add(*terms)])(*range(3000))[0] == sum(range(3000))


def test_a_symbol_that_is_no_argument_is_named():
    with pytest.raises(ValueError, match="uses y"):
        lambdify([x], [x + y])
