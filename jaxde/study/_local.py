"""Computing chunks on this machine, while other threads compile what comes next."""

import contextlib
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor

import jax
import numpy as np

from jaxde._core.settings import Settings
from jaxde.study import _compute, _plan
from jaxde.study._cells import Cell
from jaxde.study._compute import Outcome
from jaxde.study._plan import Chunk, Machine

# Tracing holds the interpreter's lock, so more threads would only wait for it.
_COMPILERS = 4


def outcomes(
    chunks: list[Chunk], memory_limit: int, is_wanted: Callable[[Chunk], bool]
) -> Generator[tuple[Chunk, Outcome], None, None]:
    """Compute in the calling thread, so that Ctrl-C and debuggers work as they do in `minimize`."""
    machine, settings = Machine.here(), Settings.current()
    by_program: dict[Hashable, list[list[Chunk]]] = {}
    for batch in _plan.side_by_side(chunks, memory_limit, machine):
        by_program.setdefault(_program_of(batch[0].cell), []).append(batch)
    groups = list(by_program.values())
    threads = min(machine.cores - 1, _COMPILERS)
    with contextlib.ExitStack() as stack:
        compilers = ThreadPoolExecutor(max(threads, 1), "jaxde-compile")
        stack.callback(compilers.shutdown, cancel_futures=True)
        ahead: dict[int, Future[None]] = {}
        for index, group in enumerate(groups):
            for later in range(index + 1, min(index + 1 + threads, len(groups))):
                if later not in ahead:
                    ahead[later] = compilers.submit(_compile, groups[later], memory_limit, settings)
            if index in ahead:
                ahead[index].result()
            for batch in group:
                yield from _batch_outcomes(list(filter(is_wanted, batch)), memory_limit)


def _program_of(cell: Cell) -> Hashable:
    """Equal for cells that differ only in numbers or initializer, and so share their programs."""
    shared, initializer = (cell.problem, cell.algorithm), getattr(cell.algorithm, "initializer", cell)
    leaves, structure = jax.tree.flatten(shared, is_leaf=lambda node: node is initializer)
    return structure, tuple(map(np.shape, leaves)), cell.history, cell.dtype


def _batch_outcomes(batch: list[Chunk], memory_limit: int) -> Iterator[tuple[Chunk, Outcome]]:
    outcomes: Iterable[Outcome] = (_compute.compute(chunk, memory_limit) for chunk in batch)
    if len(batch) > 1:
        # If the batch fails, its chunks are computed one by one, and only the faulty ones fail.
        with contextlib.suppress(Exception):
            outcomes = _compute.compute_together(batch)
    return zip(batch, outcomes, strict=True)


def _compile(group: list[list[Chunk]], memory_limit: int, settings: Settings) -> None:
    """Compile a loop, and each kind of start for it, by running a generation to be thrown away."""
    alone = (batch[0] for batch in group if len(batch) == 1 and not batch[0].cell.calls_python)
    for chunk in {jax.tree.structure(chunk.cell.algorithm): chunk for chunk in alone}.values():
        # A fault comes again when the chunk is computed, and is reported there.
        with settings.applied(), contextlib.suppress(Exception):
            size = _compute.batch_size(chunk, memory_limit)
            one_block = chunk.runs[: size * Machine.here().devices]
            _compute.rehearse(chunk.cell, one_block, size)
