"""Finds the parts of a sensor that a kind of filter is blind to."""

from nlfgen.model.system import Observation, System, symbols_in
from nlfgen.symbolic.derivatives import derivative
from nlfgen.symbolic.functions import has_corners


def states_only_in_noise(system: System, sensor: Observation) -> list[str]:
    """States that set the sensor's noise without moving its mean, as in y ~ N(0, eˣ)."""
    hidden = symbols_in(sensor.cov.values()) - symbols_in(sensor.h)
    return [state.name for state in system.states if state in hidden]


def noise_warnings(system: System, method: str) -> list[str]:
    """For any method that updates through the covariance of the state and the reading."""
    able = "hermite or klpf" if system.n <= 3 else "klpf or particle"
    return [
        f"{method} cannot see what sensor {sensor.name!r} says about {', '.join(hidden)}, which "
        f"shows only in the size of its noise. Use {able}."
        for sensor in system.sensors
        if (hidden := states_only_in_noise(system, sensor))
    ]


def slope_warnings(system: System, method: str) -> list[str]:
    """For any method that updates through the Jacobian."""
    return [
        f"{method} cannot see output {name!r} of sensor {sensor.name!r}: it is a step function "
        f"of {', '.join(flat)}, so its slope is zero. Use fhkf."
        for sensor in system.sensors
        for name, h in zip(sensor.outputs, sensor.h, strict=True)
        if has_corners(h, system.states)
        and (flat := [x.name for x in system.states if h.has(x) and derivative(h, x) == 0])
    ]
