import shutil

import pytest

from tests.mathlib.harness import DIALECTS, FUSED, UNFUSED, Library, label

BUILDS = [
    pytest.param((dialect, flags), id=f"{label(dialect)}-{name}")
    for dialect in DIALECTS
    for name, flags in (("fused", FUSED), ("unfused", UNFUSED))
]


@pytest.fixture(scope="session", params=BUILDS)
def library(request, tmp_path_factory):
    """Every function in one dialect, compiled with or without fused multiply-adds."""
    if shutil.which("cc") is None:
        pytest.skip("needs a C compiler")
    return Library(tmp_path_factory.mktemp("mathlib"), *request.param)
