"""The scheduler, which turns a table of stages and transitions into the phases of one run.

Each method keeps a `State` of its own, with its own budget, generation count and best point. The
outer state adds up their evaluations, keeps the overall best point, and shows the members of the
method that is at work.
"""

import abc
import functools
import operator
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import tree_where, vary_together
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.plan import NO_PHASE, Phase, Plan, Start, current_phase
from jaxde.plans.stages import END, Count, Flag, Outcome, Overview, Stage, Transition, stage_number


class Parts(NamedTuple):
    """The memory of a schedule.

    Attributes:
        active: The method that is at work.
        starts: How many times a method has begun afresh.
        states: The state of each method.
        stage: The `stage_number` of the present stage, or None if each method has only one.
        notes: What the plan has noted about the stages that have ended.
    """

    active: Count
    starts: Count
    states: tuple[State, ...]
    stage: Count | None = None
    notes: PyTree = None


class Schedule(Plan):
    """A plan that is given by a table. The run ends when no transition leads on from a stage.

    Attributes:
        parts: The plans of its methods.
    """

    parts: tuple[Plan, ...]

    has_parts: ClassVar[bool] = True

    @abc.abstractmethod
    def stages(self) -> dict[str, Stage]:
        """The stages by name. The run begins with the first, which belongs to method 0.

        That one's budget comes on top of its first population.
        """

    @abc.abstractmethod
    def transitions(self) -> Sequence[Transition]:
        """The rows that say which stage follows which."""

    # What a table may add.

    def deadline(self, method: int, run: Overview) -> Count:
        """The run's count of evaluations at which a method must end. It follows a new budget."""
        return run.max_evals

    def pauses(self, method: int, run: Overview) -> Flag | None:
        """Whether a stage is to end before its next generation. `run` has only its own outcome."""
        return None

    def first_notes(self, start: Start, first: Outcome) -> PyTree:
        """The pytree that `run.notes` starts as, given the first population."""
        return None

    def noted(self, run: Overview) -> PyTree:
        """The notes with the outcome of the present stage taken in."""
        return run.notes

    def wave(self, stage: str) -> int:
        """A stage is compiled ahead only once the run has come to its wave or a later one."""
        return 0

    def group(self, method: int) -> int:
        """A lone run goes through the methods of one group without a return to Python."""
        return 0

    # The plan.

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
        return any(stage.method == 0 for stage in self._targets().values())

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        zero, box = jnp.int32(0), evaluate.box
        unknown = Members(box.center[None], jnp.full(1, jnp.nan, box.dtype))
        bias, nothing = jnp.asarray(start.bias, box.dtype), Parts(zero, zero, ())
        state = State(unknown, unknown.take(0), zero, zero, start.max_evals, bias, start.stream)
        deadline = self.deadline(0, Overview(state.replace(memory=nothing), {}, box))
        budget = jnp.maximum(deadline, jnp.minimum(start.max_evals, 1))
        first = self.parts[0].begin(start.replace(max_evals=budget), evaluate)
        return self.around(first, start, evaluate)

    def around(self, first: State, start: Start, evaluate: Evaluator) -> State:
        """The state of a run whose first stage has come this far."""
        zero, stages, best = jnp.int32(0), self.stages(), first.best.plain()
        fresh = Start(start.stream, start.max_evals, first.bias)
        states = first, *(_placeholder(part, fresh, evaluate) for part in self.parts[1:])
        name, stage = next(iter(stages.items()))
        number = jnp.int32(stage_number(name)) if len(stages) > len(self.parts) else None
        notes = self.first_notes(start, Outcome(self.parts[0], first))
        memory = Parts(zero, zero + 1, states, number, notes)
        state = State(first.members, best, zero, zero, start.max_evals, first.bias, start.stream)
        if any(part.njev is not None for part in states):
            state = state.replace(njev=zero, nhev=zero)
        state = _charged(state, None, first).replace(memory=memory)
        if stage.budget is not None:
            more = stage.budget(self._overview(state, evaluate.box))
            state = _with_part(0, state, first.replace(max_evals=first.nfev + more))
        return vary_together(self._showing(0, state), first)

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        return [phase for phase, _ in self._phases(evaluate)]

    def current_phase(self, state: State, evaluate: Evaluator) -> Count:
        # The table is traced once here, and not once for each phase that begins a stage.
        phases, number = list(self._phases(evaluate)), jnp.int32(NO_PHASE)
        following = self._following(self._overview(state, evaluate.box))
        for index, (_, names) in enumerate(phases):
            if names:
                number = jnp.where(_is_one_of(following, names), index, number)
        number = jnp.where(state.nfev < state.max_evals, number, NO_PHASE)
        for index, (phase, names) in enumerate(phases):
            if not names:
                number = jnp.where(phase.applies(phase.enter(state)), index, number)
        return number

    def _phases(self, evaluate: Evaluator) -> Iterator[tuple[Phase, Collection[str]]]:
        """Each phase, with the stages that it begins."""
        box, targets = evaluate.box, self._targets()
        loops = [
            [self._within(method, phase, box) for phase in part.phases(evaluate)]
            for method, part in enumerate(self.parts)
        ]
        together: dict[str, dict[str, Stage]] = {}
        for name, stage in targets.items():
            together.setdefault(stage.like or name, {})[name] = stage

        def beginnings(method: int) -> Iterator[tuple[Phase, Collection[str]]]:
            for stages in together.values():
                if next(iter(stages.values())).method == method:
                    step = functools.partial(self._begin_stage, stages)
                    is_due = functools.partial(self._is_due, stages, loops, box)
                    wave = min(map(self.wave, stages))
                    yield (
                        Phase(step, is_due, repeats=False, wave=wave, group=self.group(method)),
                        stages,
                    )

        for method, own in enumerate(loops):
            yield from beginnings(method) if method else ()
            wave = min((self.wave(n) for n, s in targets.items() if s.method == method), default=0)
            for phase in own:
                yield (
                    phase._replace(wave=phase.wave + wave, group=phase.group or self.group(method)),
                    (),
                )
        yield from beginnings(0)

    # Reading the table.

    def _rows(self) -> list[tuple[tuple[str, ...], Any, str]]:
        return [
            ((sources,) if isinstance(sources, str) else sources, condition, target)
            for sources, condition, target in self.transitions()
            if condition is not False
        ]

    def _targets(self) -> dict[str, Stage]:
        stages = self.stages()
        return {name: stages[name] for _, _, name in self._rows() if name != END}

    def _overview(self, state: State, box: Box) -> Overview:
        memory: Parts = state.memory
        if memory.stage is None:
            numbers = {stage.method: stage_number(name) for name, stage in self.stages().items()}
            stage = jnp.asarray([numbers[method] for method in range(len(numbers))], jnp.int32)
            state = state.replace(memory=memory._replace(stage=stage[memory.active]))
        run = Overview(state, dict(enumerate(map(Outcome, self.parts, memory.states))), box)
        run.notes = self.noted(run)
        return run

    def _following(self, run: Overview, wanted: Collection[str] = ()) -> Count:
        """The number of the next stage. With `wanted`, it is right only if it is one of those."""
        following, needed = jnp.int32(stage_number(END)), set[str]()
        holds = functools.cache(lambda condition: condition(run))
        is_in = functools.cache(run.is_in)
        for sources, condition, target in reversed(self._rows()):
            if not wanted or target in wanted:
                needed.update(sources)
            if not needed.isdisjoint(sources):
                applies = (
                    is_in(*sources) if condition is True else is_in(*sources) & holds(condition)
                )
                following = jax.lax.select(applies, jnp.int32(stage_number(target)), following)
        return following

    def _is_due(
        self, names: Collection[str], loops: list[list[Phase]], box: Box, state: State
    ) -> Flag:
        has_ended = current_phase([phase for own in loops for phase in own], state) == NO_PHASE
        is_next = _is_one_of(self._following(self._overview(state, box), names), names)
        return has_ended & is_next & (state.nfev < state.max_evals)

    # Running a stage.

    def _begin_stage(self, stages: dict[str, Stage], state: State, evaluate: Evaluator) -> State:
        """Begin whichever of these stages is next."""
        run, memory = self._overview(state, evaluate.box), state.memory
        (name, stage), *others = stages.items()
        following = self._following(run, stages) if others else jnp.int32(stage_number(name))

        def chosen(rule: Callable[[Stage], PyTree]) -> PyTree:
            value = rule(stage)
            for name, other in others:
                value = tree_where(following == stage_number(name), rule(other), value)
            return value

        method, plan, earlier = stage.method, self.parts[stage.method], memory.states[stage.method]
        spent = earlier.nfev if stage.resumes else 0
        budget = self._allowed(method, run, spent)
        if stage.budget is not None:
            more = chosen(lambda each: jnp.asarray(each.budget(run), jnp.int32))  # type: ignore[misc]
            budget = spent + jnp.clip(more, 0, budget - spent)
        start = chosen(lambda each: each.start(run)).replace(max_evals=budget)
        if stage.resumes:
            part = plan.resumed(earlier).replace(max_evals=budget)
        else:
            part = plan.begin(start, evaluate)
            state, memory = _charged(state, None, part), memory._replace(starts=memory.starts + 1)
        if start.hints is not None:
            part = plan.hinted(part, start.hints)
        number = None if memory.stage is None else following
        memory = memory._replace(active=jnp.int32(method), stage=number, notes=run.notes)
        state = _with_part(method, state.replace(nit=state.nit + 1, memory=memory), part)
        return self._showing(method, state).recorded()

    def _allowed(self, method: int, run: Overview, spent: Count | int) -> Count:
        """The budget of a method that has spent so much, as far as the deadline goes."""
        deadline = self.deadline(method, run)
        budget = spent + jnp.maximum(deadline - run.nfev, 0)
        return jnp.where(deadline == UNLIMITED, UNLIMITED, budget)

    def _within(self, method: int, phase: Phase, box: Box) -> Phase:
        """A method's phase as a phase of the whole. Its loop carries that method's state alone."""
        has_budget = any(s.budget for s in self.stages().values() if s.method == method)

        def own(whole: State) -> State:
            part: State = whole.memory.states[method]
            budget = self._allowed(method, Overview(whole, {}, box), part.nfev)
            return part.replace(
                max_evals=jnp.minimum(budget, part.max_evals) if has_budget else budget
            )

        def carrying(state: State, part: State) -> State:
            memory = Parts(state.memory.active, state.memory.starts, (part,))
            return state.replace(
                members=part.members.plain(), shrunk_to=part.shrunk_to, memory=memory
            )

        def enter(whole: State) -> State:
            return carrying(whole, phase.enter(own(whole)))

        def applies(state: State) -> Flag:
            (part,) = state.memory.states
            goes_on = (state.memory.active == method) & phase.applies(part)
            run = Overview(state, {method: Outcome(self.parts[method], part)}, box)
            return goes_on if (pauses := self.pauses(method, run)) is None else goes_on & ~pauses

        def step(state: State, evaluate: Evaluator) -> State:
            (before,) = state.memory.states
            after = phase.step(before, evaluate)
            state = _charged(state, before, after).replace(nit=state.nit + 1)
            return carrying(state, after).recorded()

        def leave(whole: State, state: State) -> State:
            part = phase.leave(own(whole), state.memory.states[0])
            return self._showing(
                method, _with_part(method, state.replace(memory=whole.memory), part)
            )

        def favorite(state: State) -> Array | None:
            return phase.favorite(state.memory.states[0])

        return phase._replace(
            step=step, applies=applies, enter=enter, leave=leave, favorite=favorite
        )

    def _showing(self, method: int, state: State) -> State:
        """Show a method's members, padded with dead rows to the size of the largest method."""
        states = state.memory.states
        outcome = Outcome(self.parts[method], states[method])
        members = outcome.padded_members(max(part.rows for part in states))
        return state.replace(members=members, shrunk_to=jnp.asarray(outcome.size, jnp.int32))


def _is_one_of(number: Count, names: Collection[str]) -> Flag:
    return functools.reduce(operator.or_, (number == stage_number(name) for name in names))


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


def _with_part(method: int, state: State, part: State) -> State:
    states = state.memory.states
    states = (*states[:method], part, *states[method + 1 :])
    return state.replace(memory=state.memory._replace(states=states))
