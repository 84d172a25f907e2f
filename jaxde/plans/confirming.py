"""Choosing the answer of a noisy search by fresh evaluations.

The best value seen is mostly luck. So from time to time, and at its end, the search pauses for a
check. Its first half compares a few candidates. Its second half evaluates only the winner, so that
the reported mean owes nothing to the choice.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.belief import CANDIDATES, Belief, Tally
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import tree_where, vary_together
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.plan import Around, Phase, Start
from jaxde.plans.stages import Count, Flag

# A run that is stopped from outside has an answer that is at most this many evaluations old, or a
# fifth of the run. Such a check costs a tenth of the evaluations since the one before it.
_LEAST_GAP, _GAP_DIVISOR, _CHECK_DIVISOR = 96, 4, 10
# The last check gets a twelfth of the budget. Of a small one it gets two batches, up to a quarter.
_RESERVE_DIVISOR, _SMALL_RESERVE_DIVISOR = 12, 4
_BATCH, _MOST_PER_CHECK = 16, 4096
# The moving average forgets within this share of the run so far.
_AVERAGED_SHARE = 0.15
# Standard errors that are added to the means of the last answer, the moving average, the centroid
# and the luckiest point. Where noise hides the differences, the average is likely the best.
_HANDICAPS = 1.5, 1.0, 2.0, 2.5
_DRAWS = 7  # No method draws for this purpose.


class Confirming(Around):
    """A plan with checks between its generations. It adds a `belief` to that plan's state."""

    has_parts: ClassVar[bool] = True
    confirms: ClassVar[bool] = True

    @property
    def cycles(self) -> bool:
        return True

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        state = self.inner.begin(start.replace(max_evals=_for_search(start.max_evals)), evaluate)
        belief = Belief.none(state.best)
        return vary_together(state.replace(max_evals=start.max_evals, belief=belief), state)

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        return [*map(_between_checks, self.inner.phases(evaluate)), Phase(_check, _is_due)]

    def current_phase(self, state: State, evaluate: Evaluator) -> Count:
        searching = self.inner.current_phase(_searching(state), evaluate)
        return jnp.where(_is_due(state), len(self.inner.phases(evaluate)), searching)


def _for_search(budget: Count) -> Count:
    least = jnp.minimum(2 * _BATCH, budget // _SMALL_RESERVE_DIVISOR)
    return budget - jnp.clip(budget // _RESERVE_DIVISOR, least, _MOST_PER_CHECK)


def _searching(state: State) -> State:
    return state.replace(max_evals=_for_search(state.max_evals))


def _between_checks(phase: Phase) -> Phase:
    def enter(whole: State) -> State:
        return phase.enter(_searching(whole)).replace(max_evals=whole.max_evals)

    def applies(state: State) -> Flag:
        return phase.applies(_searching(state)) & ~_is_due(state)

    def step(state: State, evaluate: Evaluator) -> State:
        after, average = phase.step(_searching(state), evaluate), state.belief.average
        spent, so_far = (n.astype(average.dtype) for n in (after.nfev - state.nfev, after.nfev))
        average += jnp.minimum(spent / (_AVERAGED_SHARE * so_far), 1) * (_centroid(after) - average)
        return after.replace(
            max_evals=state.max_evals, belief=state.belief.replace(average=average)
        )

    def leave(whole: State, state: State) -> State:
        return phase.leave(_searching(whole), _searching(state)).replace(max_evals=whole.max_evals)

    return phase._replace(enter=enter, applies=applies, step=step, leave=leave)


def _centroid(state: State) -> Float[Array, " dim"]:
    members, origin = state.members, state.best.x
    counts = state.alive & jnp.isfinite(members.value)
    offsets = jnp.where(counts[:, None], members.x - origin[None], 0)
    return origin + offsets.sum(axis=0) / jnp.maximum(counts.sum(dtype=origin.dtype), 1)


def _is_last(state: State) -> Flag:
    return state.nfev >= _for_search(state.max_evals)


def _usual_size(state: State) -> Count:
    since = state.nfev - state.belief.checked_at
    return jnp.clip(since // _CHECK_DIVISOR, _BATCH, _MOST_PER_CHECK)


def _is_due(state: State) -> Flag:
    at = state.belief.checked_at
    is_old = state.nfev - at >= jnp.maximum(_LEAST_GAP, at // _GAP_DIVISOR)
    has_room = _for_search(state.max_evals) - state.nfev > 2 * _usual_size(state)
    is_wanted = (state.belief.made > 0) | _is_last(state) | (is_old & has_room)
    return is_wanted & (state.nfev < state.max_evals)


def _begun(state: State, evaluate: Evaluator) -> Belief:
    """The belief with the check that is under way, or else with a new one."""
    belief: Belief = state.belief
    points = jnp.stack([state.answer.x, belief.average, _centroid(state), state.best.x])
    new = belief.replace(
        candidates=evaluate.box.clip(points) if evaluate.box.bounded else points,
        tally=Tally.empty(belief.tally.mean),
        size=jnp.where(_is_last(state), state.remaining, _usual_size(state)),
    )
    return tree_where(belief.made > 0, belief, new)


def _winner(belief: Belief) -> Count:
    """The best candidate. Without values to compare, it is the first."""
    tally, handicaps = belief.tally, jnp.asarray(_HANDICAPS, belief.stderr.dtype)
    bounds = tally.value[:-1] + handicaps * jnp.nan_to_num(tally.stderr[:-1])
    return Members(belief.candidates, bounds, tally.violation[:-1]).best_row()


def _check(state: State, evaluate: Evaluator) -> State:
    """One batch of a check."""
    belief, rows, box = _begun(state, evaluate), row_numbers(_BATCH), evaluate.box
    # Each candidate gets as many values as the others, and at least two.
    comparing = belief.size // (4 * CANDIDATES) * (2 * CANDIDATES)
    is_comparing, winner = belief.made < comparing, _winner(belief)
    wanted = jnp.where(is_comparing, comparing, belief.size) - belief.made
    count = jnp.minimum(jnp.minimum(wanted, _BATCH), state.remaining)
    chosen = jnp.where(is_comparing, rows % CANDIDATES, winner)
    rng = state.stream.sampler(_DRAWS).fold_in(state.nfev)
    members, candidates = evaluate.with_notes(
        take(belief.candidates, chosen), count, rng, belief.candidates
    )
    # Asynchronous workers may answer with other points.
    asked = take(candidates, chosen)
    slack = float(jnp.finfo(box.dtype).eps) ** 0.6 * box.width_at(asked)
    is_asked = (rows < count) & jnp.all(jnp.abs(members.x - asked) <= slack, axis=1)
    slots = (
        row_numbers(CANDIDATES + 1)[:, None] == jnp.where(is_comparing, chosen, CANDIDATES)[None]
    )
    tally, nfev = belief.tally.added(members, slots & is_asked[None]), state.nfev + count
    has_ended = (belief.made + count >= belief.size) | (nfev >= state.max_evals)
    belief = belief.replace(
        candidates=candidates,
        tally=tally,
        made=jnp.where(has_ended, 0, belief.made + count),
        checked_at=jnp.where(has_ended, nfev, belief.checked_at),
    )
    belief = tree_where(tally.count[-1] > 0, _concluded(belief, winner), belief)
    return state.replace(nfev=nfev, nit=state.nit + 1, belief=belief).recorded()


def _concluded(belief: Belief, winner: Count) -> Belief:
    tally = belief.tally
    violation = None if belief.best.violation is None else tally.violation[-1]
    return belief.replace(
        best=Members(take(belief.candidates, winner), tally.value[-1], violation),
        stderr=tally.stderr[-1],
        samples=tally.count[-1].astype(jnp.int32),
    )
