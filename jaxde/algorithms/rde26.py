"""RDE26: L-SRTDE that ends with an ordered mutation."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.fusion import computed_once, per_row
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import tree_where
from jaxde._core.random import Sampler, mapped_uniform
from jaxde._core.state import State
from jaxde.algorithms.lsrtde import LSRTDE, Donors, crossed_share
from jaxde.operators import adaptation
from jaxde.operators.adaptation import Moments
from jaxde.operators.archive import Queue, take_joined
from jaxde.operators.crossover import binomial
from jaxde.operators.repair import repair
from jaxde.operators.selection import Trials

_ORDERED_FROM = 0.6
_DEFAULT_ORDERED_GAIN, _F_SCALE = 0.7, 0.1
# The authors use 0.1 on a box whose sides are 200 long.
_PERTURBATION_SCALE = 0.1 / 200


class Memory(NamedTuple):
    """The fields of L-SRTDE's memory, followed by those of the ordered mutation.

    Attributes:
        F: The means of the scale factor.
        ordered_gain: The ordered mutation's share of the recent improvement.
        latest: For each row of the queue, the value of the latest trial that it was the parent
            of. The notes say whether that trial was ordered.
    """

    newest: Queue
    previous_best: Float[Array, "n dim"]
    success_rate: Float[Array, ""]
    CR: Float[Array, " slots"]
    slot: Int[Array, ""]
    F: Float[Array, " slots"]
    ordered_gain: Float[Array, ""]
    latest: Trials


class _Notes(NamedTuple):
    parents: Int[Array, " n"]
    crossed: Float[Array, " n"]
    F: Float[Array, " n"]
    ordered: Bool[Array, " n"]


class RDE26(LSRTDE):
    """Reconstructed differential evolution, the winner of the CEC 2026 competition.

    It is `LSRTDE` with two additions. Once a share t >= 0.6 of the budget is spent, a trial uses
    the ordered mutation with probability rho / (1 - t). Its three donors are sorted by value:

        v = x + F (best - x) + F (middle - worst)

    Here rho is the ordered mutation's share of the recent improvement, or 0.7 if one of the two
    mutations gained nothing. F and CR are drawn around learned means, as in `SHADE`. Second, a few
    trials add a small Cauchy step to each coordinate that they keep from their parent.

    Set `max_evals` to what you mean to spend. As in `LSRTDE`, a generation is evaluated as one
    batch, whereas the authors' code lets each trial see the successes before it.

    Attributes:
        pop_size: The size of both populations at the start. The default is 14.5 D, which gives
            the authors' 435 members for D = 30 variables.
        final_pop_size: Their size when the budget is spent.
        memory_size: The number of learned means of F and of CR.
        perturbation_rate: The probability that a trial takes the Cauchy step. The step's scale is
            1/2000 of each side of the box, which is the authors' 0.1 on their box.
        repair: What happens to a coordinate that leaves the box, as in `DE`.

    References:
        Tao, Hu, Zhao, Zhang, Yang, Wang, Kawai and Takizawa (2026), RDE26-SOP,
        https://github.com/SichenTao/RDE26-SOP. Its predecessor RDEx is described in
        https://doi.org/10.48550/arXiv.2603.27089.
    """

    perturbation_rate: float | jax.Array = dataclasses.field(default=0.02, kw_only=True)

    def __post_init__(self) -> None:
        rate = check.number("perturbation_rate", self.perturbation_rate, 0, 1)
        self._set(perturbation_rate=rate)
        super().__post_init__()

    def default_pop_size(self, dim: int) -> int:
        return math.ceil(14.5 * dim)

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> Memory:
        never = jnp.zeros(len(members.x), bool)
        return Memory(
            **super().first_memory(members, box, rng)._asdict(),
            F=jnp.ones(self.memory_size, box.dtype),
            ordered_gain=jnp.asarray(_DEFAULT_ORDERED_GAIN, box.dtype),
            latest=Trials(_without_points(members), never, never),
        )

    def draw_ordered_donors(self, state: State, rng: Sampler, parent: Int[Array, " n"]) -> Donors:
        """The parameters and the rows for the ordered mutation, which are not yet sorted."""
        memory, size, each = state.memory, state.size, (state.rows,)
        # One slot more than the memory has always gives 0.9.
        slots = rng.below(self.memory_size + 1, each)
        F, CR = (jnp.pad(means, (0, 1), constant_values=0.9) for means in (memory.F, memory.CR))
        pool = (0.17 * (1 - state.progress / 2) * size.astype(F.dtype)).astype(jnp.int32)
        pbest = _linear_ranks(rng, size, jnp.maximum(pool, 2), each)
        return Donors(
            F=_scale_factors(rng, F, slots),
            CR=adaptation.draw_crossover_rates(rng, take(CR, slots)),
            parent=parent,
            pbest=pbest,
            r1=take(memory.newest.ranking, _linear_ranks(rng, size, size, each)),
            r2=_linear_ranks(rng, size, size, each, skipped=pbest),
        )

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], _Notes]:
        memory, t, shape = state.memory, state.progress, (state.rows, box.dim)
        best, queued = state.members, memory.newest.members
        # The authors' rule for earlier times, 2 (1 - t) < rho, can never hold: rho is still 0.7.
        ordered = (t >= _ORDERED_FROM) & (
            rng.uniform(shape[:1], box.dtype) * (1 - t) < memory.ordered_gain
        )
        usual = self.draw_donors(state, rng)
        both = self.draw_ordered_donors(state, rng, usual.parent), usual
        F, CR, parent, pbest, r1, r2 = tree_where(ordered, *jax.tree.map(computed_once, both))

        # Sorting only decides which of the three donors is the one that is subtracted.
        first, second = best.take(pbest), queued.take(r1)
        third = best.take(jnp.minimum(r2, state.size - 1))
        second_is_worst = ordered & third.beats(second) & ~second.beats(first)
        first_is_worst = ordered & third.beats(first) & second.beats(first)
        last = take_joined(best.x, memory.previous_best, state.size, r2)
        x = take(queued.x, parent)
        is_worst = first_is_worst, second_is_worst, ~(first_is_worst | second_is_worst)
        step = sum(
            per_row(jnp.where(worst, -F, F))[:, None] * (donor - x)
            for worst, donor in zip(is_worst, (first.x, second.x, last), strict=True)
        )

        from_mutant = binomial(rng, CR[:, None], shape)
        perturbed = rng.bernoulli(self.perturbation_rate, shape[:1])
        scale = per_row(_PERTURBATION_SCALE * perturbed.astype(x.dtype))[:, None] * box.width[None]
        nudge = scale * mapped_uniform(rng, shape, _cauchy).astype(x.dtype)
        points = repair(self.repair, rng, x + jnp.where(from_mutant, step, nudge), x, box)
        return points, _Notes(parent, crossed_share(from_mutant, box), F, ordered)

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        old, queued = state.memory, state.memory.newest.members
        state = super().absorb(state, trials, rng)
        gains = adaptation.improvement_weights(queued.take(trials.notes.parents), trials)
        F = Moments.of(trials.notes.F, gains).lehmer_mean(otherwise=1)

        latest = _latest_for_each_parent(old.latest, trials)
        gains = adaptation.improvement_weights(
            queued, latest.replace(live=latest.live & state.alive)
        )
        share = Moments.of(latest.notes.astype(gains.dtype), gains).arithmetic_mean()
        memory = state.memory._replace(
            F=adaptation.write_slot(old.F, old.slot, F, state.memory.success_rate > 0),
            ordered_gain=jnp.where((share > 0) & (share < 1), share, _DEFAULT_ORDERED_GAIN),
            latest=latest,
        )
        return state.replace(memory=memory)

    def narrow(self, state: State, rows: int) -> State:
        state = super().narrow(state, rows)
        latest = jax.tree.map(lambda array: array[:rows], state.memory.latest)
        return state.replace(memory=state.memory._replace(latest=latest))


def _without_points(members: Members) -> Members:
    return members.replace(x=members.x[:, :0])


def _latest_for_each_parent(earlier: Trials, trials: Trials) -> Trials:
    """For each row of the queue its last trial of this generation, or else the earlier one."""
    rows = row_numbers(len(trials.live))
    last = (
        jnp.full_like(rows, -1)
        .at[trials.notes.parents]
        .max(jnp.where(trials.live, rows, -1), mode="promise_in_bounds")
    )
    tried, last = last >= 0, jnp.maximum(last, 0)
    return Trials(
        members=_without_points(trials.members).take(last).where(tried, earlier.members),
        live=tried | earlier.live,
        notes=jnp.where(tried, take(trials.notes.ordered, last), earlier.notes),
    )


def _linear_ranks(
    rng: Sampler,
    size: Int[Array, ""],
    count: Int[Array, ""],
    shape: tuple[int],
    skipped: Int[Array, " n"] | None = None,
) -> Int[Array, " n"]:
    """Ranks below `count`, other than `skipped`, each with the weight `size` - rank."""
    top = size.astype(jnp.float32) + 0.5

    def weight_before(rank: Int[Array, "*n"]) -> Float[Array, "*n"]:
        return rank.astype(jnp.float32) * (top - rank.astype(jnp.float32) / 2)

    unit = rng.uniform(shape, jnp.float32)
    if skipped is None:
        weight = unit * weight_before(count)
    else:
        gap = (size - skipped).astype(jnp.float32)
        weight = unit * (weight_before(count) - gap)
        weight = jnp.where(weight < weight_before(skipped), weight, weight + gap)
    ranks = top - jnp.sqrt(jnp.maximum(top * top - 2 * weight, 0))
    return jnp.clip(ranks.astype(jnp.int32), 0, count - 1)


def _scale_factors(
    rng: Sampler, means: Float[Array, " slots"], slots: Int[Array, " n"]
) -> Float[Array, " n"]:
    """`adaptation.draw_scale_factors` around the slots' means, by the faster `_cauchy`."""
    location = means.astype(jnp.float32)
    positive_share = 0.5 + jnp.arctan(location / _F_SCALE) / math.pi
    unit = rng.uniform(slots.shape, jnp.float32) * take(positive_share, slots)
    F = take(location, slots) - _F_SCALE * _cauchy(unit)
    return jnp.clip(F, jnp.finfo(jnp.float32).eps, 1).astype(means.dtype)


def _cauchy(unit: Float[Array, " n"]) -> Float[Array, " n"]:
    """Standard Cauchy numbers, from a formula that vectorizes on the CPU, where `tan` does not."""
    angle = math.pi * (unit - 0.5)
    # Lambert's continued fraction for the tangent of half the angle is exact in float32.
    half, square = angle / 2, angle * angle / 4
    tangent = half * (945 - square * (105 - square)) / (945 - square * (420 - 15 * square))
    return 2 * tangent / jnp.maximum(1 - tangent * tangent, 1e-7)
