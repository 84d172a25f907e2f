"""Evaluations that end in any order, or never.

A method proposes whole batches. Once a batch is handed out, further trials are other points that
the method might have proposed from the same state. A batch closes as soon as enough values are
in, with such spare ones in place of those that are still out. So no worker waits for another, and
every value reaches the method exactly once.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Key, PyTree

from jaxde._core.state import State
from jaxde.solve.checkpoint import blank_state
from jaxde.solve.evaluated import Evaluated, Reported, charged, joined
from jaxde.solve.host import HostRun
from jaxde.solve.loop import Run, Search, Setup
from jaxde.solve.stopping import Status

# A batch that needs its own points, as finite differences do, waits for this many other values.
_PATIENCE = 24
_ATTEMPTS_AT_A_NEW_POINT = 100


@dataclasses.dataclass(frozen=True, eq=False)
class Trial:
    """One point to evaluate, from `AskTell.suggest`.

    Attributes:
        x: The point, in the structure of the bounds.
        number: How many trials of this run came before it.
        search_point: The same point, flat and in search coordinates.
        key: The key for a stochastic objective, or None.
    """

    x: PyTree
    number: int
    search_point: Float[np.ndarray, " dim"] = dataclasses.field(repr=False)
    key: Key[Array, ""] | None = dataclasses.field(repr=False)


class TrialQueue:
    """Hands out the points of a `HostRun` one by one, and takes their scores in any order.

    Attributes:
        host: The run.
        evaluations: How many values the run has had.
    """

    def __init__(
        self,
        search: Search,
        start: Setup | Run,
        earlier: Evaluated | None = None,
        known: Reported | None = None,
    ) -> None:
        self.host, self._search, self._start = HostRun(search, start, known), search, start
        self._budget = int(
            np.asarray((start if isinstance(start, Setup) else start.state).max_evals)
        )
        self._out: dict[int, Trial] = {}
        self._suggested = 0
        self._unsuggested: Sequence[int] = ()
        self._spare = [] if earlier is None else earlier.rows()
        # What the method has been given since its last whole iteration.
        self._given: list[Evaluated] = []
        self.evaluations = len(self._spare) + (
            0 if isinstance(start, Setup) else int(start.state.nfev)
        )
        self._has_reached_target = earlier is not None and earlier.reaches(search.rules)
        self._open_batch()
        self._close_batches()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        is_spent = self.evaluations >= self._budget
        return self.host.request is None or is_spent or self._has_reached_target

    @property
    def status(self) -> Status:
        """RUNNING, or why the run has ended."""
        if self._has_reached_target:
            return Status.TARGET_REACHED
        return Status.MAX_EVALS if self.done and self.host.request else Status(self.host.status)

    @property
    def remaining(self) -> int:
        """How many more trials the budget can pay for, if all that are out come back."""
        return 0 if self.done else max(0, self._budget - self.evaluations - len(self._out))

    def missing(self) -> Float[np.ndarray, "n dim"]:
        """The points of the current batch that have no value yet, read-only."""
        return self._points[self._missing_rows()] if self._scored else self._points

    def complete_batch(self, evaluated: Evaluated) -> None:
        """Take in the scores of all the `missing()` points."""
        self.evaluations += len(evaluated.points)
        if self._scored:
            self._scored |= dict(zip(self._missing_rows(), evaluated.rows(), strict=True))
        else:
            self._give(evaluated)
        self._close_batches()

    def suggest(self, may_repeat: bool = False) -> Trial | None:
        """The next point. If a discrete space has no more, it is one that is out, or None."""
        if self._unsuggested:
            row, self._unsuggested = self._unsuggested[0], self._unsuggested[1:]
            point, key = self._points[row], None if self._keys is None else self._keys[row]
            self._row_of[self._suggested] = row
        elif (extra := self._extra()) is not None:
            point, key = extra
        elif may_repeat:
            row = self._missing_rows()[self._suggested % len(self._missing_rows())]
            point, key, self._row_of[self._suggested] = self._points[row], None, row
        else:
            return None
        problem = self._search.problem
        x = problem.bounds.layout.unflatten(problem.space.decode(point.copy()))
        self._out[self._suggested] = trial = Trial(x, self._suggested, point.copy(), key)
        self._suggested += 1
        return trial

    def require_out(self, trial: Trial) -> None:
        """Raise unless this trial is waiting for its value."""
        own = self._out.get(trial.number)
        if own is None or not np.array_equal(own.search_point, trial.search_point):
            cause = "has been reported already, or " * (trial.number < self._suggested and not own)
            raise ValueError(f"Trial {trial.number} {cause}comes from another AskTell object.")

    def report(self, trial: Trial, evaluated: Evaluated) -> bool:
        """Take in a trial's scores, unless the budget is spent; return whether they count."""
        del self._out[trial.number]
        if self.evaluations >= self._budget:
            return False
        self.evaluations += 1
        if (row := self._row_of.pop(trial.number, None)) is None or row in self._scored:
            self._spare.append(evaluated)
        else:
            self._scored[row] = evaluated
        self._has_reached_target |= evaluated.reaches(self._search.rules)
        self._close_batches()
        return True

    def unabsorbed(self) -> Evaluated | None:
        """The values that the state after the last whole iteration does not hold yet."""
        return joined([*self._given, *self._scored.values(), *self._spare])

    def state(self) -> State:
        """The state after the last whole iteration; before the first, a blank one."""
        if (run := self.host.run) is not None:
            return jax.device_get(run.state)
        assert isinstance(self._start, Setup)
        return blank_state(self._search, self._start)

    @property
    def run(self) -> Run:
        """The run with every value counted, and with the best point of all."""
        run = self.host.run
        phase: Any = np.int32(0) if run is None else run.phase
        status: Any = np.asarray(self.status, np.int32)
        state = charged(self.state(), self.unabsorbed())
        return Run(state.replace(nit=np.maximum(state.nit, 0)), status, phase)

    def _missing_rows(self) -> list[int]:
        return [row for row in range(len(self._points)) if row not in self._scored]

    def _open_batch(self) -> None:
        """Take the next batch. Some of its points may be out already, or have their values."""
        self._scored: dict[int, Evaluated] = {}
        self._row_of: dict[int, int] = {}
        self._extras: list[tuple[np.ndarray, Array | None]] = []
        self._points, self._keys = self.host.points()
        self._unsuggested = range(len(self._points))
        if not (self._spare or self._out):
            return
        for index in reversed(range(len(self._spare))):
            if (row := self._claim_row(self._spare[index].points[0])) is not None:
                self._scored[row] = self._spare.pop(index)
        for number, trial in self._out.items() if self.host.avoids_repeats else ():
            if (row := self._claim_row(trial.search_point)) is not None:
                self._row_of[number] = row

    def _claim_row(self, point: np.ndarray) -> int | None:
        self._unsuggested = rows = list(self._unsuggested)
        matches = self.host.are_same(self._points[rows], point)
        return rows.pop(int(np.argmax(matches))) if matches.any() else None

    def _close_batches(self) -> None:
        while self.host.request is not None:
            missing = len(self._points) - len(self._scored)
            enough = missing if self.host.request.takes_any_points else max(missing, _PATIENCE)
            if missing and len(self._spare) < enough:
                return
            for row in self._missing_rows():
                self._scored[row] = self._spare.pop(0)
            self._give(joined([self._scored[row] for row in range(len(self._points))]))

    def _give(self, evaluated: Evaluated | None) -> None:
        assert evaluated is not None
        assert self.host.request is not None
        before, took_any_points = self.host.iterations, self.host.request.takes_any_points
        self.host.answer(evaluated.scores, evaluated.points)
        self._given = [*self._given, evaluated] if self.host.iterations == before else []
        self._open_batch()
        is_between_iterations = not self._given and not self._scored and not self.done
        if is_between_iterations and self._spare and not took_any_points:
            # These only kept the workers busy, and would mislead the method.
            self.host.charge(joined(self._spare))  # type: ignore[arg-type]
            self._spare = []
            self._open_batch()

    def _extra(self) -> tuple[np.ndarray, Array | None] | None:
        """A point beyond the batch. In a discrete space it differs from all that are taken."""
        taken: Sequence[np.ndarray] = ()
        if self.host.avoids_repeats:
            taken = [trial.search_point for trial in self._out.values()]
            taken += [evaluated.points[0] for evaluated in (*self._spare, *self._scored.values())]
        for attempt in range(_ATTEMPTS_AT_A_NEW_POINT):
            if not self._extras:
                self._extras = self.host.other_points(
                    self._suggested + (attempt << 20), attempt > 0
                )
            while self._extras:
                point, key = self._extras.pop()
                if not self.host.avoids_repeats or not (
                    self.host.knows(point) or self.host.are_same(np.array(taken), point).any()
                ):
                    return point, key
        return None
