"""Awkward expressions inside a whole compiled filter."""

import numpy as np
import sympy as sp
from sympy import Abs, Max, Piecewise, cos, exp, sin, sqrt

import nlfgen
from nlfgen import Model, Sensor, dt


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
