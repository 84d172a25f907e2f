"""The epsilon-constrained DE, with repair by Jacobians."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import array_module, cast_floats, static, vary_together
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde._problem.evaluation import member_at
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.algorithms._local.method import differentiated
from jaxde.algorithms.base import Algorithm
from jaxde.algorithms.handover import MOST_DIM_FOR_BATCHED_SVD
from jaxde.algorithms.method import EVALUATE, Generations
from jaxde.algorithms.plan import Context
from jaxde.operators.archive import take_joined
from jaxde.operators.crossover import exponential
from jaxde.operators.donors import distinct_donors
from jaxde.operators.repair import REPAIRS, repair
from jaxde.operators.selection import Trials
from jaxde.rankings import Epsilon, Ranking

_ELITES, _MOST_NEWTON_STEPS = 3, 3

NewtonStep = Callable[[Float[Array, " dim"]], Float[Array, " dim"]]


class Memory(NamedTuple):
    """The least violating points so far, the last trials, and which of those await their repair."""

    elites: Members
    trials: Members
    waiting: Bool[Array, " n"]


class EpsilonDE(Algorithm):
    """The epsilon-constrained DE, which won the CEC-2006 competition on constrained problems.

    It is rand/1/exp under `rankings.Epsilon`. While eps > 0, the three least violating points seen
    are donors too. Now and then the trial u of a parent that violates more than eps is repaired by
    up to three Newton steps, u <- u - pinv(J) c, where c holds the equalities and the violated
    inequalities, and J is their Jacobian. Each step costs D + 1 evaluations. The repair needs JAX's
    derivatives, and is left out where there are none.

    As its authors advise, eps is 0 and nothing is repaired unless a constraint is an equality.

    Takahama and Sakai (2006), https://doi.org/10.1109/CEC.2006.1688283.

    Attributes:
        pop_size: 40 by default.
        F: The scale factor.
        CR: The crossover rate.
        newton_rate: The probability that such a trial is repaired by Newton steps.
        repair: For coordinates that leave the box, as in `DE`. The paper names no rule, and
            this one comes nearest to its results.
        ranking: By default the paper's, which adds the violations without rescaling them.
    """

    F: ArrayLike = 0.7
    CR: ArrayLike = 0.9
    _: KW_ONLY
    newton_rate: ArrayLike = 0.01
    repair: str = static(default="redraw", kw_only=True)
    ranking: Ranking = Epsilon(rescale=False)

    def __post_init__(self) -> None:
        self._set(
            F=check.number("F", self.F, 0, 2),
            CR=check.number("CR", self.CR, 0, 1),
            newton_rate=check.number("newton_rate", self.newton_rate, 0, 1),
            repair=check.choice("repair", self.repair, REPAIRS),
        )
        super().__post_init__()

    def default_pop_size(self, dim: int) -> int:
        return 40

    def plan(self, context: Context) -> Generations:
        constraints, ranking = context.problem.constraints, context.ranking or self.ranking
        xp = array_module((self, ranking, [(each.lower, each.upper) for each in constraints]))
        wanted = xp.any(xp.array([xp.any(each.lower == each.upper) for each in constraints], bool))
        if isinstance(ranking, Epsilon):
            ranking = ranking.unchecked(until=xp.where(wanted, ranking.until, 0.0))
        method = self.unchecked(newton_rate=xp.where(wanted, self.newton_rate, 0.0))
        return Algorithm.plan(method, context.replace(ranking=ranking))

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        state = super().first_state(state, box, rng, inherited)
        if state.memory is None:
            return state
        return state.replace(njev=jnp.int32(0), nhev=jnp.int32(0))

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Memory | None:
        if members.violation is None:
            return None
        return Memory(_least_violating(members), members, jnp.zeros(len(members.x), bool))

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], None]:
        x, size = state.members.x, state.rows
        if state.memory is None:
            base, plus, minus = (take(x, rows) for rows in distinct_donors(rng, size, 3))
        else:
            pool = size + jnp.where(self.ranking.is_relaxed(state.ranking), jnp.int32(_ELITES), 0)
            base, plus, minus = (
                take_joined(x, state.memory.elites.x, size, rows)
                for rows in distinct_donors(rng, size, 3, pool)
            )
        mutant = repair(self.repair, rng, base + self.F * (plus - minus), x, box)
        return jnp.where(exponential(rng, self.CR, (size, box.dim)), mutant, x), None

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        parents, won = state.members, trials.match(state.members)
        if state.memory is None:
            return state.replace(members=trials.members.where(won, parents))
        waiting = trials.live & _exceeds_level(parents)
        waiting &= rng.bernoulli(self.newton_rate, waiting.shape)
        elites = _least_violating(state.memory.elites.concatenate(trials.members))
        return state.replace(
            members=trials.members.where(won & ~waiting, parents),
            memory=Memory(elites, trials.members, waiting),
        )

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        newton_step = None
        if state.memory is not None and evaluate.has_derivatives:
            newton_step = _newton_step(evaluate)
        if newton_step is None:
            without = cast_floats(self.unchecked(newton_rate=0.0), evaluate.box.dtype)
            return Algorithm.iterate(without, state, evaluate)
        return jax.lax.while_loop(
            lambda state: state.memory.waiting.any(),
            lambda state: _repair_one(state, evaluate, newton_step),
            vary_together(super().iterate(state, evaluate)),
        )


def _exceeds_level(members: Members) -> Bool[Array, "*n"]:
    return jnp.asarray(members.infeasibility) > 0


def _least_violating(members: Members) -> Members:
    return members.take(argsort(members.violation)[:_ELITES])


@full_precision()
def _violated(problem: Problem, x: Float[Array, " dim"]) -> tuple[Array, Array]:
    """The Jacobian J and the values c of the constraints. Both are 0 for those that are met."""
    strict = tuple(each.unchecked(tolerance=0.0) for each in problem.constraints)

    def constraints(x: Float[Array, " dim"], strictly: bool) -> Float[Array, " limits"]:
        stated = problem.unchecked(constraints=strict) if strictly else problem
        return jnp.asarray(member_at(stated, x, with_constraints=True).constraints)[0]

    jacobian, values = jax.jacfwd(lambda x: (constraints(x, True),) * 2, has_aux=True)(x)
    # Only the two sides of an equality depend on the tolerance.
    used = (values > 0) | (values != constraints(x, False))
    return jnp.where(used[:, None] & jnp.isfinite(jacobian), jacobian, 0), jnp.where(
        used, values, 0
    )


def _newton_step(evaluate: Evaluator) -> NewtonStep | None:
    """The function that gives u - pinv(J) c, if JAX can differentiate the constraints."""
    if (violated := evaluate.derivative(_violated)) is None:
        return None

    def newton_step(x: Float[Array, " dim"]) -> Float[Array, " dim"]:
        jacobian, values = violated(x)
        with jax.default_matmul_precision("highest"):
            moved = x - _pseudoinverse(jacobian) @ values
        return jnp.where(jnp.isfinite(moved).all(), evaluate.box.clip(moved), x)

    return newton_step


def _pseudoinverse(matrix: Float[Array, "limits dim"]) -> Float[Array, "dim limits"]:
    """On an accelerator it comes from `eigh`, since cuSOLVER makes large SVDs run by run."""

    def by_eigh() -> Array:
        (limits, dim), dtype = matrix.shape, matrix.dtype
        upper, lower = (jnp.zeros((size, size), dtype) for size in (dim, limits))
        symmetric = jnp.block([[upper, matrix.T], [matrix, lower]])
        return jnp.linalg.pinv(symmetric, hermitian=True)[:dim, dim:]

    if max(matrix.shape) <= MOST_DIM_FOR_BATCHED_SVD:
        return jnp.linalg.pinv(matrix)
    return jax.lax.platform_dependent(cpu=lambda: jnp.linalg.pinv(matrix), default=by_eigh)


def _repair_one(state: State, evaluate: Evaluator, newton_step: NewtonStep) -> State:
    """Repair the first trial that waits, and then let it meet its parent."""
    memory: Memory = state.memory
    row, cost = jax.lax.argmax(memory.waiting, 0, jnp.int32), evaluate.box.dim + 1
    Loop = tuple[State, Members, Int[Array, ""]]

    def goes_on(loop: Loop) -> Bool[Array, ""]:
        state, trial, steps = loop
        wanted = (steps == 0) | _exceeds_level(trial)
        return wanted & (steps < _MOST_NEWTON_STEPS) & (state.remaining >= cost)

    def step(loop: Loop) -> Loop:
        state, trial, steps = loop
        trials = evaluate(newton_step(trial.x)[None], 1, state.stream.sampler(EVALUATE))
        return differentiated(state.counted(trials, cost), njev=1), trials.take(0), steps + 1

    first = vary_together((state, memory.trials.take(row), jnp.int32(0)))
    state, trial, _ = jax.lax.while_loop(goes_on, step, first)
    parent, waiting = state.members.take(row), memory.waiting & (row_numbers(state.rows) != row)
    elites = _least_violating(memory.elites.concatenate(jax.tree.map(lambda a: a[None], trial)))
    return state.replace(
        members=state.members.put(row, parent.where(parent.beats(trial), trial)),
        memory=Memory(elites, memory.trials, waiting),
    )
