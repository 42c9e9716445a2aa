"""A time grid for a model whose user has not chosen one."""

import math
from typing import Any

import numpy as np

from nlfgen.model import symbols
from nlfgen.model.system import System
from nlfgen.runtime import arguments
from nlfgen.symbolic.derivatives import derivative, jacobian
from nlfgen.symbolic.numeric import lambdify
from nlfgen.workbench.simulation import defaults_of

STEPS = 100
# A step, as a share of the fastest time constant. A transition in dt is often Euler's rule.
CONTINUOUS_SHARE, DISCRETE_SHARE = 0.25, 0.05
SPANS = 10.0 ** np.arange(-12, 12, 0.1)


def time_grid(
    system: System, params: Any = None, dt: float | None = None, steps: int | None = None
) -> np.ndarray:
    """`steps` rows, `dt` apart, from zero."""
    steps = STEPS if steps is None else arguments.whole(steps, "steps", 1, 2**31)
    dt = natural_step(system, params) if dt is None else arguments.number(dt, "dt")
    if dt <= 0:
        raise ValueError(f"dt: expected a number above zero, not {dt:g}.")
    rate = round(1 / dt, 6)  # dividing by it gives 0.3 where multiplying gives 0.30000000000000004
    return np.arange(steps) / rate if rate and 1 / rate == dt else np.arange(steps) * dt


def natural_step(system: System, params: Any = None) -> float:
    """A round step, in which the dynamics or else the noise move the prior a little."""
    if not system.continuous and not system.uses_dt:
        return 1.0
    values = arguments.parameters(params, defaults_of(system), None)[0]
    prior = lambdify(system.parameters, [*system.initial_mean, *system.initial_cov.diagonal()])
    mean, variance = np.split(prior(*values), 2)
    offsets = np.diag(np.sqrt(np.abs(variance)))
    points = mean[:, None] + np.hstack([offsets, -offsets])
    present = {delay.symbol: system.states[delay.state] for delay in system.delays}
    known = [*system.states, symbols.dt, symbols.t, *system.parameters, *system.inputs]
    rest = [0, *values, *[0] * len(system.inputs)]

    if system.continuous:
        drift = [e.xreplace(present) for e in system.f]
        noise = [e * symbols.dt for e in system.noise.diagonal()]
    else:
        drift = [derivative(e, symbols.dt) for e in system.f]
        noise = [e if e.has(symbols.dt) else 0 for e in system.noise.diagonal()]
    slopes = lambdify(known, jacobian(drift, system.states))(*points, 0, *rest)
    slopes = np.nan_to_num(slopes.T, posinf=0, neginf=0).reshape(-1, system.n, system.n)
    rate = np.median(np.abs(np.linalg.eigvals(slopes)).max(axis=1))
    lags = lambdify(system.parameters, [delay.lag for delay in system.delays])(*values)
    rate = max([rate, *(1 / lags[lags > 0])])
    if rate > 0:
        return _round((CONTINUOUS_SHARE if system.continuous else DISCRETE_SHARE) / rate)

    # With no time constant: the span in which noise and motion add a quarter to a variance.
    moves = lambdify(known, drift)(*points, 0, *rest).var(axis=1)
    added = lambdify(known, noise)(*mean, SPANS, *rest) + np.outer(moves, SPANS**2)
    enough = (added >= variance[:, None] / 4)[variance > 0].any(axis=0)
    return _round(SPANS[np.argmax(enough)]) if enough.any() else 1.0


def _round(step: float) -> float:
    """The largest of 1, 2, 5, 10, … that is not above it."""
    power = math.floor(math.log10(step * 1.001))
    return max(value for m in (1, 2, 5) if (value := float(f"{m}e{power}")) <= step * 1.002)
