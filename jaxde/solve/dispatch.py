"""Having a host run's points evaluated: by whole batches, or whenever a worker is free."""

import contextlib
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from queue import Empty, SimpleQueue
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Array, Float, Key

from jaxde._core.interruption import uninterrupted
from jaxde._core.settings import Settings
from jaxde._problem.batches import Batch
from jaxde._problem.callables import Catching, host_part
from jaxde._problem.problem import Problem
from jaxde._problem.violations import ViolationLog
from jaxde.solve.control import Control
from jaxde.solve.evaluated import Evaluated
from jaxde.solve.trials import Trial, TrialQueue

# On Windows, Ctrl-C does not end a wait.
_LONGEST_WAIT = 0.2

Item = TypeVar("Item")


class Dispatcher:
    """Evaluates one batch at a time. However it is left, the queue has every value that arrived.

    Args:
        settings: What to apply, on top of the search's settings, to get the user's back.
    """

    def __init__(
        self, problem: Problem, settings: Settings, log: ViolationLog, control: Control
    ) -> None:
        self._problem, self._space, self._settings = problem, problem.space, settings
        self._log, self._control, self._checkpoint = log, control, control.checkpoint
        self._first_call, self._has_value = math.inf, False

    @property
    def deadline(self) -> float:
        """When to stop waiting. Compiling does not take away the time for a first value."""
        control = self._control
        return control.deadline if self._has_value else self._first_call + control.time_limit

    def iterate(self, queue: TrialQueue, position: int) -> None:
        """Complete one iteration of the run at this position, unless the time is up before."""
        before = queue.host.iterations
        while queue.host.iterations == before and not queue.done:
            self._evaluate(queue, position)
            if time.monotonic() >= self.deadline:
                return

    def close(self) -> None:
        """Give up the calls that are still out."""

    def _evaluate(self, queue: TrialQueue, position: int) -> None:
        points, keys = queue.missing(), queue.missing_keys()
        if len(points) > (affordable := queue.remaining):
            points, keys = points[:affordable], None if keys is None else keys[:affordable]
        batch = self._begin(points, keys)

        def write_down(part: int) -> None:
            self._evaluated(batch, [part], points, position)

        try:
            with self._settings.applied():
                if batch.futures[0]:
                    self._await(batch, write_down)
                else:
                    on_arrival = write_down if self._checkpoint else None
                    batch.finish_in_order(self._control.deadline, on_arrival)
        finally:
            if batch.arrived:
                self._has_value = True
                with uninterrupted():
                    rows, scores = batch.scores(sorted(batch.arrived), self._log)
                    points = points if len(rows) == len(points) else points[rows]
                    queue.take(Evaluated(points, scores), rows)

    def _await(self, batch: Batch, on_arrival: Callable[[int], None]) -> None:
        ended: SimpleQueue[int] = SimpleQueue()
        for number, futures in enumerate(batch.futures):
            for future in futures:
                future.add_done_callback(lambda _, n=number: ended.put(n))  # type: ignore[misc]

        def finish(part: int) -> None:
            batch.finish(part)
            self._has_value = True
            if self._checkpoint:
                on_arrival(part)

        part = None
        try:
            while len(batch.arrived) < len(batch.parts):
                if (part := self._next(ended)) is None:
                    return
                if part not in batch.arrived and all(f.done() for f in batch.futures[part]):
                    finish(part)
        finally:
            if len(batch.arrived) < len(batch.parts):
                batch.cancel()
                for other in sorted(set(range(len(batch.parts))) - {part, *batch.arrived}):
                    if batch.has_returned(other):
                        with contextlib.suppress(Exception):
                            finish(other)

    def _next(self, ended: SimpleQueue[Item]) -> Item | None:
        """Wait for what ends next; None if the time is up first."""
        while (left := self.deadline - time.monotonic()) > 0:
            with contextlib.suppress(Empty):
                return ended.get(timeout=min(left, _LONGEST_WAIT))
        return None

    def _begin(self, points: Float[np.ndarray, "n dim"], keys: Key[Array, " n"] | None) -> Batch:
        x = self._space.decode(points)
        self._first_call = min(self._first_call, time.monotonic())
        return Batch(self._problem, x, keys, self._settings)

    def _evaluated(
        self, batch: Batch, parts: list[int], points: np.ndarray, position: int
    ) -> Evaluated:
        """Some parts that have arrived. A checkpoint gets them too."""
        rows, scores = batch.scores(parts, self._log)
        evaluated = Evaluated(points[rows], scores)
        if self._checkpoint:
            self._checkpoint.add(evaluated, position)
        return evaluated


class _Out(NamedTuple):
    """A trial that a worker has, the run that it belongs to, and what tells when it has ended."""

    trial: Trial
    batch: Batch
    queue: TrialQueue
    position: int
    end: Future[None]


class AsynchronousDispatcher(Dispatcher):
    """Gives each worker a new point as soon as it is free."""

    def __init__(
        self, problem: Problem, settings: Settings, log: ViolationLog, control: Control
    ) -> None:
        if problem.n_objectives != 1:
            raise ValueError("asynchronous=True needs a single objective.")
        super().__init__(problem, settings, log, control)
        self._workers = host_part(problem.objective).workers  # type: ignore[union-attr]
        self._out: dict[tuple[int, int], _Out] = {}
        self._ended: SimpleQueue[tuple[int, int]] = SimpleQueue()

    def iterate(self, queue: TrialQueue, position: int) -> None:
        before = queue.host.iterations

        def is_awaited() -> bool:
            # At the end, the calls that are under way are waited for, so that they count.
            if queue.done:
                return any(out.queue is queue for out in self._out.values())
            return queue.host.iterations == before

        while is_awaited():
            self._fill(queue, position)
            if (name := self._next(self._ended)) is None:
                return
            self._report(self._out.pop(name))
        self._fill(queue, position)

    def close(self) -> None:
        abandoned, self._out = list(self._out.values()), {}
        for out in reversed(abandoned):
            out.batch.cancel()
        for out in abandoned:
            if out.end.done() and not out.end.exception():
                self._report(out)

    def _report(self, out: _Out) -> None:
        with uninterrupted():
            out.end.result()
            self._has_value = True
            points = out.trial.search_point[None]
            out.queue.report(out.trial, self._evaluated(out.batch, [0], points, out.position))

    def _fill(self, queue: TrialQueue, position: int) -> None:
        while len(self._out) < self._workers and queue.remaining:
            if time.monotonic() >= self.deadline or (trial := queue.suggest()) is None:
                return
            keys = None if trial.key is None else trial.key[None]
            batch = self._begin(trial.search_point[None], keys)
            out = self._out[position, trial.number] = _Out(trial, batch, queue, position, Future())
            # The constraints that have no executor are called there too, beside each other.
            threading.Thread(target=self._finish, args=(out,), daemon=True).start()

    def _finish(self, out: _Out) -> None:
        try:
            with self._control.settings.applied():
                out.batch.finish(0)
            out.end.set_result(None)
        except BaseException as error:
            out.end.set_exception(error)
        self._ended.put((out.position, out.trial.number))


def dispatcher_for(
    problem: Problem, settings: Settings, log: ViolationLog, control: Control
) -> Dispatcher:
    """The dispatcher that a host problem's objective asks for."""
    host = host_part(problem.objective)
    # Where a bound is missing, an overflow is caught unasked.
    catches = host and isinstance(host.function, Catching) and not problem.bounds.is_open
    if catches and problem.n_objectives is None:
        raise ValueError("With catch=, give n_objectives too, since the first calls may all fail.")
    kind = AsynchronousDispatcher if host and host.asynchronous else Dispatcher
    return kind(problem, settings, log, control)
