"""The Fourier-Hermite filter's figures: python -m benchmarks.fhkf [speed] [pendulum] [compiling]"""

import argparse
import importlib.util
import os
import resource
import tempfile
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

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


def compiling() -> None:
    """From the model to a filter that runs, with an empty cache."""

    def processor_time() -> float:
        children = resource.getrusage(resource.RUSAGE_CHILDREN)
        return time.process_time() + children.ru_utime + children.ru_stime

    rows = []
    for name, order in (("W1", 3), ("W2", 3), ("W2", 8), ("W3", 2), ("W3", 3), ("W3", 12)):
        with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NLFGEN_CACHE=cache):
            start, outcome = processor_time(), "built"
            try:
                nlfgen.compile(MODELS[name](), method="fhkf", order=order)
            except nlfgen.ModelError as refusal:
                outcome = "refused: " + str(refusal).split(". ")[-1]
            rows.append([f"{name}, order {order}", processor_time() - start, outcome])
    print_table(["", "CPU seconds", ""], rows)


if __name__ == "__main__":
    studies = {study.__name__: study for study in (compiling, pendulum, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", metavar="STUDY", help=", ".join(studies))
    chosen = parser.parse_args().studies or list(studies)
    if unknown := set(chosen) - set(studies):
        parser.error(f"there is no study {unknown.pop()!r}")
    print(machine())
    for study in chosen:
        studies[study]()
