"""Bayesian optimization on mixed variables: evolution searches a model of all values so far."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import Node, vary_together
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.space import Space
from jaxde.algorithms.method import Generations, Method
from jaxde.algorithms.plan import Context, Start
from jaxde.initializers import Initializer, LatinHypercube
from jaxde.operators.gaussian_process import Kernel, Process, log_expected_improvement
from jaxde.operators.selection import Trials

_FIRST_POINTS = 8
# The model holds this many values, and has further rows for trials that are still out.
_MOST_VALUES, _LEAST_AWAITED = 112, 16
# The evolution that searches the model. Its steps are shares of the box.
_GENERATIONS, _OFFSPRING, _SHORTEST_STEP, _LONGEST_STEP = 4, 64, 0.01, 0.5
# A share of the searches compares only a few mutants, since a smooth model misses rough details.
_HASTY_SHARE, _FEW_MUTANTS = 0.25, 8
# Far from all points, the model expects a value this many deviations worse than their mean.
# Otherwise it would spend most of a small budget in the corners of the box.
_PESSIMISM = 1.0
# A value counts as at most this many times the median gap from the best.
_WIDEST_GAP = 1e3


class Observations(Node):
    """The points that have been evaluated, in search coordinates, and then those that are awaited.

    Attributes:
        x: The points.
        value: Their values. It is NaN where an evaluation has failed.
        count: How many leading rows have been evaluated.
        awaited: How many rows after those are being evaluated.
    """

    x: Float[Array, "rows dim"]
    value: Float[Array, " rows"]
    count: Int[Array, ""]
    awaited: Int[Array, ""]

    @classmethod
    def of(cls, members: Members, count: Int[Array, ""]) -> Self:
        """The first `count` members, or as many of them as fit."""
        last = min(len(members.x), _MOST_VALUES)
        rows = np.minimum(np.arange(_MOST_VALUES + _LEAST_AWAITED), last - 1)
        return cls(members.x[rows], members.value[rows], jnp.minimum(count, last), jnp.int32(0))

    def added(self, point: Members) -> Self:
        """With one more point. Once there is no room, it takes the place of the worst."""
        values = jnp.nan_to_num(self.value[:_MOST_VALUES], nan=jnp.inf)
        row = jnp.where(self.count < _MOST_VALUES, self.count, values.argmax())
        return self.replace(
            x=self.x.at[row].set(point.x),
            value=self.value.at[row].set(point.value),
            count=jnp.minimum(self.count + 1, _MOST_VALUES),
        )

    def awaiting(self, points: Float[np.ndarray, "n dim"]) -> Self:
        """In host memory, with the latest of these points that fit."""
        x, count = np.array(self.x), int(self.count)
        points = points[count - len(x) :]
        x[count : count + len(points)] = points
        return self.replace(x=x, awaited=np.int32(len(points)))


class Memory(NamedTuple):
    """What has been seen, the last fit, and whether the search of the model found no new point."""

    seen: Observations
    kernel: Kernel
    is_stuck: Bool[Array, ""]


class ModelSearch(Method):
    """The method that `Auto` uses for a very small budget on mixed variables.

    Each generation fits a Gaussian process to the values so far, and evaluates the one new point
    at which an evolution strategy finds the greatest expected improvement (Jones, Schonlau and
    Welch, 1998, https://doi.org/10.1023/A:1008306431147). Its members are the best points so far.

    Attributes:
        space: The variables, which planning fills in.
    """

    _: KW_ONLY
    initializer: Initializer = LatinHypercube()
    space: Space | None = None

    ends_at_convergence: ClassVar[bool] = True
    takes_any_points: ClassVar[bool] = True

    def population_size(self, dim: int) -> int:
        return _FIRST_POINTS

    def in_space(self, space: Space) -> Self:
        return super().in_space(space).unchecked(space=space)

    def plan(self, context: Context) -> Generations:
        plan = super().plan(context)
        return _FromEveryStart(plan.method, plan.size, plan.restarting)

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        members = state.members.best(state.rows)
        count = jnp.int32(state.rows) if inherited else state.nfev
        kernel, _ = Kernel.prior(self._variables().max() + 1, box.dtype)
        # Rows that the budget has not paid for come last, after those that have failed.
        memory = Memory(Observations.of(members, count), kernel, jnp.bool_(False))
        return state.replace(members=members.best(_FIRST_POINTS), memory=memory)

    def has_converged(self, state: State, box: Box) -> Bool[Array, ""]:
        return state.memory.is_stuck

    @jax.default_matmul_precision("highest")
    def propose(
        self, state: State, box: Box, rng: Sampler
    ) -> tuple[Float[Array, "1 dim"], tuple[Kernel, Bool[Array, ""]]]:
        seen, variables = state.memory.seen, self._variables()
        rows = row_numbers(len(seen.x))
        observed, used = rows < seen.count, rows < seen.count + seen.awaited
        membership = jnp.asarray(variables[:, None] == np.arange(variables.max() + 1), box.dtype)
        y = _warped(seen.value, observed)
        process = Process(self._features(seen.x, box), y, observed, used, membership)
        kernel = process.fitted(vary_together(state.memory.kernel, state, self))
        model = process.posterior(kernel)
        best = jnp.where(used, model.at(process.x)[0], jnp.inf).min()

        def regret(z: Float[Array, "n dim"]) -> Float[Array, " n"]:
            mean, deviation, is_known = model.at(self._features(z, box))
            return jnp.where(is_known, jnp.inf, -log_expected_improvement(mean, deviation, best))

        found = self._evolved(regret, vary_together(state.members.x, kernel), box, rng)
        return found.x[:1], (kernel, ~(found.value[0] < jnp.inf))

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        seen, is_live = state.memory.seen, trials.live[0]
        added = jax.tree.map(
            lambda new, old: jnp.where(is_live, new, old), seen.added(trials.members.take(0)), seen
        )
        members = state.members.concatenate(trials.members).best(_FIRST_POINTS)
        return state.replace(members=members, memory=Memory(added, *trials.notes))

    def _variables(self) -> Int[np.ndarray, " dim"]:
        """The number of each coordinate's variable. The scores of a choice share one."""
        assert self.space is not None
        layout = self.space.bounds.layout
        owners = np.arange(layout.size)
        for columns in () if layout.option_columns is None else layout.option_columns:
            owners[columns] = columns[0]
        return np.unique(owners, return_inverse=True)[1]

    def _features(self, z: Float[Array, "n dim"], box: Box) -> Float[Array, "n dim"]:
        """What the objective gets, in the unit cube. Two options lie as far apart as two bounds."""
        assert self.space is not None
        lower, upper = box.limits(z)
        x = self.space.encode(self.space.decode(z))
        unit = (x - lower) / jnp.where(upper > lower, upper - lower, 1)
        return jnp.where(self.space.bounds.layout.is_scored[None], x * math.sqrt(0.5), unit)

    def _evolved(
        self, regret: Callable[[Array], Array], starts: Array, box: Box, rng: Sampler
    ) -> Members:
        """The best points that a search of random length finds, from some starts."""
        wanted = _OFFSPRING * (1 + rng.below(_GENERATIONS))
        wanted = jnp.where(rng.bernoulli(_HASTY_SHARE), _FEW_MUTANTS, wanted)
        rows = row_numbers(_OFFSPRING)

        def generation(number: Array, parents: Members) -> Members:
            draws = rng.fold_in(number)
            uniform = box.at(draws.uniform((_OFFSPRING, box.dim), box.dtype))
            mutants = self._mutants(take(parents.x, rows // 4 % len(starts)), uniform, box, draws)
            z = jnp.where(((number == 0) & (rows >= _OFFSPRING // 2))[:, None], uniform, mutants)
            # The points beyond the search's length serve only if none before them is new.
            values, is_late = regret(z), number * _OFFSPRING + rows >= wanted
            lateness = jnp.where(values < jnp.inf, is_late, 2).astype(box.dtype)
            return parents.concatenate(Members(z, values, lateness)).best(len(starts))

        unknown = jnp.full_like(starts[:, 0], jnp.inf)
        parents = vary_together(Members(starts, unknown, unknown), starts)
        return jax.lax.fori_loop(0, _GENERATIONS, generation, parents)

    def _mutants(self, z: Array, uniform: Array, box: Box, rng: Sampler) -> Float[Array, "n dim"]:
        """Change any number of variables by steps of any size. A choice gets uniform scores."""
        assert self.space is not None
        variables = self._variables()
        share, size = rng.uniform((2, len(z), 1), box.dtype)
        draws = rng.uniform((len(z), variables.max() + 1), box.dtype)
        changes = ((draws < share) | (draws == draws.min(axis=1, keepdims=True)))[:, variables]
        step = _LONGEST_STEP * (_SHORTEST_STEP / _LONGEST_STEP) ** size
        moved = box.clip(z + step * box.width[None] * rng.normal(z.shape, box.dtype))
        moved = jnp.where(self.space.bounds.layout.is_scored[None], uniform, moved)
        return jnp.where(changes, moved, z)


class _FromEveryStart(Generations):
    """The model learns from every point of `x0`, even if there are more of them than members."""

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        size = max(self.size, 0 if start.x0 is None else len(start.x0))
        return Generations.begin(self.replace(size=size), start, evaluate)


def _warped(value: Float[Array, " n"], observed: Bool[Array, " n"]) -> Float[Array, " n"]:
    """Standardized values, on a logarithmic scale beyond the median. Failures are the worst."""
    finite = observed & jnp.isfinite(value)
    gaps = jnp.where(finite, value - jnp.where(finite, value, jnp.inf).min(), 0)
    positive = jnp.where(gaps > 0, gaps, jnp.inf)
    median = take(positive, argsort(positive)[(gaps > 0).sum(dtype=jnp.int32) // 2])
    y = jnp.log1p(jnp.fmin(gaps / median, _WIDEST_GAP))
    y = jnp.where(finite, y, y.max() + 0.5)
    y -= y.mean(where=observed)
    deviation = jnp.sqrt((y**2).mean(where=observed))
    return y / jnp.where(deviation > 0, deviation, 1) - _PESSIMISM
