"""Awkward expressions inside a whole compiled filter."""

import numpy as np
import pytest
import sympy as sp
from sympy import Abs, Max, Piecewise, cos, exp, sin, sqrt

import nlfgen
from nlfgen import Model, Sensor, dt
from tests.support import discretise


def test_the_textbook_turn_model_with_drag_works_at_rest():
    px, py, heading, w, u, v, gain = states = sp.symbols("px py heading w u v gain")
    drag = 0.1 * dt * sqrt(u**2 + v**2)
    model = Model(
        states=states,
        transition=[
            px + 2 / w * sin(heading + w * dt) - 2 / w * sin(heading),
            py + 2 / w * (cos(heading) - cos(heading + w * dt)),
            heading + w * dt,
            w,
            u - drag * u,
            v - drag * v + Piecewise((sqrt(u) / u, u > 0), (0, True)),
            1 / (1 + exp(-gain)) + sqrt(Max(gain, 0)) + Abs(u) ** 1.5,
        ],
        sensors=[Sensor("gps", {"x": px}, cov=1)],
        initial_mean=[0, 0, 0, 0, 0, 0, -1000],
        initial_cov=1,
    )
    slopes = np.diag([1.0, 1, 1, 1, 1, 1, 0])
    slopes[1, 2:4], slopes[2, 3] = (2, 1), 1
    flt = nlfgen.compile(model, method="ekf")
    for tracks in ((), (40,)):  # many tracks take the code for SIMD lanes
        result = flt.run([0, 1], np.full((*tracks, 2, 1), np.nan))
        assert np.allclose(result.mean[..., 1, :], [2, 0, 0, 0, 0, 0, 0], rtol=0, atol=1e-15)
        assert np.allclose(result.cov[..., 1, :, :], slopes @ slopes.T, rtol=0, atol=1e-15)


@pytest.mark.parametrize("precision, within", [("float64", 1e-9), ("float32", 1e-5)])
def test_singers_model_as_printed_holds_over_short_steps(precision, within):
    states, tau = sp.symbols("x v a"), sp.Symbol("tau")
    s, e = dt / tau, exp(-dt / tau)
    F = sp.Matrix([[1, dt, tau**2 * (s - 1 + e)], [0, 1, tau * (1 - e)], [0, 0, e]])
    xx = tau**5 * (1 - e**2 + 2 * s + 2 * s**3 / 3 - 2 * s**2 - 4 * s * e)
    xv = tau**4 * (e**2 + 1 - 2 * e + 2 * s * e - 2 * s + s**2)
    xa, vv = tau**3 * (1 - e**2 - 2 * s * e), tau**3 * (4 * e - 3 - e**2 + 2 * s)
    va, aa = tau**2 * (e**2 + 1 - 2 * e), tau * (1 - e**2)
    model = Model(
        states=states,
        parameters={tau: 60},
        transition=F * sp.Matrix(states),
        process_cov=sp.Matrix([[xx, xv, xa], [xv, vv, va], [xa, va, aa]]) / 2,
        initial_mean=[0, 0, 1],
        initial_cov=0,
    )
    flt = nlfgen.compile(model, precision=precision)
    assert flt.method == "ekf"  # it is still seen to be linear
    for step in (0.01, 1.0, 300.0):
        f = flt.Filter()
        f.predict(step)
        # In units of the step, where the matrix exponential is accurate in every entry.
        F, Q = discretise(np.diag([0, 0, -step / 60]) + np.eye(3, k=1), np.diag([0, 0, step]), 1)
        units = step ** np.array([2, 1, 0])
        np.testing.assert_allclose(f.mean, units * F[:, 2], rtol=within)
        np.testing.assert_allclose(f.cov, np.outer(units, units) * Q, rtol=within)


def test_a_product_that_is_kept_from_overflowing_keeps_its_closed_form():
    x = sp.Symbol("x")
    model = Model(states=[x], transition=[exp(-x) * (exp(x) - 1)], initial_mean=0, initial_cov=1)
    f = nlfgen.compile(model, "fhkf", order="exact").Filter()
    f.predict(1.0)
    assert (f.mean[0], f.cov[0, 0]) == pytest.approx((1 - np.e**0.5, np.e**2 - np.e), rel=1e-12)
