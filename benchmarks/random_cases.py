"""Random small models, with a method's options and a log for each, in two systems of units.

Their dynamics are mild and their sensors loose, so that rounding errors cannot grow.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

import nlfgen
from nlfgen import Model, Sensor
from nlfgen.methods.catalogue import METHODS, method_class

ROWS, TRACKS = 6, 2
MOST_STATES = {"ekf": 10, "ukf": 5, "hermite": 2, "sle": 2, "hermite-published": 1}
k, u = sp.symbols("k u")


@dataclass(frozen=True)
class Case:
    model: Model
    options: dict[str, Any]
    t: np.ndarray
    t0: float
    y: np.ndarray
    u: np.ndarray
    k: np.ndarray  # the parameter, for each track


@dataclass(frozen=True)
class Units:
    """What each quantity is multiplied by. Powers of two change no rounding."""

    states: np.ndarray
    outputs: np.ndarray
    time: float


class _Draw:
    def __init__(self, random: np.random.Generator, method: str, rough: bool) -> None:
        self.random, self.method, self.rough = random, method, rough
        self.x = sp.symbols(f"x:{random.integers(1, MOST_STATES.get(method, 3) + 1)}")
        # An angle enters only through its sine, so that every function is periodic in it.
        self.angles = self.x[-1:] if self.chance(0.25) and method != "hermite-published" else ()

    def chance(self, probability: float) -> int:
        return int(self.random.random() < probability)

    def one_of(self, *choices: Any) -> Any:
        return choices[self.random.integers(len(choices))]

    def number(self, low: float = 0.2, high: float = 1.0) -> float:
        return round(self.random.uniform(low, high), 2)

    def state(self) -> sp.Expr:
        x = self.one_of(*self.x)
        return sp.sin(x) if x in self.angles else x

    def term(self) -> sp.Expr:
        a, b, c = self.state(), self.state(), self.number() + 0.003
        kinds = [a, a, k * a, u, sp.sin(nlfgen.t), sp.sin(a + c), a * sp.cos(b), a * b / 4, u * a]
        kinds += [sp.tanh(a - b), sp.exp(-a / 4), sp.sqrt(2 + a**2), sp.atan(a), a**3 / 20]
        kinds += [(1 - sp.cos(a * k)) / a, 1 / (1 + sp.exp(-a)), sp.log(1 + a**2)]
        kinds += [a**2 / (1 + a**2), sp.log(sp.cosh(a - b)), sp.tanh(a) / a]
        kinds += [a * abs(a) / 4] * (not self.method.startswith("carleman"))
        if self.rough:
            kinds += [abs(a - c), sp.Max(a, -c), sp.sign(a - c) / 2, sp.floor(a + c) / 2]
            kinds += [sp.Piecewise((a**2 / 4, a > c), (-a, True))]
        return self.one_of(-1, 1) * self.number() * self.one_of(*kinds)

    def root(self, size: int, columns: int) -> sp.Matrix:
        return sp.Matrix(size, columns, lambda *_: self.number(-0.4, 0.4) * self.chance(0.6))

    def sensor(self, name: str) -> Sensor:
        m, kind = self.one_of(1, 2, 3), self.one_of("bearing", "gated", "increments", "", "")
        scale = self.one_of(1, k, 1 + self.state() ** 2 / 8)
        if self.method == "hermite-published":
            m, kind, scale = 1, "increments", k
        outputs = {f"{name}{i}": self.term() + self.number() * self.state() for i in range(m)}
        if kind == "bearing":
            bearing = sp.atan2(self.state() / 2 + 0.01, self.state() / 4 - 3)
            outputs[f"{name}0"] = self.one_of(bearing, *self.angles)
        R = self.root(m, m)
        return Sensor(
            name,
            outputs,
            cov=(R * R.T + sp.eye(m) * 0.3) * scale,
            angles=[f"{name}0"] if kind == "bearing" else [],
            gate=0.9 if kind == "gated" else None,
            continuous=kind == "increments",
        )

    def dynamics(self, continuous: bool) -> dict[str, Any]:
        drift = [self.term() + self.term() - 0.5 * x * int(x not in self.angles) for x in self.x]
        G = self.root(len(self.x), self.random.integers(1, len(self.x) + 1))
        G *= self.one_of(1, k, sp.cos(self.state() / 2))
        if not continuous:
            euler = [x + rate * nlfgen.dt for x, rate in zip(self.x, drift, strict=True)]
            return {"transition": euler, "process_cov": G * G.T * nlfgen.dt}
        if self.method in ("particle", "klpf") and self.chance(0.3):
            drift[0] -= self.number() * sp.sin(nlfgen.delayed(self.one_of(*self.x), self.number()))
        return {"drift": drift, "diffusion": G}

    def model(self, continuous: bool) -> Model:
        n = len(self.x)
        spread = self.root(n, n) + sp.eye(n) * 0.3 * self.chance(0.8)
        sensors = "a" if self.method == "hermite-published" else self.one_of("a", "ab")
        return Model(
            name="random_model",
            states=self.x,
            parameters={k: self.number()},
            inputs=[u],
            **self.dynamics(continuous),
            sensors=[self.sensor(name) for name in sensors],
            initial_mean=[self.number(-1, 1) * (3 if x in self.angles else 1) for x in self.x],
            initial_cov=spread * spread.T,
            angles=self.angles,
        )

    def options(self, continuous: bool) -> dict[str, Any]:
        choices = {
            "form": ["sqrt"],
            "alpha": [0.5, 1.2],
            "beta": [2.0],
            "order": [2, 3, 4, 5] if len(self.x) < 3 else [2, 3],
            "expansions": [1, 3],
            "terms": [1, 3],
            "jitter": [0.3],
        }
        own = method_class(self.method).own_options
        choices = {name: values for name, values in choices.items() if name in own}
        choices |= {"optimize": ["size"], "precision": ["float32"]}
        choices |= (
            {"step": [0.04, 0.11]} if continuous and self.method != "hermite-published" else {}
        )
        options = {name: self.one_of(*v) for name, v in choices.items() if self.chance(0.3)}
        if "particles" in own:
            options["particles"] = int(self.random.integers(100, 400))
        return options


def random_case(seed: int, method: str) -> tuple[Case, Units]:
    random = np.random.default_rng([seed, list(METHODS).index(method)])
    continuous = not method_class(method).serves_discrete or random.random() < 0.4
    # An integrator's steps across a jump differ with rounding, and its error with them.
    draw = _Draw(random, method, rough=not continuous)
    model, options = draw.model(continuous), draw.options(continuous)
    t = np.cumsum(random.choice([0, 0.05, 0.2, 0.3], ROWS))
    inputs = random.uniform(-1, 1, (ROWS, 1))
    y = nlfgen.simulate(model, [0, *t], [inputs[0], *inputs], runs=TRACKS, seed=seed).y[:, 1:]
    y[random.random(y.shape) < 0.25] = np.nan
    case = Case(model, options, t, 0.0, y, inputs, random.uniform(0.2, 1, TRACKS))

    # The papers' own algorithms depend on the units.
    reach = 0 if method.endswith("-published") else 10 if "precision" in options else 30
    reach *= draw.chance(0.6)

    def unit(free: bool) -> float:
        return 2.0 ** random.integers(-reach, reach + 1) if free else 1.0

    states = [unit(x not in model.angles) for x in model.states]
    outputs = [unit(o not in s.angles and not s.gate) for s in model.sensors for o in s.outputs]
    time = 4.0 ** random.integers(-(reach // 3), reach // 3 + 1)
    return case, Units(np.array(states), np.array(outputs), time)


def in_units(case: Case, units: Units) -> Case:
    model, time = case.model, sp.Rational(units.time)
    D = sp.diag(*map(sp.Rational, units.states))
    old = {x: x / unit for x, unit in zip(model.states, D.diagonal(), strict=True)}
    old |= {nlfgen.t: nlfgen.t / time, nlfgen.dt: nlfgen.dt / time}
    for past in sp.Matrix(model.drift or [0]).atoms(nlfgen.delayed):
        x, tau = past.args
        old[past] = old[x].subs(x, nlfgen.delayed(x, tau * time))

    def new(matrix: Any) -> sp.Matrix:
        return sp.Matrix(matrix).xreplace(old)

    changes = {"initial_mean": D * new(model.initial_mean)}
    changes["initial_cov"] = D * new(model.initial_cov) * D
    if model.drift is None:
        changes["transition"] = D * new(model.transition)
        changes["process_cov"] = D * new(model.process_cov) * D
    else:
        changes["drift"] = D * new(model.drift) / time
        changes["diffusion"] = D * new(model.diffusion) / sp.sqrt(time)

    sensors, output_units = [], iter(units.outputs)
    for sensor in model.sensors:
        E = sp.diag(*(sp.Rational(next(output_units)) for _ in sensor.outputs))
        span = time if sensor.continuous else 1
        h = dict(zip(sensor.outputs, E * new(list(sensor.outputs.values())) / span, strict=True))
        sensors.append(replace(sensor, outputs=h, cov=E * new(sensor.cov) * E / span))
    step = {"step": case.options["step"] * units.time} if "step" in case.options else {}
    return replace(
        case,
        model=replace(model, sensors=sensors, **changes),
        options=case.options | step,
        t=case.t * units.time,
        y=case.y * units.outputs,
    )


def log_likelihood_gained(case: Case, units: Units) -> np.ndarray:
    """By the change of units, for each track: each reading's density is divided by its unit."""
    rates = np.array([s.continuous for s in case.model.sensors for _ in s.outputs])
    idle = np.diff(case.t, prepend=case.t0) == 0
    used = ~np.isnan(case.y) & ~(idle[:, None] & rates)
    return -(used * np.log(units.outputs / np.where(rates, units.time, 1))).sum(axis=(1, 2))
