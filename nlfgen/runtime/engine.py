"""What `run` and `Filter` need from the compiled C or from the NumPy reference."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .result import Result
from .spec import Spec

Shortcut = Callable[[Any, Any, Any, Any, Any], Result | None]  # of t, y, u, t0 and keep


@dataclass(slots=True)
class Job:
    """A checked call of `run`, with the arrays that it fills.

    All arrays are C-contiguous and have a leading axis of tracks, whose length is 1 where the
    tracks share the value.
    """

    t: np.ndarray
    t0: float
    y: np.ndarray
    u: np.ndarray | None
    params: np.ndarray
    initial_mean: np.ndarray | None
    initial_cov: np.ndarray | None
    seed: int
    mean: np.ndarray
    var: np.ndarray | None
    cov: np.ndarray | None
    nis: np.ndarray | None
    log_likelihood: np.ndarray
    status: np.ndarray


class InvalidStart(ValueError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "params, mean, cov: the filter cannot start from these values. They make a variance "
            "negative, a covariance indefinite, or a number too large for the filter's precision."
        )


class Track(Protocol):
    """One running filter. Steps return a status, and arguments are already checked."""

    def reset(self, mean: np.ndarray | None, cov: np.ndarray | None) -> int: ...
    def set_params(self, values: Sequence[float]) -> int: ...
    def set_inputs(self, values: Sequence[float]) -> None: ...
    def predict(self, dt: float) -> int: ...
    def update(self, sensor: int, y: Sequence[float]) -> int: ...
    def time(self) -> float: ...
    def mean(self) -> np.ndarray: ...
    def cov(self) -> np.ndarray: ...
    def log_likelihood(self) -> float: ...
    def health(self) -> tuple[np.ndarray, np.ndarray]:
        """Each output's latest innovation, and each sensor's latest NIS."""

    def extra(self, name: str) -> Any: ...


class Engine(Protocol):
    spec: Spec
    shortcut: Shortcut | None

    def track(self, t: float, seed: int) -> Track:
        """A filter that still needs its `set_params` and `reset`."""

    def filter(self, job: Job, threads: int) -> int:
        """Fills the job's results, and returns the union of all statuses."""

    def smooth(self, job: Job, threads: int) -> int:
        """Turns the job's filtered mean and cov into smoothed ones, and returns as `filter`."""
