"""The Carleman filter's figures: python -m benchmarks.carleman [STUDY ...]"""

import argparse
import os
import resource
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import sympy as sp

import nlfgen
from benchmarks.timing import machine, print_table
from benchmarks.workloads import lorenz96
from nlfgen import Model, Sensor
from nlfgen.methods.catalogue import choose
from nlfgen.model.model import system_of
from nlfgen.runtime.status import FAILED, Status

EXAMPLES = Path(__file__).parent.parent / "examples"
EQUILIBRIUM = {"mean": [2300, 100, 33000], "cov": np.diag([100, 10, 3000]) ** 2}

# The paper's Tables 2 and 3, by the sensor's sd, η and Δ: its 2-EKF, 3-EKF and EKF.
PAPER = {
    (10, 1, 0.5): ["11.1, 6.4, 213", "10.5, 5.6, 185", "22.0, 6.2, 197"],
    (10, 1, 1.0): ["13.4, 7.4, 246", "12.2, 6.1, 201", "23.2, 7.2, 234"],
    (100, 2, 0.5): ["82.2, 19.5, 636", "81.7, 18.2, 592", "129, 23, 743"],
    (100, 2, 1.0): ["77.4, 20.2, 667", "75.1, 16.8, 556", "102, 22.7, 742"],
}


def example(name: str) -> Model:
    return nlfgen.load(EXAMPLES / f"{name}.py")


def scored(result: Any, truth: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """The errors and each run's mean NEES, of the runs that did not fail, and how many did."""
    kept = ~(result.status & FAILED).any(axis=1)
    error = (result.mean - truth)[kept]
    nees = (error * np.linalg.solve(result.cov[kept], error[..., None])[..., 0]).sum(axis=-1)
    return error, nees.mean(axis=1), int((~kept).sum())


def _cases() -> Iterator[tuple[str, Model, float, int]]:
    x, v = sp.symbols("x v")

    def model(drift: list[Any], noise: Any, h: Any, r: float, m: list[float], P: float) -> Model:
        sensors, states = [Sensor("s", {"y": h}, r)], [x, v][: len(m)]
        return Model(
            states=states,
            drift=drift,
            diffusion=noise,
            sensors=sensors,
            initial_mean=m,
            initial_cov=P,
        )

    yield "Lorenz-63", example("lorenz63"), 0.5, 50
    yield "Lorenz-63", example("lorenz63"), 0.25, 50
    yield (
        "Noisy pendulum",
        model([v, -9.81 * sp.sin(x)], [0, 1], sp.sin(x), 0.1, [1.5, 0], 0.1),
        1,
        30,
    )
    yield "Van der Pol", model([v, 2 * (1 - x * x) * v - x], [0, 1], x, 0.5, [1, 0], 1), 1, 30
    populations = [x * (1 - 0.1 * v), v * (0.075 * x - 1.5)]
    yield "Lotka-Volterra", model(populations, [0.2 * x, 0.2 * v], x, 4, [10, 5], 1), 1, 30
    for interval, rows in ((0.5, 40), (5, 20)):
        yield "Double well", model([x - x**3], 0.5, x, 1, [0], 0.5), interval, rows


def accuracy(runs: int = 100) -> None:
    """Medians over runs of the error's RMS / of the NEES, and the runs that failed."""
    methods, rows = ["ekf", "ukf", "fhkf", "carleman"], []
    for name, model, interval, count in _cases():
        t, cells = interval * np.arange(1, count + 1), []
        truth = nlfgen.simulate(model, t, runs=runs, t0=0)
        for method in methods:
            result = nlfgen.compile(model, method).run(t, truth.y, t0=0)
            error, nees, failed = scored(result, truth.x)
            rms = np.median(np.sqrt((error**2).sum(axis=-1).mean(axis=1)))
            cells.append(f"{rms:.3g} / {np.median(nees):,.1f}" + f", {failed} fail" * bool(failed))
        recovered = np.mean(result.status & int(Status.RECOVERED) > 0)
        rows.append([f"{name}, every {interval}", *cells, f"{recovered:.1%}"])
    print_table(["Model", *methods, "recovered"], rows)


def _hiv_scores(t: np.ndarray, runs: int, filters: list[Any], **given: Any) -> list[str]:
    """Mean absolute errors / mean NEES, on paths that stay positive."""
    truth = nlfgen.simulate(example("hiv"), t, runs=runs + runs // 4, t0=0, **given)
    kept, cells = np.flatnonzero((truth.x > 0).all(axis=(1, 2)))[:runs], []
    for flt in filters:
        error, nees, failed = scored(flt.run(t, truth.y[kept], t0=0, **given), truth.x[kept])
        if not len(error):
            cells.append(f"{failed} of {failed} fail")
            continue
        means = ", ".join(f"{e:.4g}" if e > 999 else f"{e:.3g}" for e in np.abs(error).mean((0, 1)))
        cells.append(f"{means} / {nees.mean():.2g}" + f", {failed} fail" * bool(failed))
    return cells


def hiv() -> None:
    """Mean absolute errors / mean NEES."""
    methods = ["ekf", "ukf", "carleman", "carleman-published"]
    filters = [nlfgen.compile(example("hiv"), method) for method in methods]
    acute = _hiv_scores(np.arange(1.0, 11), 200, filters[:-1])
    acute += _hiv_scores(np.arange(1.0, 11), 5, filters[-1:])  # it diverges, and slowly
    settled = _hiv_scores(np.arange(1.0, 101), 100, filters, **EQUILIBRIUM)
    print_table(["Method", "acute", "near equilibrium"], zip(methods, acute, settled, strict=True))


def paper(runs: int = 16) -> None:
    """The paper's Tables 2 and 3, and ours from near equilibrium with p = 100, which fits them."""
    model, rows = example("hiv"), []
    filters = [nlfgen.compile(model, "carleman-published", order=order) for order in (2, 3)]
    filters += [nlfgen.compile(model, method) for method in ("ekf", "carleman")]
    start = {"mean": [23000, 77, 2570], "cov": np.diag([100, 10, 300]) ** 2}
    for (sd, eta, interval), printed in PAPER.items():
        t = interval * np.arange(1, 100 / interval + 1)
        ours = _hiv_scores(t, runs, filters, params={"p": 100, "count_sd": sd, "eta": eta}, **start)
        rows.append([f"{sd}, {eta}, {interval}", *printed, *(c.split(" / ")[0] for c in ours)])
    theirs = ["paper's 2-EKF", "paper's 3-EKF", "paper's EKF"]
    print_table(["G, η, Δ", *theirs, "published, 2", "published, 3", "ekf", "carleman"], rows)


def speed() -> None:
    """CPU microseconds for a prediction of 0.5 and an update on Lorenz-63."""
    model, t = example("lorenz63"), 0.5 * np.arange(1, 11)
    y = nlfgen.simulate(model, t, t0=0).y
    filters = {
        "ukf": nlfgen.compile(model, "ukf"),
        "carleman": nlfgen.compile(model, "carleman"),
        "carleman, step=0.02": nlfgen.compile(model, "carleman", step=0.02),
        "carleman, float32": nlfgen.compile(model, "carleman", precision="float32"),
        "carleman in NumPy": nlfgen.reference(model, "carleman"),
    }
    best = {}
    for name, flt in filters.items():
        timer = timeit.Timer(partial(flt.run, t, y, t0=0), timer=time.process_time)
        best[name] = min(timer.repeat(2 if "NumPy" in name else 20, 1))
    rows = [[name, 1e6 * s / len(t), s / best["carleman"]] for name, s in best.items()]
    print_table(["Filter", "µs a step", "over carleman"], rows)
    method = choose(system_of(model), "carleman", {})
    print_table(["Part", "operations"], method.emit(method.target()).operations.items())


def compiling() -> None:
    """CPU seconds from an empty cache, at order 3."""

    def used() -> float:
        return time.process_time() + sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    rows = []
    for name, model in (("Lorenz-63", example("lorenz63")), ("Lorenz-96, 6", lorenz96(6, True))):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NLFGEN_CACHE=cache),
        ):
            start = used()
            nlfgen.compile(model, "carleman").Filter().predict(0.01)
            rows.append([name, used() - start])
    print_table(["Model", "seconds"], rows)


def main() -> None:
    studies = {study.__name__: study for study in (accuracy, hiv, paper, speed, compiling)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    chosen = parser.parse_args().studies or list(studies)
    if unknown := set(chosen) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    print(machine())
    warnings.simplefilter("ignore")
    for name in chosen:
        print(f"\n{name}: {studies[name].__doc__}")
        studies[name]()  # type: ignore[operator]


if __name__ == "__main__":
    main()
