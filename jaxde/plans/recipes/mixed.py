"""What `Auto` runs when some variables are integers, choices or permutations."""

import math

import numpy as np

from jaxde._core.pytree import is_traced
from jaxde._problem.problem import Problem
from jaxde.algorithms.mixed import MixedSHADE
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.operators.discrete import moves_for
from jaxde.plans.recipes.sizes import rounded
from jaxde.plans.recipes.tiny import suits_model, tiny_plan
from jaxde.plans.restart import Restart

# The largest population: L-SHADE's own per variable, a floor for few variables, and a cap.
_MOST_PER_VARIABLE, _ENOUGH_FOR_FEW, _MOST = 18, 32, 256
# How much the best members are copied, in full up to so many evaluations per variable.
_GREED, _SCARCE_PER_VARIABLE = 0.3, 300


def is_mixed(problem: Problem) -> bool:
    """Whether a problem has a discrete variable."""
    whole = problem.integrality
    if whole is None or not (is_traced(whole) or np.any(whole)):
        return False
    return bool(moves_for(problem.space))


def mixed_plan(context: Context, derivatives: bool) -> Plan:
    """The plan for this problem and budget. It uses no derivatives."""
    population = mixed_recipe(context.problem, context.max_evals).plan(context)
    return tiny_plan(context, population) if suits_model(context) else population


def mixed_recipe(problem: Problem, max_evals: int) -> Optimizer:
    """Restarts of `MixedSHADE`, whose population starts near the square root of the budget.

    It shrinks to a quarter. scripts/quality/mixed.py measures it.
    """
    layout = problem.bounds.layout
    choices = 0 if layout.option_columns is None else len(layout.option_columns)
    permuted = sum(where.stop - where.start for where in layout.permutations)
    variables = int(np.sum(~layout.is_scored)) + choices + permuted
    # Permutations gain more from many small steps than from a large population.
    size = math.sqrt(max_evals) / (1 + permuted / variables)
    size = rounded(min(size, max(_MOST_PER_VARIABLE * variables, _ENOUGH_FOR_FEW), _MOST))
    # Copying the best members pays only while evaluations are scarce, or for permutations.
    haste = max(min(_SCARCE_PER_VARIABLE * variables / max_evals, 1), permuted / variables)
    final = max(size // 4, 4)
    return Restart(MixedSHADE(size, final_pop_size=final, memory_size=6, greed=_GREED * haste))
