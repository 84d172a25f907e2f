"""Many runs as blocks of equal width, from which finished runs retire.

A vmapped loop lasts as long as its slowest lane. So outside a trace the runs go in segments, and
between segments the unfinished ones are packed into fewer blocks.
"""

import dataclasses
import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from jaxde._core.interruption import uninterrupted
from jaxde._core.settings import Settings
from jaxde.solve.engines import CompiledEngine
from jaxde.solve.loop import Run
from jaxde.solve.stopping import Status

_PADDING = -1
# Iterations between two retirements from wide blocks: at least this many, or a share of all so far.
# If none can retire, the stretches only let the blocks take turns.
_LEAST_STRETCH, _STRETCH_SHARE, _SHARE_WITHOUT_RETIRING = 64, 1 / 8, 16


@dataclasses.dataclass
class _Block:
    positions: np.ndarray
    run: Run
    steps: int = 0

    @property
    def running(self) -> np.ndarray:
        status = np.asarray(self.run.status)
        return self.positions[(self.positions != _PADDING) & (status == Status.RUNNING)]


class Pool:
    """Holds every run: in a block on the device while it may go on, else in host memory."""

    def __init__(self, engine: CompiledEngine, size: int) -> None:
        self._engine, self._size, self._width = engine, size, engine.width
        self._blocks: list[_Block] = []
        self._store: Any = None

    def groups(self, positions: np.ndarray) -> list[np.ndarray]:
        """Cut positions into blocks. Padding reads as the last run, and its outcome is dropped."""
        padded = np.pad(positions, (0, -len(positions) % self._width), constant_values=_PADDING)
        return list(padded.reshape(-1, self._width))

    def add(self, positions: np.ndarray, run: Run) -> None:
        """Take in a block that has just begun."""
        self._blocks.append(_Block(positions, run))

    def restore(self, runs: Run) -> None:
        """Take in all runs at once."""
        self._store = jax.tree.map(np.array, runs)
        self._blocks = self._pack(np.flatnonzero(self._store.status == Status.RUNNING))

    def first_values(self) -> np.ndarray:
        """The `scores` of every run's population, while all runs are in their first blocks."""
        scores = [
            jax.device_get(block.run.state.members.replace(x=None)).scores for block in self._blocks
        ]
        return np.concatenate(scores)[: self._size]

    @property
    def segments_in_a_row(self) -> int:
        """How many segments each thread runs in one round."""
        return math.ceil(len(self._blocks) / self._engine.threads)

    def advance(self, steps: int, deadline: float) -> float:
        """Run one segment of every block; return the seconds that the quickest took."""

        def segment(block: _Block) -> float:
            began = time.monotonic()
            if began >= deadline:
                return math.inf
            block.run = self._engine.advance(block.run, steps)
            return time.monotonic() - began

        def in_thread(block: _Block) -> float:
            with settings.applied():
                return segment(block)

        if len(self._blocks) == 1 or self._engine.threads == 1:
            return min([segment(block) for block in self._blocks])
        settings = Settings.current()
        return min(self._in_threads(in_thread, self._blocks))

    def _in_threads(self, work: Callable[[_Block], float], blocks: list[_Block]) -> list[float]:
        executor = ThreadPoolExecutor(self._engine.threads)
        try:
            return list(executor.map(work, blocks))
        finally:
            # A block cannot be read while a thread has its buffers, whatever keys are pressed.
            with uninterrupted():
                executor.shutdown(cancel_futures=True)

    def retire(self) -> int:
        """Repack the blocks with idle lanes if that frees any; return how many runs go on."""
        running = [block.running for block in self._blocks]
        is_full = [len(positions) == self._width for positions in running]
        if all(is_full):
            return sum(map(len, running))
        loose = [block for block, full in zip(self._blocks, is_full, strict=True) if not full]
        left = np.concatenate([np.zeros(0, int), *(block.running for block in loose)])
        if len(self.groups(left)) < len(loose):
            self._write_back(loose)
            kept = [block for block, full in zip(self._blocks, is_full, strict=True) if full]
            self._blocks = kept + self._pack(left)
        return sum(map(len, running))

    def runs(self) -> Run:
        """A copy of all runs as they stand, in host memory."""
        self._write_back(self._blocks)
        return jax.tree.map(np.copy, self._store)

    def spent(self) -> float:
        """The share of the work that is done; a run that has ended counts whole."""
        left = 0.0
        for block in self._blocks:
            state, going = block.run.state, np.isin(block.positions, block.running)
            left += np.sum(1 - np.asarray(state.nfev) / np.asarray(state.max_evals), where=going)
        return 1 - left / self._size

    def _pack(self, positions: np.ndarray) -> list[_Block]:
        def block(group: np.ndarray) -> _Block:
            run = jax.tree.map(lambda array: array[group], self._store)
            run.status[group == _PADDING] = Status.STOPPED
            return _Block(group, run)

        return [block(group) for group in self.groups(positions)]

    def _write_back(self, blocks: list[_Block]) -> None:
        for block in blocks:
            if self._store is None:
                self._store = jax.tree.map(
                    lambda array: np.empty((self._size, *array.shape[1:]), array.dtype), block.run
                )
            real = block.positions != _PADDING
            positions = block.positions[real]
            pairs = zip(jax.tree.leaves(self._store), jax.tree.leaves(block.run), strict=True)
            for stored, array in pairs:
                stored[positions] = np.asarray(array)[real]


class WidePool(Pool):
    """The pool for an accelerator, where one block holds most runs or all of them.

    Finished runs retire by a move of the others to a narrower block. Rounding may depend on the
    width, so this happens after fixed numbers of iterations, wherever the segments end. The blocks
    take turns to get that far, and those that wait are kept in host memory.
    """

    def __init__(self, engine: CompiledEngine, size: int, stepwise: bool, retiring: bool) -> None:
        super().__init__(engine, size)
        retiring = retiring and (len(engine.widths) > 1 or size > engine.width)
        self._share = _STRETCH_SHARE if retiring else _SHARE_WITHOUT_RETIRING
        self._stepwise, self._steps, self._stretch = stepwise, 0, _LEAST_STRETCH

    def add(self, positions: np.ndarray, run: Run) -> None:
        super().add(positions, run)
        if self._size > self._width:
            self._set_aside(self._blocks[-1:])

    @property
    def segments_in_a_row(self) -> int:
        return super().segments_in_a_row if self._stepwise else 1

    def advance(self, steps: int, deadline: float) -> float:
        settings, burst, due = Settings.current(), self._engine.burst, self._unfinished()

        def segment(block: _Block) -> float:
            length = min(math.ceil(steps / burst) * burst, self._stretch - block.steps)
            self._set_aside([other for other in self._blocks if other is not block])
            began = time.monotonic()
            with settings.applied():
                block.run = self._engine.advance(block.run, length)
            block.steps += length
            return (time.monotonic() - began) * steps / length

        # Ctrl-C does not reach a thread, so it cannot strike while a block's buffers are donated.
        return min(
            self._in_threads(segment, due if self._stepwise else due[: self._engine.threads])
        )

    def retire(self) -> int:
        running = np.concatenate([np.zeros(0, int), *(block.running for block in self._blocks)])
        if self._unfinished():
            return len(running)
        self._steps += self._stretch
        self._stretch = _LEAST_STRETCH * max(int(self._share * self._steps / _LEAST_STRETCH), 1)
        for block in self._blocks:
            block.steps = 0
        widths = self._engine.widths
        width = min((width for width in widths if width >= len(running)), default=widths[0])
        if width == self._width:
            return super().retire()
        self._write_back(self._blocks)
        self._width = width
        self._blocks = self._pack(running)
        return len(running)

    def _unfinished(self) -> list[_Block]:
        """The blocks that have yet to come to the next retirement."""
        return [b for b in self._blocks if b.steps < self._stretch and len(b.running)]

    def _set_aside(self, blocks: list[_Block]) -> None:
        for block in blocks:
            if self._engine.on_accelerator and not isinstance(block.run.status, np.ndarray):
                block.run = jax.tree.map(np.array, block.run)


def pool_for(engine: CompiledEngine, size: int, stepwise: bool, retiring: bool) -> Pool:
    """The pool for `size` runs, of which some may end early if `retiring`.

    If `stepwise`, each round must move all of them.
    """
    if engine.is_wide:
        return WidePool(engine, size, stepwise, retiring)
    return Pool(engine, size)
