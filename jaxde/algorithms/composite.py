"""Plans that take turns in one run: the stages of a chain, or the starts of a restarted method.

Each part keeps a `State` of its own, with its own budget, generation count and best point, so it
runs exactly as it would alone. The outer state adds up their evaluations, keeps the overall best
point, and shows the members of the part that is at work.
"""

import abc
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import vary_together
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.plan import NO_PHASE, Phase, Plan, Start, current_phase


class Parts(NamedTuple):
    """The memory of a composite: which part is at work, how many have begun, and their states."""

    active: Int[Array, ""]
    starts: Int[Array, ""]
    states: tuple[State, ...]


class Composite(Plan):
    """Runs one of its parts until that ends, and then begins the part's successor."""

    parts: tuple[Plan, ...]

    has_parts: ClassVar[bool] = True

    @abc.abstractmethod
    def successor(self, index: int) -> int | None:
        """The part that follows this one, if any does."""

    def deadline(self, index: int, state: State) -> Int[Array, ""]:
        """The outer count of evaluations at which this part must end."""
        return state.max_evals

    def handed_over(self, start: Start, state: State, previous: State) -> Start:
        """Add what a part receives from the one before it."""
        return start

    @property
    def first_cost(self) -> int:
        return self.parts[0].first_cost

    @property
    def first_size(self) -> int:
        return self.parts[0].first_size

    @property
    def largest_size(self) -> int:
        return max(part.largest_size for part in self.parts)

    @property
    def cycles(self) -> bool:
        return any(self.successor(index) == 0 for index in range(len(self.parts)))

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        zero, box = jnp.int32(0), evaluate.box
        unknown = Members(box.center[None], jnp.full(1, jnp.nan, box.dtype))
        bias = jnp.asarray(start.bias, box.dtype)
        state = State(unknown, unknown.take(0), zero, zero, start.max_evals, bias, start.stream)
        budget = jnp.maximum(self.deadline(0, state), jnp.minimum(start.max_evals, 1))
        first = self.parts[0].begin(start.replace(max_evals=budget), evaluate)
        fresh = Start(start.stream, start.max_evals, bias)
        states = first, *(_placeholder(part, fresh, evaluate) for part in self.parts[1:])
        state = state.replace(best=first.best.plain(), memory=Parts(zero, zero + 1, states))
        if any(part.njev is not None for part in states):
            state = state.replace(njev=zero, nhev=zero)
        return vary_together(self._showing(_charged(state, None, first), first), first)

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        own = [part.phases(evaluate) for part in self.parts]
        phases = []
        for index in range(len(self.parts)):
            phases += [self._within(index, phase) for phase in own[index]]
            ended = {index: own[index]}
            if (following := self.successor(index)) == index and index > 0:
                # The phase that first began this part begins it again.
                continue
            if following is not None:
                if following != index and self.successor(following) == following:
                    ended[following] = own[following]
                step = functools.partial(self._begin_part, index, following)
                is_due = functools.partial(self._has_ended, ended)
                phases.append(Phase(step, is_due, repeats=False))
        return phases

    def _part(self, index: int, state: State) -> State:
        """A part's state, with the budget that the outer one leaves it."""
        part: State = state.memory.states[index]
        return part.replace(max_evals=self._budget(index, state, part.nfev))

    def _budget(self, index: int, state: State, spent: Array | int) -> Int[Array, ""]:
        deadline = self.deadline(index, state)
        budget = spent + jnp.maximum(deadline - state.nfev, 0)
        return jnp.where(deadline == UNLIMITED, UNLIMITED, budget)

    def _has_ended(self, parts: dict[int, Sequence[Phase]], state: State) -> Bool[Array, ""]:
        ended = jnp.bool_(False)
        for index, phases in parts.items():
            is_idle = current_phase(phases, self._part(index, state)) == NO_PHASE
            ended |= (state.memory.active == index) & is_idle
        return ended & (state.nfev < state.max_evals)

    def _begin_part(self, previous: int, index: int, state: State, evaluate: Evaluator) -> State:
        start = self.handed_over(self._start(index, state), state, state.memory.states[previous])
        return self._begun(index, start, state, evaluate)

    def _start(self, index: int, state: State) -> Start:
        stream = state.stream.spawn(state.memory.starts)
        return Start(stream, self._budget(index, state, 0), state.bias)

    def _begun(self, index: int, start: Start, state: State, evaluate: Evaluator) -> State:
        memory: Parts = state.memory
        part = self.parts[index].begin(start, evaluate)
        memory = Parts(jnp.int32(index), memory.starts + 1, _put(memory.states, index, part))
        state = _charged(state, None, part).replace(nit=state.nit + 1, memory=memory)
        return self._showing(state, part).recorded()

    def _within(self, index: int, phase: Phase) -> Phase:
        """A part's phase as a phase of the whole. Its loop carries that part's state alone."""

        def with_part(state: State, part: State) -> State:
            memory = state.memory._replace(states=(part,))
            return state.replace(
                members=part.members.plain(), shrunk_to=part.shrunk_to, memory=memory
            )

        def enter(whole: State) -> State:
            return with_part(whole, phase.enter(self._part(index, whole)))

        def applies(state: State) -> Array:
            return (state.memory.active == index) & phase.applies(state.memory.states[0])

        def step(state: State, evaluate: Evaluator) -> State:
            before = state.memory.states[0]
            after = phase.step(before, evaluate)
            state = _charged(state, before, after).replace(nit=state.nit + 1)
            return with_part(state, after).recorded()

        def leave(whole: State, state: State) -> State:
            part = phase.leave(self._part(index, whole), state.memory.states[0])
            memory = whole.memory._replace(states=_put(whole.memory.states, index, part))
            return self._showing(state.replace(memory=memory), part)

        return phase._replace(step=step, applies=applies, enter=enter, leave=leave)

    def _showing(self, state: State, part: State) -> State:
        """Show a part's members, padded with dead rows to the size of the largest part."""
        rows = row_numbers(max(other.rows for other in state.memory.states))
        members = jax.tree.map(
            lambda array: take(array, jnp.minimum(rows, part.rows - 1)), part.members.plain()
        )
        size = jnp.asarray(part.size, jnp.int32)
        return state.replace(members=members.only(rows < size), shrunk_to=size)


def _charged(state: State, before: State | None, after: State) -> State:
    """Add what a part has spent and found, since `before` or since it began."""
    counts = {}
    for name in ("nfev", "njev", "nhev"):
        if getattr(after, name) is not None:
            spent = getattr(after, name) - (0 if before is None else getattr(before, name))
            counts[name] = getattr(state, name) + spent
    return state.replace(best=state.best.improved_by(after.best.plain()), **counts)


def _placeholder(part: Plan, start: Start, evaluate: Evaluator) -> State:
    """Zeros in the shape of the state of a part that has not begun."""
    shapes = jax.eval_shape(lambda: part.begin(start, evaluate.for_shapes()))
    return jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)


def _put(states: tuple[State, ...], index: int, state: State) -> tuple[State, ...]:
    return (*states[:index], state, *states[index + 1 :])
