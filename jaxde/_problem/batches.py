"""A batch of points that Python evaluates, whose values count as soon as they arrive."""

import functools
import math
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Future
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Key

from jaxde._core.settings import Settings
from jaxde._problem.constraints import arguments_at, constraint_converter
from jaxde._problem.evaluation import Scores, host_scores
from jaxde._problem.host import Call, has_executor, outcome_of, submit_all
from jaxde._problem.problem import Problem
from jaxde._problem.violations import ViolationLog


class Batch:
    """The calls for some points, in parts: one point each, or one chunk of a batched objective.

    Making it begins the calls that go to executors. The others are made by `finish`.
    Workers get the present settings, with `settings` applied on top of them.

    Attributes:
        parts: The rows of each part.
        futures: For each part, its calls on executors.
        arrived: The outputs of each part that is complete.
    """

    def __init__(
        self,
        problem: Problem,
        x: Float[np.ndarray, "n dim"],
        keys: Key[Array, " n"] | None,
        settings: Settings,
    ) -> None:
        self._problem, self._x = problem, x
        self.parts, calls = problem.host_calls(x, keys)
        self.futures: list[list[Future[Any]]] = [[] for _ in self.parts]
        self.arrived: dict[int, tuple[np.ndarray, list[list[np.ndarray]]]] = {}
        try:
            with settings.applied():
                self._values = self._begin(problem.objective, calls, range(len(calls)))
                self._limits = list(map(self._begin_constraint, problem.constraints))
        except BaseException:
            self.cancel()
            raise

    def finish(self, part: int) -> None:
        """Make or await the calls of a part. Constraints go point by point, after the objective."""
        value = self._values[part]()
        rows = self.parts[part] if self._limits else ()
        self.arrived[part] = value, [[calls[row]() for calls in self._limits] for row in rows]

    def finish_in_order(self, deadline: float, on_arrival: Callable[[int], object] | None) -> None:
        """Finish the parts of a batch that uses no executor; at least one, whatever the time."""
        for part in range(len(self.parts)):
            self.finish(part)
            if on_arrival is not None:
                on_arrival(part)
            if deadline < math.inf and time.monotonic() >= deadline:
                return

    def has_returned(self, part: int) -> bool:
        """Whether a part's objective has come back from a worker, and nothing of it is out."""
        is_back = (f.done() and not (f.cancelled() or f.exception()) for f in self.futures[part])
        return has_executor(self._problem.objective) and all(is_back)

    def cancel(self) -> None:
        """Withdraw the calls that no worker has begun."""
        # A worker that is free takes the first, so from the back it finds none left.
        for futures in reversed(self.futures):
            for future in futures:
                future.cancel()

    def scores(self, parts: list[int], log: ViolationLog | None) -> tuple[list[int], Scores]:
        """The rows of some parts that have arrived, and their scores."""
        rows = [row for part in parts for row in self.parts[part]]
        values, outputs = zip(*(self.arrived[part] for part in parts), strict=True)
        value = self._problem.joined_values(values, self._x.dtype)
        if not self._limits:
            return rows, Scores(value)
        by_point = [point for part in outputs for point in part]
        return rows, host_scores(self._problem, self._x[rows], value, by_point, log)

    def _begin_constraint(self, constraint: Any) -> list[Callable[[], np.ndarray]]:
        # Every call gets its own copy of the point.
        points = (self._problem.bounds.layout.unflatten(row.copy()) for row in self._x)
        convert = constraint_converter(constraint)
        calls = [Call(arguments_at(constraint, point), convert) for point in points]
        owners = [part for part, rows in enumerate(self.parts) for _ in rows]
        return self._begin(constraint.function, calls, owners)

    def _begin(
        self, function: Any, calls: list[Call], owners: Iterable[int]
    ) -> list[Callable[[], np.ndarray]]:
        """For each call, a function that gives its output. `owners` are their parts."""
        if not has_executor(function):
            return [functools.partial(_call_here, function, call) for call in calls]
        futures = submit_all(function, calls)
        for part, future in zip(owners, futures, strict=True):
            self.futures[part].append(future)
        return [functools.partial(outcome_of, future) for future in futures]


def _call_here(function: Callable[..., Any], call: Call) -> np.ndarray:
    return call.convert(function(*call.arguments))
