"""The CMA-ES of `Auto`, whose population follows the budget and the ruggedness of the function."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.sorting import argsort
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.cmaes import CMAES, Draws, Memory
from jaxde.algorithms.method import EVALUATE, PROPOSE, Generations
from jaxde.algorithms.plan import Context
from jaxde.algorithms.strategy import Strategy
from jaxde.algorithms.survey import Survey
from jaxde.operators.folding import fold, overshoot
from jaxde.operators.gaussian import Gaussian, Rates
from jaxde.operators.mirroring import cancellation

Yielding = Literal["convex", "narrow"] | None

# The ratio between one possible number of samples and the next.
_SIZE_STEP = 1.12
# The share of the samples that even a smooth function gets, since it may hide ripples.
_LEAST_SHARE = 0.5
# A sample that reaches so far into a mirror image, as a share of the side, ranks last.
_WORST_OVERSHOOT = 0.25
# Under noise: the budget over the squared size, and the shares of the updates that are made.
_EVALS_PER_SQUARED_SIZE, _NOISY_MEAN_RATE, _NOISY_SHAPE_RATE = 9, 0.5, 0.3
_EVALS_PER_DIM_TO_TRUST, _LEAST_RUGGEDNESS, _LEAST_AXIS_RATIO = 15, 0.5, 100


class Hints(NamedTuple):
    """What a table of stages tells the strategy.

    Attributes:
        may_yield: Whether it may end early for another method.
        spread: A spread of values by which to judge convergence, if its first members have less.
        step: A factor on its step size.
        mean: A point to move its mean to, unless that is NaN.
    """

    may_yield: Bool[Array, ""]
    spread: Float[Array, ""] | None = None
    step: Float[Array, ""] | None = None
    mean: Float[Array, " dim"] | None = None


class Observed(NamedTuple):
    """What the strategy tells a table of stages.

    Attributes:
        may_yield: Whether it was allowed to end early.
        yields: Whether it has done so.
        spread: The spread of values by which it has judged convergence.
        factor: The factor of its covariance, in units of the box's sides.
    """

    may_yield: Bool[Array, ""]
    yields: Bool[Array, ""]
    spread: Float[Array, ""]
    factor: Float[Array, "*dim dim"]


class PacedCMAES(CMAES):
    """CMA-ES that takes many samples per generation at first, and few at the end of its budget.

    A large population sees through ripples, and a small one converges in fewer evaluations. So a
    generation takes the share `pace` of the evaluations that are left until `planned_share` of the
    budget is spent. It takes as little as half of that while the function looks convex.

    Folding gives every minimum a mirror image beyond each bound. A wide distribution settles
    between the two, where ripples then hold it. So on a rugged function, samples that fall into a
    mirror image lose ranks.

    The two samples of a mirrored pair cancel in the mean's step, which makes the step size shrink
    sooner. That saves evaluations on a convex function, but misses the best basin of a rugged one
    and stalls on a sharp ridge. So it is corrected, but with a quadratic model only as far as that
    fails to fit.

    Noise looks like ruggedness. As far as it does, the population keeps a size that follows from
    the budget, and the distribution learns slowly, so that it averages over many generations.

    Attributes:
        pop_size: The fewest samples per generation, which is even. The members are the best ones.
        most_samples: The most.
        yields_if: On which functions it ends early, for a method that suits them better: those
            that have always looked "convex", or those that are rugged and "narrow" at once.
        hurries: Whether the step size is corrected only as far as the function looks rugged.
    """

    _: KW_ONLY
    most_samples: int = static(default=0)
    pace: float = 0.01
    planned_share: float = 0.8
    yields_if: Yielding = static(default=None)
    hurries: bool = static(default=False)

    _first_sigma: ClassVar[float] = 0.15

    def plan(self, context: Context) -> Generations:
        plan = super().plan(context)
        return _PacedStrategy(plan.method, plan.size, plan.restarting)  # type: ignore[arg-type]

    def _first_memory(self, mean: Float[Array, " dim"], sigma: Float[Array, " dim"]) -> Memory:
        return super()._first_memory(mean, sigma)._replace(survey=Survey.start(mean.dtype))

    def has_converged(self, state: State, box: Box) -> Bool[Array, ""]:
        return state.memory.survey.yields

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        memory, box, sizes = state.memory, evaluate.box, _sizes(state.rows, self.most_samples)
        noisiness = jnp.where(evaluate.is_noisy, memory.survey.ruggedness, 0)
        size, rates = self._size_and_rates(state, sizes, noisiness)
        draws = self._drawn(memory, sizes[-1], 0, box, state.stream.sampler(PROPOSE))
        points = jnp.concatenate([fold(memory.mean[None], box), fold(draws.samples, box)])
        count = jnp.minimum(size + 1, state.remaining)
        members, draws = evaluate.replace(rows_at_once=8 * (state.rows // 8 + 1)).with_notes(
            points, count, state.stream.sampler(EVALUATE), draws
        )
        scored = jax.tree.map(lambda array: array[1:], members)
        by_value = scored.order()
        order = demoted(by_value, scored, draws, size, memory.survey.ruggedness)
        cancelled = self._cancellation(memory, order, rates)
        learned = self._learned(memory, draws, scored, order, size, rates, cancelled)
        if evaluate.is_noisy is not False:
            learned = _slowed(memory, learned, noisiness)
        survey = memory.survey.updated(members.value, size)
        suits_another = self._suits_another(survey, learned.gaussian, state.nfev, box)
        suits_another &= jnp.logical_not(evaluate.is_noisy)
        learned = learned._replace(survey=survey.replace(yields=survey.may_yield & suits_another))
        # The end of the budget may cut a generation short, and such a one teaches nothing.
        best = scored.take(by_value[: state.rows])
        best = best.where(row_numbers(state.rows) < count - 1, state.members)
        after = state.replace(members=best, memory=tree_where(count > size, learned, memory))
        return after.counted(members, count)

    def _cancellation(self, memory: Memory, order: Int[Array, " n"], rates: Rates) -> Array:
        assert memory.survey is not None
        whole = cancellation(jnp.asarray(rates.weights), order)
        if memory.model is not None:
            return whole**memory.model.misfit
        return whole**memory.survey.ruggedness if self.hurries else whole

    @jax.default_matmul_precision("highest")
    def _suits_another(
        self, survey: Survey, gaussian: Gaussian, nfev: Array, box: Box
    ) -> Bool[Array, ""]:
        if self.yields_if == "narrow":
            is_rugged = survey.ruggedness > _LEAST_RUGGEDNESS
            return is_rugged & (gaussian.axis_ratio(box.width > 0) > _LEAST_AXIS_RATIO)
        is_trusted = nfev >= _EVALS_PER_DIM_TO_TRUST * box.dim
        return (survey.ruggedness == 0) & is_trusted & (self.yields_if == "convex")

    def _size_and_rates(
        self, state: State, sizes: list[int], noisiness: Float[Array, ""]
    ) -> tuple[Int[Array, ""], Rates]:
        dim, dtype, memory = state.members.x.shape[1], state.members.x.dtype, state.memory
        left = self.planned_share * state.max_evals.astype(dtype) - state.nfev.astype(dtype)
        extra = jnp.minimum(self.pace * left, sizes[-1]) - sizes[0]
        wanted = sizes[0] + extra * jnp.minimum(_LEAST_SHARE + memory.survey.ruggedness, 1)
        steady = jnp.sqrt(state.horizon.astype(dtype) / _EVALS_PER_SQUARED_SIZE)
        wanted += noisiness * (steady - wanted)
        level = jnp.sum(wanted >= jnp.asarray(sizes[1:], dtype), dtype=jnp.int32)

        is_diagonal = memory.gaussian.factor.ndim == 1
        table = [Rates.of(n, dim, is_diagonal, self.learning_rate).padded(sizes[-1]) for n in sizes]
        rates = jax.tree.map(lambda *rows: take(jnp.asarray(np.array(rows, dtype)), level), *table)
        return take(jnp.asarray(sizes, jnp.int32), level), rates


class _PacedStrategy(Strategy):
    def _step(self, state: State, evaluate: Evaluator) -> State:
        if not self.restarting:
            return super()._step(state, evaluate)
        # Under noise, a lucky value stays the best for long while the mean makes progress.
        moved_at = jnp.where(evaluate.is_noisy, state.nit, state.convergence.moved_at)
        convergence = state.convergence.replace(moved_at=moved_at)
        return super()._step(state.replace(convergence=convergence), evaluate)

    def observed(self, state: State) -> Observed:
        survey, factor = state.memory.survey, state.memory.gaussian.factor
        return Observed(survey.may_yield, survey.yields, state.convergence.first_spread, factor)

    def hinted(self, state: State, hints: Hints) -> State:
        gaussian, convergence = state.memory.gaussian, state.convergence
        survey = state.memory.survey.replace(may_yield=hints.may_yield, yields=jnp.bool_(False))
        if hints.spread is not None:
            spread = jnp.maximum(hints.spread, convergence.first_spread)
            convergence = convergence.replace(first_spread=spread)
        if hints.step is not None:
            gaussian = gaussian.replace(factor=hints.step * gaussian.factor)
        memory = state.memory._replace(survey=survey, gaussian=gaussian)
        if hints.mean is not None:
            memory = memory._replace(mean=jnp.where(jnp.isnan(hints.mean), memory.mean, hints.mean))
        return state.replace(memory=memory, convergence=convergence)


def _sizes(fewest: int, most: int) -> list[int]:
    """The even numbers of samples that a generation may have."""
    sizes = [fewest]
    while sizes[-1] < most:
        sizes.append(min(2 * math.ceil(sizes[-1] * _SIZE_STEP / 2), most))
    return sizes


def _slowed(old: Memory, new: Memory, noisiness: Float[Array, ""]) -> Memory:
    def between(old: Array, new: Array, rate: float) -> Array:
        return new + noisiness * (1 - rate) * (old - new)

    factor = between(old.gaussian.factor, new.gaussian.factor, _NOISY_SHAPE_RATE)
    mean = between(old.mean, new.mean, _NOISY_MEAN_RATE)
    return new._replace(mean=mean, gaussian=new.gaussian.replace(factor=factor))


def demoted(
    order: Int[Array, " n"],
    scored: Members,
    draws: Draws,
    size: Int[Array, ""],
    ruggedness: Float[Array, ""],
) -> Int[Array, " n"]:
    """The first `size` rows from best to worst, once those in mirror images have lost ranks."""
    dtype = scored.x.dtype
    if not draws.box.bounded:
        return order
    # On a CPU this product takes a tenth of the time of a sum over each row.
    weights = jnp.full(draws.box.dim, ruggedness / _WORST_OVERSHOOT**2)
    lost = jnp.matmul(overshoot(draws.samples, draws.box) ** 2, weights, precision="highest")
    ranks = row_numbers(len(order))
    places = ranks.astype(dtype) + size.astype(dtype) * take(lost, order)
    # A sample whose evaluation failed stays behind all others.
    is_ranked = (ranks < size) & ~jnp.isnan(take(scored.value, order))
    return take(order, argsort(jnp.where(is_ranked, places, jnp.nan)))
