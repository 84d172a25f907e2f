"""The recipe for hundreds of variables: three methods take turns by their recent gains."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde.algorithms.cmaes import MOST_DIM_FOR_FULL
from jaxde.algorithms.coordinates import CoordinateSearch
from jaxde.algorithms.paced_cmaes import Hints
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.operators.folding import unfold
from jaxde.plans.recipes import real_starts as starts
from jaxde.plans.recipes.real import Notes, Rounds, part_of, real_plan
from jaxde.plans.recipes.real_methods import LEAST_FOR_DE, diagonal_strategy
from jaxde.plans.recipes.real_starts import LOCAL, STRATEGY
from jaxde.plans.stages import Count, Flag, Outcome, Overview, Stage, Transition, from_point

COORDINATES = 2

# With a small budget, a whole covariance matrix cannot be learned above this many variables.
_MOST_DIM_FOR_ROUNDS = 100
# The strategy sees the coarse shape first, since the other two end in the nearest basin.
_FIRST_SHARE = 0.3
# A turn is a share of the budget, but long enough for some steps on finite differences.
_TURN_SHARE, _TURN_PER_DIM = 0.05, (3, 40)
# A turn that gains less than this power of the precision, times the best value, has gained nothing.
_NOTHING_POWER = 0.7

# The stages that count as a turn of each method.
_TURNS = ("strategy's turn",), ("local turn", "local again"), ("coordinates' turn",)


class Gains(NamedTuple):
    """Each method's gain per evaluation in its last turn, and where the present stage began."""

    rates: Float[Array, " methods"]
    value: Float[Array, ""]
    nfev: Count


def is_large(context: Context) -> bool:
    """Whether a problem has too many variables for the rounds, and no declared noise."""
    dim, is_scarce = context.problem.dim, context.max_evals < LEAST_FOR_DE * context.problem.dim
    is_many = dim > (_MOST_DIM_FOR_ROUNDS if is_scarce else MOST_DIM_FOR_FULL)
    return is_many and not context.problem.stochastic and context.may_hold("gains.rates")


def large_plan(context: Context, derivatives: bool) -> Plan:
    """Diagonal CMA-ES, L-BFGS and a search along the coordinates."""
    rounds = real_plan(context, derivatives)
    strategy = diagonal_strategy(context, _FIRST_SHARE).plan(context.replace(restarting=True))
    parts = strategy, rounds.parts[LOCAL], CoordinateSearch().plan(context)
    shares = _FIRST_SHARE, rounds.shares[LOCAL]
    return Turns(parts, shares, rounds.early_evals, rounds.hops, False, False, rounds.may_stop)


class Turns(Rounds):
    """Begins as the rounds do. Then each turn goes to the method that has last gained most."""

    def stages(self) -> dict[str, Stage]:
        def from_best(run: Overview) -> Start:
            return from_point(run, run.best)

        def at_best(run: Overview) -> Start:
            return run.start.replace(hints=run.best)

        def around_best(run: Overview) -> Start:
            best = unfold(run.best.x[None], run.box)[0]
            mean = jnp.where(run.best.beats(run[STRATEGY].best), best, jnp.nan)
            return run.start.replace(hints=Hints(jnp.bool_(False), mean=mean))

        return super().stages() | {
            "strategy's turn": Stage(STRATEGY, around_best, _turn, resumes=True),
            "first coordinates": Stage(COORDINATES, from_best, lambda run: 0),
            "coordinates' turn": Stage(COORDINATES, at_best, _turn, resumes=True),
            "local turn": Stage(LOCAL, from_best, _turn, like="local"),
            "local again": Stage(LOCAL, budget=_turn, resumes=True),
            "restart": Stage(STRATEGY, starts.at_random, self._first_share, like="restart"),
        }

    def transitions(self) -> Sequence[Transition]:
        first = "strategy", "strategy anew", "in finite region"
        turns = tuple(name for names in _TURNS for name in names)
        before_a_turn = "first coordinates", "local", *turns
        return [
            *self.opening(),
            (first, True, "first coordinates"),
            ("restart", True, "local"),
            (turns, _have_all_stalled, "restart"),
            (_TURNS[LOCAL], functools.partial(_leads, LOCAL), "local again"),
            (before_a_turn, functools.partial(_leads, STRATEGY), "strategy's turn"),
            (before_a_turn, functools.partial(_leads, COORDINATES), "coordinates' turn"),
            (before_a_turn, True, "local turn"),
        ]

    def first_notes(self, start: Start, first: Outcome) -> Notes:
        value = first.best.value
        gains = Gains(jnp.full(len(_TURNS), jnp.inf, value.dtype), value, first.nfev)
        return super().first_notes(start, first)._replace(gains=gains)

    def noted(self, run: Overview) -> Notes:
        (rates, before, nfev), value = run.notes.gains, run.best.value
        nothing = float(jnp.finfo(value.dtype).eps) ** _NOTHING_POWER * jnp.abs(value)
        gain = jnp.where(before - value > nothing, jnp.nan_to_num(before - value), 0)
        rate = gain / jnp.maximum(run.nfev - nfev, 1).astype(value.dtype)
        is_own = jnp.stack([run.is_in(*names) for names in _TURNS])
        # After any other stage, each method gets a turn to show what it gains.
        rates = jnp.where(is_own, rate, jnp.where(is_own.any(), rates, jnp.inf))
        return super().noted(run)._replace(gains=Gains(rates, value, run.nfev))

    def group(self, method: int) -> int:
        return method

    def _first_share(self, run: Overview) -> Count:
        return self._share(STRATEGY, run)


def _turn(run: Overview) -> Count:
    return jnp.clip(part_of(run.horizon, _TURN_SHARE), *(n * run.box.dim for n in _TURN_PER_DIM))


def _leads(method: int, run: Overview) -> Flag:
    rates = run.notes.gains.rates
    return rates[method] >= rates.max()


def _have_all_stalled(run: Overview) -> Flag:
    return jnp.all(run.notes.gains.rates == 0) | run.is_noisy
