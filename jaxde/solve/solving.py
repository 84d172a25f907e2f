"""What `minimize` and `pareto` share: the way from their arguments to a result."""

import contextlib
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxde._core.interruption import attach_partial_result, passing_on_ctrl_c
from jaxde._core.pytree import is_traced
from jaxde._core.random import as_key
from jaxde._core.settings import Settings, search_settings
from jaxde._core.state import State
from jaxde._problem.guess import forgiving_overflow, with_guess
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import release
from jaxde._problem.violations import as_given, compiled_violations
from jaxde.algorithms import Optimizer
from jaxde.solve.checkpoint import Checkpoint
from jaxde.solve.control import Control
from jaxde.solve.derivatives import differentiable
from jaxde.solve.devices import host_device, usable_devices
from jaxde.solve.driver import drive, is_tracing, summary
from jaxde.solve.kept import kept_jit
from jaxde.solve.origin import GOAL, Origin
from jaxde.solve.placement import in_host_memory, quicker_cpu
from jaxde.solve.precision import asked_for, precise_runs
from jaxde.solve.rechecking import require_same_problem
from jaxde.solve.request import Runs, checked_runs, chosen_algorithm, holds_other_runs
from jaxde.solve.result import Result
from jaxde.solve.signs import signed_rule
from jaxde.solve.stopping import stopping_rules

_LEAST_ARRAYS_TO_COMPILE = 64


def solve(
    problem: Problem,
    algorithm: Optimizer | None,
    control: Control,
    *,
    key: Any,
    max_evals: Any,
    runs: int | Sequence[int] | None,
    x0: Any,
    stop: Callable[[State], Any] | None,
    state: State | None,
    batch_size: int | None,
    target: Any = None,
    target_error: Any = None,
    xtol: Any = None,
    history: Any = False,
    record: Any = None,
    polish: bool | int = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Check and make the runs that `minimize` or `pareto` is asked for."""
    algorithm = chosen_algorithm(algorithm, None)
    inputs = (problem, algorithm, key, max_evals, target, target_error, runs, x0, xtol, state)
    device = host_device() if problem.on_host else None
    problem, x0 = with_guess(forgiving_overflow(problem), x0, resumes=state is not None)
    with search_settings(device=device):
        from_python = not (is_traced(inputs) or is_tracing())
    if not from_python:
        control.refuse_in_a_trace(checkpoint is not None)

    def runs_for(problem: Problem) -> Runs:
        return checked_runs(
            problem,
            chosen_algorithm(algorithm, state),
            stopping_rules(problem, target, target_error, xtol, signed_rule(problem, stop)),
            key=key,
            max_evals=max_evals,
            x0=x0,
            history=history,
            record=record,
            state=state,
            runs=runs,
            polish=polish,
            batch_size=batch_size,
            from_python=from_python,
        )

    with _explained(), search_settings(device=device if from_python else None):
        with contextlib.ExitStack() as stack:
            origin = Origin.of(problem, algorithm) if from_python else None
            if origin is not None:
                origin.add(**{GOAL: "the maximum" if problem.maximizes else "the minimum"})
                stack.enter_context(control.showing_progress())
            if checkpoint is not None and origin is not None:
                origin.add(polish=polish)
                if state is None:
                    origin.add(**_start_of(problem, key, runs, x0))
                opened = Checkpoint.opened(checkpoint, problem, algorithm, origin, state)
                control.checkpoint = files = stack.enter_context(opened)
                if files.saved is not None:
                    if state is None and holds_other_runs(files.saved, key, runs):
                        raise files.refusal("it was made with another key or other runs")
                    state, x0 = files.saved, None
            request, x64 = precise_runs(runs_for, asked_for(problem, x0, state), from_python)
            stack.enter_context(search_settings(x64))
            if origin is not None and not is_traced(request):
                settings = control.settings.changes_from(Settings.current())
                require_same_problem(request, state, origin, control.checkpoint, settings)
                if not control.in_study and (cpu := quicker_cpu(request)) is not None:
                    stack.enter_context(search_settings(device=cpu))
                    request = in_host_memory(request)
            result = differentiable(lambda runs: drive(runs, control, origin), request)
            if problem.constraints and problem.n_objectives == 1 and not problem.on_host:
                result = _with_violations(result, request.search.problem)
            if not is_traced(result):
                release(request.search)
        return _placed(result, batch_size)


def _start_of(problem: Problem, key: Any, runs: Any, x0: Any) -> dict[str, Any]:
    points = None if x0 is None else problem.bounds.layout.flatten("x0", x0).astype(float).ravel()
    runs = runs if runs is None or np.isscalar(runs) else np.asarray(runs)
    return {"key": as_key(key), "runs": runs, "x0": points}


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    """An exception always has a `partial_result`, and a lack of memory says what to lower."""
    handled = sys.exception()
    try:
        with passing_on_ctrl_c():
            yield
    except KeyboardInterrupt as error:
        if not hasattr(error, "partial_result"):
            # This may be a second press, which has struck while the first was on its way out.
            earlier = getattr(error.__context__, "partial_result", None)
            earlier = None if error.__context__ is handled else earlier
            attach_partial_result(error, earlier, "Ctrl-C was pressed again.")
        raise
    except Exception as error:
        if not hasattr(error, "partial_result"):
            attach_partial_result(error, None, "")
        if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
            error.add_note("To need less memory, lower batch_size, chunk_size, runs or pop_size.")
        raise


def _with_violations(result: Result, problem: Problem) -> Result:
    try:
        found = kept_jit(compiled_violations, problem)(problem, result._x, result.violation)
        found = found if is_traced(found) else jax.device_get(found)
        return result.replace(violations=as_given(problem, found))
    except KeyboardInterrupt as error:
        if not is_traced(result):
            attach_partial_result(error, result, summary(result))
        raise


def _placed(result: Result, batch_size: int | None) -> Result:
    """The result as JAX arrays, as far as JAX can hold it."""
    state, dtype = result.state, result.state.best.x.dtype
    # Without x64, JAX would round a float64 result, so that stays in NumPy.
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return result
    if batch_size is not None and usable_devices()[0].platform != "cpu":
        # The states of all runs together might not fit on the device.
        return jax.device_put(result.replace(state=None)).replace(state=state)
    result = _on_device(result)
    return result.replace(state=result.state.with_origin(state._origin))


def _on_device(result: Result) -> Result:
    """`jax.device_put`, which is slow for each array, or else a compiled call that is not."""
    arrays, structure = jax.tree.flatten(result)
    state = result.state
    shapes_recur = np.ndim(result.fun) == 0 and state.known is None and state.reported is None
    if len(arrays) < _LEAST_ARRAYS_TO_COMPILE or not shapes_recur or is_traced(arrays):
        return jax.device_put(result)
    return jax.tree.unflatten(structure, kept_jit(_unchanged, arrays)(arrays))


def _unchanged(arrays: list[jax.Array]) -> list[jax.Array]:
    return arrays
