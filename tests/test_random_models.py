import pytest

from benchmarks.random_models import check
from nlfgen.methods.catalogue import METHODS


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("method", METHODS)
def test_c_agrees_with_the_reference_under_the_sanitisers(method, seed):
    assert check(seed, method) <= 1
