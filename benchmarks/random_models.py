"""Random small models, on which each method's C is held against its reference under the sanitisers.

    python -m benchmarks.random_models --minutes 60

The tests run the first few seeds. A failure prints the seed and the method that reproduce it.
"""

import argparse
import itertools
import subprocess
import tempfile
import time
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

import nlfgen
from nlfgen import Model, ModelError, Sensor
from nlfgen.compiler.sources import generate
from nlfgen.methods.catalogue import METHODS, choose
from nlfgen.model.model import system_of

ROWS, TRACKS = 6, 2
SOUND = [name for name in METHODS if not name.endswith("-published")]
SANITISE = ["-O0", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def random_model(random: np.random.Generator, most_states: int, continuous: bool) -> Model:
    """Its dynamics are mild and its sensors loose, so that rounding errors cannot grow."""
    x = sp.symbols(f"x:{random.integers(1, most_states + 1)}")
    k, u = sp.symbols("k u")

    def number(low: float = 0.2, high: float = 1.0) -> float:
        return round(random.uniform(low, high), 2)

    def state() -> sp.Symbol:
        return x[random.integers(len(x))]

    def term() -> sp.Expr:
        a, b = state(), state()
        kinds = [a, a, k * a, u, sp.sin(nlfgen.t), sp.sin(a + number()), a * sp.cos(b), a * b / 4]
        kinds += [sp.tanh(a - b), sp.exp(-a / 4), sp.sqrt(2 + a**2), sp.atan(a), u * a]
        return random.choice([-1, 1]) * number() * kinds[random.integers(len(kinds))]

    def root(size: int, columns: int) -> sp.Matrix:
        return sp.Matrix(size, columns, lambda *_: number(-0.4, 0.4) * (random.random() < 0.6))

    def sensor(name: str) -> Sensor:
        m, kind = random.integers(1, 4), random.integers(5)
        outputs = {f"{name}{i}": term() + number() * state() for i in range(m)}
        if kind == 0:
            outputs[f"{name}0"] = sp.atan2(state() / 2, state() / 4 - 3)
        R = root(m, m)
        return Sensor(
            name,
            outputs,
            cov=(R * R.T + sp.eye(m) * 0.3) * [1, k, 1 + state() ** 2 / 8][random.integers(3)],
            angles=[f"{name}0"] if kind == 0 else [],
            gate=0.9 if kind == 1 else None,
            continuous=bool(kind == 2),
        )

    drift = [term() + term() - 0.5 * own for own in x]
    G = (
        root(len(x), random.integers(1, len(x) + 1))
        * [1, k, sp.cos(state() / 2)][random.integers(3)]
    )
    euler = [own + rate * nlfgen.dt for own, rate in zip(x, drift, strict=True)]
    discrete = {"transition": euler, "process_cov": G * G.T * nlfgen.dt}
    spread = root(len(x), len(x)) + sp.eye(len(x)) * (0.3 * (random.random() < 0.8))
    return Model(
        name="random_model",
        states=x,
        parameters={k: number()},
        inputs=[u],
        **{"drift": drift, "diffusion": G} if continuous else discrete,
        sensors=[sensor(name) for name in "ab"[: random.integers(1, 3)]],
        initial_mean=[number(-1, 1) for _ in x],
        initial_cov=spread * spread.T,
    )


def random_case(seed: int, method: str) -> tuple[Model, dict[str, Any]]:
    random = np.random.default_rng([seed, SOUND.index(method)])
    continuous = method in ("carleman", "sle") or random.random() < 0.4
    options: dict[str, Any] = {"optimize": ["speed", "size"][int(random.random() < 0.3)]}
    if method in ("ekf", "ukf"):
        options["form"] = ["joseph", "sqrt"][int(random.random() < 0.3)]
    if method in ("particle", "klpf"):
        options["particles"] = int(random.integers(100, 400))
    most = {"ekf": 10, "ukf": 5, "hermite": 2, "sle": 2}.get(method, 3)
    return random_model(random, most, continuous), options


DRIVER = """
#include "_host/{part}.c"
#include <stdio.h>
#include <stdlib.h>

static double *results(size_t each) {{ return malloc({tracks} * {rows} * each * sizeof(double)); }}

int main(void)
{{
    static const double t[] = {{{t}}}, y[] = {{{y}}}, u[] = {{{u}}}, params[] = {{{params}}};
    static uint8_t outcomes[{tracks} * {rows}];
    static double total[{tracks}];
    const nlf_job job = {{.rows = {rows}, .t = t, .y = y, .u = u, .params = params,
        .mean = results(STATES), .var = results(STATES), .cov = results(STATES * STATES),
        .nis = results(SENSORS), .log_likelihood = total, .status = outcomes}};
    nlf_cursor cursor = {{.memory = malloc(nlf_size() + 64), .end = {tracks}}};
    while (nlf_work(&job, &cursor)) continue;
    for (int i = 0; i < {tracks} * {rows}; i++) printf("%d ", outcomes[i]);
    for (int i = 0; i < {tracks} * {rows} * STATES; i++) printf("%.17g ", job.mean[i]);
    for (int i = 0; i < {tracks} * {rows} * STATES * STATES; i++) printf("%.17g ", job.cov[i]);
    for (int i = 0; i < {tracks}; i++) printf("%.17g ", total[i]);
    free(job.mean), free(job.var), free(job.cov), free(job.nis), free(cursor.memory);
    return cursor.invalid_start;
}}
"""


def _listed(values: Any) -> str:
    return ", ".join("NAN" if np.isnan(v) else repr(float(v)) for v in np.ravel(values))


def check(seed: int, method: str) -> float:
    """The largest difference in standard deviations. It raises AssertionError on a disagreement."""
    model, options = random_case(seed, method)
    random, system = np.random.default_rng(seed), system_of(model)
    t = np.cumsum([0, *random.choice([0, 0.05, 0.2, 0.3], ROWS - 1)])
    u = random.uniform(-1, 1, (ROWS, 1))
    y = nlfgen.simulate(model, t, u, runs=TRACKS, seed=seed).y
    y[random.random(y.shape) < 0.25] = np.nan
    with warnings.catch_warnings(action="ignore"):
        expected = nlfgen.reference(model, method, **options).run(t, y, u)

    files = generate(choose(system, method, options)).files
    parts = [part for part in ("rows", "lanes", "core") if f"_host/{part}.c" in files]
    data = {"t": t, "y": y, "u": u, "params": system.defaults}
    part = parts[seed % len(parts)]
    driver = DRIVER.format(
        part=part,
        tracks=TRACKS,
        rows=ROWS,
        **{name: _listed(values) for name, values in data.items()},
    )
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "_host").mkdir()
        Path(folder, "main.c").write_text(driver)
        for name in ("random_model.h", "random_model.c", "_host/host.h", f"_host/{part}.c"):
            Path(folder, name).write_text(files[name])
        subprocess.run(["cc", *SANITISE, "main.c", "-lm"], cwd=folder, check=True)
        printed = subprocess.run(["./a.out"], cwd=folder, check=True, stdout=subprocess.PIPE).stdout
    sizes = np.cumsum([expected.status.size, expected.mean.size, expected.cov.size])
    status, mean, cov, total = np.split(np.array(printed.split(), float), sizes)

    assert (status == expected.status.ravel()).all(), (status, expected.status)
    sd = np.sqrt(expected.var) + 1e-3  # the states are of order one, and some are known exactly
    errors = [
        (mean.reshape(sd.shape) - expected.mean) / sd,
        (cov.reshape(expected.cov.shape) - expected.cov) / (sd[..., None] * sd[..., None, :]),
        total - expected.log_likelihood,
    ]
    worst = max(float(np.nanmax(np.abs(error))) for error in errors)
    assert worst <= (1e-5 if system.continuous else 1e-7), f"they differ by {worst:.1e}"
    return worst


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--methods", default=",".join(SOUND))
    arguments = parser.parse_args()
    until, outcomes = time.monotonic() + 60 * arguments.minutes, Counter[str]()
    for seed in itertools.count(arguments.first_seed):
        for method in arguments.methods.split(","):
            try:
                check(seed, method)
                outcomes["agreed"] += 1
            except ModelError:
                outcomes["refused"] += 1
            except Exception as fault:
                outcomes["failed"] += 1
                print(f"seed {seed}, {method}: {' '.join(repr(fault).split())[:300]}", flush=True)
        if time.monotonic() > until:
            break
    print(dict(outcomes))
    return int(outcomes["failed"] > 0)


if __name__ == "__main__":
    raise SystemExit(main())
