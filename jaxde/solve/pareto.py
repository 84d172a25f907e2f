"""The search for several objectives at once."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.problem import Problem
from jaxde.algorithms import Method, Optimizer
from jaxde.algorithms.gde3 import AutoFront
from jaxde.solve.control import Control
from jaxde.solve.devices import host_device
from jaxde.solve.front import Front, make_front
from jaxde.solve.minimize import as_problem
from jaxde.solve.solving import solve


def pareto(
    objective: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    key: ArrayLike = 0,
    algorithm: Method | None = None,
    max_evals: ArrayLike | None = None,
    runs: int | Sequence[int] | None = None,
    args: Any = (),
    x0: Any = None,
    constraints: Any = (),
    integrality: Any = None,
    n_objectives: int | None = None,
    batched: bool = False,
    stochastic: bool = False,
    chunk_size: int | None = None,
    stop: Callable[[State], Any] | None = None,
    state: State | None = None,
    batch_size: int | None = None,
    callback: Callable[[Front], Any] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Front:
    """Minimize several objectives at once, and return the best trade-offs among them.

    A point dominates another if it is no worse in any objective and better in one. The feasible
    points that none dominates are the Pareto front. Like `minimize`, this function is pure, so it
    works under `jit`, `vmap`, `scan` and `shard_map`.

    Args:
        objective: `f(x, *args)` for one point, which returns a vector or a tuple with one value
            per objective; or a `Problem`.
        bounds: The limits of the variables, or named variables, as for `minimize`.
        key: An int seed or a JAX key.
        algorithm: The method and its settings; by default `GDE3()`, or with constraints or
            discrete variables a search that is built on it and follows equalities.
        max_evals: The most points to evaluate; 10,000 per dimension by default.
        runs: Make this many independent runs, or those with these numbers. Run i uses
            `jax.random.fold_in(key, i)`, and every field of the result gains a leading axis.
        args: Data for the objective; new values do not recompile.
        x0: A point, or several along a leading axis, to put in the first population.
        constraints: Functions g(x) <= 0, `Constraint`s, or SciPy's constraint objects.
        integrality: Which variables take whole values.
        n_objectives: How many values the objective returns. It is needed only for a
            `host_objective` under `jit` or `vmap`.
        batched: The objective takes (n, ...) and returns (n, objectives), or a tuple of (n,).
        stochastic: The objective is `f(x, key, *args)`.
        chunk_size: Evaluate at most this many points of a run at once.
        stop: A traceable rule `stop(state) -> bool`, asked after every generation.
        state: Go on from `front.state` or `load_state(...)`, with its key and runs, and its budget
            unless `max_evals` is given.
        batch_size: How many runs go side by side on a device; lower it to save memory.
        callback: Called with the `Front` so far after every generation; true stops the runs.
        progress: Whether to show a progress bar. By default, as for `minimize`.
        time_limit: Stop after about this many seconds, compiling included.
        checkpoint: A file in which the run is saved as it goes, and from which the same call goes
            on after an interruption, as for `minimize`.

    Returns:
        A `Front`. Its `x` and `fun` have one row per member of the last population, and its `mask`
        marks the rows that are feasible and not dominated.

    Example:
        >>> front = pareto(lambda x: (x[0] ** 2, (x[0] - 2) ** 2), [(-5, 5)], max_evals=3000)
        >>> front.fun.shape, bool(front.mask.all())
        ((100, 2), True)
        >>> round(float(front.x.max()), 1)
        2.0
    """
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
    problem = _with_several_objectives(problem, n_objectives)

    control = Control.checked(callback, progress, time_limit)
    control.present = functools.partial(make_front, problem.space)
    result = solve(
        problem,
        front_method(algorithm),
        control,
        key=key,
        max_evals=max_evals,
        runs=runs,
        x0=x0,
        stop=stop,
        state=state,
        batch_size=batch_size,
        checkpoint=checkpoint,
    )
    front = control.present(result)
    if not isinstance(result.fun, jax.Array):  # As in `minimize`, JAX must not round float64.
        return front
    # The result is placed already, and its state would forget its origin on the way.
    outcome = front._result
    with search_settings(device=host_device() if problem.on_host else None):
        placed = jax.device_put(front.unchecked(_result=outcome.unchecked(state=None)))
    return placed.unchecked(_result=placed._result.unchecked(state=outcome.state))


def _with_several_objectives(problem: Problem, n_objectives: int | None) -> Problem:
    if n_objectives is None:
        return problem.replace(n_objectives=None) if problem.n_objectives == 1 else problem
    count = check.count("n_objectives", n_objectives)
    if count == 1:
        raise ValueError("pareto needs at least two objectives. For one, use jaxde.minimize.")
    if problem.n_objectives not in (1, None, count):
        raise ValueError(f"n_objectives is {count}, but the problem has {problem.n_objectives}.")
    return problem.replace(n_objectives=count)


def front_method(algorithm: Optimizer | None) -> Method:
    """The method that is given, or else the default."""
    if algorithm is None:
        return AutoFront()
    check.instance("algorithm", algorithm, Optimizer, "jaxde.GDE3()")
    if not isinstance(algorithm, Method):
        raise ValueError(
            f"{type(algorithm).__name__} looks for one best point, so it cannot keep a Pareto "
            "front. For several objectives, use jaxde.GDE3()."
        )
    return algorithm
