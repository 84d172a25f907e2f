"""Moving runs forward from Python, for objectives outside JAX."""

import contextlib
import math
import time

import jax
import numpy as np
from jaxtyping import PyTree

from jaxde._core.interruption import gated, uninterrupted
from jaxde._core.settings import Settings
from jaxde._core.state import State
from jaxde._problem.violations import ViolationLog
from jaxde.solve.control import Control
from jaxde.solve.dispatch import dispatcher_for
from jaxde.solve.evaluated import Evaluated, joined
from jaxde.solve.host import assess
from jaxde.solve.logbook import log_of_run, stacked_logs
from jaxde.solve.loop import Run, Setup
from jaxde.solve.migrations import recall
from jaxde.solve.request import Runs
from jaxde.solve.trials import TrialQueue

_SEGMENT_SECONDS = 0.05


class HostPool:
    """Holds every run as a `TrialQueue`. The runs take turns.

    Attributes:
        violations: What the constraints returned at the best points.
    """

    def __init__(self, runs: Runs, control: Control) -> None:
        self._runs, self._control = runs, control
        self._queues: list[TrialQueue] = []
        self.violations = ViolationLog(runs.search.problem)
        settings = control.settings.changes_from(Settings.current())
        self._dispatcher = dispatcher_for(runs.search.problem, settings, self.violations, control)
        # A run that ends early would have waited for phases that it never comes to.
        self._compiles_ahead = not (runs.search.rules.can_end_early or control.can_end_early)

    def begin(self) -> None:
        """Take in what earlier processes have evaluated, and complete the first populations."""
        runs, checkpoint = self._runs, self._control.checkpoint
        entries = checkpoint.entries if checkpoint else {}
        for position in range(count := math.prod(runs.shape)):
            earlier = [runs.reported.evaluated] if runs.reported else []
            # Values whose run is not known can only be those of a lone run, or be recognized.
            earlier += ([] if runs.shape else entries.pop(None, [])) + entries.pop(position, [])
            known = log_of_run(runs.known, position) if runs.shape else runs.known
            queue = TrialQueue(runs.search, self._start(position), joined(earlier), known, count)
            recall(queue, entries.get(None, []))
            self._queues.append(queue)
        for position, queue in enumerate(self._queues):
            while queue.host.run is None and not queue.done and self._has_time():
                self._dispatcher.iterate(queue, position)

    @property
    def segments_in_a_row(self) -> int:
        """How many segments there are in one round."""
        return max(self.retire(), 1)

    def retire(self) -> int:
        """How many runs go on."""
        return sum(not queue.done for queue in self._queues)

    @gated()
    def advance(self, steps: int, deadline: float) -> float:
        """Make some iterations of every run; return the seconds that the quickest took."""
        seconds = math.inf
        for position, queue in enumerate(self._queues):
            if queue.done or not self._has_time():
                continue
            if self._compiles_ahead:
                self._compiles_ahead = False
                queue.host.compile_ahead()
            began = time.monotonic()
            for _ in range(steps):
                self._dispatcher.iterate(queue, position)
                # Saving and the progress bar wait for the segment's end.
                if queue.done or time.monotonic() >= min(began + _SEGMENT_SECONDS, deadline):
                    break
            seconds = min(seconds, time.monotonic() - began)
        return seconds

    def close(self) -> None:
        """Cancel the calls that are queued, and keep the values that have arrived."""
        with uninterrupted(), contextlib.suppress(Exception):
            self._dispatcher.close()

    def spent(self) -> float:
        """The share of the work that is done; a run that has ended counts whole."""
        shares = [1 if q.done else q.evaluations / q.budget for q in self._queues]
        return sum(shares) / math.prod(self._runs.shape)

    def first_values(self) -> np.ndarray | None:
        """The values of every run's first population, if all have begun here."""
        firsts = [queue.first_values for queue in self._queues]
        return None if any(first is None for first in firsts) else _stacked(firsts)

    def runs(self) -> Run | None:
        """All runs with every value counted; None if they have not all been set up."""
        if len(self._queues) < math.prod(self._runs.shape):
            return None
        begun = next((q for q in self._queues if q.host.run is not None or q.evaluations), None)
        # Only a run that has values knows how many objectives and limits there are.
        runs = _stacked([queue.run(like=begun) for queue in self._queues])
        known = stacked_logs([queue.known(is_whole=True) for queue in self._queues])
        return runs.replace(state=runs.state.replace(known=known))

    def lone_state(self) -> State:
        """The state of the only run, from which it goes on as if it had never stopped."""
        (queue,) = self._queues
        is_over = queue.done and queue.host.run is not None
        if is_over:
            return queue.run().state.replace(known=queue.known(is_whole=True))
        return queue.saved_state()

    def to_save(self) -> tuple[State, dict[int, Evaluated]] | None:
        """The states after whole iterations, and by run the values that have come in since."""
        queues = self._queues
        if len(queues) < math.prod(self._runs.shape) or any(q.host.run is None for q in queues):
            return None
        states = [queue.run().state if queue.done else queue.state() for queue in queues]
        since = {i: found for i, q in enumerate(queues) if not q.done and (found := q.unabsorbed())}
        logs = [queue.known(is_whole=queue.done) for queue in queues]
        if self._runs.shape:
            return _stacked(states).replace(known=stacked_logs(logs)), since
        return states[0].replace(known=logs[0]), since

    def _start(self, position: int) -> Setup | Run:
        runs = self._runs
        if runs.resumed is None:
            return runs.setup.for_run(None if runs.numbers is None else runs.numbers[position])
        state = runs.resumed
        if runs.shape:
            state = jax.tree.map(lambda array: np.asarray(array)[position, ...], state)
        return assess(runs.search, state)

    def _has_time(self) -> bool:
        return time.monotonic() < self._dispatcher.deadline


def _stacked(trees: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *arrays: np.stack(arrays), *trees)
