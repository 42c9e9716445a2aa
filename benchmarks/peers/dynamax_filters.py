"""dynamax's EKF and UKF, jitted, in float64.

dynamax updates before it predicts, so it is given the prior after one prediction. It wraps no
angles, and adds 1e-9 to the diagonal of S, so it agrees with the others to fewer digits.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.nonlinear_gaussian_ssm import (
    ParamsNLGSSM,
    UKFHyperParams,
    extended_kalman_filter,
    unscented_kalman_filter,
)

import nlfgen
from benchmarks.peers.common import Answer, Call, Problem
from benchmarks.workloads import Workload

jax.config.update("jax_enable_x64", True)


def ekf(load: Workload) -> Call:
    return _jitted(load, "ekf", extended_kalman_filter)


def ukf(load: Workload) -> Call:
    n = len(load.model.states)
    settings = UKFHyperParams(alpha=1.0, beta=0.0, kappa=max(3 - n, 0))

    def with_settings(params: ParamsNLGSSM, y: Any, **others: Any) -> Any:
        return unscented_kalman_filter(params, y, settings, **others)

    return _jitted(load, "ukf", with_settings)


def _jitted(load: Workload, method: str, algorithm: Callable[..., Any]) -> Call:
    problem = Problem(load)
    first = nlfgen.reference(load.model, method).Filter()
    first.predict(load.dt, problem.held[0])
    f, h = (problem.function(g, "jax") for g in (problem.f, problem.h))
    params = ParamsNLGSSM(
        initial_mean=jnp.array(first.mean),
        initial_covariance=jnp.array(first.cov),
        dynamics_function=lambda x, u: jnp.stack(f(x, u, load.dt)),
        dynamics_covariance=jnp.array(problem.Q),
        emission_function=lambda x, u: jnp.stack(h(x, u, load.dt)),
        emission_covariance=jnp.array(problem.R),
    )
    y, u = jnp.array(load.y), jnp.array(problem.held)
    wanted = ["filtered_means"]
    compiled = jax.jit(lambda y, u: algorithm(params, y, inputs=u, output_fields=wanted))

    def run() -> Answer:
        posterior = compiled(y, u)
        return np.asarray(posterior.filtered_means), float(np.ravel(posterior.marginal_loglik)[-1])

    return run
