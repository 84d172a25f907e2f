"""What `Auto` runs on mixed variables when only a few hundred evaluations are affordable."""

import jax.numpy as jnp

from jaxde.algorithms.model_search import ModelSearch
from jaxde.algorithms.plan import Context, Plan
from jaxde.plans.chain import Links
from jaxde.plans.stages import Count, Overview

# With a larger budget, a population has time to do without the model.
_LARGEST_BUDGET = 300
# The model makes at most this many evaluations, since each costs milliseconds to choose.
_HANDOVER = 150
# Its cost grows with the number of coordinates, and what it can learn from so few values shrinks.
_MOST_DIM = 64


def suits_model(context: Context) -> bool:
    """Whether the budget is small, and the variables are ones that the model can measure."""
    problem, bounds = context.problem, context.problem.bounds
    is_small = context.max_evals <= _LARGEST_BUDGET and problem.dim <= _MOST_DIM
    is_measured = problem.bounded and not (bounds.is_open or bounds.layout.permutations)
    is_alone = not (problem.stochastic or context.restarting)
    return is_small and is_measured and is_alone and context.may_hold("seen.awaited")


def tiny_plan(context: Context, population: Plan) -> Plan:
    """The model first, and then a population that takes over its best points."""
    return ModelFirst((ModelSearch().plan(context), population), ())


class ModelFirst(Links):
    """A chain whose first link ends after a count of evaluations, not a share of the budget."""

    def deadline(self, method: int, run: Overview) -> Count:
        return run.max_evals if method else jnp.minimum(run.max_evals, _HANDOVER)
