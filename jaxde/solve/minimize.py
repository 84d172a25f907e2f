"""`minimize`, and the checks that it shares with `pareto`."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxde._core.pytree import is_traced
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import require_one_objective
from jaxde._problem.violations import compiled_violations
from jaxde.algorithms import Optimizer
from jaxde.solve.checkpoint import load_state
from jaxde.solve.control import Control
from jaxde.solve.derivatives import differentiable
from jaxde.solve.driver import drive, is_tracing
from jaxde.solve.engines import usable_devices
from jaxde.solve.host import host_precision
from jaxde.solve.host_engines import HostEngine, host_engine
from jaxde.solve.journal import Journal
from jaxde.solve.request import (
    checked_runs,
    chosen_algorithm,
    require_same_key,
    with_traced_functions,
)
from jaxde.solve.result import Result
from jaxde.solve.stopping import stopping_rules

_LEAST_ARRAYS_TO_COMPILE = 64
_unchanged = jax.jit(lambda arrays: arrays)


def minimize(
    objective: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    key: Any = 0,
    algorithm: Optimizer | None = None,
    max_evals: Any = None,
    target: Any = None,
    target_error: Any = None,
    runs: int | Sequence[int] | None = None,
    args: Any = (),
    x0: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    batched: bool = False,
    stochastic: bool = False,
    chunk_size: int | None = None,
    xtol: Any = None,
    stop: Callable[[State], Any] | None = None,
    history: Any = False,
    polish: bool | int = False,
    state: State | None = None,
    batch_size: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the global minimum of a function within bounds.

    This is a pure function, so it works under `jit`, `vmap`, `scan` and `shard_map`, and the `x`
    and `fun` of its result can be differentiated. Called from plain Python, it returns the best
    point so far if you press Ctrl-C.

    Args:
        objective: A function `f(x, *args)` that returns one number for one point, or a `Problem`.
            Write it with `jax.numpy`, or wrap it in `host_objective`.
        bounds: One (min, max) pair per variable, a `scipy.optimize.Bounds`, a `jaxde.Bounds`, or a
            dict of named variables such as `Real`. A 2 x 2 input always means two pairs.
        key: The seed of the random numbers, as an integer or a JAX key.
        algorithm: The method and its settings. The default is `Auto()`.
        max_evals: The most evaluations to make. The default is 10,000 per variable.
        target: Stop when `fun <= target`.
        target_error: Stop when `fun - optimum <= target_error`. The problem must state its optimum.
        runs: Make this many independent runs, or the runs with these numbers. Run i uses the key
            `jax.random.fold_in(key, i)`, and every field of the result gains a leading axis.
        args: Further arguments of the objective. New values need no new compilation.
        x0: A point to put into the first population, or several along a leading axis.
        constraints: Functions `g` that mean `g(x) <= 0`, `Constraint` objects, or SciPy's
            constraint objects.
        integrality: Which variables take only whole values, as booleans shaped like the bounds.
        batched: Whether the objective takes n points along a leading axis, and returns n values.
        stochastic: Whether the objective is random. It is then called as `f(x, key, *args)`.
        chunk_size: Evaluate at most this many points of a run at once, to save memory.
        xtol: Stop when the population spans at most this share of every variable's range.
        stop: Stop when `stop(state)` is true after a generation. JAX must be able to trace it.
        history: Whether to record the best value along the run. It may also be the number of
            records, or a list of the evaluation counts at which to make them.
        polish: Whether to finish with a local search on JAX's gradients. True sets aside a tenth of
            the budget for it, but at most 500 evaluations. A number sets aside that many.
        state: Continue from `result.state` or from `load_state(...)`. The state brings its key,
            runs and history, and its budget unless you give `max_evals`.
        batch_size: How many runs go side by side on a device. Lower it to save memory.
        callback: A function that gets the `Result` so far after every generation. If it returns
            true, the runs stop.
        progress: Whether to show a progress bar.
        time_limit: Stop after about this many seconds, including the time to compile.
        checkpoint: A file in which to save the run as it goes. If the file exists, the run
            continues from it.

    Returns:
        A `Result` with the best point `x`, its value `fun`, and the reason why the run stopped.

    Example:
        >>> import jax.numpy as jnp
        >>> result = minimize(lambda x: jnp.sum((x - 1) ** 2), [(-5, 5)] * 3, target=1e-8)
        >>> result.status
        <Status.TARGET_REACHED: 1>
        >>> bool(jnp.allclose(result.x, 1, atol=1e-3))
        True
    """
    control = Control.checked(callback, progress, time_limit)
    problem = as_problem(
        objective,
        bounds,
        args=args,
        constraints=constraints,
        integrality=integrality,
        batched=batched,
        stochastic=stochastic,
        chunk_size=chunk_size,
    )
    require_one_objective(problem.n_objectives)
    return solve(
        problem,
        algorithm,
        control,
        key=key,
        max_evals=max_evals,
        runs=runs,
        x0=x0,
        stop=stop,
        state=state,
        batch_size=batch_size,
        target=target,
        target_error=target_error,
        xtol=xtol,
        history=history,
        polish=polish,
        checkpoint=checkpoint,
    )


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
    polish: bool | int = False,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Check and make the runs that `minimize` or `pareto` is asked for."""
    saved = None
    if checkpoint is not None and os.path.exists(checkpoint):
        saved = load_state(checkpoint, chosen_algorithm(algorithm, None), problem)
        if state is None:
            require_same_key(checkpoint, key, runs, saved)
        state, x0 = saved, None
    if checkpoint is not None:
        control.journal = Journal(checkpoint, saved or state, problem.dim)
    algorithm = chosen_algorithm(algorithm, state)
    inputs = (problem, algorithm, key, max_evals, target, target_error, runs, x0, xtol, state)
    from_python = problem.on_host and not (is_traced(inputs) or is_tracing())
    dtype = None if state is None else state.best.x.dtype

    # A host objective is searched in float64, but the user's own code keeps the user's settings.
    with search_settings(host_precision(problem, dtype) if from_python else None):
        request = checked_runs(
            problem,
            algorithm,
            stopping_rules(problem, target, target_error, xtol, stop),
            key=key,
            max_evals=max_evals,
            x0=x0,
            history=history,
            state=state,
            runs=runs,
            polish=polish,
            batch_size=batch_size,
        )
        request = with_traced_functions(request)
        engine = host_engine(request.search, control) if from_python else None
        if engine is not None and state is not None:
            engine.known = state.known
        result = differentiable(lambda runs: drive(runs, engine, control), request)
    with search_settings():
        if problem.constraints and problem.n_objectives == 1:
            result = _with_violations(result, request.search.problem, engine)
        return _placed(result, batch_size)


def _placed(result: Result, batch_size: int | None) -> Result:
    """The result as JAX arrays, as far as JAX can hold it."""
    dtype = result.state.best.x.dtype
    # Without x64, JAX would round a float64 result, so that stays in NumPy.
    if jax.dtypes.canonicalize_dtype(dtype) != dtype:
        return result
    if batch_size is not None and usable_devices()[0].platform != "cpu":
        # The states of all runs together might not fit on the device.
        return jax.device_put(result.replace(state=None)).replace(state=result.state)
    return _on_device(result)


def _on_device(result: Result) -> Result:
    """`jax.device_put`, which is slow for each array, or else a compiled call that is not."""
    arrays, structure = jax.tree.flatten(result)
    shapes_recur = np.ndim(result.fun) == 0 and result.state.known is None
    if len(arrays) < _LEAST_ARRAYS_TO_COMPILE or not shapes_recur or is_traced(arrays):
        return jax.device_put(result)
    return jax.tree.unflatten(structure, _unchanged(arrays))


def _with_violations(result: Result, problem: Problem, engine: HostEngine | None) -> Result:
    if engine is not None:
        return result.replace(violations=engine.violations.at(result._x, result.violation))
    if problem.on_host:
        return result
    return result.replace(violations=compiled_violations(problem, result._x, result.violation))


def as_problem(objective: Any, bounds: Any, **options: Any) -> Problem:
    """Make a problem from a function, or add the options that are given to a `Problem`."""
    if not isinstance(objective, Problem):
        return Problem(objective, bounds, **options)
    if bounds is not None:
        raise ValueError("A Problem brings its bounds; use problem.replace(bounds=...) for others.")
    given = {
        name: value
        for name, value in options.items()
        if not (value is None or value is False or (type(value) is tuple and not value))
    }
    changed = objective.replace(**given) if given else objective
    if "constraints" in given:
        changed = changed.replace(constraints=objective.constraints + changed.constraints)
    return changed
