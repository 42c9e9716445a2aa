"""filterpy's EKF, with the model's functions lambdified on the math module."""

import numpy as np
from filterpy.kalman import ExtendedKalmanFilter

from benchmarks.peers.common import Answer, Call, Problem
from benchmarks.workloads import Workload


def ekf(load: Workload) -> Call:
    """The log-likelihood is NaN: filterpy's is computed on request, and would triple its time."""
    problem = Problem(load)
    n, m, dt = problem.n, problem.m, load.dt
    f, F, h, H = (problem.function(g, "math") for g in (problem.f, problem.F, problem.h, problem.H))

    class Filter(ExtendedKalmanFilter):
        def predict_x(self, u: list[float]) -> None:
            self.x = np.array(f(self.x.tolist(), u, dt))

    def residual(y: np.ndarray, expected: np.ndarray) -> np.ndarray:
        difference = y - expected
        for angle in problem.angles:
            difference[angle] = (difference[angle] + np.pi) % (2 * np.pi) - np.pi
        return difference

    def run() -> Answer:
        flt, means = Filter(n, m), np.empty((len(load.t), n))
        flt.x, flt.P, flt.Q, flt.R = problem.m0, problem.P0, problem.Q, problem.R
        for row, (u, y) in enumerate(zip(problem.held.tolist(), load.y, strict=True)):
            flt.F = np.array(F(flt.x.tolist(), u, dt), float).reshape(n, n)
            flt.predict(u)
            flt.update(
                y,
                lambda x: np.array(H(x.tolist(), u, dt), float).reshape(m, n),
                lambda x: np.array(h(x.tolist(), u, dt)),
                residual=residual,
            )
            means[row] = flt.x
        return means, np.nan

    return run
