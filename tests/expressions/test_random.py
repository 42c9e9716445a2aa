"""A sample of what benchmarks/fuzz_expressions.py runs at length."""

from tests.expressions.random_expressions import run


def test_random_expressions_and_their_jacobians_agree_with_mpmath():
    outcome = run(seed=1, count=60)
    assert outcome.checked > 400
    assert not outcome.faults, "\n".join(outcome.faults)
