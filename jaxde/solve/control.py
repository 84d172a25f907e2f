"""Driving runs from Python: the callback, the progress bar, the time limit and the checkpoint."""

import contextlib
import dataclasses
import math
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from jaxde._core import checks as check
from jaxde._core.caller import caller_level
from jaxde._core.settings import Settings
from jaxde.solve.checkpoint import Checkpoint
from jaxde.solve.progress import Progress, shown_progress
from jaxde.solve.result import Result, best_run
from jaxde.solve.stopping import Status

# A round should answer Ctrl-C promptly, and a segment should dwarf the cost of starting it.
_ROUND_SECONDS, _LEAST_SEGMENT_SECONDS = 0.2, 0.05
_FIRST_STEPS, _GROWTH, _MOST_STEPS = 4, 32, 2**30
# A lane that ends idles until its segment does, so segments stay a fraction of the run so far.
_IDLE_SHARE, _LEAST_STEPS_BETWEEN_RETIREMENTS = 0.25, 200


class Advancing(Protocol):
    """Runs that move forward in segments: a `Pool` or a `HostPool`."""

    @property
    def segments_in_a_row(self) -> int: ...

    def retire(self) -> int: ...

    def advance(self, steps: int, deadline: float) -> float: ...

    def spent(self) -> float: ...


@dataclasses.dataclass
class Control:
    """What only works outside a trace.

    Attributes:
        progress: Whether to show a bar. None leaves that to where the output goes.
        present: Turns a `Result` into what the user is to see, such as a `Front`.
        settings: The user's settings, under which their functions are called.
        in_study: Whether the runs are a chunk of a study, whose other chunks have the other cores.
        halt: Another thread sets it to interrupt the runs, since Ctrl-C reaches only the main one.
    """

    callback: Callable[[Any], Any] | None
    progress: bool | None
    time_limit: float
    deadline: float
    present: Callable[[Result], Any] = lambda result: result
    settings: Settings = dataclasses.field(default_factory=Settings.current)
    checkpoint: Checkpoint | None = None
    stopped_by_accident: bool = False
    in_study: bool = False
    halt: threading.Event | None = None
    bar: Progress = dataclasses.field(default_factory=Progress)

    @classmethod
    def checked(cls, callback: Any, progress: Any, time_limit: Any) -> "Control":
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {callback!r}.")
        seconds = math.inf if time_limit is None else check.number("time_limit", time_limit, 0)
        progress = None if progress is None else check.flag("progress", progress)
        return cls(callback, progress, seconds, time.monotonic() + seconds)

    @property
    def can_end_early(self) -> bool:
        return self.callback is not None or self.deadline < math.inf

    def refuse_in_a_trace(self, has_checkpoint: bool = False) -> None:
        if self.can_end_early or self.progress or self.checkpoint or has_checkpoint:
            raise ValueError(
                "callback, progress, time_limit and checkpoint need Python between generations, so "
                "they do not work under jit, vmap or scan. Use stop= or history= there."
            )

    def drive(
        self,
        pool: Advancing,
        retiring: bool,
        so_far: Callable[[], Result],
        save: Callable[[], None],
    ) -> Status:
        """Advance the pool until every run has ended; or return why they must all end now."""
        most_steps = 1 if self.callback else _MOST_STEPS
        steps, done = 1 if self.can_end_early else _FIRST_STEPS, 0
        while pool.retire():
            if self.checkpoint is not None and self.checkpoint.is_due:
                save()
            if self.halt is not None and self.halt.is_set():
                raise KeyboardInterrupt
            if time.monotonic() >= self.deadline:
                return Status.TIME_LIMIT
            seconds = pool.advance(steps, self.deadline)
            done += steps
            self._show(pool, so_far)
            if self.callback:
                shown = self.present(so_far())
                with self.settings.applied():
                    returned = self.callback(shown)
                if self._asks_to_stop(returned):
                    return Status.STOPPED
            wanted = max(_LEAST_SEGMENT_SECONDS, _ROUND_SECONDS / pool.segments_in_a_row)
            wanted = min(wanted, self.deadline - time.monotonic())
            limit = min(most_steps, steps * min(_GROWTH, wanted / max(seconds, 1e-6)))
            if retiring:
                limit = min(limit, max(_LEAST_STEPS_BETWEEN_RETIREMENTS, _IDLE_SHARE * done))
            steps = max(1, int(limit))
        self._show(pool, so_far, is_last=True)
        return Status.RUNNING

    def _asks_to_stop(self, returned: object) -> bool:
        verdict = np.asarray(returned, object if isinstance(returned, list | tuple) else None)
        stops = verdict.size > 0 and bool(np.all(verdict))
        if stops and not all(isinstance(entry, bool | np.bool_) for entry in verdict.flat):
            self.stopped_by_accident = not np.all(verdict == 1)
            warnings.warn(
                f"The callback returned {returned!r}, which counts as true and has stopped the "
                "run. Return None to go on, or True to stop.",
                stacklevel=caller_level(),
            )
        return stops

    def judged(self, result: Result) -> Result:
        """The result, which is no success if a callback's stray return value has cut it short."""
        if not self.stopped_by_accident:
            return result
        return result.replace(success=result.success & (result.status != Status.STOPPED))

    @contextlib.contextmanager
    def showing_progress(self) -> Iterator[None]:
        """Keep the bar up during this block, if there is to be one."""
        with shown_progress(self.progress, self.time_limit) as self.bar:
            yield

    def _show(self, pool: Advancing, so_far: Callable[[], Result], is_last: bool = False) -> None:
        if not self.bar.is_shown:
            return
        # The bar's thread must not read a compiled pool, whose arrays the next segment reuses.
        if self.bar.spent != pool.spent:
            spent = pool.spent()
            self.bar.spent = lambda: spent
        self.bar.relabel(lambda: _label(so_far()), at_once=is_last and bool(self.progress))


def _label(result: Result) -> str:
    if result.state.members.objectives is not None:
        return ""
    best = best_run(result)
    return f", violation {best.violation:.3g}" if best.violation else f", best {best.fun:.6g}"
