"""A run whose points are evaluated outside JAX."""

import contextlib
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jaxde._core.members import Members
from jaxde._core.packing import Packed
from jaxde._core.random import Stream
from jaxde._core.state import State
from jaxde._problem.callables import host_objective
from jaxde._problem.evaluation import Scores
from jaxde._problem.problem import Problem
from jaxde.solve.compiling import jit_with, options_for
from jaxde.solve.engines import usable_devices
from jaxde.solve.evaluated import Evaluated, Reported, charged
from jaxde.solve.loop import Run, Search, Setup
from jaxde.solve.repeats import KnownPoints, Points
from jaxde.solve.replay import Answer, Request, replay
from jaxde.solve.stopping import Status


def host_precision(problem: Problem, dtype: object = None) -> contextlib.AbstractContextManager:
    """The x64 setting to search under: float64 for plain Python, unless a state has `dtype`."""
    if not problem.on_host or problem.bounds.flat_lower.dtype != np.float64:
        return contextlib.nullcontext()
    return jax.enable_x64(dtype != np.float32)


class HostRun:
    """One run that stops whenever it needs values.

    With named discrete variables it asks only for new points, and only those count in `nfev`.

    Attributes:
        iterations: How often `run` has changed.
        status: The status of `run`.
        request: What it needs next, or None once it has ended.
    """

    def __init__(self, search: Search, start: Setup | Run, known: Reported | None = None) -> None:
        self._space = search.problem.space
        self._search = search.replace(problem=without_functions(search.problem))
        self._packed_search = jax.device_put(Packed.of(self._search))
        # Waking XLA's other threads would take longer than one iteration does.
        is_cpu = usable_devices()[0].platform == "cpu"
        options = options_for(search.plan, on_one_core=True) if is_cpu else ()
        self._compiled = jit_with(replay, options, static_argnames=("phase", "limits"))
        self._answers: list[Answer] = []
        self._start: Packed[Any] = Packed.of(start)
        self._limits = _limits_in(start.state) if isinstance(start, Run) else None
        self._known = KnownPoints.of(search.problem, known)
        self._phase: int | None = None
        self.iterations, self.status = 0, Status.RUNNING
        if isinstance(start, Run):
            self._move_to(self._start)
        self._ask()

    @property
    def run(self) -> Run | None:
        """The run after its last whole iteration, or None during the first population."""
        if self._phase is None:
            return None
        return self._start.unpacked().replace(status=np.asarray(self.status, np.int32))

    @property
    def avoids_repeats(self) -> bool:
        """Whether no point is asked for twice."""
        return self._known is not None

    def known(self) -> Reported | None:
        """The discrete points that were evaluated up to the last whole iteration."""
        return None if self._known is None else self._known.saved()

    def points(self) -> tuple[Points, Key[Array, " n"] | None]:
        """The points to evaluate now, read-only, and their keys if the objective takes any."""
        return self._asked, None if self.request is None else self.request.keys

    def answer(self, scores: Scores, points: Points | None = None) -> None:
        """Give the scores of `points()`, or of as many other points, and go to the next request."""
        assert self.request is not None
        request, asked = self.request, self._asked
        if points is not None and points is not asked and not np.array_equal(points, asked):
            batch = np.array(request.points)
            for row in np.flatnonzero(np.any(points != asked, axis=1)):
                copies = (
                    self.are_same(np.asarray(request.points), asked[row]) if self._known else row
                )
                batch[copies] = points[row]
            request, asked = request.replace(points=batch), points
        if self._known is not None:
            self._known.remember(self._space.decode(asked), scores)
            scores = self._known.scores(self._decoded(request), len(asked))
        self._add(request, scores)
        self._ask()

    def charge(self, evaluated: Evaluated) -> None:
        """Between two iterations, count points that the method has not asked for."""
        assert self.run is not None
        if self._known is not None:
            self._known.remember(self._space.decode(evaluated.points), evaluated.scores)
            self._known.end_iteration()
        state = charged(jax.device_get(self.run.state), evaluated)
        self._move_to(Packed.of(_assess(self._search, state)))
        self._ask()

    def other_points(self, number: int, at_random: bool) -> list[tuple[np.ndarray, Array | None]]:
        """Points that the method might have asked for instead, or else points around the best."""
        assert self.request is not None
        start = Packed.of(_with_other_draws(self._start.unpacked(), number + 1))
        request = self._replay_from(start)[1] or self.request
        points, own = _live_points(request), _live_points(self.request)
        if at_random or not request.takes_any_points or not len(points):
            points = self._near(own[0], len(own), np.random.default_rng(number))
        keys = request.keys
        return [(point, None if keys is None else keys[row]) for row, point in enumerate(points)]

    def are_same(self, points: Points, point: Float[np.ndarray, " dim"]) -> Bool[np.ndarray, " n"]:
        """Which points are this one, although another compiled program may have rounded them."""
        points = points.reshape(-1, len(point))
        if self._known is not None:
            points, point = self._space.decode(points), self._space.decode(point)
        return np.all(np.abs(points - point) <= 4 * np.abs(np.spacing(points)), axis=1)

    def knows(self, point: Float[np.ndarray, " dim"]) -> bool:
        """Whether a point would be answered from memory."""
        return self._known is not None and not self._known.unknown(self._space.decode(point[None]))

    def _near(self, point: np.ndarray, count: int, rng: np.random.Generator) -> Points:
        box = jax.device_get(self._space.box)
        center = point if self.run is None else np.asarray(self.run.state.best.x)
        steps = 10 ** rng.uniform(-4, 0, (count, 1)) * rng.normal(size=(count, box.dim))
        points = (center + steps * box.width).astype(box.dtype)
        return np.clip(points, box.lower, box.upper) if box.bounded else points

    def _decoded(self, request: Request) -> Points:
        return self._space.decode(_live_points(request))

    def _add(self, request: Request, scores: Scores) -> None:
        if scores.constraints is not None:
            self._limits = self._limits or scores.constraints.shape[1]
        rows, dtype, turn = len(request.points), request.points.dtype, request.turn
        shapes = (rows, *scores.value.shape[1:]), (rows,), (rows, self._limits or 1)
        padded: Any = tuple(map(_padded, scores, shapes, [dtype] * 3))
        is_last = turn is None or int(turn.row) + 1 >= int(turn.rows)
        if self._answers and not self._answers[-1].is_last:
            self._answers.pop()
        self._answers.append(
            Answer(request.points, request.count, padded, turn, is_last, request.notes)
        )

    def _ask(self) -> None:
        self.request = self._replay()
        if self.request is None:
            self._asked = np.empty((0, self._search.problem.dim))
            return
        self._asked = _live_points(self.request)
        if self._known is not None:
            self._asked = self._asked[self._known.unknown(self._space.decode(self._asked))]

    def _replay(self) -> Request | None:
        while self.status == Status.RUNNING:
            phase, (run, request) = self._phase, self._replay_from(self._start)
            if run is not None:
                self._move_to(run)
                is_exhausted = self._known is not None and self._known.end_iteration()
                if is_exhausted and self.status == Status.RUNNING:
                    self.status = Status.EXHAUSTED
                if self.status != Status.RUNNING or self._phase != phase:
                    continue
            if request is None:
                continue
            if not int(request.count):
                self._add(request, self._no_scores())
            elif self._known is None or len(self._known.unknown(self._decoded(request))):
                return request
            else:
                self._add(request, self._known.scores(self._decoded(request)))
        return None

    def _replay_from(self, start: Packed[Any]) -> tuple[Packed[Run] | None, Request | None]:
        limits, repeats = self._limits or 1, self._known and np.int32(self._known.repeats)
        run, request = self._compiled(
            self._packed_search, start, self._answers, self._phase, limits, repeats
        )
        return run, request and request.unpacked()

    def _move_to(self, run: Packed[Run]) -> None:
        self._start, self._answers = run, []
        # These are the last two fields of a run.
        self.status, self._phase = Status(int(run.leaf(-2))), int(run.leaf(-1))
        self.iterations += 1

    def _no_scores(self) -> Scores:
        """The scores of no points at all, in the shapes that this problem's scores have."""
        objectives = None if (run := self.run) is None else run.state.best.objectives
        each = () if objectives is None else objectives.shape
        if self._answers:
            each = self._answers[0].scores[0].shape[1:]
        if not self._search.problem.constraints:
            return Scores(np.empty((0, *each)))
        return Scores(np.empty((0, *each)), np.empty(0), np.empty((0, self._limits or 1)))


def _live_points(request: Request) -> Points:
    return np.asarray(request.points)[: int(request.count)]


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


def _padded(
    scores: np.ndarray | None, shape: tuple[int, ...], dtype: np.dtype
) -> np.ndarray | None:
    if scores is None:
        return None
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
    return _assess(search.replace(problem=without_functions(search.problem)), state)


_assess = jax.jit(Search.assess)
