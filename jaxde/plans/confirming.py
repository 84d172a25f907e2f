"""Choosing the answer of a noisy search by fresh evaluations.

The best value seen is mostly luck. So from time to time, and at its end, the search pauses for a
check. Its first half compares a few candidates. Its second half evaluates only the winner, so that
the reported mean owes nothing to the choice.

A Python function may be noisy without saying so. Its best point is evaluated again a few times in
the run, and the checks begin once that gives another value.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxde._core.belief import CANDIDATES, Belief, Tally
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import static, tree_where, vary_together
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.plan import Around, Phase, Start
from jaxde.operators.ranks import mean_ranks
from jaxde.plans.stages import Count, Flag

# A run that is stopped from outside has an answer that is at most this many batches old, or a
# fifth of the run. Such a check costs a twentieth of the evaluations since the one before it.
_LEAST_GAP, _GAP_DIVISOR, _CHECK_DIVISOR = 12, 4, 20
# The last check gets a sixteenth of the budget, or of a small one two batches, up to a quarter.
_RESERVE_DIVISOR, _SMALL_RESERVE_DIVISOR = 16, 4
_BATCH, _MOST_PER_CHECK = 16, 4096
# The moving average forgets within this share of the run so far.
_AVERAGED_SHARE = 0.15
# Standard errors that are added to the ranks of the last answer, the moving average, the latest
# favorite and the luckiest point. Where noise hides the differences, the average is likely best.
_HANDICAPS = 2.5, 0.0, 1.5, 3.0
# Two values may be equal by chance, so the repetition recurs when the run is so many times as long.
_REPETITION_FACTOR = 16
# Values that differ by less than this power of the precision may differ by their rounding alone.
_ROUNDING_POWER = 0.8
_DRAWS = 7  # No method draws for this purpose.


class Confirming(Around):
    """A plan with checks between its generations. It adds a `belief` to that plan's state.

    Attributes:
        is_declared: Whether the objective is known to be noisy from the start.
        parallel: How many evaluations cost as much as one.
    """

    is_declared: bool = static()
    parallel: int = static(default=1)

    has_parts: ClassVar[bool] = True

    @property
    def cycles(self) -> bool:
        return True

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        budget = self._for_search(start.max_evals) if self.is_declared else start.max_evals
        state = self.inner.begin(start.replace(max_evals=budget), evaluate)
        return vary_together(self.adopted(state.replace(max_evals=start.max_evals)), state)

    def adopted(self, state: State) -> State:
        belief = state.belief or Belief.none(state.best)
        return state.replace(belief=belief.replace(is_noisy=belief.is_noisy | self.is_declared))

    def trusts_values(self, state: State | None) -> bool:
        return state is not None and bool(~state.belief.is_noisy & (state.belief.checked_at > 0))

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        searching = [*map(self._between_checks, self.inner.phases(evaluate))]
        if self.is_declared:
            return [*searching, Phase(self._check, self._is_check_due)]
        check = Phase(self._check, self._is_check_due, wave=1 + max(p.wave for p in searching))
        return [*searching, check, Phase(self._repeat, self._is_repetition_due, repeats=False)]

    def current_phase(self, state: State, evaluate: Evaluator) -> Count:
        number = self.inner.current_phase(self._searching(state), evaluate)
        check = len(self.inner.phases(evaluate))
        number = jnp.where(self._is_check_due(state), check, number)
        return jnp.where(self._is_repetition_due(state), check + 1, number)

    # The search.

    @property
    def _batch(self) -> int:
        return max(self.parallel // (2 * CANDIDATES) * (2 * CANDIDATES), _BATCH)

    def _for_search(self, budget: Count) -> Count:
        least = jnp.minimum(2 * self._batch, budget // _SMALL_RESERVE_DIVISOR)
        return budget - jnp.maximum(jnp.minimum(budget // _RESERVE_DIVISOR, _MOST_PER_CHECK), least)

    def _searching(self, state: State) -> State:
        budget = state.max_evals
        budget = jnp.where(state.belief.is_noisy, self._for_search(budget), budget)
        return state.replace(max_evals=budget)

    def _between_checks(self, phase: Phase) -> Phase:
        def enter(whole: State) -> State:
            return phase.enter(self._searching(whole)).replace(max_evals=whole.max_evals)

        def applies(state: State) -> Flag:
            is_paused = self._is_check_due(state) | self._is_repetition_due(state)
            return phase.applies(self._searching(state)) & ~is_paused

        def step(state: State, evaluate: Evaluator) -> State:
            belief: Belief = state.belief
            evaluate = evaluate.replace(has_shown_noise=belief.is_noisy)
            after = phase.step(self._searching(state), evaluate)
            latest = _centroid(after) if (favorite := phase.favorite(after)) is None else favorite
            spent, so_far = (n.astype(latest.dtype) for n in (after.nfev - state.nfev, after.nfev))
            rate = jnp.minimum(spent / (_AVERAGED_SHARE * so_far), 1)
            average = belief.average + rate * (latest - belief.average)
            belief = belief.replace(latest=latest, average=average)
            return after.replace(max_evals=state.max_evals, belief=belief)

        def leave(whole: State, state: State) -> State:
            left = phase.leave(self._searching(whole), self._searching(state))
            return left.replace(max_evals=whole.max_evals)

        return phase._replace(enter=enter, applies=applies, step=step, leave=leave)

    # Finding out whether there is noise.

    def _is_repetition_due(self, state: State) -> Flag:
        if self.is_declared:
            return jnp.bool_(False)
        at, is_open = state.belief.checked_at, ~state.belief.is_noisy & (state.remaining > 0)
        return is_open & ((at == 0) | (state.nfev // _REPETITION_FACTOR >= at))

    def _repeat(self, state: State, evaluate: Evaluator) -> State:
        """Evaluate the best point again. Workers that would be idle get uniform points."""
        best, box, rng = state.best, evaluate.box, state.stream.sampler(_DRAWS).fold_in(state.nfev)
        others = box.at(rng.uniform((self.parallel - 1, box.dim), box.dtype))
        count = jnp.minimum(self.parallel, state.remaining)
        members = evaluate(jnp.concatenate([best.x[None], others]), count, rng)
        rounding = float(jnp.finfo(box.dtype).eps) ** _ROUNDING_POWER * jnp.abs(best.value)
        gap = jnp.abs(members.value[0] - best.value)
        # An evaluation that fails now and then is no sign of noise in the values.
        differs = jnp.isfinite(gap) & (gap > rounding) & _are_near(members.x, best.x[None], box)[0]
        state = state.counted(members, count).replace(nit=state.nit + 1)
        belief = state.belief.replace(is_noisy=differs, checked_at=state.nfev)
        return state.replace(belief=belief).recorded()

    # The checks.

    def _is_last(self, state: State) -> Flag:
        return state.nfev >= self._for_search(state.max_evals)

    def _usual_size(self, state: State) -> Count:
        wanted = jnp.minimum(
            (state.nfev - state.belief.checked_at) // _CHECK_DIVISOR, _MOST_PER_CHECK
        )
        # Each half of a check takes a round of the workers.
        return jnp.maximum(wanted, _BATCH if self.parallel == 1 else 2 * self._batch)

    def _is_check_due(self, state: State) -> Flag:
        at, size = state.belief.checked_at, self._usual_size(state)
        is_old = state.nfev - at >= jnp.maximum(_LEAST_GAP * self._batch, at // _GAP_DIVISOR)
        has_room = self._for_search(state.max_evals) - state.nfev > 2 * size
        is_wanted = (state.belief.made > 0) | self._is_last(state) | (is_old & has_room)
        return state.belief.is_noisy & is_wanted & (state.nfev < state.max_evals)

    def _begun(self, state: State, box: Box) -> Belief:
        """The belief with the check that is under way, or else with a new one."""
        belief: Belief = state.belief
        new = belief.replace(
            candidates=box.clip(
                jnp.stack([state.answer.x, belief.average, belief.latest, state.best.x])
            ),
            tally=Tally.empty(belief.tally.mean),
            size=jnp.where(self._is_last(state), state.remaining, self._usual_size(state)),
        )
        return tree_where(belief.made > 0, belief, new)

    def _check(self, state: State, evaluate: Evaluator) -> State:
        """One batch of a check."""
        belief, rows = self._begun(state, evaluate.box), row_numbers(self._batch)
        # Each candidate gets as many values as the others, and at least two.
        comparing = belief.size // (4 * CANDIDATES) * (2 * CANDIDATES)
        is_comparing, winner = belief.made < comparing, _winner(belief)
        wanted = jnp.where(is_comparing, comparing, belief.size) - belief.made
        count = jnp.minimum(jnp.minimum(wanted, self._batch), state.remaining)
        chosen = jnp.where(is_comparing, rows % CANDIDATES, winner)
        rng = state.stream.sampler(_DRAWS).fold_in(state.nfev)
        members, candidates = evaluate.with_notes(
            take(belief.candidates, chosen), count, rng, belief.candidates
        )
        is_asked = (rows < count) & _are_near(members.x, take(candidates, chosen), evaluate.box)
        # Ranks decide, because one outlier would decide between means.
        ranks = mean_ranks(members) / count.astype(members.value.dtype)
        members = members.replace(value=jnp.where(is_comparing, ranks, members.value))
        slot = jnp.where(is_comparing, chosen, CANDIDATES)
        belongs = (row_numbers(CANDIDATES + 1)[:, None] == slot[None]) & is_asked[None]
        tally, nfev = belief.tally.added(members, belongs), state.nfev + count
        has_ended = (belief.made + count >= belief.size) | (nfev >= state.max_evals)
        belief = belief.replace(
            candidates=candidates,
            tally=tally,
            made=jnp.where(has_ended, 0, belief.made + count),
            checked_at=jnp.where(has_ended, nfev, belief.checked_at),
        )
        belief = tree_where(tally.count[-1] > 0, _concluded(belief, winner), belief)
        return state.replace(nfev=nfev, nit=state.nit + 1, belief=belief).recorded()


def _centroid(state: State) -> Float[Array, " dim"]:
    members, origin = state.members, state.best.x
    counts = state.alive & jnp.isfinite(members.value)
    offsets = jnp.where(counts[:, None], members.x - origin[None], 0)
    return origin + offsets.sum(axis=0) / jnp.maximum(counts.sum(dtype=origin.dtype), 1)


def _are_near(
    x: Float[Array, "n dim"], asked: Float[Array, "n dim"], box: Box
) -> Bool[Array, " n"]:
    """Asynchronous workers may answer with other points than those that were asked for."""
    slack = float(jnp.finfo(box.dtype).eps) ** 0.6 * box.width_at(asked)
    return jnp.all(jnp.abs(x - asked) <= slack, axis=1)


def _winner(belief: Belief) -> Count:
    """The best candidate. Without values to compare, it is the first."""
    tally, handicaps = belief.tally, jnp.asarray(_HANDICAPS, belief.stderr.dtype)
    bounds = tally.value[:-1] + handicaps * jnp.nan_to_num(tally.stderr[:-1])
    return Members(belief.candidates, bounds, tally.violation[:-1]).best_row()


def _concluded(belief: Belief, winner: Count) -> Belief:
    tally = belief.tally
    violation = None if belief.best.violation is None else tally.violation[-1]
    return belief.replace(
        best=Members(take(belief.candidates, winner), tally.value[-1], violation),
        stderr=tally.stderr[-1],
        samples=tally.count[-1].astype(jnp.int32),
    )
