"""What the stages of the recipe for real variables begin with."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxde._core.pytree import tree_where
from jaxde.algorithms.handover import HOP_POINTS, along_valley, hop_points
from jaxde.algorithms.paced_cmaes import Hints
from jaxde.algorithms.plan import Start
from jaxde.plans.stages import Flag, Outcome, Overview, as_row, from_point

STRATEGY, LOCAL, SMALL_DE, LARGE_DE = range(4)

# These draws stay apart from a first population's.
_HOP, _UNIFORM = 17, 19
# A best point is lost if it beats the last samples by so many times their spread.
_LOST_SPREADS = 10
# A fifth of the budget is too little for a fresh start.
_PARTS_LEFT_WHEN_LATE = 5
# About the region in which the mean of the first population lies, as a share of each side.
_CENTRAL_SHARE = 0.2


def is_late(run: Overview) -> Flag:
    """Whether too little is left to begin another method."""
    return run.remaining < run.horizon // _PARTS_LEFT_WHEN_LATE


# The local search. Its hint is a value above which it may give up.


def from_strategy(run: Overview) -> Start:
    """The strategy's best point."""
    return from_point(run, run[STRATEGY].best)


def hop(run: Overview) -> Start:
    """The best point of the run, with some of its coordinates redrawn."""
    points = hop_points(run.best.x, run.box, run.start.stream.sampler(_HOP))
    return run.start.replace(x0=points, hints=run.best.value)


def from_anywhere(run: Overview) -> Start:
    """The best of a few uniform points."""
    return run.start.replace(x0=run.uniform(HOP_POINTS, _UNIFORM), hints=run.best.value)


def from_anywhere_or_inward(run: Overview) -> Start:
    """The same, but one point moves towards the first one, as uniform points shun the centre."""
    start, box = from_anywhere(run), run.box
    points, share = jnp.asarray(start.x0), start.stream.sampler(_HOP).uniform((), box.dtype)
    inward = box.clip((run.best.x + share * (points[0] - run.best.x))[None])
    return start.replace(x0=jnp.concatenate([inward, points[1:]]))


# The strategy.


def first_turn(run: Overview) -> Start:
    """It goes on, and may end early for another method."""
    return run.start.replace(hints=Hints(jnp.bool_(True)))


def second_turn(run: Overview) -> Start:
    """It goes on to its end."""
    return run.start.replace(hints=Hints(jnp.bool_(False)))


def at_random(run: Overview) -> Start:
    """Around a uniform point."""
    return _around(run, run.uniform(1, _UNIFORM), ~is_late(run))


def at_random_to_its_end(run: Overview) -> Start:
    """The same, but it does not end early for another method."""
    return _around(run, run.uniform(1, _UNIFORM), jnp.bool_(False))


def at_guess_or_center(run: Overview) -> Start:
    """Around what has become of `x0`, or else near the centre of the box."""
    center = run.box.center[None]
    central = center + _CENTRAL_SHARE * (run.uniform(1, _UNIFORM) - center)
    return _around(run, jnp.where(run.notes.has_x0, run.best.x[None], central), jnp.bool_(True))


def in_finite_region(run: Overview) -> Start:
    """Around the best point, with steps that suit a region which one sample in `nfev` has hit."""
    side = run.nfev.astype(run.box.dtype) ** (-1 / run.box.dim)
    return _around(run, run.best.x[None], jnp.bool_(False), side)


def from_best_population(run: Overview, methods: int, runs_both: bool) -> Start:
    """From the members of whichever DE has found the best point of this round."""
    outcomes = [run[method] for method in range(SMALL_DE, methods)]
    rows = max(len(outcome.members.x) for outcome in outcomes)
    small, *others = ((outcome.best, outcome.padded_members(rows)) for outcome in outcomes)
    best, members = small
    for large in others:
        is_better = runs_both & ~small[0].beats(large[0])
        best, members = tree_where(run[STRATEGY].observed.yields | is_better, large, small)
    best = as_row(best)
    inherited = best.concatenate(members.only(jnp.any(members.x != best.x, axis=1)))
    hints = Hints(~is_late(run), run[STRATEGY].observed.spread)
    return run.start.replace(inherited=inherited, least_inherited=rows, hints=hints)


def _around(
    run: Overview, x0: Float[Array, "1 dim"], may_yield: Flag, step: ArrayLike = 1
) -> Start:
    hints = Hints(may_yield, run[STRATEGY].observed.spread, jnp.asarray(step, x0.dtype))
    return run.start.replace(x0=x0, hints=hints)


# Differential evolution. It starts afresh, unless the strategy has lost track of its best point.


def afresh(run: Overview) -> Start:
    """From the whole box."""
    is_lost = _has_lost_its_best(run[STRATEGY])
    return run.start.replace(inherited=as_row(run[LOCAL].best).only(is_lost[None]))


def in_valley(run: Overview) -> Start:
    """The same, but narrowed in the steep directions if the strategy has ended early."""
    strategy, best = run[STRATEGY], run.best.x
    points = run.uniform(len(run[LARGE_DE].members.x), _UNIFORM)
    narrowed = along_valley(points, best, strategy.observed.factor, run.box)
    narrowed = narrowed.at[0].set(jnp.where(_has_lost_its_best(strategy), best, narrowed[0]))
    return run.start.replace(x0=jnp.where(strategy.observed.yields, narrowed, points))


def _has_lost_its_best(strategy: Outcome) -> Flag:
    """Whether the best point is far better than the last samples, as an x0 in a narrow well is."""
    least, most = jnp.nanmin(strategy.members.value), jnp.nanmax(strategy.members.value)
    return least - strategy.best.value > _LOST_SPREADS * (most - least)
