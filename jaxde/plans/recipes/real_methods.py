"""The methods of the recipe for real variables, and their sizes and shares of the budget.

The numbers were chosen by experiment on the problems of docs/quality.md.
"""

import math

from jaxde._core.pytree import static
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.cmaes import CMAES, MOST_DIM_FOR_FULL
from jaxde.algorithms.newton import Newton
from jaxde.algorithms.paced_cmaes import PacedCMAES, Yielding
from jaxde.algorithms.plan import Context, Optimizer
from jaxde.algorithms.rde26 import RDE26
from jaxde.algorithms.shade import SHADE
from jaxde.initializers import CenterNormal
from jaxde.plans.recipes.sizes import rounded

# Evaluations per variable. With fewer than the first, DE cannot converge. From the second on,
# there is room for two forms of it.
LEAST_FOR_DE, _LEAST_FOR_BOTH = 300, 5_000
# In fewer variables, restarts of SHADE do as well as one long run of RDE26.
_LEAST_DIM_FOR_RDE = 10
# Fitting a quadratic takes O(D^6) time.
_MOST_DIM_FOR_MODEL = 15
# These bound the memory, and the time of a generation.
_MOST_MEMBERS, _MOST_RDE_MEMBERS = 256, 2048
# The budget times the dimension, from which some thirty runs repay one more compiled loop.
_LEAST_WORK_TO_NARROW = 3e6
# One local search may take this share of the budget, as a curved valley takes thousands of steps.
_LOCAL_SHARE = 0.2


def runs_both(context: Context) -> bool:
    """Whether RDE26 follows SHADE in every round."""
    return _has_rde(context) and context.max_evals >= _LEAST_FOR_BOTH * context.problem.dim


def methods_and_shares(context: Context, exact: bool) -> list[tuple[Optimizer, float]]:
    """CMA-ES, Newton, and as far as the budget allows SHADE and RDE26."""
    problem, dim, budget = context.problem, context.problem.dim, context.max_evals
    # A quasi-Newton search takes a few times D steps, and each costs about D differences.
    reserve = min(max(3 * dim * (dim + 5) / budget, 0.02), _LOCAL_SHARE)
    reserve, local = (0.0, 0.0) if problem.stochastic else (reserve, _LOCAL_SHARE)
    # CMA-ES needs a budget that grows with the square of the dimension.
    share = min(max(7 * dim / math.sqrt(budget), 0.3), 1 - reserve)
    yields_if: Yielding = None
    evolution: list[tuple[Optimizer, float]] = []
    both = runs_both(context)
    if budget < LEAST_FOR_DE * dim:
        share = 1 - reserve
        yields_if = None if exact or problem.stochastic else "convex"
    elif both:
        share, local = 0.7, local / 4
        evolution = [(SHADE(shade_size(dim, budget / (330 * dim)), memory_size=6), 0.14)]
    else:
        members = shade_size(dim, (1 - 0.8 * share) * budget / (65 * math.sqrt(dim)))
        evolution = [(SHADE(members, memory_size=6), 0.65)]
    if _has_rde(context):
        most = rounded(min(1.35 * math.sqrt(dim) * budget ** (1 / 3), _MOST_RDE_MEMBERS))
        rde = _RDE26(most, final_pop_size=12, narrows=budget * dim >= _LEAST_WORK_TO_NARROW)
        evolution.append((rde, 0.97 if both else 0.93))
        # Noise looks like ruggedness, and CMA-ES copes with it best.
        yields_if = None if problem.stochastic else "narrow"
    cmaes = _cmaes(dim, budget, share, _MOST_MEMBERS * (1 + both), yields_if)
    return [(cmaes, share), (Newton(derivatives=exact), local), *evolution]


def shade_size(dim: int, wanted: float = _MOST_MEMBERS) -> int:
    """The size of SHADE's population, which is large enough to fill that of CMA-ES."""
    fewest = max(CMAES().population_size(dim) + 1, 12)
    return max(rounded(min(wanted, 10 * (dim + 1), _MOST_MEMBERS)), fewest)


def diagonal_strategy(context: Context, share: float) -> CMAES:
    """The CMA-ES that learns only a scale for each variable, for this share of the budget."""
    full = _cmaes(context.problem.dim, context.max_evals, share, _MOST_MEMBERS, None)
    return full.replace(diagonal=True, diagonal_acceleration=False, learning_rate=1)


def _has_rde(context: Context) -> bool:
    dim = context.problem.dim
    is_affordable = context.max_evals >= LEAST_FOR_DE * dim
    return is_affordable and _LEAST_DIM_FOR_RDE <= dim <= MOST_DIM_FOR_FULL


def _cmaes(dim: int, budget: int, share: float, limit: int, yields_if: Yielding) -> CMAES:
    """CMA-ES with every option that the dimension and the budget can pay for."""
    usual, is_full = CMAES().population_size(dim), dim <= MOST_DIM_FOR_FULL
    fewest, pace = usual + usual % 2, 1 / (26 + 2.6 * dim)
    most = rounded(min(max(0.7 * pace * share * budget, 1), limit))
    return PacedCMAES(
        fewest,
        most_samples=most,
        pace=pace,
        yields_if=yields_if,
        hurries=budget < LEAST_FOR_DE * dim,
        diagonal_acceleration=is_full,
        orthogonal=True,
        quadratic=dim <= _MOST_DIM_FOR_MODEL and budget < _LEAST_FOR_BOTH * dim,
        learning_rate=2 if is_full else 1,
        initializer=CenterNormal(0.15),
    )


class _RDE26(RDE26):
    """Compiled at one array size, or two if it `narrows`. The objective skips most unused rows."""

    narrows: bool = static(default=False, kw_only=True)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        return super().iterate(state, evaluate.replace(rows_at_once=max(state.rows // 8, 16)))

    def stages(self, rows: int) -> tuple[int, ...]:
        return (rows, rows // 4) if self.narrows else (rows,)
