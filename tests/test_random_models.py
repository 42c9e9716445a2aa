import pytest

from benchmarks import narrow_priors, random_models
from nlfgen.methods.catalogue import METHODS


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.thorough)])
@pytest.mark.parametrize("method", METHODS)
def test_c_agrees_with_the_reference_under_the_sanitisers(method, seed):
    assert random_models.check(seed, method) <= 1


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.thorough) for s in (1, 2))]
)
@pytest.mark.parametrize("method", narrow_priors.SOUND)
def test_under_a_narrow_prior_each_method_is_the_kalman_filter(method, seed):
    assert narrow_priors.check(seed, method) <= 1
