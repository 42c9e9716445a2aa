"""Simulated runs against moments and paths that are known exactly."""

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import nlfgen
from nlfgen import Model, Sensor

x, v, w, a, push = sp.symbols("x v w a push")


def model_of(states, **given):
    usual = {"sensors": [Sensor("s", {"y": x}, 1)], "initial_mean": [0] * len(states)}
    return Model(states=states, **usual | {"initial_cov": 0} | given)


def assert_mean(samples, expected):
    error = np.abs(samples.mean(axis=0) - expected)
    assert (error < 4.5 * samples.std(axis=0) / np.sqrt(len(samples))).all()


def assert_gaussian(samples, mean, cov):
    white = np.linalg.solve(np.linalg.cholesky(cov), (samples - mean).T).T
    assert_mean(white, 0)
    assert_mean(white[:, :, None] * white[:, None], np.eye(len(mean)))


@pytest.mark.parametrize(
    "drift, noise, span, runs",
    [
        ([[-1]], [1], 8, 20000),
        ([[0, 1], [-100, -0.02]], [0, 0.01], 10, 1000),
        ([[0, 1, 0], [0, 0, 1], [0, 0, 0]], [0, 0, 1], 50, 20000),
        ([[0, 1e-9], [-1e15, -100]], [0, 1e11], 0.01, 4000),
    ],
)
def test_linear_models_have_their_exact_moments(drift, noise, span, runs):
    A, G, n = np.array(drift, float), np.diag(noise), len(noise)
    states, start = [x, v, w][:n], np.ones(n)
    model = model_of(
        states, drift=sp.Matrix(drift) * sp.Matrix(states), diffusion=noise, initial_mean=start
    )
    lyapunov = np.zeros((n * n + 1, n * n + 1))
    lyapunov[:-1] = np.c_[np.kron(A, np.eye(n)) + np.kron(np.eye(n), A), (G @ G).ravel()]
    cov = expm(lyapunov * span)[:-1, -1].reshape(n, n)
    ends = nlfgen.simulate(model, [0, span], runs=runs).x[:, 1]
    assert_gaussian(ends, expm(A * span) @ start, cov)


def test_a_noise_free_model_follows_its_equation():
    def lorenz(_, s):
        return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]

    t = np.arange(0, 3.1, 0.5)
    model = model_of([x, v, w], drift=lorenz(0, [x, v, w]), initial_mean=[-6, -6, 24])
    exact = solve_ivp(lorenz, (0, 3), [-6, -6, 24], "DOP853", t, rtol=1e-12, atol=1e-12).y.T
    np.testing.assert_allclose(nlfgen.simulate(model, t).x, exact, atol=1e-5)


def test_friction_that_sticks_does_not_stall():
    model = model_of([x, v], drift=[v, -sp.sign(v)], initial_mean=[0, 1])
    np.testing.assert_allclose(nlfgen.simulate(model, [0, 1.1]).x[1], [0.5, 0], atol=1e-3)


def test_noise_that_depends_on_the_state_is_ito():
    model = model_of([x], drift=[0.1 * x], diffusion=[0.5 * x], initial_mean=[1])
    ends = nlfgen.simulate(model, [0, 1], runs=8000).x[:, 1]
    assert_mean(ends, 1.10517)
    assert_gaussian(np.log(ends), [0.1 - 0.125], [[0.25]])


def test_noise_passes_through_a_curved_drift():
    model = model_of([x, v], drift=[0, x**2], diffusion=[1, 1])
    assert_mean(nlfgen.simulate(model, [0, 1], runs=40000).x[:, 1], [0, 0.5])


def test_noise_that_vanishes_as_a_square_root():
    model = model_of([x], drift=[0.1 - x / 2], diffusion=[0.8 * sp.sqrt(sp.Max(x, 0))])
    assert_mean(nlfgen.simulate(model, [0, 0.5], runs=100, mean=[0.2]).x[:, 1], 0.2)


def test_a_pulse_between_two_rows_is_felt():
    model = model_of([x], drift=[sp.Heaviside(nlfgen.t - 3) - sp.Heaviside(nlfgen.t - 3.5)])
    assert nlfgen.simulate(model, [0, 10]).x[1, 0] == pytest.approx(0.5, abs=1e-5)


def test_a_delay():
    model = model_of([x], drift=[-nlfgen.delayed(x, 1)], diffusion=[a], parameters={a: 1})
    ends = nlfgen.simulate(model, [0, 2], runs=4000, mean=[1]).x[:, 1]
    assert_gaussian(ends, [-0.5], [[4 / 3]])
    calm = nlfgen.simulate(model, [0, 0.7, 2, 3], params={"a": 0}, mean=[1])
    np.testing.assert_allclose(calm.x[:, 0], [1, 0.3, -1 / 2, -1 / 6], atol=1e-5)


def test_a_continuous_sensor_integrates_along_the_path():
    sensor = Sensor("s", {"y": x}, 0.1, continuous=True)
    model = model_of([x], drift=[0], diffusion=[1], sensors=[sensor], initial_mean=[3])
    sim = nlfgen.simulate(model, [0, 2, 2], runs=20000)
    assert np.isnan(sim.y[:, [0, 2]]).all()
    assert_gaussian(np.c_[sim.x[:, 1], sim.y[:, 1]], [3, 6], [[2, 2], [2, 8 / 3 + 0.2]])


def test_timing_is_that_of_run():
    model = model_of(
        [x],
        inputs=[push],
        transition=[x + push * nlfgen.dt + 100 * nlfgen.t],
        sensors=[Sensor("s", {"y": x + push}, 0)],
    )
    sim = nlfgen.simulate(model, [1, 3, 3, 4], u=[1, 2, 3, 4], t0=0)
    assert sim.x[:, 0].tolist() == [1, 103, 103, 406]
    assert sim.y[:, 0].tolist() == [2, 105, 106, 410]


def test_singular_noise_angles_and_parameters_by_run():
    model = model_of(
        [x, v],
        parameters={a: 1},
        transition=[x, v],
        process_cov=[[a, 2 * a], [2 * a, 4 * a]],
        sensors=[Sensor("s", {"y": v}, 0, angles=["y"])],
        angles=[x],
    )
    sim = nlfgen.simulate(model, np.arange(200), params={"a": [0, 9]}, runs=2)
    assert not sim.x[0].any() and np.ptp(sim.x[1, :, 1]) > 20
    assert np.abs(sim.x[..., 0]).max() <= np.pi and np.abs(sim.y).max() <= np.pi
    np.testing.assert_allclose(np.sin(sim.x[..., 1] / 2), np.sin(sim.x[..., 0]), atol=1e-9)
    with pytest.raises(ValueError, match="process_cov"):
        nlfgen.simulate(model, [0, 1], params={"a": -1})


def test_one_run_that_blows_up_spares_the_others():
    model = model_of([x], drift=[x**2])
    with pytest.warns(RuntimeWarning, match="1 of 3 .* row 2"):
        sim = nlfgen.simulate(model, [0, 0.5, 2, 3], runs=3, mean=[[1], [-1], [0]])
    expected = [[1, 2, np.nan, np.nan], [-1, -2 / 3, -1 / 3, -1 / 4], [0, 0, 0, 0]]
    np.testing.assert_allclose(sim.x[..., 0], expected, rtol=1e-7)


def test_the_seed_decides():
    model = model_of([x], drift=[-x], diffusion=[1], initial_cov=1)
    first, again, other = (nlfgen.simulate(model, [0, 1], seed=s).y for s in (1, 1, 2))
    assert first.shape == (2, 1) and (first == again).all() and (first != other).all()
