"""Instructions, flash and stack on an emulated Cortex-M4F. The counts are exact and repeatable."""

import shutil
import sys

import numpy as np
import pytest

import nlfgen
from benchmarks.cortex_m4 import measure
from benchmarks.workloads import workload
from tests.firmware import RUNS_FIRMWARE
from tests.support import ROOT, run

pytestmark = RUNS_FIRMWARE


@pytest.mark.parametrize(
    ("name", "options", "instructions", "flash", "stack"),
    [
        ("W1", {}, 340, 3000, 96),
        ("W2", {}, 800, 5200, 256),
        ("W3", {}, 5500, 23500, 1100),
        ("W3", {"optimize": "size"}, 32973 // 2, 10656, 4436),  # from TinyEKF's figures
    ],
)
def test_cost(name, options, instructions, flash, stack, tmp_path):
    load = workload(name)
    cost = measure(load, tmp_path, **options)
    assert cost.instructions <= instructions
    assert cost.flash <= flash
    assert cost.stack <= stack
    exact = nlfgen.reference(load.model, "ekf").run(load.t, load.y, load.u, t0=0)
    assert (np.abs(cost.means - exact.mean) < 0.01 * np.sqrt(exact.var)).all()


def test_the_firmware_example(tmp_path):
    command = f"PYTHONPATH={ROOT} {sys.executable} -m nlfgen"
    folder = ROOT / "examples" / "firmware"
    done = run([shutil.which("make"), "-C", folder, f"NLFGEN={command}", f"BUILD={tmp_path}"])
    assert "self-test passed" in done.stderr
    assert done.stderr.count("instructions") == 10
