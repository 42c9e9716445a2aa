"""The Fourier-Hermite filter's figures: python -m benchmarks.fhkf [STUDY ...]"""

import argparse
import importlib.util
import itertools
import os
import resource
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import sympy as sp

import nlfgen
from benchmarks.timing import machine, print_table, race
from benchmarks.workloads import MODELS, STEPS, workload

EXAMPLES = Path(__file__).parent.parent / "examples"


def speed() -> None:
    """Nanoseconds for a prediction and an update, on one track."""
    ours = {"ekf": {}, "ukf": {}} | {f"fhkf {k}": {"order": k} for k in (1, 2, 3)}
    with_dynamax = importlib.util.find_spec("dynamax") is not None
    rows = []
    for name in MODELS:
        load, contenders = workload(name), {}
        for label, options in ours.items():
            flt = nlfgen.compile(load.model, method=label.split()[0], **options)
            contenders[label] = partial(flt.run, load.t, load.y, u=load.u, t0=0.0, keep="mean")
            assert contenders[label]().ok
        if with_dynamax:
            from benchmarks.peers import dynamax_filters

            contenders["dynamax's UKF"] = dynamax_filters.ukf(load)
        best = race(contenders, rounds=25)
        ratios = [best["fhkf 3"] / best[peer] for peer in best if "ukf" in peer.lower()]
        rows.append([name, *(seconds / STEPS * 1e9 for seconds in best.values()), *ratios])
    peers = ["`ukf`", "dynamax"][: 1 + with_dynamax]
    print_table(["ns a step", *best, *(f"order 3 / {peer}" for peer in peers)], rows)


def pendulum(runs: int = 200) -> None:
    """The median over runs of the angle's RMSE."""
    model, t = nlfgen.load(EXAMPLES / "quantised_pendulum.py"), np.arange(5000) / 1000
    truth = nlfgen.simulate(model, t, runs=runs, seed=0)
    filters = {f"order {k}": {"method": "fhkf", "order": k} for k in (1, 2, 3, 8, "exact")}
    errors = {}
    for label, options in (filters | {"`ukf`": {"method": "ukf"}}).items():
        result = nlfgen.compile(model, **options).run(t, truth.y, keep="mean")
        squares = (result.mean - truth.x)[..., 0] ** 2
        errors[label] = float(np.median(np.sqrt(squares.mean(axis=1))))
    print_table(["", *errors], [["median RMSE", *errors.values()]])


def diffuse() -> None:
    """The worst error of the variance, for a piece of width 1 and spreads from 1 to 10⁹."""
    x, g = sp.symbols("x g")
    clip = sp.Min(sp.Max(x, 0), 1)
    rows = []
    for label, shape in (("linear", clip), ("cubic", clip**2 * (3 - 2 * clip))):
        sensors = [nlfgen.Sensor("sensor", {"y": x}, cov=1)]
        model = nlfgen.Model(
            states=[x, g],
            transition=[x, shape],
            sensors=sensors,
            initial_mean=[0, 0],
            initial_cov=1,
        )
        errors = []
        for precision, order in itertools.product(("float64", "float32"), (3, "exact")):
            ours = nlfgen.compile(model, method="fhkf", order=order, precision=precision)
            theirs, worst = nlfgen.reference(model, method="fhkf", order=order), 0.0
            for sd in np.geomspace(1, 1e9, 200):
                pair = [
                    f.Filter(mean=[0.3 * sd, 0], cov=np.diag([sd**2, 0])) for f in (ours, theirs)
                ]
                for f in pair:
                    f.predict(1)
                worst = max(worst, abs(pair[0].cov[1, 1] / pair[1].cov[1, 1] - 1))
            errors.append(f"{worst:.0e}")
        rows.append([label, *errors])
    print_table(["piece", "float64, order 3", "exact", "float32, order 3", "exact"], rows)


def compiling() -> None:
    """From the model to a filter that runs, with an empty cache."""

    def processor_time() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    rows = []
    for name, order in (("W1", 3), ("W2", 3), ("W2", 8), ("W3", 2), ("W3", 3), ("W3", 12)):
        with (
            tempfile.TemporaryDirectory() as cache,
            mock.patch.dict(os.environ, NLFGEN_CACHE=cache),
        ):
            start, outcome = processor_time(), "built"
            try:
                nlfgen.compile(MODELS[name](), method="fhkf", order=order)
            except nlfgen.ModelError as refusal:
                outcome = "refused: " + str(refusal).split(". ")[-1]
            rows.append([f"{name}, order {order}", processor_time() - start, outcome])
    print_table(["", "CPU seconds", ""], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (compiling, diffuse, pendulum, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    chosen = parser.parse_args().studies or list(studies)
    if unknown := set(chosen) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    print(machine())
    for study in chosen:
        studies[study]()
