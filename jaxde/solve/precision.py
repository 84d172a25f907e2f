"""Choosing between float64 and float32 for a search."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jaxde._core.pytree import is_traced
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.callbacks import with_wide_callbacks
from jaxde._problem.precision import narrowed
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import is_traced_function, traced_problem
from jaxde.solve.devices import usable_devices
from jaxde.solve.request import Runs, with_traced_functions


def asked_for(problem: Problem, x0: PyTree, state: State | None) -> Problem:
    """The problem, with float32 bounds if the start or the state to go on from asks for that."""
    if isinstance(state, State):
        return problem.unchecked(bounds=narrowed(problem.bounds, state.best.x.dtype))
    dtypes = [
        np.dtype(leaf.dtype)
        for leaf in jax.tree.leaves(x0)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array)
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    # Python computes in float64 whatever it is given, so there float32 would only lose digits.
    if problem.on_host or not dtypes:
        return problem
    widest = max(dtypes, key=lambda dtype: dtype.itemsize)
    return problem.unchecked(bounds=narrowed(problem.bounds, widest))


def precise_runs(
    runs_for: Callable[[Problem], Runs], problem: Problem, from_python: bool
) -> tuple[Runs, bool | None]:
    """Check and trace the runs in the best precision that they allow.

    Returns:
        The runs, and the x64 setting to make them under. None leaves JAX's own.
    """

    def under(x64: bool | None) -> Runs:
        with search_settings(x64):
            return with_traced_functions(runs_for(problem))

    has_float64 = problem.on_host or usable_devices()[0].platform in ("cpu", "gpu")
    widens = has_float64 and problem.bounds.flat_lower.dtype == np.float64
    if not (from_python and (widens or jax.enable_x64.value)):
        return under(None), None
    runs = under(True)
    if is_traced(runs):  # A function closes over a tracer, so this is part of the user's program.
        return (runs if jax.enable_x64.value else under(None)), None
    if problem.on_host:
        return runs, True
    stop = runs.search.rules.stop
    if _is_traceable(runs.search.problem) and (stop is None or is_traced_function(stop)):
        with search_settings(True):
            wide = with_wide_callbacks(runs.search.problem, runs.search.plan.first_size)
        if wide is not None:
            return runs.replace(search=runs.search.replace(problem=wide)), True
    with search_settings(False):
        works_in_float32 = _is_traceable(traced_problem(problem))
    # Otherwise the error comes where the function is called.
    return (under(False), False) if works_in_float32 else (runs, True)


def _is_traceable(traced: Problem) -> bool:
    functions = [traced.objective, *(each.function for each in traced.constraints)]
    return all(map(is_traced_function, functions))
