import pytest

from benchmarks.random_models import SOUND, check


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("method", SOUND)
def test_c_agrees_with_the_reference_under_the_sanitisers(method, seed):
    assert check(seed, method) < 1e-5
