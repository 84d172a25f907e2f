"""Calling compiled functions that call back into Python."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxde._core.interruption import passing_on_ctrl_c
from jaxde._problem.callbacks import with_wide_callbacks
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import is_traced_function, traced_problem
from jaxde.solve.kept import kept_jit


def call_compiled(function: Callable[..., Any], problem: Problem, points: Any, keys: Any) -> Any:
    """`function(problem, points, keys)`, in the precision that `minimize` would find for it."""
    return compiled(function, problem, len(points))(points, keys)


def compiled(function: Callable[..., Any], problem: Problem, rows: int) -> Callable[..., Any]:
    """`call_compiled` for many calls, most of which have this many points."""
    with jax.enable_x64(True):
        traced = traced_problem(problem, rows)
        functions = [traced.objective, *(each.function for each in traced.constraints)]
        is_traceable = all(map(is_traced_function, functions))
        wide = with_wide_callbacks(traced, rows) if is_traceable else None
    with jax.enable_x64(wide is not None):
        traced = jax.device_put(wide or traced_problem(problem, rows))
        jitted = kept_jit(function, traced)

    def call(points: Any, keys: Any) -> Any:
        with passing_on_ctrl_c(), jax.enable_x64(wide is not None):
            return jax.tree.map(np.asarray, jitted(traced, points, keys))

    return call
