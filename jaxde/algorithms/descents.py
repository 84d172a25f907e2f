"""Levenberg-Marquardt descents from many starts.

They follow each other within one method. So the fits of a `vmap` never wait for each other's
descents, as they would at the end of a stage.
"""

import math
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms._local import linear
from jaxde.algorithms._local.linear import Model
from jaxde.algorithms._local.marquardt import Marquardt
from jaxde.algorithms._local.method import differentiated
from jaxde.algorithms._local.region import Flag, Region, Vector
from jaxde.algorithms._local.tally import Count, Tally
from jaxde.algorithms.method import ABSORB, EVALUATE, PROPOSE, Generations, Method
from jaxde.algorithms.plan import Context, Start
from jaxde.operators.selection import Trials

# A descent starts from the best of up to so many samples.
_SAMPLES = 8
# Users' ranges are often far too wide. So in every other sample, each coordinate is divided by up
# to this factor.
_MOST_SHRINKING = 100.0
# Once two descents have missed, up to this share of the starts are hops, which keep some of the
# best point's coordinates. Some hops change the others by at most a factor, and the rest redraw.
_HOP_SHARE, _NEARBY_SHARE, _NEARBY_FACTOR = 0.7, 0.5, 5.0
# Like terms of a model may have traded places, and be held by the other's bounds. So this share of
# the hops swaps two coordinates whose ranges are about as wide.
_SWAP_SHARE = 0.15
# The first damping. A hop's is larger, so that its first steps do not spoil what it has kept.
_DAMPING, _HOP_DAMPING = 0.1, 3.0
# A descent may take so many trials more than all the earlier ones together.
_MOST_TRIALS = 200


class _NextStart(NamedTuple):
    """The search for the next start, which takes one sample beside each trial.

    Attributes:
        best: The best sample so far.
        samples: How many there have been.
        is_kept: The coordinates that they keep from the best point.
        is_nearby: Whether the others are near it too.
        sources: Where each coordinate of the best point is taken from.
    """

    best: Members
    samples: Count
    is_kept: Bool[Array, " dim"]
    is_nearby: Flag
    sources: Int[Array, " dim"]

    @classmethod
    def drawn(cls, hop_share: ArrayLike, box: Box, rng: Sampler) -> "_NextStart":
        chances = rng.uniform((box.dim + 3,), box.dtype)
        (hop, share, nearby), order = chances[:3], jnp.where(box.width > 0, chances[3:], 1)
        is_hop, last = hop < hop_share, jnp.where(box.width > 0, order, 0).max()
        nothing = Members(box.center, jnp.asarray(jnp.nan, box.dtype))
        is_kept = is_hop & (order < share) & (order < last)
        swaps, places = is_hop & (nearby > 1 - _SWAP_SHARE) & (box.dim > 2), row_numbers(box.dim)
        one = jnp.argmin(order).astype(jnp.int32)
        unlikeness = jnp.abs(jnp.log(box.width / take(box.width, one))) + order
        other = jnp.argmin(jnp.where(places == one, jnp.inf, unlikeness)).astype(jnp.int32)
        is_swapped = swaps & ((places == one) | (places == other))
        sources = jnp.where(is_swapped, one + other - places, places)
        is_nearby = is_hop & (nearby < _NEARBY_SHARE)
        return cls(nothing, jnp.int32(0), is_kept | swaps, is_nearby, sources)

    def sample(self, best: Vector, box: Box, rng: Sampler) -> Vector:
        uniform, powers = rng.uniform((2, box.dim), box.dtype)
        shrinking = jnp.where(self.samples % 2 == 1, -powers * math.log(_MOST_SHRINKING), 0)
        change = jnp.where(self.is_nearby, (2 * powers - 1) * math.log(_NEARBY_FACTOR), shrinking)
        point, least = jnp.where(self.is_nearby, best, box.at(uniform)), box.clip(0 * best)
        drawn = least + (point - least) * jnp.exp(change)
        return box.clip(jnp.where(self.is_kept, take(best, self.sources), drawn))

    def seen(self, sample: Members, count: Count) -> "_NextStart":
        sample = Members(sample.x, sample.value)
        best = sample.where(sample.beats(self.best) | (self.samples == 0), self.best)
        return self._replace(best=best, samples=self.samples + count)


class _Memory(NamedTuple):
    descent: Marquardt
    is_independent: Flag
    next_start: _NextStart
    tally: Tally


class Descents(Method):
    """One iteration takes the residuals and their Jacobian at a point, which costs D + 1.

    Beside that, it may evaluate one sample for the start of the next descent.

    Attributes:
        patience: It ends once so many evaluations have found no better minimum.
        may_stop: Whether it also ends once independent descents agree.
        derivatives: Whether to try JAX's derivatives.
    """

    patience: int
    may_stop: bool
    derivatives: bool = static()

    ends_at_convergence: ClassVar[bool] = True

    def population_size(self, dim: int) -> int:
        return _SAMPLES

    def plan(self, context: Context) -> Generations:
        return _Descending(super().plan(context).method, _SAMPLES, restarting=False)

    def first_memory(self, members: Members, box: Box, rng: Sampler) -> _Memory:
        x, none, zero = members.take(members.best_row()).x, jnp.int32(0), jnp.zeros((), box.dtype)
        tally = Tally(x, zero + jnp.inf, none, zero, none, none, none)
        return _Memory(
            Marquardt.start(x, _DAMPING), jnp.bool_(True), _NextStart.drawn(0, box, rng), tally
        )

    def first_state(self, state: State, box: Box, rng: Sampler, inherited: bool) -> State:
        state = super().first_state(state, box, rng, inherited)
        return state.replace(njev=jnp.int32(0), nhev=jnp.int32(0)) if self.derivatives else state

    def has_converged(self, state: State, box: Box) -> Flag:
        descent, *_, tally = state.memory
        is_idle = state.nfev - tally.since >= self.patience
        return descent.done & (is_idle | (self.may_stop & tally.agrees))

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Array, Count]:
        """A sample for the next start, and whether it counts. Samples use up the last budget."""
        next_start, fits_trial = state.memory.next_start, state.remaining > box.dim + 1
        sample = next_start.sample(state.best.x, box, rng)
        is_wanted = (next_start.samples < _SAMPLES) | ~fits_trial
        return sample[None], jnp.where(is_wanted, state.affordable(1), 0)

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        """The first row is the sample. The notes are the trial's model, and the region."""
        (descent, is_independent, next_start, before), (model, region) = state.memory, trials.notes
        descent = descent.tried(model, before.value, region)
        end, is_long = descent.model, 2 * descent.trials > _MOST_TRIALS + state.nit
        # A step that is bound for the known minimum need not be taken.
        is_known = before.is_goal_of(descent, region)
        end = end._replace(
            x=jnp.where(is_known, before.x, end.x),
            value=jnp.where(is_known, before.value, end.value),
        )
        has_ended = descent.done | is_known | (is_long & ~descent.is_second)
        tally = before.counted(end, is_independent, state.nfev, region)
        next_start = next_start.seen(trials.members.take(0), trials.live[0].astype(jnp.int32))
        memory = _Memory(
            descent.replace(done=has_ended),
            is_independent,
            next_start,
            tree_where(has_ended, tally, before),
        )
        return state.replace(members=state.members.put(0, state.best), memory=memory)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        box, cost, rng = evaluate.box, evaluate.box.dim + 1, state.stream.sampler(EVALUATE)
        region = Region.of(box, None).replace(logarithmic=evaluate.problem.bounds.log)
        memory = tree_where(state.memory.descent.done, _begun(state, box), state.memory)
        state, trial = state.replace(memory=memory), memory.descent.trial
        sample, count = self.propose(state, box, state.stream.sampler(PROPOSE))
        is_due = state.remaining > cost
        trials = is_due.astype(jnp.int32)
        if evaluate.problem.on_host:
            # One batch lets workers share it. The sample comes last, as it does not always count.
            points = jnp.concatenate([linear.probes(trial, region), sample])
            points, rows = jnp.where(is_due, points, sample), cost * trials + count
            members = evaluate.replace(with_constraints=True)(points, rows, rng)
            assert members.constraints is not None
            residuals, members = members.constraints[:-1], members.plain()
            jacobian = linear.differences(members.x[:-1], residuals, region)
            model = Model.of(members.x[0], members.value[0], jacobian, residuals[0])
            state, members = state.counted(members, rows), members.take(jnp.array([cost]))
        else:
            function: Any = linear.exact_model if self.derivatives else linear.model_by_differences
            model, members = evaluate.derivative(function)(trial), evaluate(sample, count, rng)  # type: ignore[misc]
            state = state.counted(Members(model.x, model.value).only(is_due), cost * trials)
            state = differentiated(state.counted(members, count), njev=trials)
        after = self.absorb(state, Trials(members, count[None] > 0, (model, region)), rng)
        return after.replace(memory=tree_where(is_due, after.memory, memory))


def _begun(state: State, box: Box) -> _Memory:
    """The memory at the start of the next descent."""
    *_, start, tally = state.memory
    hop_share = jnp.where(tally.has_missed, _HOP_SHARE / jnp.maximum(tally.votes, 1), 0)
    following = _NextStart.drawn(hop_share, box, state.stream.sampler(ABSORB))
    is_independent = ~start.is_nearby & ~start.is_kept.any()
    damping = jnp.where(is_independent, _DAMPING, _HOP_DAMPING)
    return _Memory(Marquardt.start(start.best.x, damping), is_independent, following, tally)


class _Descending(Generations):
    """What the descents tell a table of stages, and what they are told."""

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        state = super().begin(start, evaluate)
        if start.x0 is None or len(start.x0) > 1:
            return state
        # A guess may lie in the right basin, although a random point has a better value.
        guess = evaluate.box.clip(jnp.asarray(start.x0[0], evaluate.box.dtype))
        descent = state.memory.descent
        descent = descent.replace(trial=descent.trial.at[:].set(guess))
        return state.replace(memory=state.memory._replace(descent=descent))

    def observed(self, state: State) -> Tally:
        return state.memory.tally

    def hinted(self, state: State, hints: Float[Array, " dim"]) -> State:
        """The hint is the start of the next descent."""
        tally = state.memory.tally
        tally = tally._replace(pauses=tally.pauses + 1, since=state.nfev)
        memory = _Memory(
            Marquardt.start(hints, _DAMPING), jnp.bool_(False), state.memory.next_start, tally
        )
        return state.replace(memory=memory)
