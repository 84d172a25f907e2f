"""Evaluations that end in any order, or never.

A method proposes whole batches. Once a batch is handed out, further trials are other points that
the method might have proposed from the same state. A batch closes as soon as enough values are
in, with such spare ones in place of those that are still out. So no worker waits for another, and
every value reaches the method exactly once. Points that were evaluated elsewhere take the place of
a batch's last ones in the same way, and are refunded.
"""

import bisect
import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Key, PyTree

from jaxde._core.random import Stream
from jaxde._core.state import State
from jaxde._problem.evaluator import ShapeEvaluator
from jaxde.solve.evaluated import Evaluated, Reported, charged, joined
from jaxde.solve.host import HostRun, without_functions
from jaxde.solve.logbook import Logbook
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
        evaluations: How many values the run has paid for.
        budget: How many it may have.
        first_values: The `scores` of its first population, if that was made here in float32.
        is_held: Whether the `missing()` points have been handed out together, and so must stay.
    """

    def __init__(
        self,
        search: Search,
        start: Setup | Run,
        earlier: Evaluated | None = None,
        known: Reported | None = None,
        runs: int = 1,
    ) -> None:
        self.host, self._search, self._start = HostRun(search, start, known), search, start
        self.budget = int(
            np.asarray((start if isinstance(start, Setup) else start.state).max_evals)
        )
        self._out: dict[int, Trial] = {}
        self._suggested = 0
        self.first_values: np.ndarray | None = None
        self._unsuggested: Sequence[int] = ()
        rows = [] if earlier is None else earlier.rows()
        self._spare = [row for row in rows if row.cost]
        self._added = [row for row in rows if not row.cost]
        self._log = Logbook(search.problem.space, known, runs, self.host.avoids_repeats)
        # What the method has been given since its last whole iteration.
        self._given: list[Evaluated] = []
        self.evaluations = len(self._spare) + (
            0 if isinstance(start, Setup) else int(start.state.nfev)
        )
        self._has_reached_target = earlier is not None and self._reaches(earlier)
        self._open_batch()
        self.settle()

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        is_spent = self.evaluations >= self.budget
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
        return 0 if self.done else max(0, self.budget - self.evaluations - len(self._out))

    def missing(self) -> Float[np.ndarray, "n dim"]:
        """The points of the current batch that have no value yet, read-only."""
        return self._points[self._missing_rows()] if self._scored else self._points

    def missing_keys(self) -> Key[Array, " n"] | None:
        """The keys of the `missing()` points, if the objective takes any."""
        is_whole = self._keys is None or not self._scored
        return self._keys if is_whole else self._keys[np.array(self._missing_rows())]  # type: ignore[index]

    def take(self, evaluated: Evaluated, rows: Sequence[int]) -> None:
        """Take in the scores of these rows of `missing()`, in rising order."""
        self.evaluations += len(rows)
        if len(rows) == len(self._points):
            self._give(evaluated)
        else:
            missing = self._missing_rows()
            self._scored |= dict(zip((missing[row] for row in rows), evaluated.rows(), strict=True))
            self._has_reached_target |= len(rows) < len(missing) and self._reaches(evaluated)
        self.settle()

    def add(self, evaluated: Evaluated) -> None:
        """Take a point that was evaluated elsewhere. It waits for `settle`, or the next value."""
        bisect.insort(self._added, evaluated._replace(added=np.ones(1, bool)), key=_rank)
        self._has_reached_target |= self._reaches(evaluated)

    @property
    def has_added(self) -> bool:
        """Whether any such point waits."""
        return bool(self._added)

    def settle(self) -> None:
        """Give the method every batch that is complete."""
        while self.host.request is not None:
            if self._added and not self.is_held:
                if self.host.request.takes_any_points or self._keeps_front:
                    self._place_added()
                elif not (self._given or self._scored or self._row_of or self.host.run is None):
                    added, self._added = self._added, []
                    self._charge(added)
                    continue
            missing = len(self._points) - len(self._scored)
            enough = missing if self.host.request.takes_any_points else max(missing, _PATIENCE)
            if missing and len(self._spare) < enough:
                return
            for row in self._missing_rows():
                self._scored[row] = self._spare.pop(0)
            self._give(joined([self._scored[row] for row in range(len(self._points))]))

    def suggest(self, may_repeat: bool = False) -> Trial | None:
        """The next point. If a discrete space has no more, it is one that is out, or None."""
        if self._out and self.host.heeds_open_trials and (extra := self._extra()) is not None:
            point, key = extra
        elif self._unsuggested:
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
        if self.evaluations >= self.budget:
            return False
        self.evaluations += 1
        if (row := self._row_of.pop(trial.number, None)) is None or row in self._scored:
            self._spare.append(evaluated)
        else:
            self._scored[row] = evaluated
        self._has_reached_target |= self._reaches(evaluated)
        self.settle()
        return True

    def unabsorbed(self) -> Evaluated | None:
        """The values that the state after the last whole iteration does not hold yet."""
        return joined([*self._given, *self._scored.values(), *self._spare, *self._added])

    def state(self, like: "TrialQueue | None" = None) -> State:
        """The state after the last whole iteration.

        Before the first, it is a blank one whose `nit` is -1, in the shapes of `like`'s if given.
        """
        if (run := self.host.run) is not None:
            return jax.device_get(run.state)
        assert isinstance(self._start, Setup)
        shapes = self._shapes() if like is None or like is self else like.state()
        return _blank(shapes, self._search, self._start, self.unabsorbed())

    def known(self, is_whole: bool = False) -> Reported | None:
        """The evaluations up to the last whole iteration, or all of them."""
        return self._log.saved(self.unabsorbed() if is_whole else None)

    def saved_state(self) -> State:
        """The state from which the run goes on as if it had never stopped."""
        known, unabsorbed = self.known(), self.unabsorbed()
        if unabsorbed is None:
            return self.state().replace(known=known)
        x0 = jax.device_get(self._start.x0) if self.host.run is None else None  # type: ignore[union-attr]
        reported = Reported.of(unabsorbed)._replace(x0=x0)
        return self.state().replace(reported=reported, known=known)

    def run(self, like: "TrialQueue | None" = None) -> Run:
        """The run with every value counted, and with the best point of all."""
        run = self.host.run
        phase: Any = np.int32(0) if run is None else run.phase
        status: Any = np.asarray(self.status, np.int32)
        return Run(charged(self.state(like), self.unabsorbed()), status, phase)

    def _reaches(self, evaluated: Evaluated) -> bool:
        if not evaluated.reaches(self._search.rules):
            return False
        run = self.host.run
        return self._search.plan.trusts_values(None if run is None else run.state)

    def _shapes(self) -> State:
        problem, arrived = without_functions(self._search.problem), self.unabsorbed()
        value, _, limits = arrived.scores if arrived else (np.empty((0, 2)), None, None)
        problem = problem.unchecked(n_objectives=problem.n_objectives or value.shape[-1])
        evaluate = ShapeEvaluator.of(problem).replace(
            limits=1 if limits is None else limits.shape[1]
        )
        search = self._search.replace(problem=problem)
        return jax.eval_shape(lambda: search.begin(self._start, evaluate)).state  # type: ignore[arg-type]

    def _missing_rows(self) -> list[int]:
        return [row for row in range(len(self._points)) if row not in self._scored]

    def _open_batch(self) -> None:
        """Take the next batch. Some of its points may be out already, or have their values."""
        self._scored: dict[int, Evaluated] = {}
        self._row_of: dict[int, int] = {}
        self.is_held = False
        self._extras: list[tuple[np.ndarray, Array | None]] = []
        self._points, self._keys = self.host.points()
        self._unsuggested = range(len(self._points))
        if not (self._spare or self._out):
            return
        self._spare = self._unclaimed(self._spare)
        for number, trial in self._out.items() if self.host.avoids_repeats else ():
            if (row := self._claim_row(trial.search_point)) is not None:
                self._row_of[number] = row

    def _unclaimed(self, arrived: list[Evaluated]) -> list[Evaluated]:
        """Give the batch's points the values that they have already, and return the others."""
        others: list[Evaluated] = []
        for index, evaluated in enumerate(arrived):
            if not self._unsuggested:  # A journal may hold many generations, in their order.
                return others + arrived[index:]
            if (row := self._claim_row(evaluated.points[0])) is None:
                others.append(evaluated)
            else:
                self._scored[row] = evaluated
        return others

    def _claim_row(self, point: np.ndarray) -> int | None:
        self._unsuggested = rows = list(self._unsuggested)
        matches = self.host.are_same(self._points[rows], point)
        distances = np.where(matches, np.abs(self._points[rows] - point).sum(axis=1), np.inf)
        return rows.pop(int(np.argmin(distances))) if matches.any() else None

    def _place_added(self) -> None:
        """Put the best added points in place of the last that nobody has been given, but of x0."""
        is_first = isinstance(self._start, Setup) and not (self.host.iterations or self._given)
        first = len(self._start.x0) if is_first and self._start.x0 is not None else 0  # type: ignore[union-attr]
        if first or len(self._added) < len(self._unsuggested):
            self._added = self._unclaimed(self._added)
        self._unsuggested = rows = list(self._unsuggested)
        while self._added and rows and rows[-1] >= first:
            self._scored[rows.pop()] = self._added.pop(0)

    @property
    def _keeps_front(self) -> bool:
        """Then a point that is merely counted would be lost, although it may be a trade-off."""
        return self._search.problem.n_objectives != 1

    def _give(self, evaluated: Evaluated | None) -> None:
        assert evaluated is not None
        assert self.host.request is not None
        before, took_any_points = self.host.iterations, self.host.request.takes_any_points
        self.host.answer(evaluated)
        self._given.append(evaluated)
        while self._given and self.host.iterations != before:
            self._log.add(self._given.pop(0))
        if not before and evaluated.points.dtype == np.float32 and (run := self.host.run):
            self.first_values = np.asarray(run.state.members.scores)
        self._open_batch()
        is_between_iterations = not self._given and not self._scored and not self.done
        if is_between_iterations and self._spare and not (took_any_points or self._keeps_front):
            # These only kept the workers busy, and would mislead the method.
            spare, self._spare = self._spare, []
            self._charge(spare)

    def _charge(self, rows: list[Evaluated]) -> None:
        """Between two iterations, count points that the method does not get."""
        evaluated = joined(rows)
        assert evaluated is not None
        self.host.charge(evaluated)
        self._log.add(evaluated)
        self._open_batch()

    def _extra(self) -> tuple[np.ndarray, Array | None] | None:
        """A point beyond the batch. In a discrete space it differs from all that are taken."""
        taken = awaited = [trial.search_point for trial in self._out.values()]
        if self.host.avoids_repeats:
            arrived = (*self._spare, *self._scored.values(), *self._added)
            taken = [*awaited, *(evaluated.points[0] for evaluated in arrived)]
        for attempt in range(_ATTEMPTS_AT_A_NEW_POINT):
            if not self._extras:
                number = self._suggested + (attempt << 20)
                self._extras = self.host.other_points(number, attempt > 0, awaited)
            while self._extras:
                point, key = self._extras.pop()
                if not self.host.avoids_repeats or not (
                    self.host.knows(point) or self.host.are_same(np.array(taken), point).any()
                ):
                    return point, key
        return None


def _rank(row: Evaluated) -> tuple[float, ...]:
    value, violation, _ = row.scores
    keys = [0 if violation is None else violation[0], value.max()]
    return (np.inf, np.inf) if np.isnan(keys).any() else tuple(keys)


def _blank(shapes: State, search: Search, setup: Setup, arrived: Evaluated | None) -> State:
    """A state that has counted nothing. It shows the points that have arrived as its members."""
    state = jax.tree.map(lambda array: np.zeros(array.shape, array.dtype), shapes)
    members, best = state.members, state.best
    for points in (members, best):
        points.x[...], points.scores[...], points.value[...] = (
            search.problem.space.box.center,
            np.nan,
            np.nan,
        )
    if arrived is not None:
        points, (value, violation, _), _ = arrived.take(slice(state.rows))
        members.x[: len(points)] = points
        members.scores[: len(points)] = value = value.reshape(len(points), -1)
        members.value[: len(points)] = value.max(axis=1)
        if violation is not None:
            members.violation[: len(points)] = violation
    return state.replace(
        nit=np.asarray(-1, np.int32),
        max_evals=np.asarray(setup.max_evals, np.int32),
        bias=np.asarray(search.problem.bias, best.x.dtype),
        stream=jax.device_get(Stream.from_key(setup.key)),
        record=state.record and state.record.replace(marks=np.asarray(setup.marks)),
    )
