"""The one loop. Everything here is pure, and works on a single run."""

import dataclasses
import functools
from collections.abc import Callable, Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Key

from jaxde._core.branching import when
from jaxde._core.history import Record
from jaxde._core.pytree import Node, static, vary_together
from jaxde._core.random import Stream
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde.algorithms.plan import NO_PHASE, Phase, Plan, Start
from jaxde.solve.iteration import repeat_while
from jaxde.solve.recording import Measures, measure
from jaxde.solve.stopping import Status, StoppingRules


class Setup(Node):
    """What only the start of a run needs. `marks` are the evaluation counts of the history."""

    key: Key[Array, ""]
    max_evals: ArrayLike
    x0: Float[Array, "points dim"] | None = None
    marks: Int[Array, " slots"] | None = None

    def for_run(self, number: ArrayLike | None) -> "Setup":
        """The setup of run `number`; None is the key's own run."""
        return self if number is None else self.replace(key=jax.random.fold_in(self.key, number))


class Run(Node):
    """A state, whether it is to go on, and the number of the phase that comes next."""

    state: State
    status: Int[Array, ""]
    phase: Int[Array, ""]


def running_phases(block: Run) -> list[int]:
    """The phases that come next for the runs that go on, in their order."""
    is_running = np.asarray(block.status) == Status.RUNNING
    return sorted(set(np.asarray(block.phase)[is_running].tolist()))


class Search(Node):
    """A plan at work on a problem, with the rules that stop it.

    Attributes:
        own_code: Changes when a user's class in the plan behaves differently, so that JAX retraces.
        through: Makes the evaluator for the problem.
        measures: The functions of the state that the history records.
    """

    plan: Plan
    problem: Problem
    rules: StoppingRules
    own_code: Hashable = static(default=None)
    through: Callable[[Problem], Evaluator] = static(default=Evaluator.of)
    measures: Measures = dataclasses.field(default_factory=dict)

    @property
    def evaluate(self) -> Evaluator:
        """The evaluator that the plan is given."""
        return self.through(self.problem)

    @property
    def phases(self) -> list[Phase]:
        """The plan's kinds of iteration."""
        return list(self.plan.phases(Evaluator.of(self.problem)))

    def begin(self, setup: Setup, evaluate: Evaluator | None = None) -> Run:
        """Evaluate the first population."""
        budget = jnp.asarray(setup.max_evals).astype(jnp.int32)
        start = Start(Stream.from_key(setup.key), budget, self.problem.bias, setup.x0)
        state = self.plan.begin(start, evaluate or self.evaluate)
        return self.assess(self.with_new_history(state, setup))

    def with_new_history(self, state: State, setup: Setup) -> State:
        """The state of a first population, with the history that the setup asks for."""
        if setup.marks is None:
            return state
        state = state.replace(record=Record.start(setup.marks, state.nfev, state.best.value))
        return self.measured(state, state)

    def measured(self, before: State, after: State) -> State:
        """Record the measures of a whole state in the slots that followed the run `before` it."""
        if not self.measures or before.record is None or after.record is None:
            return after
        values = measure(self.measures, after)
        return after.replace(record=after.record.noting(values, before.record.following))

    def assess(self, state: State) -> Run:
        """Decide whether a state is to go on."""
        return self._run(state, self.rules.status(self.plan.searching(state), self.problem.space))

    def step(self, state: State, number: int, evaluate: Evaluator) -> Run:
        """Make one iteration of a phase."""
        return self.assess(self.measured(state, self.phases[number].step_whole(state, evaluate)))

    def advance(
        self, run: Run, number: int, until: ArrayLike | None = None, in_bursts: bool | None = None
    ) -> Run:
        """Iterate while the run goes on in this phase, and its `nit` is below `until`.

        `in_bursts` is as in `repeat_while`, and does not change the outcome.
        """
        phases, run = self.phases, vary_together(run, self, until)
        state, status = self._through(phases, number, until, in_bursts, run)
        if len(phases) > 1:
            # A lone run then compiles no kernel per array, as it would with `where`.
            both = vary_together((state, run.state), run)
            state = jax.lax.cond(run.phase == number, lambda: both[0], lambda: both[1])
        return vary_together(self._run(state, status), run)

    def advance_alone(
        self, run: Run, numbers: tuple[int, ...], until: ArrayLike, in_bursts: bool | None = None
    ) -> Run:
        """Like `advance`, for a run that is due for one of these phases.

        Under `vmap` this would compute all of them.
        """
        phases = self.phases
        branches = [
            functools.partial(self._through, phases, number, until, in_bursts, is_due=True)
            for number in numbers
        ]
        if len(numbers) == 1:
            return self._run(*branches[0](run))

        def is_next(run: Run) -> Bool[Array, " numbers"]:
            return run.phase == jnp.asarray(numbers, jnp.int32)

        def goes_on(run: Run) -> Bool[Array, ""]:
            return (run.status == Status.RUNNING) & (run.state.nit < until) & is_next(run).any()

        return jax.lax.while_loop(
            goes_on,
            lambda run: self._run(*jax.lax.switch(jnp.argmax(is_next(run)), branches, run)),
            run,
        )

    def complete(self, run: Run) -> Run:
        """Iterate until the run ends."""
        count = len(self.phases)

        def every_phase(run: Run) -> Run:
            for number in range(count):
                run = self.advance(run, number)
            return run

        if count == 1:
            return every_phase(run)
        run = vary_together(run, self)
        return jax.lax.while_loop(lambda run: run.status == Status.RUNNING, every_phase, run)

    def finish(self, run: Run) -> Run:
        """Let the plan improve on a run that has ended short of its target."""
        if not self.plan.finishes:
            return run
        due = (run.status == Status.MAX_EVALS) | (run.status == Status.CONVERGED)
        state = self.measured(run.state, self.plan.finish(run.state, self.evaluate, due))
        reached = self.rules.gap is not None and self.rules.reached(state)
        return Run(
            state, jnp.where(reached, jnp.int32(Status.TARGET_REACHED), run.status), run.phase
        )

    def groups(self) -> list[tuple[int, ...]]:
        """For each phase, the numbers of all the phases in its group."""
        phases = list(enumerate(self.phases))
        return [tuple(n for n, other in phases if other.group == p.group) for _, p in phases]

    def waves(self, max_evals: int) -> dict[int, int]:
        """The wave of each phase that a run with this budget can come to, by its number."""
        return {n: p.wave for n, p in enumerate(self.phases) if p.least_budget <= max_evals}

    def _through(
        self,
        phases: list[Phase],
        number: int,
        until: ArrayLike | None,
        in_bursts: bool | None,
        run: Run,
        is_due: bool = False,
    ) -> tuple[State, Int[Array, ""]]:
        """The state and the status after the loop of one phase, which may be known to be due."""
        phase, evaluate, space = phases[number], self.evaluate, self.problem.space

        def goes_on(loop: tuple[State, Array]) -> Array:
            state, status = loop
            running = (status == Status.RUNNING) & phase.applies(state)
            return running if until is None else running & (state.nit < until)

        def step(before: State, running: Array | bool) -> tuple[State, Array]:
            state = phase.step(before, evaluate.replace(running=running))
            status = self.rules.status(state, space)
            if not self.measures or before.record is None or state.record is None:
                return state, status
            # Measures may be costly. They are needed only at a mark, and where the run may end.
            is_at_mark = jnp.any(before.record.following != state.record.following)
            is_last = ~goes_on((state, status)) | (not phase.repeats)
            slots = before.record.following

            def noted(record: Record) -> Record:
                return record.noting(measure(self.measures, phase.leave(run.state, state)), slots)

            record = when(running & (is_at_mark | is_last), noted, state.record)
            return state.replace(record=record), status

        def iterate(loop: tuple[State, Array]) -> tuple[State, Array]:
            # Under vmap this also runs for the lanes that have ended.
            return vary_together(step(loop[0], goes_on(loop)), loop)

        start = phase.enter(run.state), run.status
        if is_due and not phase.repeats:
            part, status = vary_together(step(start[0], True), start)
        else:
            in_bursts = in_bursts if phase.repeats and not self.problem.on_host else False
            with jax.named_scope(f"phase_{number}"):
                part, status = repeat_while(
                    goes_on, iterate, start, in_bursts=in_bursts, unroll=len(phases) == 1
                )
        return phase.leave(run.state, part), status

    def _run(self, state: State, status: Array) -> Run:
        phase = self.plan.current_phase(state, Evaluator.of(self.problem))
        is_idle = (status == Status.RUNNING) & (phase == NO_PHASE)
        return Run(state, jnp.where(is_idle, jnp.int32(Status.CONVERGED), status), phase)
