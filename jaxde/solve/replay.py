"""An iteration whose points are evaluated outside JAX.

It is compiled as it stands, and replayed with the answers so far until it asks for no more. The
objective is called from plain Python in between, so its exceptions pass through and it may use
JAX itself.
"""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Key, PyTree

from jaxde._core.history import Record
from jaxde._core.members import Members
from jaxde._core.packing import Packed
from jaxde._core.pytree import Node, static
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluation import as_members
from jaxde._problem.evaluator import Carry, Evaluator, ShapeEvaluator
from jaxde.solve.loop import Run, Search, Setup


class Turn(Node):
    """Where an evaluation of one point at a time stands: at `row` of `rows`."""

    carry: PyTree
    row: Int[Array, ""]
    rows: Int[Array, ""]


class Request(Node):
    """Points in search coordinates, of which the first `count` are to be evaluated."""

    points: Float[Array, "n dim"]
    count: Int[Array, ""]
    keys: Key[Array, " n"] | None
    takes_any_points: bool = static()
    turn: Turn | None = None
    notes: PyTree = None


class Answer(Node):
    """A request's points and their scores. `is_last` ends an evaluation of one point at a time."""

    points: Float[Array, "n dim"]
    count: Int[Array, ""]
    scores: tuple[Array, Array | None, Array | None]
    turn: Turn | None = None
    is_last: bool = static(default=True)
    notes: PyTree = None


class _Unanswered(Exception):
    """Ends a replay at the first request that has no answer yet."""


def replay(
    packed_search: Packed[Search],
    packed_start: Packed[Setup] | Packed[Run],
    answers: list[Answer],
    phase: int | None,
    limits: int,
    repeats: Int[Array, ""] | None,
) -> tuple[Packed[Run] | None, Packed[Request] | None]:
    """The run if the answers complete an iteration, and the next request in the same phase.

    `repeats` of the answered points came from memory, and are not charged to the budget.
    """
    # Under `jax.disable_jit` these hold NumPy arrays.
    search, given, answers = jax.tree.map(
        jnp.asarray, (packed_search.unpacked(), packed_start.unpacked(), answers)
    )
    start = given.state if isinstance(given, Run) else given

    def attempt(start: Setup | State, answers: list[Answer]) -> tuple[Run | None, Request | None]:
        evaluate = _Replaying.of(search.problem).replace(answers=list(answers), limits=limits)
        try:
            if isinstance(start, Setup):
                return search.begin(start, evaluate), None
            assert phase is not None
            return search.step(start, phase, evaluate), None
        except _Unanswered as unanswered:
            return None, unanswered.args[0]

    run, request = attempt(start, answers)
    if run is not None and repeats is not None:
        run = search.assess(_refunded(start, run.state, repeats))
    if run is not None and phase is not None and answers:
        request = attempt(run.state, [])[1]
    return None if run is None else Packed.of(run), None if request is None else Packed.of(request)


def _refunded(start: Setup | State, state: State, repeats: Int[Array, ""]) -> State:
    state = state.replace(nfev=state.nfev - repeats)
    if isinstance(start, State):
        return state.replace(record=start.record).recorded()
    if start.marks is None:
        return state
    return state.replace(record=Record.start(start.marks, state.nfev, state.best.value))


@dataclasses.dataclass(frozen=True)
class _Replaying(Evaluator):
    """Hands out the answers in turn. They bring points and notes, which a replay could round."""

    answers: list[Answer] = dataclasses.field(default_factory=list)
    limits: int = 1

    def for_shapes(self) -> Evaluator:
        return ShapeEvaluator(self.problem, self.box, limits=self.limits)

    def _evaluate(self, points: Array, count: ArrayLike, rng: Sampler) -> Members:
        request = self._request(points, count, rng)
        if not self.answers:
            raise _Unanswered(request)
        return self._members(self.answers.pop(0))

    def with_notes(
        self, points: Float[Array, "n dim"], count: ArrayLike, rng: Sampler, notes: Carry
    ) -> tuple[Members, Carry]:
        if not self.answers:
            raise _Unanswered(self._request(points, count, rng).replace(notes=notes))
        first_notes = self.answers[0].notes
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
            assert answer.turn is not None
            carry = absorb(answer.turn.carry, answer.turn.row, self.rank(self._members(answer)))
            if answer.is_last:
                return carry
            row = answer.turn.row + 1
        request = self._request(propose(carry, row), jnp.minimum(count, 1), rng.fold_in(row))
        raise _Unanswered(request.replace(turn=Turn(carry, row, count)))

    def _request(self, points: Array, count: ArrayLike, rng: Sampler) -> Request:
        keys = rng.keys(len(points)) if self.problem.stochastic else None
        return Request(
            points,
            jnp.clip(jnp.asarray(count, jnp.int32), 0, len(points)),
            keys,
            self.takes_any_points,
        )

    def _members(self, answer: Answer) -> Members:
        value, violation, constraints = answer.scores
        constraints = constraints if self.with_constraints else None
        return as_members(answer.points, answer.count, value, violation, constraints)
