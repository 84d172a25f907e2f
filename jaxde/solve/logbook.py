"""Every evaluation of a host run, for `State.known` and for the table of the trials."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxde._problem.space import Space
from jaxde.solve.evaluated import Evaluated, Reported, joined

# All the runs of one call keep this many numbers, so that a long search cannot fill the memory.
_MOST_NUMBERS = 2_000_000


class Logbook:
    """The evaluations that a run's state has taken in, with the points as the objective got them.

    Args:
        space: The variables.
        saved: What an earlier call has logged.
        runs: How many runs share the memory.
        is_needed: Whether a lone run needs every entry, so as not to repeat a point.
    """

    def __init__(self, space: Space, saved: Reported | None, runs: int, is_needed: bool) -> None:
        self._space, self._new = space, list[Evaluated]()
        self._old = None if saved is None else without_padding(saved)
        self._failures = failures_in(saved)
        limit = math.inf if is_needed and runs == 1 else _MOST_NUMBERS / runs
        self._room = limit / (space.bounds.dim + 1) - (len(self._old.points) if self._old else 0)

    def add(self, evaluated: Evaluated) -> None:
        """Take note of points in search coordinates."""
        self._failures += evaluated.failures
        if self._room > 0:
            self._new.append(evaluated)
            self._room -= len(evaluated.points)

    def saved(self, further: Evaluated | None = None) -> Reported | None:
        """The entries, followed by some further points in search coordinates."""
        if new := joined(self._new):
            self._old, self._new = _followed(self._old, new, self._space), []
        whole = _followed(self._old, further, self._space)
        failures = self._failures + (further.failures if further else 0)
        return whole and Reported.of(whole)._replace(failures=np.asarray(failures, np.int32))


def _followed(old: Evaluated | None, new: Evaluated | None, space: Space) -> Evaluated | None:
    if new is None:
        return old
    new = new._replace(points=space.decode(new.points.astype(space.dtype)))
    return new if old is None else joined([old, new])


def failures_in(saved: Reported | None) -> int:
    """How many evaluations have failed, including those for which there was no room."""
    if saved is None:
        return 0
    return saved.evaluated.failures if saved.failures is None else int(saved.failures)


def stacked_logs(logs: Sequence[Reported | None]) -> Reported | None:
    """The logs of several runs along a leading axis. Points of NaN pad the shorter ones."""
    if (whole := joined([log.evaluated for log in logs if log])) is None:
        return None
    lengths = np.array([len(log.points) if log else 0 for log in logs])[:, None]
    steps = np.arange(lengths.max())
    rows = np.where(steps < lengths, lengths.cumsum(axis=0) - lengths + steps, 0)
    stacked = Reported.of(whole.take(rows))
    stacked.points[steps >= lengths] = np.nan
    return stacked._replace(failures=np.array([*map(failures_in, logs)], np.int32))


def log_of_run(logs: Reported | None, position: int) -> Reported | None:
    """One of `stacked_logs`."""
    return jax.tree.map(lambda array: np.asarray(array)[position], logs)


def without_padding(log: Reported) -> Evaluated:
    """The entries of one run, in host memory."""
    evaluated = jax.device_get(log.evaluated)
    return evaluated.take(~np.isnan(evaluated.points[:, 0]))
