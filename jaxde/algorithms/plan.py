"""What `algorithm=` takes, and the plan that it becomes for one problem and budget.

The loop knows only plans. A plan begins a run and lists its phases, each of which is one compiled
loop body with arrays of its own size. Runs that share a `vmap` go through a phase together, so
they share its one call of the objective, and a rare phase costs nothing while no run is in it.
"""

import abc
import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxde._core import checks as check
from jaxde._core.members import Members
from jaxde._core.pytree import Node, is_traced, named, static, vary_together
from jaxde._core.random import Stream
from jaxde._core.state import UNLIMITED, State, default_budget
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde.rankings import Ranking

NO_PHASE = -1
_EVALS_PER_DIM_IF_TRACED = 1_000


class Start(Node):
    """What a run, a restart or a stage of a chain begins with.

    Attributes:
        stream: Its random sequence.
        max_evals: Its budget.
        bias: The problem's constant.
        x0: Points for the first population, in search coordinates.
        inherited: The members that the stage before has left, best first. Dead rows hold NaN.
        least_inherited: How many of those are sure to be alive.
        hints: What a plan tells the method, in the form that its `hinted` takes.
    """

    stream: Stream
    max_evals: Int[Array, ""]
    bias: ArrayLike
    x0: Float[Array, "points dim"] | None = None
    inherited: Members | None = None
    least_inherited: int = static(default=0)
    hints: PyTree = None


class Phase(NamedTuple):
    """One kind of iteration.

    Attributes:
        step: Makes one iteration on the part of the state that `enter` returns.
        applies: Whether that part is due for such an iteration.
        enter: Picks that part, itself a `State`, out of the whole.
        leave: Takes the whole and the part, and puts the part back.
        repeats: False if it seldom applies twice in a row.
        least_budget: A run with a smaller budget never comes to it.
        wave: It is compiled ahead only once a run has come to a phase of this wave or a later one.
        group: A lone run goes through phases of one group without a return to Python.
        favorite: The point that the part holds to be best under noise, if it has an opinion.
    """

    step: Callable[[State, Evaluator], State]
    applies: Callable[[State], Bool[Array, ""]]
    enter: Callable[[State], State] = lambda state: state
    leave: Callable[[State, State], State] = lambda whole, part: part
    repeats: bool = True
    least_budget: int = 0
    wave: int = 0
    group: int = 0
    favorite: Callable[[State], Float[Array, " dim"] | None] = lambda state: None

    def step_whole(self, state: State, evaluate: Evaluator) -> State:
        """Make one iteration on the whole state."""
        return self.leave(state, self.step(self.enter(state), evaluate))


class Plan(Node, abc.ABC):
    """An optimizer whose sizes are fixed, and whose settings are in search coordinates."""

    finishes: ClassVar[bool] = False
    has_parts: ClassVar[bool] = False

    @abc.abstractmethod
    def begin(self, start: Start, evaluate: Evaluator) -> State:
        """Evaluate the first points."""

    @abc.abstractmethod
    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        """The kinds of iteration. At most one applies to a state; if none does, it has ended."""

    @property
    @abc.abstractmethod
    def first_cost(self) -> int:
        """The least budget with which the plan can begin."""

    @property
    @abc.abstractmethod
    def first_size(self) -> int:
        """The number of members that it begins with."""

    @property
    @abc.abstractmethod
    def largest_size(self) -> int:
        """The most members that any of its methods has."""

    @property
    def cycles(self) -> bool:
        """Whether a run comes back to the first phase, so that it changes phases many times."""
        return False

    def current_phase(self, state: State, evaluate: Evaluator) -> Int[Array, ""]:
        """The number of the phase that applies to a state, or `NO_PHASE`."""
        return current_phase(self.phases(evaluate), state)

    def adopted(self, state: State) -> State:
        """A state from an earlier call, as it is to go on under this plan."""
        return state

    def trusts_values(self, state: State | None) -> bool:
        """Whether one value may reach the target. The state is None during the first population."""
        return True

    def observed(self, state: State) -> PyTree:
        """What a table of stages may know beyond the points and the counts."""
        return None

    def hinted(self, state: State, hints: PyTree) -> State:
        """Take in the hints of a stage's start."""
        raise NotImplementedError(f"{type(self).__name__} takes no hints.")

    def resumed(self, state: State) -> State:
        """A state that has ended, as it is to go on in a later stage."""
        return state

    def searching(self, state: State) -> State:
        """The state with the budget that the phases may spend."""
        return state

    def finish(self, state: State, evaluate: Evaluator, due: Bool[Array, ""]) -> State:
        """For a plan that `finishes`: if `due`, spend what the phases were not allowed to."""
        return state

    def for_loop(self) -> "Plan":
        """A copy without what only `begin` needs, so that more plans share a compiled loop."""
        return self


class Around(Plan):
    """A plan that adds something to another, and has its sizes."""

    inner: Plan

    @property
    def first_cost(self) -> int:
        return self.inner.first_cost

    @property
    def first_size(self) -> int:
        return self.inner.first_size

    @property
    def largest_size(self) -> int:
        return self.inner.largest_size

    @property
    def cycles(self) -> bool:
        return self.inner.cycles

    def for_loop(self) -> Plan:
        return self.replace(inner=self.inner.for_loop())


def current_phase(phases: Sequence[Phase], state: State) -> Int[Array, ""]:
    """The number of the phase that applies to a state, or `NO_PHASE`."""
    number = jnp.int32(NO_PHASE)
    for index, phase in enumerate(phases):
        number = jnp.where(phase.applies(phase.enter(state)), index, number)
    return number


@dataclasses.dataclass(frozen=True)
class Context:
    """What an optimizer is planned for.

    Attributes:
        problem: What is minimized.
        max_evals: The budget to choose sizes for. The run's real budget is traced and may differ.
        stepwise: Whether the caller makes one iteration at a time, so that compiling a shrinking
            population at several sizes would not pay.
        restarting: Whether a restart follows, so that a method should end once it has converged.
        growth: The factor by which restarts have enlarged the population.
        ranking: A ranking that replaces each method's own.
        has_xtol: Whether the run is to stop once its population has converged.
        may_stop: Whether the caller has named neither a budget nor a goal, so that the plan may end
            the run once it trusts its answer.
        has_x0: Whether a new run is given a start.
        parallel: How many evaluations cost as much as one.
        stored: The arrays by name of the state that the run goes on from, or None for a new run.
            A run stays with the recipe that it has begun with.
    """

    problem: Problem
    max_evals: int
    stepwise: bool = False
    restarting: bool = False
    growth: float = 1.0
    ranking: Ranking | None = None
    has_xtol: bool = False
    may_stop: bool = False
    has_x0: bool = False
    parallel: int = 1
    stored: Mapping[str, Any] | None = None

    def replace(self, **changes: object) -> "Context":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    def shapes(self, name: str) -> list[tuple[int, ...]]:
        """The shapes of the stored arrays whose names end in this one."""
        return [a.shape for each, a in (self.stored or {}).items() if each.endswith(f".{name}")]

    def may_hold(self, name: str) -> bool:
        """Whether the run is new, or its state has an array of this name."""
        return self.stored is None or bool(self.shapes(name))


class Optimizer(Node, abc.ABC):
    """Anything that `algorithm=` takes: a `Method`, or methods joined by `Restart` and `Chain`.

    Numbers are pytree leaves, so changing one does not recompile and a grid is a `jax.vmap`.
    """

    @abc.abstractmethod
    def plan(self, context: Context) -> Plan:
        """Check the settings against a problem, and fix every size."""

    @abc.abstractmethod
    def population_size(self, dim: int) -> int:
        """The number of members at the start, for a problem of this dimension."""

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        """Return the budget, or raise if a run of this dimension cannot begin within it."""
        return default_budget(max_evals, dim)

    def for_state(self, rows: int, planned_evals: int | None) -> "Optimizer":
        """The optimizer that goes on from a saved state with these properties."""
        return self

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        """The budget to choose sizes for, which a state remembers; None if it does not matter."""
        if is_traced(max_evals):
            return _EVALS_PER_DIM_IF_TRACED * dim
        return default_budget(max_evals, dim)

    def most_x0(self, dim: int) -> int:
        """How many points `x0` may hold."""
        return UNLIMITED

    def init(
        self,
        key: ArrayLike,
        problem: Problem,
        *,
        max_evals: ArrayLike | None = None,
        x0: object = None,
    ) -> State:
        """Build and evaluate the first population.

        Args:
            key: An int seed or a JAX key.
            problem: What to minimize.
            max_evals: A budget that `step` will not exceed. Without one there is no limit, and
                methods that follow a schedule plan for 10,000 D evaluations.
            x0: A point, or several, to put in the first population.

        Returns:
            The state to pass to `step`.
        """
        check.instance("problem", problem, Problem, "jaxde.Problem(objective, bounds)")
        problem.space.check_precision()
        budget = self.checked_budget(UNLIMITED if max_evals is None else max_evals, problem.dim)
        planned = self.planned_evals(max_evals, problem.dim)
        points = problem.space.seeds(x0, self.most_x0(problem.dim))
        start = Start(Stream.from_key(key), jnp.asarray(budget, jnp.int32), problem.bias, points)
        context = Context(problem, planned or UNLIMITED, stepwise=True, has_x0=x0 is not None)
        plan = self.plan(context)
        return plan.begin(start, Evaluator.of(problem)).replace(planned_evals=planned)

    def step(self, state: State, problem: Problem) -> State:
        """Make one generation.

        Args:
            state: What `init` or the last `step` returned.
            problem: What to minimize.

        Returns:
            The next state, with the same shapes and dtypes.
        """
        state = jax.tree.map(jnp.asarray, state)  # A result may hold NumPy arrays.
        planned, evaluate = state.planned_evals, Evaluator.of(problem)
        context = Context(problem, planned or UNLIMITED, stepwise=True, stored=named(state))
        plan = self.for_state(state.rows, planned).plan(context)
        phases = plan.phases(evaluate)
        if len(phases) == 1:
            return phases[0].step_whole(state, evaluate)
        number = plan.current_phase(state, evaluate)

        def branch(index: int) -> Callable[[], State]:
            own = evaluate.replace(running=number == index)
            return lambda: vary_together(phases[index].step_whole(state, own), state)

        idle = vary_together(state)
        return jax.lax.switch(number + 1, [lambda: idle, *map(branch, range(len(phases)))])
