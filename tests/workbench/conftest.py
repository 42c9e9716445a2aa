from pathlib import Path
from types import SimpleNamespace

import pytest

from nlfgen.cli.main import main

LEVEL = """
import sympy as sp
from nlfgen import Model, Sensor

level, q, r = sp.symbols("level q r")
model = Model(
    states=[level],
    parameters={q: 1469.1, r: 15099},
    transition=[level],
    process_cov=q,
    sensors=[Sensor("gauge", {"volume": level}, r)],
    initial_mean=[0],
    initial_cov=1e7,
)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A scratch working folder that holds level.py, the model of the Nile."""
    monkeypatch.chdir(tmp_path)
    Path("level.py").write_text(LEVEL)
    return tmp_path


@pytest.fixture
def cli(folder, capsys):
    def call(line):
        status = main(line.split())
        out, err = capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=" ".join(err.split()))

    return call


@pytest.fixture
def public_data(folder):
    source = Path(__file__).parents[3] / "shared" / "data"
    if not source.is_dir():
        pytest.skip("the public data sets are not part of the repository")
    for file in source.glob("*.csv"):
        (folder / file.name).write_bytes(file.read_bytes())
