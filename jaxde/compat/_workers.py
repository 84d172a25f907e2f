"""Calls of the objective in other threads and processes."""

import contextlib
import dataclasses
import functools
import inspect
import math
import multiprocessing
import multiprocessing.pool
import queue
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from typing import Any

import numpy as np

Task = Callable[[np.ndarray], float]
Keep = Callable[[int, float], None]
"""Takes the number of a point and its value, as soon as that has arrived."""
Spread = Callable[[Task, np.ndarray, Keep], None]

# Quick calls travel in groups, since `args` go with each. An interruption loses a group's values.
_GROUP_SECONDS, _GROUPS_PER_WORKER = 0.05, 4


@contextlib.contextmanager
def spread_over(workers: Any, func: Callable[..., Any]) -> Iterator[Spread | None]:
    """Read `workers`. Processes start at the first use, so a compiled run starts none."""
    if callable(workers) or workers == 1:
        yield _spread_for(workers) if callable(workers) else None
        return
    chosen = multiprocessing.get_start_method(allow_none=True)
    safe = "forkserver" if "forkserver" in multiprocessing.get_all_start_methods() else "spawn"
    # JAX hangs in a forked process, and "fork" is also what any earlier pool or lock leaves behind.
    method = safe if chosen is None or (chosen == "fork" and _may_use_jax(func)) else chosen
    count = None if workers == -1 else workers
    with contextlib.ExitStack() as stack:
        stack.callback(multiprocessing.set_start_method, chosen, force=True)

        @functools.cache
        def spread() -> Spread:
            return _spread_for(
                stack.enter_context(multiprocessing.get_context(method).Pool(count)).map
            )

        yield lambda *arguments: spread()(*arguments)


def _may_use_jax(func: Callable[..., Any]) -> bool:
    """Whether the module that defines a function has imported JAX, or anything from it."""
    module = inspect.getmodule(getattr(func, "func", func))
    origins = (inspect.getmodule(value) for value in list(getattr(module, "__dict__", {}).values()))
    return any(origin and origin.__name__.partition(".")[0] == "jax" for origin in origins)


def _spread_for(mapper: Callable[..., Any]) -> Spread:
    """A pool's `map` cannot be cancelled and holds values back, so the pool itself is used."""
    owner = mapper.__self__ if inspect.ismethod(mapper) and mapper.__name__ == "map" else None
    if isinstance(owner, multiprocessing.pool.Pool):
        size = owner._processes  # type: ignore[attr-defined]
        return _Dispatcher(functools.partial(_submit_to_pool, owner), size)
    if isinstance(owner, Executor):
        return _Dispatcher(owner.submit)
    return functools.partial(_through_map, mapper)


def _through_map(mapper: Callable[..., Any], task: Task, x: np.ndarray, keep: Keep) -> None:
    outputs, count = mapper(task, x), 0
    try:
        for count, output in enumerate(outputs, 1):
            if count <= len(x):
                keep(count - 1, output)
    finally:
        if inspect.isgenerator(outputs):
            outputs.close()  # That of an executor's `map` then cancels what is queued.
    if count != len(x):
        raise RuntimeError(
            f"workers(func, points) must return one value a point: {len(x)}, not {count}."
        )


@dataclasses.dataclass
class _Dispatcher:
    """Submits points, and takes their values in the order in which they arrive.

    Attributes:
        size: The workers of a pool that cannot cancel. It gets no more than they can begin, and
            groups of points. An executor gets all points at once, one by one, as from its `map`.
        seconds: How long the latest call took.
    """

    submit: Callable[..., Future[Any]]
    size: int | None = None
    seconds: float = math.inf

    def __call__(self, task: Task, x: np.ndarray, keep: Keep) -> None:
        ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        under_way: dict[Future[Any], int] = {}

        def take(future: Future[Any]) -> None:
            values, self.seconds = future.result()
            for row, value in enumerate(values, under_way.pop(future)):
                keep(row, value)

        try:
            first = 0
            while first < len(x) or under_way:
                if first < len(x) and len(under_way) != self.size:
                    points = x[first : first + self._group_length(len(x))]
                    future = self.submit(_in_turn, task, points, uuid.uuid4().hex)
                    under_way[future], first = first, first + len(points)
                    future.add_done_callback(ended.put)
                else:
                    take(ended.get())
        finally:
            for future in [each for each in under_way if not each.cancel()]:
                if future.done() and future.exception() is None:
                    take(future)

    def _group_length(self, points: int) -> int:
        most = math.ceil(points / (_GROUPS_PER_WORKER * self.size)) if self.size else 1
        return max(1, int(min(most, _GROUP_SECONDS / max(self.seconds, 1e-9))))


def _in_turn(task: Task, points: np.ndarray, name: str) -> tuple[list[float], float]:
    """The values, and the seconds for each. Without a `name`, Dask would merge equal calls."""
    began = time.perf_counter()
    return [task(point) for point in points], (time.perf_counter() - began) / len(points)


def _submit_to_pool(pool: Any, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
    future: Future[Any] = Future()
    future.set_running_or_notify_cancel()
    pool.apply_async(function, arguments, {}, future.set_result, future.set_exception)
    return future
