"""The command line that the fuzzers of whole filters share."""

import argparse
import itertools
import time
from collections import Counter
from collections.abc import Callable, Iterable

from nlfgen import ModelError


def fuzz(check: Callable[[int, str], float], methods: Iterable[str], purpose: str | None) -> int:
    """`check(seed, method)` gives a difference as a share of what is allowed, or raises."""
    parser = argparse.ArgumentParser(description=purpose)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--first-seed", type=int, default=100)
    parser.add_argument("--methods", default=",".join(methods))
    arguments = parser.parse_args()
    until, outcomes = time.monotonic() + 60 * arguments.minutes, Counter[str]()
    for seed in itertools.count(arguments.first_seed):
        for method in arguments.methods.split(","):
            try:
                excess = check(seed, method)
                assert excess <= 1, f"they differ by {excess:.2g} times what is allowed"
                outcomes["agreed"] += 1
            except Exception as fault:
                kind = "refused" if isinstance(fault, ModelError) else "failed"
                outcomes[kind] += 1
                text = " ".join(repr(fault).split())[:300]
                print(f"seed {seed}, {method} {kind}: {text}", flush=True)
        if time.monotonic() > until:
            break
    print(dict(outcomes))
    return int(outcomes["failed"] > 0)
