"""The search for one best point."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxde._core import checks as check
from jaxde._core.state import State
from jaxde._problem.guess import bounds_for
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import require_one_objective
from jaxde.algorithms import Optimizer
from jaxde.solve.control import Control
from jaxde.solve.result import Result
from jaxde.solve.signs import maximizing, negated
from jaxde.solve.solving import solve

_OF_THE_PROBLEM = ("args", "constraints", "integrality", "batched", "stochastic", "chunk_size")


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
    record: Mapping[str, Any] | str | None = None,
    polish: bool | int = False,
    state: State | None = None,
    batch_size: int | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Result:
    """Find the global minimum of a function, within bounds or from a guess.

    This is a pure function, so it works under `jit`, `vmap`, `scan` and `shard_map`, and the `x`
    and `fun` of its result can be differentiated. Called from plain Python, it searches in float64
    whatever JAX's x64 setting is. Ctrl-C and the objective's own exceptions then carry the run so
    far as their `partial_result`.

    Args:
        objective: A function `f(x, *args)` that returns one number for one point, or a `Problem`.
            Write it with `jax.numpy`, or wrap it in `host_objective`.
        bounds: One (min, max) pair per variable, a `scipy.optimize.Bounds`, a `jaxde.Bounds`, or a
            dict of named variables such as `Real`. With `x0`, any limit may be None or infinite,
            one pair may stand for all variables, and the bounds may be left out.
        key: The seed of the random numbers, as an integer or a JAX key.
        algorithm: The method and its settings. The default is `Auto()`.
        max_evals: The most evaluations to make. Without it, the limit is 10,000 per variable, and
            `Auto` may stop sooner once independent searches agree.
        target: Stop when `fun <= target`.
        target_error: Stop when `fun - optimum <= target_error`. The problem must state its optimum.
        runs: Make this many independent runs, or the runs with these numbers. Run i uses the key
            `jax.random.fold_in(key, i)`, and every field of the result gains a leading axis.
        args: Further arguments of the objective. New values need no new compilation.
        x0: A point to start from. Without bounds it may be any pytree, and its numbers tell how
            large the variables are. With bounds, a leading axis holds several points.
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
        record: More to keep in the history, as a dict from names to functions `f(state)` that JAX
            can trace. Each returns a number or an array, which goes to `history.recorded[name]`.
            "diversity", alone or in place of a function, is the mean distance of the members from
            their centroid. This turns `history` on. Where the population changes its size, as the
            default's does, only the rows in `state.alive` are members.
        polish: Whether to finish with a local search on JAX's gradients. True sets aside a tenth of
            the budget for it, but at most 500 evaluations. A number sets aside that many.
        state: Continue from `result.state` or from `load_state(...)`. The state brings its key,
            runs and history, and its budget unless you give `max_evals`.
        batch_size: How many runs go side by side on a device. Lower it to save memory.
        callback: A function that gets the `Result` so far after every generation. If it returns
            true, the runs stop.
        progress: Whether to show a progress bar. By default, one appears after a few seconds in a
            terminal or a notebook, and nowhere else.
        time_limit: Stop after about this many seconds, including the time to compile.
        checkpoint: A file in which to save the run as it goes. If the file exists, the run
            continues from it, unless it belongs to another problem or to other settings.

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
        x0,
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
        record=record,
        polish=polish,
        checkpoint=checkpoint,
    )


def maximize(objective: Callable[..., Any] | Problem, bounds: Any = None, **options: Any) -> Result:
    """Find the global maximum of a function, within bounds or from a guess.

    Every value that you give or get has the objective's own sign. So the `target` is reached when
    `fun >= target`, and a `Problem`'s `optimum` is its greatest value.

    Args:
        objective: A function `f(x, *args)` that returns one number for one point, or a `Problem`.
        bounds: The limits of the variables, as for `minimize`.
        **options: Any other argument of `minimize`.

    Returns:
        A `Result` with the best point `x`, and the greatest value `fun`.

    Example:
        >>> import jaxde
        >>> result = maximize(lambda x: 3 - (x - 1) ** 2, x0=0.0, algorithm=jaxde.DE(), target=2.99)
        >>> bool(2.99 <= result.fun <= 3)
        True
    """
    stated = {name: options.pop(name) for name in _OF_THE_PROBLEM if name in options}
    problem = as_problem(objective, bounds, options.get("x0"), **stated)
    if options.get("target") is not None:
        options["target"] = negated(check.number("target", options["target"]))
    return minimize(maximizing(problem), **options)


def as_problem(objective: Any, bounds: Any, x0: Any, **options: Any) -> Problem:
    """Make a problem from a function, or add the options that are given to a `Problem`."""
    if not isinstance(objective, Problem):
        return Problem(objective, bounds_for(bounds, x0), **options)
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
