"""The method that feeds a local search with evaluations and derivatives, and charges for them."""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.branching import is_in_shard_map, when
from jaxde._core.fusion import computed_once
from jaxde._core.members import Members, row_numbers
from jaxde._core.pytree import static, tree_where, vary_together
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluation import member_at
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.algorithms._local.descent import Descent
from jaxde.algorithms._local.region import Flag, Region, Vector
from jaxde.algorithms._local.sqp import SQP
from jaxde.algorithms.method import EVALUATE, Generations, Method
from jaxde.algorithms.plan import Context
from jaxde.operators.selection import Trials

Result = TypeVar("Result")

# Finite differences are evaluated in batches of at most this size, which bounds their memory.
_MOST_PROBES = 128
_LEAST_STEPS_PER_HESSIAN = 4


class LocalSearch(Method):
    """Runs `Descent`, whose state is `state.memory`. The only member is the best point so far.

    Under constraints it accepts no point that is less feasible than the best one.

    Attributes:
        discrete: Which coordinates are held fixed, if any are.
        derivatives: Whether to try JAX's derivatives.
        hessian: Whether the model starts from JAX's Hessian. It must be `dense` then.
        dense: Whether the model is a whole matrix.
    """

    discrete: Bool[Array, " dim"] | None = None
    derivatives: bool = static(default=True)
    hessian: bool = static(default=False)
    dense: bool = static(default=False)

    ends_at_convergence: ClassVar[bool] = True

    def plan(self, context: Context) -> Generations:
        plan = super().plan(context)
        return _Descending(plan.method, plan.size, plan.restarting)

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Descent | SQP:
        region = Region.of(box, self.discrete)
        return Descent.start(members.x[0], members.value[0], region, dense=self.dense)

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        state = super().first_state(state, box, rng, inherited)
        return state.replace(njev=jnp.int32(0), nhev=jnp.int32(0)) if self.derivatives else state

    def has_converged(self, state: State, box: Box) -> Flag:
        return state.memory.done

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Array, Int[Array, ""]]:
        """The probes that the slopes still need, or else the next trial; and how many count."""
        return self._points(state.memory, Region.of(box, self.discrete), min(box.dim, _MOST_PROBES))

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        """The notes are the region, JAX's gradient if any, and whether the slopes are JAX's."""
        search, (region, gradient, exact) = state.memory, trials.notes
        results, count = self._outputs(trials.members), trials.live.sum(dtype=jnp.int32)
        outputs = results[0]
        if trials.members.violation is not None and not self.reads_constraints:
            is_worse = trials.members.violation[0] > jnp.asarray(state.best.violation)
            outputs = jnp.where(is_worse, jnp.inf, outputs)
        slopes = search.slopes.probed(search.x, search.outputs, results, count, region)
        if gradient is not None:
            slopes = tree_where(slopes.asked, slopes, search.slopes.given(gradient[None], region))
        with jax.default_matmul_precision("highest"):
            search = tree_where(
                search.aimed & ~search.futile & (count > 0),
                search.tried(outputs, gradient, region),
                search.replace(slopes=slopes),
            )
            search = tree_where(search.aimed & search.futile, search.ended(region, exact), search)
        state = state.counted(trials.members, count)
        return state.replace(members=jax.tree.map(lambda a: a[None], state.best), memory=search)

    @full_precision()
    def iterate(self, state: State, evaluate: Evaluator) -> State:
        region, rng = Region.of(evaluate.box, self.discrete), state.stream.sampler(EVALUATE)
        region = region.replace(logarithmic=evaluate.problem.bounds.log)
        if self.derivatives and (exact := self._exact_iteration(state, evaluate, region, rng)):
            return exact(state)
        state = self._aimed(state, region)
        points, count = self.propose(state, evaluate.box, rng)
        count = jnp.minimum(count, state.remaining)
        live = row_numbers(len(points)) < count
        trials = Trials(evaluate(points, count, rng), live, (region, None, False))
        return self.absorb(state, trials, rng)

    def _exact_iteration(
        self, state: State, evaluate: Evaluator, region: Region, rng: Sampler
    ) -> Callable[[State], State] | None:
        """An iteration on JAX's derivatives, or None if it cannot take them."""
        gradient_at, x = evaluate.derivative(_gradient), state.memory.x
        if gradient_at is None:
            return None

        def try_one(state: State) -> State:
            state = self._aimed(state, region)
            point, count = self._single_point(state, region)
            point = jnp.where(state.memory.slopes.asked, point, state.memory.x)
            gradient, members = gradient_at(computed_once(point))
            members = evaluate.rank(members.only(count[None] > 0))
            trials = Trials(members, count[None] > 0, (region, computed_once(gradient), True))
            return self.absorb(differentiated(state, njev=count), trials, rng)

        hessian_at = evaluate.derivative(_hessian) if self.hessian else None
        if hessian_at is None:
            return try_one

        def with_hessian(state: State) -> State:
            hessian, gradient = hessian_at(state.memory.x)
            with jax.default_matmul_precision("highest"):
                search = state.memory.with_hessian(hessian, gradient, region)
            return differentiated(state.replace(memory=search, nfev=state.nfev + len(x)), nhev=1)

        def iteration(state: State) -> State:
            state = _when(state.remaining > 2 * len(x), with_hessian, state)
            last = jnp.maximum(state.memory.steps, 0) + max(len(x), _LEAST_STEPS_PER_HESSIAN)

            def is_due(before: Descent, after: Descent) -> Flag:
                return (after.steps >= last) | (after.steps < before.steps)

            return _repeated(try_one, is_due, state)

        return iteration

    def _outputs(self, members: Members) -> Float[Array, "rows outputs"]:
        return members.value[:, None]

    def _aimed(self, state: State, region: Region) -> State:
        search = state.memory
        with jax.default_matmul_precision("highest"):
            due = search.slopes.complete & ~search.aimed & ~search.done
            return state.replace(memory=_when(due, lambda search: search.aim(region), search))

    def _single_point(self, state: State, region: Region) -> tuple[Vector, Int[Array, ""]]:
        """The function is called even when no trial is left to make, so that call is charged."""
        count = jnp.where(state.memory.done, 0, jnp.minimum(state.remaining, 1))
        return self._points(state.memory, region, 1)[0][0], count

    def _points(
        self, search: Descent | SQP, region: Region, rows: int
    ) -> tuple[Float[Array, "rows dim"], Int[Array, ""]]:
        probes, count = search.slopes.probes(search.x, rows)
        worthwhile = search.aimed & ~search.futile
        points = jnp.where(worthwhile, search.trial(region)[None], probes)
        return points, jnp.where(search.done, 0, jnp.where(worthwhile, 1, count))


class _Descending(Generations):
    """What a `Descent` tells a table of stages, and what it is told."""

    def observed(self, state: State) -> Vector:
        """The last slopes, apart from those of the coordinates that a bound holds."""
        search = state.memory
        return jnp.where(search.line.direction != 0, search.slopes.matrix[0], 0)

    def hinted(self, state: State, hints: Float[Array, ""]) -> State:
        """The hint is a value that was found elsewhere, above which the search may give up."""
        return state.replace(memory=state.memory.replace(rival=hints))


class ConstrainedSearch(LocalSearch):
    """Runs `SQP` in the same way."""

    reads_constraints: ClassVar[bool] = True

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> SQP:
        return SQP.start(members.x[0], self._outputs(members)[0], Region.of(box, self.discrete))

    def _exact_iteration(
        self, state: State, evaluate: Evaluator, region: Region, rng: Sampler
    ) -> Callable[[State], State] | None:
        jacobian_at, x = evaluate.derivative(_jacobian), state.memory.x
        if jacobian_at is None:
            return None

        def with_jacobian(state: State) -> State:
            search = state.memory
            search = search.replace(slopes=search.slopes.given(jacobian_at(search.x), region))
            return differentiated(state.replace(memory=search, nfev=state.nfev + len(x)), njev=1)

        def try_one(state: State) -> State:
            state = self._aimed(state, region)
            point, count = self._single_point(state, region)
            trials = Trials(
                evaluate(point[None], count, rng), count[None] > 0, (region, None, True)
            )
            return self.absorb(state, trials, rng)

        def iteration(state: State) -> State:
            due = ~state.memory.slopes.asked & (state.remaining > len(x)) & ~state.memory.done
            state = _when(due, with_jacobian, state)
            return _repeated(try_one, lambda _, after: ~after.slopes.asked, state)

        return iteration

    def _outputs(self, members: Members) -> Float[Array, "rows outputs"]:
        return _with_margins(members)


def _with_margins(members: Members) -> Float[Array, "rows outputs"]:
    assert members.constraints is not None
    return jnp.hstack([members.value[:, None], members.constraints])


@full_precision()
def _gradient(problem: Problem, x: Vector) -> tuple[Vector, Members]:
    def score(x: Vector) -> tuple[Array, Members]:
        members = member_at(problem, x)
        return members.value[0], members

    return jax.grad(score, has_aux=True)(x)


@full_precision()
def _hessian(problem: Problem, x: Vector) -> tuple[Float[Array, "dim dim"], Vector]:
    return jax.jacfwd(lambda x: (_gradient(problem, x)[0],) * 2, has_aux=True)(x)


@full_precision()
def _jacobian(problem: Problem, x: Vector) -> Float[Array, "outputs dim"]:
    return jax.jacfwd(lambda x: _with_margins(member_at(problem, x, True))[0])(x)


def differentiated(state: State, njev: Array | int = 0, nhev: Array | int = 0) -> State:
    """Count gradients or Jacobians, and Hessians, if the state counts them."""
    if state.njev is None or state.nhev is None:
        return state
    return state.replace(njev=state.njev + njev, nhev=state.nhev + nhev)


def _when(due: Flag, change: Callable[[Result], Result], tree: Result) -> Result:
    if is_in_shard_map():
        return when(due, change, tree)
    return jax.lax.cond(due, lambda: change(tree), lambda: tree)


def _repeated(step: Callable[[State], State], is_due: Callable[..., Flag], state: State) -> State:
    """Step until a costly derivative is due. Under `vmap` a branch would compute it every time."""

    def body(loop: tuple[State, Flag]) -> tuple[State, Flag]:
        after = step(loop[0])
        return after, is_due(loop[0].memory, after.memory)

    def goes_on(loop: tuple[State, Flag]) -> Flag:
        return ~loop[1] & ~loop[0].memory.done & (loop[0].remaining > 0)

    return jax.lax.while_loop(goes_on, body, vary_together((state, jnp.bool_(False))))[0]
