"""The recipe for real variables without constraints: CMA-ES, Newton and DE in rounds."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxde._core.pytree import static
from jaxde._core.state import State
from jaxde.algorithms.handover import HOP_POINTS
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.plans.agreement import DESCENTS, GLOBAL_SEARCHES, Votes
from jaxde.plans.recipes import real_starts as starts
from jaxde.plans.recipes.real_methods import methods_and_shares, runs_both
from jaxde.plans.recipes.real_starts import LARGE_DE, LOCAL, SMALL_DE, STRATEGY, is_late
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import END, Count, Flag, Outcome, Overview, Stage, Transition

# The first turn of basin hopping. Most fits that hopping solves at all need fewer hops.
_HOPS_PER_DIM, _MOST_HOPS = 15, 150
# A quasi-Newton search on differences converges in about so many evaluations per variable.
_EARLY_EVALS_PER_DIM = 100
# The most that a poor x0 may cost.
_GUESS_SHARE = 0.1
# A slope marks a kink if it explains this share of the spread of the strategy's last values.
_LEAST_SLOPE = 0.1

# Without a named budget, cheap searches come first. These shares of the budget let one descent and
# one short run of CMA-ES converge on most functions that have a single basin.
_DESCENT_SHARE, _SHORT_RUN_SHARE = 0.02, 0.06
# No run stops before this share, so that many quick descents give a small basin its chance.
_LEAST_SHARE = 0.02
# No descent and no short run begins after these shares, so that most is left for the rounds.
_UNTIL = 0.12, 0.28

_MOST_EVALS = 2.0**31 - 128  # The largest float32 that fits an int32.

Budget = Callable[[Overview], Count]


def real_plan(context: Context, derivatives: bool) -> "Rounds":
    """The plan for this dimension and budget."""
    problem, dim, budget = context.problem, context.problem.dim, context.max_evals
    exact = derivatives and not (problem.on_host or problem.stochastic)
    methods, shares = zip(*methods_and_shares(context, exact), strict=True)
    parts = [method.plan(context.replace(restarting=True)) for method in methods]
    early_evals = min(_EARLY_EVALS_PER_DIM * dim, budget / 2 if exact else budget)
    return Rounds(
        # With xtol, a population that has converged goes on until it meets that tolerance.
        parts=tuple(part.replace(patient=context.has_xtol) for part in parts),
        shares=shares,
        early_evals=round(max(shares[LOCAL] * budget, early_evals)),
        hops=exact * min(_HOPS_PER_DIM * dim, _MOST_HOPS),
        runs_both=runs_both(context),
        is_noisy=problem.stochastic,
        may_stop=context.may_stop and not problem.stochastic,
    )


class Notes(NamedTuple):
    """What the rounds remember.

    Attributes:
        has_x0: Whether the run has begun with `x0`.
        may_stop: Whether it ends once independent searches agree.
        votes: How far they do.
        cheap_until: The count of evaluations when the last cheap search ended.
        gains: What the turns of the recipe for many variables go by.
    """

    has_x0: Flag
    may_stop: Flag
    votes: Votes
    cheap_until: Count
    gains: Any = None


class Rounds(Schedule):
    """Runs an evolution strategy, a local search and up to two forms of DE, again and again.

    Attributes:
        shares: For each method, the share of the remaining budget that it may spend. The local
            search's is a share of the whole budget.
        early_evals: The most that the local search may spend while the strategy waits for it.
        hops: The most hops before the strategy. After it, there may be as many again.
        runs_both: Whether the large DE also follows the small one.
        is_noisy: Whether the objective is stochastic.
        may_stop: Whether the run ends once independent searches agree.
    """

    shares: tuple[float, ...]
    early_evals: int
    hops: int = static()
    runs_both: bool = static()
    is_noisy: bool = static()
    may_stop: bool = static()

    def stages(self) -> dict[str, Stage]:
        def early(run: Overview) -> Count:
            return jnp.int32(self.early_evals)

        def first_share(run: Overview) -> Count:
            # Without hops before it, the first population belongs to the strategy's share.
            return strategy(run) - (0 if self.hops else run.nfev)

        def from_de(run: Overview) -> Start:
            return starts.from_best_population(run, len(self.parts), self.runs_both)

        strategy, local, small, large = (functools.partial(self._share, m) for m in range(4))
        return {
            "first population": Stage(STRATEGY, budget=lambda run: 0),
            "sample": _local_from(starts.from_anywhere_or_inward, local),
            "in finite region": _strategy_from(starts.in_finite_region, strategy),
            "guess": _local_after_strategy(_for_guess),
            "first local": _local_after_strategy(early),
            "early hop": _local_from(starts.hop, early),
            "descent": _local_from(starts.from_anywhere, _share(_DESCENT_SHARE)),
            "short run": _strategy_from(starts.at_random_to_its_end, _share(_SHORT_RUN_SHARE)),
            "short local": _local_after_strategy(_share(_DESCENT_SHARE)),
            "strategy": _strategy_resumed(starts.first_turn, first_share),
            "strategy anew": _strategy_from(starts.at_guess_or_center, strategy),
            "early local": _local_after_strategy(early),
            "strategy again": _strategy_resumed(starts.second_turn, strategy),
            "local": _local_after_strategy(local),
            "along a kink": _strategy_resumed(starts.second_turn, lambda run: _left(run) // 2),
            "finish": _strategy_resumed(starts.second_turn, lambda run: run.remaining),
            "hop": _local_from(starts.hop, local),
            "small de": Stage(SMALL_DE, starts.afresh, small),
            "large de": Stage(LARGE_DE, starts.in_valley, large),
            "next round": Stage(STRATEGY, from_de, strategy),
            "restart": _strategy_from(starts.at_random, strategy),
        }

    def opening(self) -> Sequence[Transition]:
        """The rows that lead to the strategy's first long stage, or end the run before it."""
        hops, opening = bool(self.hops), ("first population", "guess", "first local", "early hop")
        return [
            (("first population", "sample"), _has_nothing_finite, "sample"),
            ("sample", True, "in finite region"),
            ("first population", hops, "first local"),
            ("first population", not (hops or self.is_noisy) and _can_try_guess, "guess"),
            (("first local", "early hop"), hops and self._may_hop_early, "early hop"),
            (opening, _may_stop, "descent"),
            ("guess", True, "strategy anew"),
            (opening, True, "strategy"),
            # Cheap searches that may make the rounds needless.
            ("descent", functools.partial(_agree, DESCENTS), END),
            ("descent", functools.partial(_may_yet_agree, DESCENTS), "descent"),
            ("descent", _may_stop, "short run"),
            ("short run", True, "short local"),
            (("short local", "local"), functools.partial(_agree, GLOBAL_SEARCHES), END),
            ("short local", functools.partial(_may_yet_agree, GLOBAL_SEARCHES), "short run"),
            (("descent", "short local"), True, "strategy anew"),
        ]

    def transitions(self) -> Sequence[Transition]:
        hops, de, large_de = bool(self.hops), len(self.parts) > SMALL_DE, len(self.parts) > LARGE_DE
        strategy = "strategy", "strategy anew", "in finite region", "next round", "restart"
        strategy_again = "strategy again", "along a kink", "finish"
        return [
            *self.opening(),
            # The strategy and the local search.
            (strategy, not (hops or de) and _strategy_yields, "early local"),
            ((*strategy, *strategy_again), True, "local"),
            ("early local", is_late, "finish"),
            ("early local", True, "strategy again"),
            ("hop", hops and self._may_hop, "hop"),
            (("local", "hop"), _is_late_and_unfinished, "finish"),
            ("local", _is_at_a_kink, "along a kink"),
            ("local", hops and self._is_behind_hopping, "hop"),
            # Differential evolution, and the next round.
            (("local", "hop"), large_de and _strategy_yields, "large de"),
            (("local", "hop"), True, "small de" if de else "restart"),
            ("small de", self.runs_both, "large de"),
            (("small de", "large de"), de, "next round"),
        ]

    def first_notes(self, start: Start, first: Outcome) -> Notes:
        has_x0, may_stop = jnp.bool_(start.x0 is not None), jnp.bool_(self.may_stop)
        return Notes(has_x0, may_stop, Votes.none(first.best, first.observed.spread), jnp.int32(0))

    def noted(self, run: Overview) -> Notes:
        # A strategy that has gone on after the local search has voted already.
        ends_a_round = run.is_in("local") & run[STRATEGY].observed.may_yield
        is_descent, is_short = run.is_in("descent"), run.is_in("short local")
        kind = jnp.stack([is_descent, is_short | ends_a_round])
        return run.notes._replace(
            votes=run.notes.votes.counted(run, run[LOCAL].best, kind),
            cheap_until=jnp.where(is_descent | is_short, run.nfev, run.notes.cheap_until),
        )

    def adopted(self, state: State) -> State:
        notes = state.memory.notes
        notes = notes._replace(may_stop=notes.may_stop & self.may_stop)
        return state.replace(memory=state.memory._replace(notes=notes))

    def for_loop(self) -> Plan:
        return self.replace(may_stop=False)

    def wave(self, stage: str) -> int:
        rare = ["sample", "in finite region", *["restart"] * (len(self.parts) > SMALL_DE)]
        rare += [] if self.may_stop else ["descent", "short run", "strategy anew"]
        if stage == "large de" and not self.runs_both:
            return 4
        if stage in rare:
            return 3
        # A run that may stop is likely to do so before it needs the later methods.
        if self.may_stop and self.stages()[stage].method != LOCAL:
            return 1 if stage == "short run" else 2
        return 0

    def group(self, method: int) -> int:
        # The strategy and the local search take turns too often for two programs.
        return STRATEGY if method == LOCAL else method

    def _share(self, method: int, run: Overview) -> Count:
        # Under noise, the strategy hands over only if it converges.
        share = jnp.where(run.is_noisy & (method == STRATEGY), 1, self.shares[method])
        return part_of(run.horizon if method == LOCAL else _left(run), share)

    def _may_hop_early(self, run: Overview) -> Flag:
        # Without DE, the strategy leaves nothing for a second turn.
        evals = self._share(LOCAL, run) // (4 if len(self.parts) > SMALL_DE else 1)
        return (run.starts <= self.hops) & (run.nfev < evals)

    def _may_hop(self, run: Overview) -> Flag:
        spent = run.nfev - run[STRATEGY].nfev - run.notes.cheap_until
        return (run.starts <= 2 * self.hops) & (spent < 2 * self._share(LOCAL, run))

    def _is_behind_hopping(self, run: Overview) -> Flag:
        value = run[LOCAL].best.value
        margin = jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)
        return (run.best.value < value - margin) & self._may_hop(run)


def _local_after_strategy(budget: Budget) -> Stage:
    return Stage(LOCAL, starts.from_strategy, budget, like="local")


def _local_from(points: Callable[[Overview], Start], budget: Budget) -> Stage:
    return Stage(LOCAL, points, lambda run: HOP_POINTS + budget(run), like="hop")


def _strategy_from(point: Callable[[Overview], Start], budget: Budget) -> Stage:
    return Stage(STRATEGY, point, budget, like="restart")


def _strategy_resumed(hints: Callable[[Overview], Start], budget: Budget) -> Stage:
    return Stage(STRATEGY, hints, budget, resumes=True, like="strategy")


def _left(run: Overview) -> Count:
    return jnp.minimum(run.remaining, run.horizon)


def part_of(whole: Count, share: ArrayLike) -> Count:
    evals = jnp.ceil(jnp.float32(share) * whole.astype(jnp.float32))
    return jnp.minimum(jnp.minimum(evals, _MOST_EVALS).astype(jnp.int32), whole)


def _share(share: float) -> Budget:
    return lambda run: part_of(run.horizon, share)


def _has_nothing_finite(run: Overview) -> Flag:
    return ~(run.best.value < jnp.inf)


def _for_guess(run: Overview) -> Count:
    return _share(_GUESS_SHARE)(run) - run.nfev


def _can_try_guess(run: Overview) -> Flag:
    """Whether there is an x0, and room for two steps from it."""
    return run.notes.has_x0 & ~run.is_noisy & (_for_guess(run) > 2 * (run.box.dim + 1))


def _may_stop(run: Overview) -> Flag:
    return run.notes.may_stop & ~run.is_noisy


def _agree(kind: int, run: Overview) -> Flag:
    is_enough = run.notes.votes.are_enough(kind)
    return _may_stop(run) & is_enough & (run.nfev >= _share(_LEAST_SHARE)(run))


def _may_yet_agree(kind: int, run: Overview) -> Flag:
    has_room = run.nfev < _share(_UNTIL[kind])(run)
    return _may_stop(run) & run.notes.votes.are_promising(kind) & has_room


def _strategy_yields(run: Overview) -> Flag:
    return run[STRATEGY].observed.yields


def _is_late_and_unfinished(run: Overview) -> Flag:
    """Otherwise the run might end in the middle of a fresh first population."""
    return is_late(run) & (~run[STRATEGY].has_converged | _strategy_yields(run))


def _is_at_a_kink(run: Overview) -> Flag:
    """Whether the local search has stopped on a slope, after a first turn that was cut short."""
    strategy, local = run[STRATEGY], run[LOCAL]
    slope, factor, values = local.observed, strategy.observed.factor, strategy.members.value
    changes = slope * factor if factor.ndim == 1 else jnp.sum(slope[:, None] * factor, axis=0)
    spread = values[len(values) // 2] - local.best.value
    is_sloped = jnp.abs(changes).max() > _LEAST_SLOPE * spread
    return strategy.observed.may_yield & ~strategy.has_converged & is_sloped
