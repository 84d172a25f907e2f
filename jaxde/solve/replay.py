"""An iteration whose points are evaluated outside JAX.

It is compiled as it stands, and replayed with the answers so far until it asks for no more. The
objective is called from plain Python in between, so its exceptions pass through and it may use
JAX itself.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PyTree, UInt32

from jaxde._core.members import Members
from jaxde._core.packing import Packed
from jaxde._core.pytree import Node, array_module, static
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluation import as_members
from jaxde._problem.evaluator import Carry, Evaluator, ShapeEvaluator
from jaxde.solve.loop import Run, Search, Setup

NO_RUN = -1


class Turn(Node):
    """Where an evaluation of one point at a time stands: at `row` of `rows`."""

    carry: PyTree
    row: Int[Array, ""]
    rows: Int[Array, ""]


class Signals(NamedTuple):
    """What Python reads after a replay.

    Attributes:
        status: The status of the run if an iteration is complete, and else `NO_RUN`.
        phase: The run's next phase.
        wanted: How many of the request's points are to be evaluated.
        is_last: Whether the request ends an evaluation of one point at a time, or is a whole batch.
    """

    status: Any = 0
    phase: Any = 0
    wanted: Any = 0
    is_last: Any = 0


# The signals come first, so that Python can read them without unpacking the rest.
Progress = Packed[tuple[Signals, Setup | Run | None]]


def progress_of(start: Setup | Run | None, *signals: ArrayLike) -> Progress:
    """Pack where a run stands, together with the fields of `Signals`."""
    xp = array_module((start, signals))
    return Packed.of((Signals(*(xp.asarray(s, np.int32) for s in Signals(*signals))), start))


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Request:
    """Points in search coordinates, and the turn and the notes that their answer is to bring."""

    points: Float[Array, "n dim"]
    key_data: UInt32[Array, "n 2"] | None
    context: Packed[tuple[Turn | None, PyTree]]
    takes_any_points: bool = static()

    def __reduce__(self) -> tuple[Any, ...]:
        arrays = jax.device_get((self.points, self.key_data))
        return Request, (*arrays, self.context, self.takes_any_points)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Answer:
    """A request and the scores of its points, which are NaN for those that were not wanted."""

    request: Request
    scores: tuple[Array, Array | None, Array | None]
    is_last: bool = static()


@dataclasses.dataclass
class _Unanswered(Exception):
    """Ends a replay at the first request that has no answer yet."""

    request: Request
    wanted: ArrayLike
    is_last: ArrayLike


def replay(
    packed_search: Packed[Search],
    progress: Progress,
    answers: list[Answer],
    phase: int | None,
    limits: int,
    repeats: Int[Array, ""] | None,
) -> tuple[Progress, Request | None]:
    """The run if the answers complete an iteration, and the next request in its phase.

    `repeats` of the answered points came from memory or were added, and cost nothing.
    """
    # Under `jax.disable_jit` these hold NumPy arrays.
    search, given, answers = jax.tree.map(
        jnp.asarray, (packed_search.unpacked(), progress.unpacked()[1], answers)
    )
    start = given.state if isinstance(given, Run) else given

    def attempt(start: Setup | State, given: list[Answer]) -> tuple[Run | None, _Unanswered | None]:
        evaluate = _Replaying.of(search.problem).replace(answers=list(given), limits=limits)
        try:
            if isinstance(start, Setup):
                return search.begin(start, evaluate), None
            assert phase is not None
            return search.step(start, phase, evaluate), None
        except _Unanswered as unanswered:
            return None, unanswered

    run, asked = attempt(start, answers)
    if run is not None and repeats is not None:
        run = search.assess(_refunded(search, start, run.state, repeats))
    if run is not None and phase is not None and answers:
        asked = attempt(run.state, [])[1]
    of_run = (NO_RUN, 0) if run is None else (run.status, run.phase)
    of_request = (0, 0) if asked is None else (asked.wanted, asked.is_last)
    return progress_of(run, *of_run, *of_request), None if asked is None else asked.request


def _refunded(search: Search, start: Setup | State, state: State, repeats: Int[Array, ""]) -> State:
    state = state.replace(nfev=state.nfev - repeats)
    if isinstance(start, State):
        return search.measured(start, state.replace(record=start.record).recorded())
    return search.with_new_history(state, start)


@dataclasses.dataclass(frozen=True)
class _Replaying(Evaluator):
    """Hands out the answers in turn. They bring points and notes, which a replay could round."""

    answers: list[Answer] = dataclasses.field(default_factory=list)
    limits: int = 1

    def for_shapes(self) -> Evaluator:
        return ShapeEvaluator(self.problem, self.box, limits=self.limits)

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        if not self.answers:
            raise self._unanswered(points, count, rng)
        return self._members(self.answers.pop(0))

    def with_notes(
        self, points: Float[Array, "n dim"], count: ArrayLike, rng: Sampler, notes: Carry
    ) -> tuple[Members, Carry]:
        if not self.answers:
            raise self._unanswered(points, count, rng, notes=notes)
        _, first_notes = self.answers[0].request.context.unpacked()
        return self(points, count, rng), first_notes

    def one_at_a_time(
        self,
        propose: Callable[[Carry, Int[Array, ""]], Float[Array, "1 dim"]],
        absorb: Callable[[Carry, Int[Array, ""], Members], Carry],
        carry: Carry,
        rows: int,
        count: Int[Array, ""],
        rng: Sampler,
    ) -> Carry:
        row = jnp.int32(0)
        if self.answers:
            answer = self.answers.pop(0)
            turn, _ = answer.request.context.unpacked()
            assert turn is not None
            carry = absorb(turn.carry, turn.row, self.rank(self._members(answer)))
            if answer.is_last:
                return carry
            row = turn.row + 1
        point, wanted = propose(carry, row), jnp.minimum(count, 1)
        raise self._unanswered(point, wanted, rng.fold_in(row), Turn(carry, row, count))

    def _unanswered(
        self,
        points: Array,
        count: ArrayLike,
        rng: Sampler,
        turn: Turn | None = None,
        notes: PyTree = None,
    ) -> _Unanswered:
        keys = jax.random.key_data(rng.keys(len(points))) if self.problem.stochastic else None
        return _Unanswered(
            Request(points, keys, Packed.of((turn, notes)), self.takes_any_points),
            wanted=jnp.clip(jnp.asarray(count, jnp.int32), 0, len(points)),
            is_last=True if turn is None else turn.row + 1 >= turn.rows,
        )

    def _members(self, answer: Answer) -> Members:
        value, violation, constraints = answer.scores
        constraints = constraints if self.with_constraints else None
        return as_members(answer.request.points, len(value), value, violation, constraints)
