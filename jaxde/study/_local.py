"""Computing chunks on this machine."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

from jaxde._core.interruption import uninterrupted
from jaxde._core.settings import Settings
from jaxde.study import _compute, _plan
from jaxde.study._compute import Outcome
from jaxde.study._plan import Chunk, Machine

# Tracing and stepping hold the interpreter's lock, so more threads would only wait for it.
_MOST_THREADS = 4

Outcomes = list[tuple[Chunk, Outcome]]


def outcomes(
    chunks: list[Chunk], memory_limit: int, is_wanted: Callable[[Chunk], bool]
) -> Generator[tuple[Chunk, Outcome], None, None]:
    """Compute a few chunks at once on a CPU. A Python function runs in the calling thread."""
    machine = Machine.here()
    batches = _plan.side_by_side(chunks, memory_limit, machine)
    for runs_python, group in itertools.groupby(batches, lambda batch: batch[0].cell.runs_python):
        alike = list(group)
        wanted = (own for batch in alike if (own := list(filter(is_wanted, batch))))
        threads = min(machine.cores, _MOST_THREADS, memory_limit // max(map(_plan.bytes_of, alike)))
        if runs_python or not machine.is_cpu or min(threads, len(alike)) < 2:
            for batch in wanted:
                yield from _computed(batch, memory_limit)
        else:
            yield from _in_threads(wanted, memory_limit, threads)


def _in_threads(
    batches: Iterator[list[Chunk]], memory_limit: int, threads: int
) -> Iterator[tuple[Chunk, Outcome]]:
    settings, halt = Settings.current(), threading.Event()

    def compute(batch: list[Chunk]) -> Outcomes:
        _compute.halt.set(halt)
        with settings.applied():
            return _computed(batch, memory_limit)

    executor = ThreadPoolExecutor(threads, "jaxde-study")
    running: list[Future[Outcomes]] = []
    try:
        while True:
            # Ctrl-C must not strike between the start of a thread and the executor's note of it.
            with uninterrupted():
                for batch in itertools.islice(batches, threads - len(running)):
                    running.append(executor.submit(compute, batch))
            if not running:
                return
            # On Windows, Ctrl-C does not end a wait.
            ended = wait(running, timeout=0.2, return_when=FIRST_COMPLETED).done
            for future in [each for each in running if each in ended]:
                running.remove(future)
                yield from future.result()
    finally:
        halt.set()
        with uninterrupted():
            executor.shutdown()


def _computed(batch: list[Chunk], memory_limit: int) -> Outcomes:
    # If a batch fails, it is cut into smaller ones, until only the faulty chunks fail.
    if len(batch) == 1:
        return [(batch[0], _compute.compute(batch[0], memory_limit))]
    with contextlib.suppress(Exception):
        return list(zip(batch, _compute.compute_together(batch), strict=True))
    parts = _plan.by_problem(batch)
    parts = parts if len(parts) > 1 else [[chunk] for chunk in batch]
    return [each for part in parts for each in _computed(part, memory_limit)]
