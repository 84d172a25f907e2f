"""Keeping 64 bits in the callbacks of a user's function."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
from jax.tree_util import Partial

from jaxde._jax.callbacks import call_widened, has_callback, is_out_of_reach
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import traced_problem


def with_wide_callbacks(problem: Problem, rows: int) -> Problem | None:
    """A traced problem whose own calls of `jax.pure_callback` go through `from_trace`.

    It is None if some callback cannot be reached in that way, and so works only in float32.
    """
    functions: list[Any] = [problem.objective, *(each.function for each in problem.constraints)]
    traces = [function.func.trace for function in functions]
    if not any(trace.program.calls_python for trace in traces) or _is_x64_on_everywhere():
        return problem
    if any(is_out_of_reach(trace.closed) for trace in traces):
        return None
    if not any(has_callback(trace.closed) for trace in traces):
        return problem
    objective, *others = (Partial(call_widened, function) for function in functions)
    pairs = zip(problem.constraints, others, strict=True)
    constraints = tuple(each.unchecked(function=function) for each, function in pairs)
    return traced_problem(problem.unchecked(objective=objective, constraints=constraints), rows)


def _is_x64_on_everywhere() -> bool:
    with ThreadPoolExecutor(1) as thread:
        return thread.submit(lambda: jax.enable_x64.value).result()
