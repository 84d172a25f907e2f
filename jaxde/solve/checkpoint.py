"""Saving a run as it goes: its state now and then, and each of the host's values at once."""

import contextlib
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Self

import numpy as np

from jaxde._core.files import sole_writer
from jaxde._core.interruption import uninterrupted
from jaxde._core.state import State
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.solve.evaluated import Evaluated
from jaxde.solve.journal import Entries, Journal, origin_line, value_lines
from jaxde.solve.origin import Origin
from jaxde.solve.saving import Saved, write_state

# The state is saved at most this often, and saving takes at most this share of the time.
_SECONDS_BETWEEN_SAVES, _SHARE_OF_THE_TIME = 1.0, 0.05


class Checkpoint:
    """The files of `minimize(checkpoint=path)`: a state, and beside it `path.journal`.

    Attributes:
        saved: The state that the file held at the start, if there was a file.
        entries: The values that the journal held beyond that state, until the runs take them.
    """

    def __init__(self, path: Path, problem: Problem, origin: Origin) -> None:
        self._path, self._problem, self._origin = path, problem, origin
        self._journal = Journal(path.with_name(f"{path.name}.journal"))
        self._base, self._due = 0, -math.inf
        self.saved: State | None = None
        self.entries: Entries = {}

    @classmethod
    @contextlib.contextmanager
    def opened(
        cls,
        path: str | os.PathLike[str],
        problem: Problem,
        algorithm: Optimizer,
        origin: Origin,
        start: State | None,
    ) -> Iterator[Self]:
        """Lock and read the files, or raise if they belong to another run.

        `start` is the state to go on from if there is no file yet.
        """
        with sole_writer(Path(path)):
            checkpoint = cls(Path(path), problem, origin)
            checkpoint._read(algorithm, start)
            with contextlib.closing(checkpoint._journal):
                yield checkpoint

    def refusal(self, change: str) -> ValueError:
        """The error for files that belong to another run."""
        files = " and ".join(
            str(path) for path in (self._path, self._journal.path) if path.exists()
        )
        return ValueError(
            f"The checkpoint belongs to another run: {change}. Give another path, or delete "
            f"{files} to start afresh."
        )

    @property
    def is_due(self) -> bool:
        """Whether it is time to save the state."""
        return time.monotonic() >= self._due

    def add(self, evaluated: Evaluated, position: int) -> None:
        """Write down values that have just come in for the run at this position."""
        if "first" not in self._origin.probes:
            self._origin.probes["first"] = evaluated.take(slice(1)).as_lists()
        self._journal.add(self._heading() + value_lines(self._base, position, evaluated))

    def save(self, state: State, since: dict[int, Evaluated]) -> None:
        """Replace the saved state. The journal keeps `since`, the values that it does not hold."""
        began, base = time.monotonic(), int(np.sum(state.nfev))
        lines = b"".join(value_lines(base, *each) for each in since.items())
        self._origin.leave_out_what_has_changed(self._problem)
        with uninterrupted():
            # Lines for both states are there until the new one is, so a kill loses nothing.
            if lines and base != self._base:
                self._journal.add(self._heading() + lines)
                self._journal.close()
            write_state(self._path, state, self._origin)
            self._base = base
            self._journal.replace(lines and origin_line(self._origin) + lines)
        now = time.monotonic()
        self._due = now + max(_SECONDS_BETWEEN_SAVES, (now - began) / _SHARE_OF_THE_TIME)

    def _heading(self) -> bytes:
        if self._journal.is_open:
            return b""
        self._origin.leave_out_what_has_changed(self._problem)
        return origin_line(self._origin)

    def _read(self, algorithm: Optimizer, start: State | None) -> None:
        if self._path.exists():
            file = Saved.read(self._path)
            self._require_same(file.origin)
            start = self.saved = file.state(algorithm, self._problem)
        self._base = 0 if start is None else int(np.sum(start.nfev))
        origin, self.entries = self._journal.read(self._base, self._problem.dim)
        if self.saved is None or self.saved._origin is None:
            self._require_same(origin)
        if not self.entries:
            self._journal.replace(b"")

    def _require_same(self, earlier: Origin | None) -> None:
        if earlier is not None:
            if change := earlier.difference(self._origin):
                raise self.refusal(change)
            self._origin.probes = earlier.probes
