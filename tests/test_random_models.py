import pytest

from benchmarks.random_models import SOUND, check


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("method", SOUND)
def test_c_agrees_with_the_reference_under_the_sanitisers(method, seed):
    assert check(seed, method) < 1e-5
