"""The protocol of a search method, and the stepper that does its bookkeeping."""

import abc
import functools
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers
from jaxde._core.pytree import cast_floats, is_traced, static, tree_where, vary_together
from jaxde._core.random import Sampler
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.space import Space
from jaxde.algorithms.convergence import Convergence
from jaxde.algorithms.first_population import first_population
from jaxde.algorithms.plan import Context, Optimizer, Phase, Plan, Start
from jaxde.initializers import Initializer, Uniform
from jaxde.operators.selection import Trials
from jaxde.rankings import Feasibility, Ranking

# Independent draws within one generation: `state.stream.sampler(PROPOSE)`.
PROPOSE, EVALUATE, ABSORB, JUMP, FIRST_MEMORY = range(5)


class Method(Optimizer):
    """A search method: it starts, proposes one batch of points, and absorbs their values.

    The budget, the best point so far, stopping and history are handled for it. It starts from one
    point unless it defines `population_size`. `Algorithm` adds what population methods share.

    Attributes:
        initializer: How the first points are chosen.
        ranking: How points are ordered under constraints, from `jaxde.rankings`.
        reads_constraints: Whether `members.constraints` is to hold the single constraints.
        ends_at_convergence: Whether `has_converged` ends the run even without a restart to follow.
        takes_any_points: Whether `absorb` reads the points from `trials.members`, so that
            asynchronous evaluation may put late points in place of ones that are still out.
    """

    _: KW_ONLY
    initializer: Initializer = Uniform()
    ranking: Ranking = Feasibility()

    reads_constraints: ClassVar[bool] = False
    ends_at_convergence: ClassVar[bool] = False
    takes_any_points: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check.instance("initializer", self.initializer, Initializer, "initializers.Uniform()")
        check.instance("ranking", self.ranking, Ranking, "rankings.Feasibility()")

    # The protocol.

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> PyTree:
        """Return the pytree that `state.memory` starts as, given the evaluated first points."""
        return None

    @abc.abstractmethod
    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], PyTree]:
        """Return the points to evaluate, and any pytree of notes for `absorb`."""

    @abc.abstractmethod
    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        """Return the state with `members` and `memory` updated from the evaluated trials."""

    # For methods that need more.

    def population_size(self, dim: int) -> int:
        return 1

    def has_converged(self, state: State, box: Box) -> Bool[ArrayLike, ""]:
        """Whether the method has reasons of its own to be restarted, beside the general ones."""
        return False

    def favorite(self, state: State, box: Box) -> Float[Array, " dim"] | None:
        """A point that is likely to be better than the members, such as a distribution's mean."""
        return None

    def check_several_objectives(self) -> None:
        """Raise unless the method selects by `members.objectives`, so that `pareto` can use it."""
        raise ValueError(
            f"{type(self).__name__} looks for one best point, so it cannot keep a Pareto front. "
            "For several objectives, use jaxde.GDE3()."
        )

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        """Complete the first state. If `inherited`, an earlier stage gave its best members."""
        return state.replace(memory=self.first_memory(state.members, box, rng))

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        """Make one generation.

        A method that needs several batches or derivatives overrides this. It then charges each
        batch with `state.counted`, and spends no more than `state.remaining`.
        """
        points, notes = self.propose(state, evaluate.box, state.stream.sampler(PROPOSE))
        count = state.affordable(len(points))
        members, notes = evaluate.with_notes(points, count, state.stream.sampler(EVALUATE), notes)
        trials = Trials(members, row_numbers(len(points)) < count, notes)
        after = self.absorb(state, trials, state.stream.sampler(ABSORB))
        return after.replace(best=state.best, nfev=state.nfev).counted(members, count)

    # Planning.

    def plan(self, context: Context) -> "Generations":
        method, dim = self, context.problem.dim
        if context.problem.n_objectives != 1:
            self.check_several_objectives()
        if context.growth != 1 and hasattr(self, "pop_size"):
            method = method.replace(pop_size=round(self.population_size(dim) * context.growth))
        if context.ranking is not None:
            method = method.unchecked(ranking=context.ranking)
        method.checked_budget(UNLIMITED, dim)
        size = method.population_size(dim)
        return Generations(method.in_space(context.problem.space), size, context.restarting)

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        return None

    def in_space(self, space: Space) -> Self:
        """A copy whose initializer speaks in search coordinates."""
        size = self.population_size(space.bounds.dim)
        return self.unchecked(initializer=self.initializer.in_space(space, size))

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        size = self.population_size(dim)
        self.initializer.check_shape(size, dim)
        if is_traced(max_evals):
            return max_evals
        budget, cost = (
            check.count("max_evals", max_evals, 1, UNLIMITED),
            self.initializer.cost(size),
        )
        if budget < cost:
            raise ValueError(
                f"max_evals is {budget}, but the first population of {size} members takes "
                f"{cost} evaluations. Raise max_evals or lower pop_size."
            )
        return budget


class Generations(Plan):
    """One method, run generation after generation.

    Attributes:
        method: The method.
        size: The number of members at the start.
        restarting: Whether to end once the population has converged or stalled.
        patient: Whether to only note that, and go on.
    """

    method: Method
    size: int = static()
    restarting: bool = static()
    patient: bool = static(default=False)

    @property
    def first_cost(self) -> int:
        return self.method.initializer.cost(self.size)

    @property
    def first_size(self) -> int:
        return self.size

    @property
    def largest_size(self) -> int:
        return self.size

    def for_loop(self) -> Plan:
        return self.replace(method=self.method.unchecked(initializer=Uniform()))

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        box = evaluate.box
        method = cast_floats(self.method, box.dtype)
        state = first_population(method.initializer, self.size, start, self._own(evaluate))
        if state.members.violation is not None:
            state = self._ranked(state, method.ranking.first_memory(state.members))
        rng = start.stream.sampler(FIRST_MEMORY)
        state = method.first_state(state, box, rng, start.inherited is not None)
        if self.restarting:
            state = state.replace(convergence=Convergence.start(state))
        return vary_together(state, method)

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        goes_on = functools.partial(self._goes_on, box=evaluate.box)
        favorite = functools.partial(self.method.favorite, box=evaluate.box)
        return [Phase(self._step, goes_on, favorite=favorite)]

    def resumed(self, state: State) -> State:
        if not self.restarting:
            return state
        return state.replace(convergence=state.convergence.replace(reached=jnp.bool_(False)))

    def _goes_on(self, state: State, box: Box) -> Bool[Array, ""]:
        goes_on = state.nfev < state.max_evals
        if self.restarting and not self.patient:
            goes_on &= ~state.convergence.reached
        if self.method.ends_at_convergence:
            goes_on &= jnp.logical_not(self.method.has_converged(state, box))
        return goes_on

    def _step(self, state: State, evaluate: Evaluator) -> State:
        box, before, evaluate = evaluate.box, state, self._own(evaluate)
        method = cast_floats(self.method, box.dtype)
        if state.members.violation is not None:
            state = self._ranked(state, method.ranking.update(state))
            evaluate = evaluate.replace(rank=functools.partial(self._rank, memory=state.ranking))
        state = method.iterate(state, evaluate)
        if self.restarting:
            own_reasons = method.has_converged(state, box)
            convergence = before.convergence.update(state, box, own_reasons)
            if state.ranking is not None:
                waiting = convergence.replace(reached=jnp.bool_(False), moved_at=state.nit)
                is_relaxed = method.ranking.is_relaxed(state.ranking)
                convergence = tree_where(jnp.asarray(is_relaxed), waiting, convergence)
            state = state.replace(convergence=convergence)
        nit = before.nit + (before.nfev < before.max_evals).astype(jnp.int32)
        return state.replace(nit=nit, stream=before.stream.advance()).recorded()

    def _own(self, evaluate: Evaluator) -> Evaluator:
        wanted = self.method.reads_constraints or self.method.ranking.reads_constraints
        return evaluate.replace(
            with_constraints=wanted, takes_any_points=self.method.takes_any_points
        )

    def _rank(self, members: Members, memory: PyTree) -> Members:
        penalty = cast_floats(self.method.ranking, members.x.dtype).penalty(members, memory)
        if penalty is None:
            return members
        return members.replace(penalty=jnp.where(jnp.isnan(members.value), jnp.inf, penalty))

    def _ranked(self, state: State, memory: PyTree) -> State:
        """Give every stored member the penalty that the ranking assigns now."""

        def is_members(node: object) -> bool:
            return isinstance(node, Members)

        members, learned = jax.tree.map(
            lambda node: self._rank(node, memory) if is_members(node) else node,
            (state.members, state.memory),
            is_leaf=is_members,
        )
        best = state.best
        if members.penalty is not None:
            best = best.replace(penalty=best.violation)
        return state.replace(members=members, best=best, memory=learned, ranking=memory)
