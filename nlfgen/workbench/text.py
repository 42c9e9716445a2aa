"""Tables as text: aligned for people, and CSV for programs."""

import csv
import io
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from nlfgen.workbench.progress import progress

ROWS_AT_A_TIME = 10_000


def figure(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "-"
    return f"{value:.0f}" if 10**digits <= abs(value) + 0.5 < 1e7 else f"{value:.{digits}g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_units(value: float, units: Sequence[str]) -> str:
    """Each unit is a thousand times the one before."""
    if value >= 999.5 and len(units) > 1:
        return in_units(value / 1000, units[1:])
    return f"{value:.3g} {units[0]}"


def duration(seconds: float) -> str:
    return in_units(seconds * 1e9, ["ns", "us", "ms", "s"])


def aligned(rows: Sequence[Sequence[str]]) -> str:
    """The first column is set left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def for_json(value: Any) -> Any:
    """JSON has no NaN and no infinity, so they become null."""
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_csv(names: Sequence[str], columns: Sequence[np.ndarray]) -> Iterator[str]:
    """Numbers keep every digit, and NaN is an empty cell."""
    header = io.StringIO()
    # The apostrophe stops a spreadsheet from taking a name for a formula.
    safe = ["'" + name if name.startswith(("=", "+", "-", "@")) else name for name in names]
    csv.writer(header, lineterminator="\n").writerow(safe)
    yield header.getvalue()
    for start in progress(range(0, len(columns[0]), ROWS_AT_A_TIME), "writing", "blocks"):
        cells = (map(str, column[start : start + ROWS_AT_A_TIME].tolist()) for column in columns)
        yield "\n".join(map(",".join, zip(*cells, strict=True))).replace("nan", "") + "\n"
