"""Holds the values and Jacobians of random expressions against mpmath, for as long as you like.

    python -m benchmarks.fuzz_expressions --minutes 60

Read each report. Fewer than one expression in a thousand gives one: most overflow to NaN far out,
and the rest lose digits as SymPy has written them, as when x·(1 − exp(−x))/x becomes 1 − exp(−x).
"""

import argparse
import itertools
import sys
import time
import traceback

from tests.expressions.random_expressions import run

BATCH = 40  # expressions in one compilation


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--seed", type=int, default=1000, help="of the first batch")
    options = parser.parse_args()
    end = time.monotonic() + 60 * options.minutes
    expressions = checked = faults = 0
    for seed in itertools.count(options.seed):
        try:
            outcome = run(seed, BATCH, depth=2 + seed % 3, optimise=seed % 4 == 0)
            found = outcome.faults
            expressions += outcome.expressions
            checked += outcome.checked
        except Exception:
            found = [traceback.format_exc()]
        for fault in found:
            print(f"seed {seed}: {fault}", flush=True)
        faults += len(found)
        if time.monotonic() > end:
            break
    print(f"{expressions:,} expressions, {checked:,} evaluations with slopes, {faults} faults")
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
