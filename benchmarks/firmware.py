"""The float32 ekf on an emulated Cortex-M4F: instructions, flash and stack."""

import tempfile
from pathlib import Path

import numpy as np

import nlfgen
from benchmarks.cortex_m4 import measure
from benchmarks.timing import print_table
from benchmarks.workloads import MODELS, workload

if __name__ == "__main__":
    rows = []
    for name in MODELS:
        load = workload(name)
        exact = nlfgen.compile(load.model, "ekf").run(load.t, load.y, load.u, t0=0)
        for options in ({}, {"optimize": "size"}, {"form": "sqrt"}):
            with tempfile.TemporaryDirectory() as folder:
                cost = measure(load, Path(folder), **options)
            miss = (np.abs(cost.means - exact.mean) / np.sqrt(exact.var)).max()
            label = " ".join([name, *(f"--{key} {value}" for key, value in options.items())])
            rows.append([label, cost.instructions, cost.flash, cost.stack, f"{miss:.0e}"])
    print_table(["ekf", "Instructions", "Flash", "Stack", "Worst gap to float64, sd"], rows)
