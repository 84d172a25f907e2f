"""A run whose points are evaluated outside JAX."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jaxde._core.members import Members
from jaxde._core.random import Stream
from jaxde._core.state import State
from jaxde._problem.callables import host_objective
from jaxde._problem.evaluation import Scores
from jaxde._problem.problem import Problem
from jaxde.algorithms.model_search import Observations
from jaxde.solve.evaluated import Evaluated, Reported, charged
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run, Search, Setup
from jaxde.solve.repeats import KnownPoints, Points
from jaxde.solve.replay import NO_RUN, Answer, Progress, Request, progress_of
from jaxde.solve.replayer import Replayed, Replayer
from jaxde.solve.stopping import Status

_RUNNING = int(Status.RUNNING)


class HostRun:
    """One run that stops whenever it needs values.

    With named discrete variables it asks only for new points, and only those count in `nfev`.

    Attributes:
        iterations: How often `run` has changed.
        status: The `Status` of `run`, as a number.
        request: What it needs next, or None once it has ended.
    """

    def __init__(self, search: Search, start: Setup | Run, known: Reported | None = None) -> None:
        self._space = search.problem.space
        self._search = search.replace(problem=without_functions(search.problem))
        self._replayer = Replayer(self._search)
        self._answers: list[Answer] = []
        self._start = progress_of(start)
        self._limits = _limits_in(start.state) if isinstance(start, Run) else None
        self._known = KnownPoints.of(search.problem, known)
        self._phase: int | None = None
        self.iterations, self.status, self._added = 0, _RUNNING, 0
        if isinstance(start, Run):
            self._move_to(self._start, int(start.status), int(start.phase))
        self._ask()

    @property
    def run(self) -> Run | None:
        """The run after its last whole iteration, or None during the first population."""
        if self._phase is None:
            return None
        return self._unpacked_start().replace(status=np.asarray(self.status, np.int32))

    @property
    def avoids_repeats(self) -> bool:
        """Whether no point is asked for twice."""
        return self._known is not None

    @property
    def heeds_open_trials(self) -> bool:
        """Whether `other_points` chooses its point with regard to the awaited ones."""
        return self._phase is not None and len(self._asked) == 1 and self._has_model

    @functools.cached_property
    def _has_model(self) -> bool:
        nodes = jax.tree.leaves(self._unpacked_start(), is_leaf=_is_observations)
        return any(map(_is_observations, nodes))

    def points(self) -> tuple[Points, Key[Array, " n"] | None]:
        """The points to evaluate now, read-only, and their keys if the objective takes any."""
        return self._asked, None if self.request is None else _keys_of(self.request)

    def answer(self, evaluated: Evaluated) -> None:
        """Give the scores of `points()`, or of as many other points, and go to the next request."""
        assert self.request is not None
        pending, asked, (points, scores, _) = self._pending, self._asked, evaluated
        self._added += len(points) - evaluated.cost
        if points is not asked and not np.array_equal(points, asked):
            batch = np.array(pending.points)
            for row in np.flatnonzero(np.any(points != asked, axis=1)):
                copies = self.are_same(pending.points, asked[row]) if self._known else row
                batch[copies] = points[row]
            request = dataclasses.replace(self.request, points=batch)  # type: ignore[arg-type]
            pending, asked = Replayed(pending.progress, request), points
        if self._known is not None:
            self._known.remember(self._space.decode(asked), scores)
            scores = self._known.scores(self._space.decode(pending.wanted), len(asked))
        self._add(pending, scores)
        self._ask()

    def charge(self, evaluated: Evaluated) -> None:
        """Between two iterations, count points that the method has not asked for."""
        assert self.run is not None
        if self._known is not None:
            self._known.remember(self._space.decode(evaluated.points), evaluated.scores)
            self._known.end_iteration()
        state = charged(self.run.state, evaluated)
        run = assess(self._search, state)
        self._move_to(progress_of(run), int(run.status), int(run.phase))
        self._ask()

    def other_points(
        self, number: int, at_random: bool, awaited: Sequence[np.ndarray]
    ) -> list[tuple[np.ndarray, Array | None]]:
        """Points that the method might have asked for instead, or else points around the best."""
        assert self.request is not None
        start = _with_other_draws(self._unpacked_start(), number + 1)
        if awaited and self.heeds_open_trials:
            start = _awaiting(start, np.array(awaited))
        other = self._replay_from(progress_of(start))
        other = self._pending if other.request is None else other
        request, points, own = other.request or self.request, other.wanted, self._pending.wanted
        if at_random or not request.takes_any_points or not len(points):
            points = self._near(own[0], len(own), np.random.default_rng(number))
        keys = _keys_of(request)
        return [(point, None if keys is None else keys[row]) for row, point in enumerate(points)]

    def are_same(self, points: Points, point: Float[np.ndarray, " dim"]) -> Bool[np.ndarray, " n"]:
        """Which points are this one, although another compiled program may have rounded them."""
        points = points.reshape(-1, len(point))
        slack = self._slack if self._known is None else 0
        if self._known is not None:
            points, point = self._space.decode(points), self._space.decode(point)
        return np.all(np.abs(points - point) <= 4 * np.abs(np.spacing(points)) + slack, axis=1)

    @functools.cached_property
    def _slack(self) -> Float[np.ndarray, " dim"]:
        """A point is a sum of terms as large as the box, and roundings add up along a run."""
        width = np.asarray(self._space.box.width)
        return np.finfo(width.dtype).eps ** 0.75 * width

    def knows(self, point: Float[np.ndarray, " dim"]) -> bool:
        """Whether a point would be answered from memory."""
        return self._known is not None and not self._known.unknown(self._space.decode(point[None]))

    def compile_ahead(self) -> None:
        """After the first population, compile the phases that the run is likely to come to."""
        assert self.run is not None
        waves = self._search.waves(int(self.run.state.max_evals))
        phases = [phase for phase, wave in waves.items() if wave == 0]
        scores = self._no_scores()
        self._replayer.compile_ahead(
            self._start,
            phases,
            lambda request: Answer(request, self._filling(request.points, scores), is_last=True),
            *self._counts(),
        )

    def _unpacked_start(self) -> Any:
        return self._start.unpacked()[1]

    def _near(self, point: np.ndarray, count: int, rng: np.random.Generator) -> Points:
        box = jax.device_get(self._space.box)
        center = point if self.run is None else np.asarray(self.run.state.best.x)
        steps = 10 ** rng.uniform(-4, 0, (count, 1)) * rng.normal(size=(count, box.dim))
        points = (center + steps * box.width).astype(box.dtype)
        return np.clip(points, box.lower, box.upper) if box.bounded else points

    def _add(self, pending: Replayed, scores: Scores) -> None:
        assert pending.request is not None
        if scores.constraints is not None:
            self._limits = self._limits or scores.constraints.shape[1]
        padded = self._filling(pending.points, scores)
        if self._answers and not self._answers[-1].is_last:
            self._answers.pop()
        self._answers.append(Answer(pending.request, padded, bool(pending.is_last)))

    def _filling(self, points: Any, scores: Scores) -> Any:
        """The scores with a row for each of these points, in their dtype."""
        (value, violation, constraints), rows, dtype = scores, len(points), points.dtype
        return (
            _padded(value, (rows, *value.shape[1:]), dtype),
            None if violation is None else _padded(violation, (rows,), dtype),
            None if constraints is None else _padded(constraints, (rows, self._limits or 1), dtype),
        )

    def _ask(self) -> None:
        pending = self._replay()
        if pending is None:
            self.request, self._asked = None, np.empty((0, self._search.problem.dim))
            return
        self._pending, self.request, self._asked = pending, pending.request, pending.wanted
        if self._known is not None:
            self._asked = self._asked[self._known.unknown(self._space.decode(self._asked))]

    def _replay(self) -> Replayed | None:
        """Go on until there are points that need the objective, or the run ends."""
        while self.status == _RUNNING:
            phase, replayed = self._phase, self._replay_from(self._start)
            if replayed.status != NO_RUN:
                self._move_to(replayed.progress, replayed.status, replayed.phase)
                is_exhausted = self._known is not None and self._known.end_iteration()
                if is_exhausted and self.status == _RUNNING:
                    self.status = Status.EXHAUSTED
                if self.status != _RUNNING or self._phase != phase:
                    continue
            if replayed.request is None:
                continue
            if not len(replayed.wanted):
                self._add(replayed, self._no_scores())
            elif not self._known or self._known.unknown(x := self._space.decode(replayed.wanted)):
                return replayed
            else:
                self._add(replayed, self._known.scores(x))
        return None

    def _replay_from(self, start: Progress) -> Replayed:
        return self._replayer(start, self._answers, self._phase, *self._counts())

    def _counts(self) -> tuple[int, Any]:
        """The `limits` and the `repeats` of a replay."""
        free = self._added + (self._known.repeats if self._known else 0)
        return self._limits or 1, np.int32(free) if self._known or free else None

    def _move_to(self, run: Progress, status: int, phase: int) -> None:
        self._start, self._answers, self.status, self._phase = run, [], status, phase
        self.iterations, self._added = self.iterations + 1, 0

    def _no_scores(self) -> Scores:
        """The scores of no points at all, in the shapes that this problem's scores have."""
        objectives = None if (run := self.run) is None else run.state.best.objectives
        each = () if objectives is None else objectives.shape
        if self._answers:
            each = self._answers[0].scores[0].shape[1:]
        if not self._search.problem.constraints:
            return Scores(np.empty((0, *each)))
        return Scores(np.empty((0, *each)), np.empty(0), np.empty((0, self._limits or 1)))


def _keys_of(request: Request) -> Key[Array, " n"] | None:
    if request.key_data is None:
        return None
    return jax.random.wrap_key_data(jax.device_get(request.key_data), impl="threefry2x32")


def _with_other_draws(start: Setup | Run, number: int) -> Setup | Run:
    if isinstance(start, Setup):
        return start.for_run(np.uint32(~number % 2**32))
    words = np.random.SeedSequence(number).generate_state(2)

    def vary(node: object) -> object:
        if not isinstance(node, Stream):
            return node
        key, block = (tuple(np.asarray(pair) ^ words) for pair in (node.key, node.block))
        return node.replace(key=key, block=block)

    return jax.tree.map(vary, start, is_leaf=lambda node: isinstance(node, Stream))


def _awaiting(start: Setup | Run, points: Points) -> Setup | Run:
    return jax.tree.map(
        lambda node: node.awaiting(points) if _is_observations(node) else node,
        start,
        is_leaf=_is_observations,
    )


def _is_observations(node: object) -> bool:
    return isinstance(node, Observations)


def _padded(scores: np.ndarray, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    if scores.shape == shape and scores.dtype == dtype:
        return scores
    padded = np.full(shape, np.nan, dtype)
    both = tuple(map(slice, map(min, scores.shape, shape)))
    with np.errstate(over="ignore"):
        padded[both] = scores[both]
    return padded


def _limits_in(state: State) -> int | None:
    """How many columns of constraints the members of a state carry."""
    nodes = jax.tree.leaves(state, is_leaf=lambda node: isinstance(node, Members))
    columns = (getattr(node, "constraints", None) for node in nodes)
    return next((column.shape[-1] for column in columns if column is not None), None)


def _elsewhere(*arguments: object) -> None:
    raise TypeError("This problem's values come from outside; it has no function to call.")


ELSEWHERE = host_objective(_elsewhere)


def without_functions(problem: Problem) -> Problem:
    """A problem's description alone, so that all host objectives share the compiled programs."""
    constraints = [ELSEWHERE] * bool(problem.constraints)
    return problem.replace(objective=ELSEWHERE, args=(), constraints=constraints, name="")


def assess(search: Search, state: State) -> Run:
    """`Search.assess` for a problem whose functions `jit` cannot take."""
    described = search.replace(problem=without_functions(search.problem))
    return kept_jit(Search.assess, described)(described, state)
