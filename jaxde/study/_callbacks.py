"""Calling compiled functions that call back into Python."""

from collections.abc import Callable
from typing import Any

import jax

from jaxde._core.interruption import passing_on_ctrl_c
from jaxde._problem.callbacks import with_wide_callbacks
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import is_traced_function, traced_problem
from jaxde.solve.kept import kept_jit


@passing_on_ctrl_c()
def call_compiled(function: Callable[..., Any], problem: Problem, points: Any, keys: Any) -> Any:
    """`function(problem, points, keys)`, in the precision that `minimize` would find for it."""
    with jax.enable_x64(True):
        traced = traced_problem(problem, len(points))
        functions = [traced.objective, *(each.function for each in traced.constraints)]
        is_traceable = all(map(is_traced_function, functions))
        wide = with_wide_callbacks(traced, len(points)) if is_traceable else None
    with jax.enable_x64(wide is not None):
        traced = wide or traced_problem(problem, len(points))
        return jax.device_get(kept_jit(function, traced)(traced, points, keys))
