"""Every rule of preparing, differentiating and lowering, through real C and through NumPy."""

from functools import cache
from math import inf, nan, pi

import mpmath as mp
import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Heaviside, Max, Min, Piecewise, cos, cosh, exp, log, sin, sinh, sqrt, tanh
from sympy.codegen import cfunctions as c

from tests.expressions.harness import EPSILON, SYMBOLS, evaluator, with_slopes, x, y, z

k = sp.Symbol("k", integer=True)
r = sqrt(x**2 + y**2 + z**2)
SATURATED = [x * y / (x + y), x**2 / (1 + x**2), x * exp(-x)]

PLAIN = [(0.375, 1.25, 2.5), (0.75, 2.125, 0.625)]
SIGNED = [*PLAIN, (-0.625, 1.75, -1.375), (2.25, -0.875, 0.5)]
THROUGH_ZERO = [(w, 0.75, 1.5) for w in (0, 1e-9, -1e-4, 0.2, -0.3, 0.875)]
AND_BEYOND = [*THROUGH_ZERO, (2.5, 0.75, 1.5), (-7, 0.75, 1.5)]
AND_FAR = [*AND_BEYOND, (1000, 0.75, 1.5), (-1000, 0.75, 1.5)]
ROTATIONS = [(0, 0, 0), (1e-9, -2e-9, 1e-10), (0.25, -0.5, 0.125), (1, 2, -1.5)]
FAR = [(v, 0.75, 1.5) for v in (-1000, -95, -3, 0.25, 4, 95, 1000)]
SHORT_AND_LONG = [(1.5, 2**-7, 3600), (1.5, 2**-7, 60), (1.5, 1, 2), (1.5, 9, 2), (1.5, 900, 0.5)]
TO_SATURATION = [(v, 0.75, 1.5) for v in (2**-20, 0.25, 3, 20)]
TINY_AND_HUGE = [(v, 2e-9, 4) for v in (0, 1e-9, 5e-9)] + [(3e11, 1e11, 4), (3, 2, 4)]

# Expressions whose right answers come from mpmath, and the points at which to ask it.
SMOOTH = [
    *((f(x) * y, PLAIN) for f in (sp.asin, sp.acos, sp.atanh, log, sp.loggamma, sp.asech)),
    *((f(1 + y), PLAIN) for f in (sp.acosh, sp.asec, sp.acsc, sp.acoth)),
    *((f(x) + z, SIGNED) for f in (sin, cos, sp.tan, sp.sec, sp.csc, sp.cot, sp.atan, sp.acot)),
    *(
        (f(x * y), SIGNED)
        for f in (sinh, cosh, tanh, sp.sech, sp.csch, sp.coth, sp.asinh, sp.acsch)
    ),
    *((f(x), SIGNED) for f in (exp, sp.erf, sp.erfc, sp.gamma, sp.factorial, sp.digamma, sp.frac)),
    (sp.polygamma(2, x) + sp.trigamma(y), SIGNED),
    (sp.beta(x, y) + sp.binomial(z + 3, x), PLAIN),
    (sp.atan2(y, x), SIGNED),
    (sp.atan2(2 * y, 0) * (x + z / y), SIGNED),
    (sp.acot(sp.csc(x) - sqrt(sp.pi)), SIGNED),
    (x**y + 2**z + x**0.3 + y ** sp.Rational(-2, 3), PLAIN),
    (x**7 - 3 * x**2 * y + y**-3 + z**2.0, SIGNED),
    (x**1.5 / sqrt(y) + z**-2.5 + 1 / y, PLAIN),
    (sp.tan(x) ** 2 / cos(x) + y / sp.tan(x), SIGNED),
    ((x * z + y) / sqrt(x**2 + y**2), SIGNED),
    (sp.sign(x) / (2 + sp.sign(y)), SIGNED),
    (sp.Mod(x, y) + sp.Mod(z, -0.75), SIGNED),
    (sp.floor(x * y) + sp.ceiling(z * 1.1) * x, SIGNED),
    (Max(x, y, z) + 2 * Min(x, 0.5) + Abs(z) * z + Heaviside(y) * x, SIGNED),
    (Piecewise((x * y, (x > 0) & (y < 2)), (z, (x < 0) | (z > 1)), (x**2, True)), SIGNED),
    (sp.pi * x + sp.E * y + sqrt(2) * z + sp.EulerGamma, SIGNED),
    (1 / cos(sp.gamma(log(1 + exp(sp.pi))) / sp.gamma(x)), PLAIN),
    (x * (1 + sp.erf(32)) + y * sp.frac(sp.pi) + z * sp.acot(2), SIGNED),
    (1.3e15 * x / r**3, [(4e7, 1e7, -2e7)]),
    (1.75e25 * x * z**2 / r**7, [(6e6, 1e6, -3e6)]),
    # Removable singularities
    (z / x * sin(y + x * z) - z / x * sin(y), AND_BEYOND),
    (z / x * (cos(y) - cos(y + x * z)) + y, AND_BEYOND),
    (((y + z) * x * sin(y + x) + z * cos(y + x) - y * x * sin(y) - z * cos(y)) / x**2, AND_BEYOND),
    ((1 - cos(x * y)) / x, AND_BEYOND),
    (sp.sinc(x * y), AND_BEYOND),
    (z / sp.tan(x) * (sin(y + sp.tan(x) / z) - sin(y)), THROUGH_ZERO),
    ((sin(z + x - y) - sin(z)) * (x + y) / (x - y), [(0.5, 0.5, 1), (0.5, 0.5001, 1), (2, 1, 1)]),
    ((x * y - 1 + exp(-x * y)) / x**2, [*AND_BEYOND, (40, 0.75, 1)]),
    (
        (1 - exp(-2 * x) + 2 * x + 2 * x**3 / 3 - 2 * x**2 - 4 * x * exp(-x)) / (2 * x**5),
        AND_BEYOND,
    ),
    ((exp(-x * z) - exp(-y * z)) / (y - x), [(1, 1, 2), (1, 1.0001, 2), (1, 900, 2), (900, 1, 2)]),
    ((x + 55) / (1 - exp(-(x + 55) / 10)), [(v, 0, 0) for v in (-55, -55.001, -70, 20, -9000)]),
    *((f(x) / x, AND_FAR) for f in (tanh, sp.atan, sp.asinh, sp.erf)),
    *((f(x) / x, THROUGH_ZERO) for f in (sp.tan, sp.asin, sp.atanh, c.log1p, c.expm1)),
    (x / sinh(x) + x / sin(x / 8), AND_BEYOND),
    (sp.coth(x) - 1 / x, AND_FAR),
    (tanh(x) / (x * sqrt(1 + tanh(x) ** 2 / x**2)), AND_FAR),
    ((x - log(1 + x)) / x**2, THROUGH_ZERO),
    ((sqrt(1 + x) - 1) / x + (z**x - 1) / x, THROUGH_ZERO),
    (((1 + x) ** z - 1) / x, THROUGH_ZERO),
    ((1 - sin(x) / x) / x**2, AND_BEYOND),
    (1 / (1 + y / x), THROUGH_ZERO),
    (sin(x) * (1 - exp(-y)) / (x * y), [(0, 0, 0), (0, 2, 0), (1, 0, 0), (1, 2, 0)]),
    (cos(r) + (1 - cos(r)) * x**2 / r**2, ROTATIONS),
    (x * y / r**2 - x * y * cos(r) / r**2 - z * sin(r) / r, ROTATIONS),
    ((x**2 + (y**2 + z**2) * cos(r)) / r**2, ROTATIONS),
    (x * sin(r / 2) / r + (r - sin(r)) / r**3 + 2 * sin(r / 2) ** 2 / r**2, ROTATIONS),
    (1 / r**2 - (1 + cos(r)) / (2 * r * sin(r)), ROTATIONS),
    (x * sp.atan2(sqrt(x**2 + y**2), z) / sqrt(x**2 + y**2), [(0, 0, 1), (0.1, 0, 1), (1, 2, -1)]),
    (sqrt(x) * sin(sqrt(x) * y), [(0, 1, 0), (2, 1, 0)]),
    ((x - y) / log(x / y), [(2, 2, 0), (2, 2.001, 0), (1, 9, 0)]),
    ((x - y) / (log(x) - log(y)), [(2, 2, 0), (2, 2.001, 0), (1, 9, 0)]),
    (x * Min(r, 1) / r, ROTATIONS),
    *(((u - 1 + exp(-u)) / u**2, TO_SATURATION) for u in SATURATED),
    *(((u - sin(u)) / u**3 + u, TO_SATURATION) for u in SATURATED),
    ((sp.atan(x) - sin(sp.atan(x))) / sp.atan(x) ** 3, [(0, 0, 0), (0.125, 0, 0), (1e5, 0, 0)]),
    # Overflow on the way
    (cosh(sqrt(x) * y) / cosh(sqrt(x) * z), [(0, 1, 2), (2, 1, 2), (1e6, 1, 1.001)]),
    (exp(x) / exp(y), [(1000, 999, 0)]),
    (exp(-x) * sinh(x), [(0, 0, 0), (1e-9, 0, 0), (-3, 0, 0), (1000, 0, 0)]),
    (exp(-x * z) * cosh(x * y), [(0.25, 1, 2), (1000, 1, 1)]),
    (1 / (1 + exp(-x)), FAR),
    (z * exp(x) / (3 + exp(x)), FAR),
    (exp(x) / (1 + exp(x)) ** 2, FAR),
    (x / (1 + exp(-x * y)), FAR),
    (1 / ((1 + exp(-x)) * (1 + exp(x - 5))), FAR),
    (z / (1 + y * exp(-x)), FAR),
    ((1 + exp(-x)) ** (-1 / z), FAR),
    (1 / (1 + 10 ** (x - 2)), FAR),
    (1 / (1 + exp(1000.0 - x)), [(v, 0, 0) for v in (0, 999, 1000, 2000)]),
    (exp(x - 900.0), [(0, 0, 0), (901, 0, 0)]),
    (log(1 + exp(x * y)) / y, FAR),
    (log(exp(x) + exp(y) + exp(-x)), FAR),
    (log(1 / (1 + exp(-x))) + log(cosh(x)), FAR),
    (exp(x) / (exp(x) + exp(y) + exp(z)), FAR),
    ((exp(x) - exp(-x)) / (exp(x) + exp(-x)), FAR),
    (sinh(x) / cosh(x) + 1 / cosh(x) ** 2 + 1 / sinh(x), FAR),
    (sinh(x * y) / sinh(x), FAR),
    (1 / (exp(x) - 1), FAR),
    (sp.atan(exp(x)) + tanh(sinh(x)), FAR),
    (x**z / (y**z + x**z), TINY_AND_HUGE),
    (1 / (1 + (y / x) ** z), TINY_AND_HUGE),
    (1 / (1 + (x / y) ** z), [(2, 1, -200), (1, 2, -200), (2, 1, 200), (2, 3, -2)]),
    (sp.gamma(x) / sp.gamma(y), [(26, 25, 0)]),
    (1 / (1 + (x / y) ** 6), TINY_AND_HUGE),
    (x**5 / (1e-45 + x**5), TINY_AND_HUGE[:3]),
    (x / sqrt(1 + x**2), [(v, 0, 0) for v in (0, 0.5, -1e30, 1e30)]),
    (x / sqrt(1 + (x / y) ** 2), SIGNED),
    (sin(sp.atan(1 / x)), [*THROUGH_ZERO[1:], *SIGNED]),
    (log(cosh(x * sqrt(y**2 + z**2))), [*FAR, (1, 0, 0)]),
    (log(sinh(x) / x) + log((exp(x) - 1) / x) + 1, AND_FAR),
    (exp(-x) * (exp(x) - 1), FAR[2:]),
    (exp(-5 * x / 2) * (exp(x) - 1) ** 2.5, [(40, 0, 0), *FAR[3:]]),
    (exp(-x - y) * (exp(x + y) - 1), FAR[2:]),
    (sp.atan((exp(x) + 2) ** 2 * exp(-x)), FAR),
    (sp.gamma(x + y) / sp.gamma(x), [(200, 0.75, 0), (35, 2, 0), (-2.5, 20, 0), *SIGNED]),
    (exp(-y) * y**x / sp.factorial(x) + 1, [(200, 190, 0), (40, 40, 0), (3, 2, 0)]),
    (log(sp.gamma(x)), [(200, 0, 0), (0.5, 0, 0), (-1.5, 0, 0)]),
    # Lost digits
    (z * (1 - exp(-y / z)), SHORT_AND_LONG),
    (z**2 * (y / z - 1 + exp(-y / z)), SHORT_AND_LONG),
    (0.01 / z - 1 + exp(-0.01 / z), SHORT_AND_LONG),
    (60 * x * y - 3600 * x + 3600 * x * exp(-y / 60) + z, SHORT_AND_LONG),
    (4 * exp(-0.1 * y) - 3 - exp(-0.2 * y) + 0.2 * y, SHORT_AND_LONG),
    (exp(-y / z) - exp(-3 * y / z), SHORT_AND_LONG),
    (1 - exp(-y / z) * (cos(2 * y / z) + sin(2 * y / z) / 2), SHORT_AND_LONG),
    (y / z - sin(y / z), [*SHORT_AND_LONG[:4], (1.5, 50, 0.5)]),
    *((u - sin(u), TO_SATURATION) for u in SATURATED[:2]),
    (1 / (1 - cos(x)) + 1 / (1 - exp(-x)), [(2**-20, 0, 0), *SIGNED]),
    (log(1 - exp(-x)), [(2**-30, 0, 0), *PLAIN]),
    (sp.erfc(-x), [(-4, 0, 0), *SIGNED]),
    (log(1 + sp.erf(x)) + log(1 - sp.erf(y)), [(-6, 6, 0), *SIGNED]),
]

# Expressions on edges and flat sides: a point, and there the value and the three slopes.
EDGES = [
    (sqrt(Max(x, 0)), (-1, 0, 0), (0, 0, 0, 0)),
    (sqrt(Max(x, 0)), (0, 0, 0), (0, 0, 0, 0)),
    (sqrt(Max(x - y, 0) + Max(z, 0)), (1, 2, -1), (0, 0, 0, 0)),
    (sqrt(x + Abs(x)) + sqrt(Max(y, z) - z), (-1, 0, 1), (0, 0, 0, 0)),
    (sqrt(1 - Min(x**2, 1)), (2, 0, 0), (0, 0, 0, 0)),
    (sp.acos(Max(-1, Min(1, x))), (-3, 0, 0), (pi, 0, 0, 0)),
    (Max(x, 0) ** y, (-1, 0.5, 0), (0, 0, 0, 0)),
    (Abs(x) ** 1.5 + sp.sign(y) * sqrt(Abs(y)), (0, 0, 0), (0, 0, 0, 0)),
    (x - x * sqrt(x**2 + y**2), (0, 0, 0), (0, 1, 0, 0)),
    (x * sqrt(z * (x**2 + y**2)), (0, 0, 2), (0, 0, 0, 0)),
    (x**y, (0, 2, 0), (0, 0, 0, 0)),
    (x**y, (0, 1, 0), (0, 1, 0, 0)),
    ((-2) ** x, (3, 0, 0), (-8, nan, 0, 0)),
    (Heaviside(x) * sqrt(x), (-4, 0, 0), (0, 0, 0, 0)),
    (Heaviside(x) * exp(-x), (-1000, 0, 0), (0, 0, 0, 0)),
    (Max(x, 0) * log(x), (-1, 0, 0), (0, 0, 0, 0)),
    (Piecewise((1 / x, x > 0), (y, True)), (0, 3, 0), (3, 0, 1, 0)),
    (Piecewise((y, x <= 0), (sqrt(x) * log(x), True)), (-1, 3, 0), (3, 0, 1, 0)),
    (Piecewise((0, sp.Eq(x, 0)), (y, 1 / x > 2), (z, True)), (0, 1, 1), (0, 0, 0, 0)),
    (Piecewise((sp.asin(x) + x**y, (x > 0) & (x < 1)), (0, True)), (-5, 0.5, 0), (0, 0, 0, 0)),
    (Min(exp(x), 2), (1000, 0, 0), (2, 0, 0, 0)),
    (exp(-exp(x)), (1000, 0, 0), (0, 0, 0, 0)),
    (exp(x) * exp(-exp(x)), (1000, 0, 0), (0, 0, 0, 0)),
    (exp(-1 / x**2), (0, 0, 0), (0, 0, 0, 0)),
    (exp(-y / x) / x**2, (0, 1, 0), (0, 0, 0, 0)),
    (exp(-y / Max(x, 0)), (-1, 1, 0), (0, 0, 0, 0)),
    (exp(-exp(x + exp(-exp(y)))), (1000, 1, 0), (0, 0, 0, 0)),
    (x**2 * log(x), (0, 0, 0), (0, 0, 0, 0)),
    (x * log(y / x), (0, 1, 0), (0, inf, 0, 0)),
    (1 / sp.gamma(x), (0, 0, 0), (0, nan, 0, 0)),  # the slope is 1, so it must not come out as 0
    (Max(x, y), (1, 1, 0), (1, 0, 1, 0)),
    (Heaviside(x) + Heaviside(y, 1) + sp.sign(z), (0, 0, 0), (1.5, 0, 0, 0)),
    (sp.Mod(x, 3), (-1, 0, 0), (2, 1, 0, 0)),
    (sp.Mod(x, y), (7, -3, 0), (-2, 1, 3, 0)),
    (sp.floor(x / y) + sp.floor(z / 49), (49, 49, 49), (2, 0, 0, 0)),
    (sp.floor(x / y), (41, 41, 0), (1, 0, 0, 0)),
    (sp.Rem(x, y), (-7, 3, 0), (-1, 1, 2, 0)),
    (sp.real_root(x, 3) + c.Cbrt(y), (-8, -8, 0), (-4, 1 / 12, 1 / 12, 0)),
    (c.hypot(x, y) + c.exp2(z) / log(2), (3, 4, 0), (5 + 1 / np.log(2), 0.6, 0.8, 1)),
    (c.log2(x) * log(2) + c.log10(y) * log(10) + c.fma(x, y, z), (1, 1, 1), (2, 2, 2, 1)),
    (sp.Sum(k * x**k, (k, 1, 3)) + sp.Product(y + k, (k, 0, 1)), (2, 1, 0), (36, 45, 3, 0)),
    (sp.Derivative(x**3 * y, x), (2, 1, 0), (12, 12, 12, 0)),
    (sp.SingularityFunction(x, 1, 2) + sp.KroneckerDelta(y, z), (3, 1, 1), (5, 4, 0, 0)),
    (Piecewise((x, sp.Xor(x > 0, y > 0)), (z, True)), (1, 1, 5), (5, 0, 0, 1)),
    (Piecewise((x, Piecewise((y, z > 0), (-y, True)) > 0), (z, True)), (2, -1, -1), (2, 1, 0, 0)),
    (Piecewise((-1, x < -1), (x, (x >= -1) & (x <= 1)), (1, x > 1)), (0.5, 0, 0), (0.5, 1, 0, 0)),
    (Piecewise((1, (x > 0) & (log(x) < 1)), (y, True)), (-1, 2, 0), (2, 0, 1, 0)),
]
# These need no guard of the user's, but compute something infinite on the way.
MAY_RAISE = ("exp(", "log(x) < 1", "log(y/x)", "gamma")

NAN_IN_X = [
    *(Max(x, 0), Max(x, y), Max(y, x + z), Min(x, 1), Min(x, y, z), sp.sign(x), Heaviside(x)),
    *(sp.Mod(x, 2), sp.floor(x), 1 / (1 + exp(x)), log(1 + exp(x)), 1 / cosh(x), sin(x) / x),
    *(exp(y) / (exp(x) + exp(y)), y**4 / (x**4 + y**4), sp.atan(x) / x, Heaviside(x) * log(x)),
    Piecewise((1, x > 0), (2, True)),
    Piecewise((1, y < 0), (3, x > y), (2, True)),
    Piecewise((1, sp.Ne(x, 0)), (2, True)),
    Piecewise((1, (x > 0) & (y > 0)), (2, True)),
]

ALL = [*(row[0] for row in SMOOTH + EDGES), *NAN_IN_X]


@cache
def engine_for(name):
    evaluate = evaluator([with_slopes(expr, [y, z]) for expr in ALL], name)
    return evaluate, lambda expr, point: evaluate(ALL.index(expr), point)


@cache
def exact(expr, point):
    """The value and slopes of the expression as written, by brute precision, just off the point."""
    rational = expr.xreplace({f: sp.Rational(f) for f in expr.atoms(sp.Float)})
    special = {"Mod": lambda a, b: a % b, "digamma": mp.digamma, "beta": mp.beta}
    function = sp.lambdify(SYMBOLS, rational, [special, "mpmath"])
    with mp.workdps(60 if point in SIGNED else 300):
        at = [mp.mpf(v) + mp.mpf(10) ** -30 * (i + 1) for i, v in enumerate(point)]
        step, value = mp.mpf(10) ** -35, function(*at)
        moved = ([v + step * (i == j) for j, v in enumerate(at)] for i in range(3))
        return np.array([value, *((function(*there) - value) / step for there in moved)], float)


@pytest.mark.parametrize("engine", EPSILON)
def test_values_and_slopes_are_mpmaths(engine):
    _, evaluate = engine_for(engine)
    faults = []
    for expr, points in SMOOTH:
        for point in points:
            point = tuple(np.float32(point).tolist())
            right, got = exact(expr, point), evaluate(expr, point)
            # A slope may be a difference of terms, each about the value over a typical length.
            lengths = np.where(np.abs(point) > 1e4, np.abs(point), 1.0)
            lengths = lengths if point[1] > 1e-8 or point[2] != 4 else np.array([1e-9, 1e-9, 1])
            scale = abs(right) + abs(right[0]) / np.array([1, *lengths])
            conditioning = 1 + min(max(map(abs, point)), 1000) / 10
            if not np.all(abs(got - right) <= 100 * EPSILON[engine] * conditioning * scale + 1e-20):
                faults.append(f"{expr} at {point}: {got}, not {right}")
    assert not faults, "\n".join(faults)


@pytest.mark.parametrize("engine", EPSILON)
def test_edges_and_flat_sides(engine):
    _, evaluate = engine_for(engine)
    for expr, point, right in EDGES:
        got = evaluate(expr, point)
        np.testing.assert_allclose(got, right, rtol=8 * EPSILON[engine], err_msg=str(expr))


@pytest.mark.parametrize("engine", ["float64", "float32"])
def test_a_branch_not_taken_raises_no_floating_point_exception(engine):
    compiled, evaluate = engine_for(engine)
    for expr, point, _ in EDGES:
        evaluate(expr, point)
        assert not compiled.raised or any(text in str(expr) for text in MAY_RAISE), expr
    evaluate(sp.atan2(y, x), (0, 0, 0))
    assert compiled.raised


@pytest.mark.parametrize("engine", EPSILON)
def test_nan_does_not_become_a_number(engine):
    _, evaluate = engine_for(engine)
    assert [expr for expr in NAN_IN_X if not np.isnan(evaluate(expr, (nan, 1, 2))[0])] == []


@pytest.mark.parametrize("engine", ["numpy", "float64"])
def test_a_condition_that_sympy_folds_after_preparation(engine):
    folded = Piecewise((x, Piecewise((y, z > 0), (-y, True)) > 0), (z, True))
    evaluate = evaluator([[folded]], engine)
    points = [(5, 1, 1), (5, -1, 1), (5, -1, -1), (5, 1, nan)]
    np.testing.assert_array_equal([evaluate(0, point)[0] for point in points], [5, 1, 5, nan])
