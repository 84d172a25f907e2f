"""Calling a user's function from Python, here or on an executor."""

import contextlib
import functools
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, InvalidStateError
from typing import Any, NamedTuple

import numpy as np

from jaxde._core.settings import Settings
from jaxde._problem.callables import host_part, workers_of

Convert = Callable[[object], Any]
"""One of the functions in `outputs`."""


class Call(NamedTuple):
    """The arguments of one call, and the function that checks and copies what it returns."""

    arguments: tuple[Any, ...]
    convert: Convert


def has_executor(function: Any) -> bool:
    """Whether a function's calls are made by workers."""
    return (host := host_part(function)) is not None and host.executor is not None


def call_all(function: Any, calls: Sequence[Call]) -> list[np.ndarray]:
    """Make the calls in order, or on the function's executor if it has one."""
    if not has_executor(function):
        return [call.convert(function(*call.arguments)) for call in calls]
    futures = submit_all(function, calls)
    try:
        return [outcome_of(future) for future in futures]
    finally:
        for future in futures:
            future.cancel()


def submit_all(function: Any, calls: Sequence[Call]) -> list[Future[Any]]:
    """Begin the calls on the function's executor. Those that are still queued can be cancelled."""
    host = host_part(function)
    assert host is not None
    # The executor itself cannot be sent to another process.
    bare = functools.partial(host.function, *function.args, **function.keywords)
    task = functools.partial(_in_worker, Settings.current(), bare)
    # Dask would make equal calls only once.
    batch = uuid.uuid4().hex
    numbered = [(call, f"{batch}-{number}") for number, call in enumerate(calls)]
    if not isinstance(host.executor, Executor):
        return _mapped(host.executor, task, numbered)
    with contextlib.ExitStack() as on_failure:
        futures = []
        for each in numbered:
            futures.append(host.executor.submit(task, each))
            on_failure.callback(futures[-1].cancel)
        on_failure.pop_all()
    return futures


def outcome_of(future: Future[Any]) -> np.ndarray:
    """Wait for a call from `submit_all`, and return or raise what the function did."""
    outcome = future.result()
    if isinstance(outcome, StopIteration):
        raise outcome
    if not isinstance(outcome, np.ndarray):
        raise TypeError(
            f"The executor's map must give the results, not {type(outcome).__name__} objects. "
            "For a Dask client, pass client.get_executor()."
        )
    return outcome


def _mapped(executor: Any, task: Callable[[Any], Any], items: list[Any]) -> list[Future[Any]]:
    """Futures for an executor that has only `map`.

    A `map` cannot be called back. So where the number of workers is known, as for
    `multiprocessing.Pool`, so many threads hand over one call at a time.
    """
    futures: list[Future[Any]] = [Future() for _ in items]
    workers = min(workers_of(executor) or 1, len(items))
    size = 1 if workers_of(executor) else max(len(items), 1)
    groups: Iterator[slice] = iter([slice(i, i + size) for i in range(0, len(items), size)])

    def work() -> None:
        for group in groups:
            with contextlib.suppress(InvalidStateError):  # They have been cancelled meanwhile.
                if not futures[group.start].cancelled():
                    _fill(futures[group], functools.partial(executor.map, task, items[group]))

    for _ in range(workers):
        threading.Thread(target=work, daemon=True).start()
    return futures


def _fill(futures: list[Future[Any]], outcomes: Callable[[], Any]) -> None:
    count = 0
    try:
        for count, outcome in enumerate(outcomes(), 1):
            if count < len(futures):
                futures[count - 1].set_result(outcome)
        if count != len(futures):
            raise ValueError(f"The executor's map gave {count} results for {len(futures)} calls.")
        futures[-1].set_result(outcome)
    except BaseException as error:
        for future in futures:
            if not future.done():
                future.set_exception(error)


def _in_worker(
    settings: Settings, function: Callable[..., Any], numbered: tuple[Call, str]
) -> np.ndarray | StopIteration:
    """Convert at once, before the worker's next call can overwrite the array that it returned."""
    call, _ = numbered
    try:
        with settings.applied():
            return call.convert(function(*call.arguments))
    except StopIteration as error:
        # Raised inside a map, it would end the map early or turn into a RuntimeError.
        return error
