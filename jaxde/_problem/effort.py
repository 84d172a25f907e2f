"""How much an evaluation costs, as far as the traced functions tell."""

import math

import jax

from jaxde._jax.calls import InseparableError
from jaxde._jax.cost import cost, least_costs
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import Traced

# What a generation of differential evolution computes for a member, beside its evaluation.
_PER_COORDINATE, _PER_MEMBER = 40, 300
# The array elements that an accelerator computes while it launches an operation, and while the host
# reads a loop's condition. These are estimates.
_PER_LAUNCH, _PER_READ = 2**18, 2**23


def compiled_apart(*arguments: object) -> None:
    """Stands for a problem's functions in a search that is compiled without them."""
    raise InseparableError


def elements_per_member(problem: Problem) -> float:
    """About how many array elements it takes to build and evaluate one point.

    It is infinite if that is not known, as for a problem that `traced_problem` has not seen.
    """
    total = float(_PER_MEMBER + _PER_COORDINATE * problem.dim)
    for function in (problem.objective, *(each.function for each in problem.constraints)):
        # Such a function skips the rows that do not count, unless it takes whole batches.
        if (traced := getattr(function, "func", None)) is compiled_apart and not problem.batched:
            continue
        if not isinstance(traced, Traced):
            return math.inf
        rows = _traced_rows(problem, traced) if function is problem.objective else 1
        total += cost(traced.trace.closed).elements / rows
    return total


def rows_worth_a_read(problem: Problem) -> float:
    """For how many points the objective takes an accelerator longer than launches and reads do.

    It is infinite if that is not known.
    """
    traced = getattr(problem.objective, "func", None)
    if not isinstance(traced, Traced):
        return math.inf
    parts = list(least_costs(traced.trace.closed))
    waiting = max(_PER_READ, _PER_LAUNCH * sum(part.operations for part in parts))
    return waiting * _traced_rows(problem, traced) / max(sum(part.elements for part in parts), 1)


def _traced_rows(problem: Problem, objective: Traced) -> int:
    return jax.tree.leaves(objective.trace.shapes.example)[0].shape[0] if problem.batched else 1
