"""The search for all the minima of a function, and what it returns."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import Node, array_module, is_traced
from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.problem import Problem
from jaxde._problem.space import Space
from jaxde.algorithms.multistart.basins import tie
from jaxde.algorithms.multistart.method import Multistart
from jaxde.solve.control import Control
from jaxde.solve.devices import host_device
from jaxde.solve.minimize import as_problem
from jaxde.solve.result import Result
from jaxde.solve.solving import solve
from jaxde.solve.stopping import Status

_UNFINISHED = (
    " The best point that was evaluated is not among the minima, because no search has converged "
    "there yet. It is in `best`. To go on, pass `state` with a larger max_evals."
)
_FULL = " Every row holds a minimum, so worse ones may have been left out. Raise max_minima."


class Minima(Node):
    """The distinct minima that a search has found, best first.

    The number of rows does not depend on what was found, so `found.fun[found.mask]` lists the
    minima. With `runs=`, every field gains a leading axis.

    Attributes:
        fun: The values, bias included. A row without a minimum holds infinity.
        mask: Which rows hold a minimum: a feasible point at which a local search has converged.
        success: Whether there is a minimum, and the run was not interrupted.
        best: The `Result` for the best point that was evaluated. It is better than the first
            minimum only if the run has ended before a search converged there.
    """

    fun: Float[Array, "*runs n"]
    mask: Bool[Array, "*runs n"]
    success: Bool[Array, " *runs"]
    best: Result
    _x: Float[Array, "*runs n dim"]
    _misses_best: Bool[Array, " *runs"]

    @property
    def x(self) -> Any:
        """The points, in the structure of the bounds. A row without a minimum holds NaN."""
        return self.best.unchecked(_x=self._x).x

    @property
    def nfev(self) -> Int[Array, " *runs"]:
        """The number of evaluations, including those that tell one basin from another."""
        return self.best.nfev

    @property
    def nit(self) -> Int[Array, " *runs"]:
        """The number of generations."""
        return self.best.nit

    @property
    def status(self) -> Status | Int[Array, " *runs"]:
        """Why the run stopped: a `Status`, or its integer codes if batched or traced."""
        return self.best.status

    @property
    def message(self) -> str | list[str]:
        """The status, and what the list is known to lack; a list of messages if batched."""
        notes = np.where(self._misses_best, _UNFINISHED, "").astype(object)
        notes += np.where(np.all(self.mask, axis=-1), _FULL, "").astype(object)
        return np.asarray(np.asarray(self.best.message, object) + notes, object).tolist()

    @property
    def state(self) -> State:
        """The last `State`. Pass it to `minima` to go on."""
        return self.best.state

    def __repr__(self) -> str:
        shown: dict[str, Any]
        shown = {"count": self.mask.sum(axis=-1), "nfev": self.nfev, "success": self.success}
        if not is_traced(self.mask) and self.mask.ndim == 1:
            mask = np.asarray(self.mask)
            listed = jax.tree.map(lambda rows: np.asarray(rows)[mask], (self.x, self.fun))
            shown = {"x": listed[0], "fun": listed[1], **shown, "message": repr(self.message)}
        return "Minima(\n" + "".join(f"  {name}={shown[name]},\n" for name in shown) + ")"


def minima(
    objective: Callable[..., Any] | Problem,
    bounds: Any = None,
    *,
    key: ArrayLike = 0,
    max_evals: ArrayLike | None = None,
    runs: int | Sequence[int] | None = None,
    args: Any = (),
    x0: Any = None,
    constraints: Any = (),
    batched: bool = False,
    chunk_size: int | None = None,
    max_minima: int = 256,
    searches: int | None = None,
    stop: Callable[[State], Any] | None = None,
    state: State | None = None,
    batch_size: int | None = None,
    callback: Callable[[Minima], Any] | None = None,
    progress: bool | None = None,
    time_limit: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Minima:
    """Find the distinct minima of a function, both global and local.

    Local searches run side by side, and each starts again when it has converged or has entered a
    known basin. A plateau or a flat valley counts once. Only the objective's values are used. Like
    `minimize`, this function is pure, so it works under `jit` and `vmap`.

    Args:
        objective: A function `f(x, *args)` without noise that returns one number for one point, or
            a `Problem`. Write it with `jax.numpy`, or wrap it in `host_objective`.
        bounds: The limits of the variables, or named real variables, as for `minimize`.
        key: An int seed or a JAX key.
        max_evals: How many points to evaluate; 10,000 per dimension by default.
        runs: Make this many independent runs, or those with these numbers. Every field of the
            result gains a leading axis.
        args: Data for the objective; new values do not recompile.
        x0: A point, or up to `searches` along a leading axis, from which the first searches start.
        constraints: Functions g(x) <= 0, `Constraint`s, or SciPy's constraint objects.
        batched: The objective takes (n, ...) and returns (n,).
        chunk_size: Evaluate at most this many points of a run at once.
        max_minima: The number of rows in the result. If more minima are found, the best are kept.
        searches: How many local searches run side by side. By default it grows with the budget.
            More fill an accelerator better, but each must have enough evaluations to converge.
        stop: A traceable rule `stop(state) -> bool`, asked after every generation. The minima so
            far are `state.population`, and `state.fitness` holds NaN in the rows without one.
        state: Go on from `found.state`, with its key and runs, and its budget unless `max_evals`
            is given. Pass the same `max_minima` and `searches` as before.
        batch_size: How many runs go side by side on a device; lower it to save memory.
        callback: Called with the `Minima` so far after every generation; true stops the runs.
        progress: Whether to show a progress bar. By default, as for `minimize`.
        time_limit: Stop after about this many seconds, compiling included.
        checkpoint: A file in which the run is saved as it goes, and from which the same call goes
            on after an interruption, as for `minimize`.

    Returns:
        A `Minima`. Its `mask` marks the leading rows of `x` and `fun`, which hold the minima.

    Example:
        >>> found = minima(lambda x: (x[0] ** 2 - 1) ** 2 + x[0] / 4, [(-2, 2)])
        >>> found.x[found.mask].round(2).tolist()
        [[-1.03], [0.97]]
    """
    problem = as_problem(
        objective,
        bounds,
        x0,
        args=args,
        constraints=constraints,
        batched=batched,
        chunk_size=chunk_size,
    )
    _require_basins(problem)
    control = Control.checked(callback, progress, time_limit)
    control.present = functools.partial(_listed, problem.space)
    result = solve(
        problem,
        Multistart(max_minima, searches),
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
    found = control.present(result)
    if not isinstance(result.fun, jax.Array):  # As in `minimize`, JAX must not round float64.
        return found
    with search_settings(device=host_device() if problem.on_host else None):
        return jax.device_put(found.unchecked(best=None)).unchecked(best=result)


def _require_basins(problem: Problem) -> None:
    if problem.n_objectives != 1:
        raise ValueError("minima needs one objective. For several, use jaxde.pareto.")
    if problem.stochastic:
        raise ValueError(
            "minima needs an objective without noise, since noise makes a hill between any two "
            "points. Fix the objective's random numbers, or use jaxde.minimize."
        )
    whole = problem.integrality
    if whole is not None and (is_traced(whole) or np.any(whole)):
        raise ValueError(
            "minima needs real variables, since it tells basins apart by the points between them. "
            "Call it once for each value of the discrete variables, or use jaxde.minimize."
        )


def _listed(space: Space, result: Result) -> Minima:
    """Report the archive of a run, or of runs with a leading axis."""
    xp, state = array_module((space, result)), result.state
    x, values = xp.asarray(state.members.x), xp.asarray(state.members.value)
    # Until a host objective has given its first sample, the members are no minima.
    mask = ~xp.isnan(values) & (xp.asarray(state.nit) >= 0)[..., None]
    best, scale = xp.asarray(state.best.value), xp.asarray(state.memory.scale)
    is_sound = xp.isfinite(best) & (xp.asarray(result.violation) == 0)
    with np.errstate(invalid="ignore"):
        misses_best = is_sound & ~(mask[..., 0] & (values[..., 0] <= best + tie(best, scale)))
    return Minima(
        fun=xp.where(mask, values + xp.asarray(state.bias)[..., None], np.inf),
        mask=mask,
        success=xp.asarray(result.success) & mask[..., 0],
        best=result,
        _x=xp.where(mask[..., None], space.decode(x), np.nan),
        _misses_best=misses_best,
    )
