"""`sle` and `hermite-published`, against closed forms and the paper's table written out by hand."""

import math

import numpy as np
import pytest
import sympy as sp

import nlfgen
from nlfgen import Model, ModelError, Sensor
from tests.methods import assert_estimate, both
from tests.support import example, quietly

x, v = sp.symbols("x v")


def test_sle_is_exact_where_the_polynomials_are_a_closed_system():
    """Geometric Brownian motion is lognormal, so the best linear estimate from x² is known."""
    sensors = [Sensor("s", {"y": x**2}, cov=0.5)]
    model = Model(
        states=[x],
        drift=[x / 10],
        diffusion=x / 2,
        sensors=sensors,
        initial_mean=[1],
        initial_cov=0,
    )
    m1, m2, m3, m4 = (math.exp(k / 10 + k * (k - 1) / 8) for k in range(1, 5))
    cross, S = m3 - m1 * m2, m4 - m2**2 + 0.5
    for flt in both(model, "sle"):
        result = flt.run([1], [3.0], t0=0)
        mean, variance = m1 + cross / S * (3 - m2), m2 - m1**2 - cross**2 / S
        assert_estimate(result.mean[0], result.cov[0], [mean], variance, 1e-6)
        assert result.nis[0, 0] == pytest.approx((3 - m2) ** 2 / S, rel=1e-6)


@pytest.mark.parametrize(("order", "precision"), [(3, "float32"), (5, "float64")])
def test_sle_follows_a_state_that_moves_far_beyond_its_spread(order, precision):
    """x' = −√(1 + x²) is solved by sinh(asinh x₀ − t). Neither it nor tanh has a closed mean."""
    sensors = [Sensor("s", {"y": sp.tanh(x)}, cov=1e-4)]
    model = Model(
        states=[x], drift=[-sp.sqrt(1 + x**2)], sensors=sensors, initial_mean=[1], initial_cov=0
    )
    t = np.arange(6) / 10
    true = np.sinh(np.arcsinh(1) - t)
    for flt in both(model, "sle", order=order, precision=precision):
        for sd in (0, 1e-8, 1e-5, 1e-3):
            result = flt.run(t, np.tanh(true), cov=sd**2)
            np.testing.assert_allclose(result.mean[:, 0], true, atol=1e-4)
            assert result.nis.max() < 1e-3


def test_sles_first_update_is_the_fourier_hermite_filters():
    """Closed forms, a corner, quadrature, and a bearing that straddles ±π."""
    outputs = {"p": sp.sin(x + v) + abs(v), "q": sp.tanh(x * v), "b": sp.atan2(v, x)}
    model = Model(
        states=[x, v],
        drift=[v, sp.cos(nlfgen.t) - sp.tanh(x)],
        diffusion=[0, sp.sqrt(1 + x**2) / 4],
        sensors=[Sensor("s", outputs, cov=[0.1, 0.1 + x**2 / 50, 0.01], angles=["b"])],
        initial_mean=[-2, 0.05],
        initial_cov=[[0.1, 0.03], [0.03, 0.1]],
    )
    t, y = [0, 0.1], [[-0.7, 0.1, -3.1], [-0.6, math.nan, 3.1]]
    gaussian = nlfgen.reference(model, "fhkf", order=2).run(t[:1], y[:1])
    found, expected = (flt.run(t, y) for flt in both(model, "sle", order=2))
    assert_estimate(found.mean[0], found.cov[0], gaussian.mean[0], gaussian.cov[0], 1e-8)
    assert_estimate(found.mean, found.cov, expected.mean, expected.cov, 1e-6)


def table_1(dy, dt, threshold):
    """For the cubic sensor, where F and G follow from dHe_j = α j He_{j−1} dW + ..."""

    def He(z):
        return np.array([z, z**2 - 1, z**3 - 3 * z])

    alpha, beta, m, X, P, estimates = 1.0, 0.0, He(0.0), He(0.0), 0.1 * np.eye(3), []
    for increment in dy:
        F, F0 = np.eye(3, k=-2) * 3 * alpha**2, np.array([0, alpha**2, 0])
        G, G0 = alpha * np.diag([2.0, 3.0], -1), np.array([alpha, 0, 0])
        H = np.array([3 * beta**2 / alpha + 3 / alpha**3, 3 * beta / alpha**2, alpha**-3])
        innovation = increment - (H @ X + beta**3 + 3 * beta / alpha**2) * dt
        X, m = X + (F @ X + F0) * dt + (G @ m + G0 + P @ H) * innovation, m + (F @ m + F0) * dt
        estimates.append(beta + X[0] / alpha)
        new = math.sqrt(1 + abs(X[1]) / 2) if abs(X[1]) > threshold * alpha**2 else alpha
        m, X = new / alpha * m, new / alpha * X + alpha * (He(beta) - He(estimates[-1]))
        alpha, beta, P = new, estimates[-1], np.outer(X, X)
    return estimates


@pytest.mark.parametrize("threshold", [0.5, None])
def test_the_published_form_is_table_1(threshold):
    model, t = example("cubic_sensor"), np.arange(61) * 2e-3
    y = nlfgen.simulate(model, t, mean=[1]).y[:, 0]
    expected = table_1(y[1:], 2e-3, threshold or math.inf)
    for flt in both(model, "hermite-published", threshold=threshold):
        np.testing.assert_allclose(flt.run(t, y).mean[1:, 0], expected, atol=1e-9)


def test_the_published_form_moves_on_without_a_reading():
    t, y = np.arange(5) * 0.01, [0, 0.05, math.nan, math.nan, -0.1]
    found, expected = (flt.run(t, y) for flt in both(example("cubic_sensor"), "hermite-published"))
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-12)
    assert found.log_likelihood == pytest.approx(expected.log_likelihood)


def test_the_published_form_names_its_flaw():
    with pytest.warns(UserWarning, match="constant gain.*Use hermite"):
        nlfgen.reference(example("cubic_sensor"), "hermite-published")


@pytest.mark.parametrize(
    ("name", "method", "options", "message"),
    [
        ("pendulum", "hermite-published", {}, "one state.*hermite"),
        ("double_well", "hermite-published", {}, "continuous=True"),
        ("cubic_sensor", "hermite-published", {"step": 0.1}, "one Euler step"),
        ("mars_entry", "sle", {}, "83 polynomials.*order=2"),
        ("nile", "sle", {}, "continuous dynamics"),
    ],
)
def test_refusals(name, method, options, message):
    with pytest.raises(ModelError, match=message):
        quietly(nlfgen.reference, example(name), method, **options)
