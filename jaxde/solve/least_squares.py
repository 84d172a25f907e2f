"""Global fits with error bars."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxde._core import checks as check
from jaxde._core.interruption import attach_partial_result
from jaxde._core.pytree import array_module, is_traced
from jaxde._core.settings import search_settings
from jaxde._core.state import UNLIMITED
from jaxde._problem.callbacks import with_wide_callbacks
from jaxde._problem.guess import bounds_for, forgiving_overflow, with_guess
from jaxde._problem.precision import narrowed
from jaxde._problem.residuals import FitProblem, Misfit
from jaxde._problem.tracing import release, traced_apart
from jaxde.plans import Auto
from jaxde.solve.derivatives import without_derivative
from jaxde.solve.driver import summary
from jaxde.solve.fit import Fit
from jaxde.solve.kept import kept_jit
from jaxde.solve.linearizing import Findings, compiled_findings, host_findings, most_evaluations
from jaxde.solve.minimize import minimize
from jaxde.solve.result import Result
from jaxde.solve.stopping import Status

_OF_THE_PROBLEM = ("args", "constraints", "integrality", "batched", "stochastic", "chunk_size")
# The default's first points.
_LEAST_FOR_A_SEARCH = 8


def least_squares(
    residuals: Callable[..., Any],
    bounds: Any = None,
    *,
    x0: Any = None,
    sigma: PyTree = None,
    loss: str = "linear",
    f_scale: Any = 1.0,
    **options: Any,
) -> Fit:
    """Find the best fit within bounds, and how well the data determine it.

    It minimizes the sum of the squared residuals by Levenberg-Marquardt descents from many starts,
    and adds differential evolution where they disagree. With constraints or discrete variables it
    searches as `minimize` does. It works under `jit` and `vmap`, and `x` and `fun` can be
    differentiated.

    Args:
        residuals: A function `f(x, *args)` that returns an array or a pytree of arrays, such as
            model minus data. Write it with `jax.numpy`, or wrap it in `host_objective`.
        bounds: The limits of the parameters, or named variables, as for `minimize`.
        x0: A guess, from which the first descent starts. With it, bounds may be left out.
        sigma: The known standard deviations of the measurements: one number, or arrays that fit the
            residuals. Without it, one deviation for all is estimated from the residuals.
        loss: "linear" for plain squares, or one of SciPy's losses that resist outliers: "soft_l1",
            "huber", "cauchy" or "arctan". Their error bars always follow from the residuals.
        f_scale: The size of a residual, after division by `sigma`, from which it counts as an
            outlier.
        **options: Any other argument of `minimize`, such as `args`, `constraints` or `runs`. The
            error bars count in `nfev` and `max_evals`. They take D + 1 evaluations, or 8 D + 1 for
            a host function.

    Returns:
        A `Fit`, which is a `Result` with `stderr` and `covariance`. Its `fun` is the sum of
        squares or of the loss, which is twice SciPy's `cost`.

    Example:
        >>> import jax.numpy as jnp
        >>> t, y = jnp.arange(5.0), jnp.array([3.1, 1.8, 1.1, 0.7, 0.4])
        >>> fit = least_squares(lambda p: p[0] * jnp.exp(-p[1] * t) - y, [(0, 10), (0, 5)])
        >>> f"{fit.x[1]:.3f} +- {fit.stderr[1]:.3f}"
        '0.514 +- 0.011'
    """
    stated = {name: options.pop(name) for name in _OF_THE_PROBLEM if name in options}
    misfit = Misfit(sigma, loss, f_scale)
    problem = FitProblem(residuals, bounds_for(bounds, x0), misfit=misfit, **stated)
    if options.get("max_evals") is not None:
        options["max_evals"] = _for_the_search(options["max_evals"], most_evaluations(problem))
    shows_residuals = _can_show_residuals(problem, options.get("algorithm"))
    # A host's scores have columns only if the problem has a constraint.
    searched = (
        problem.replace(constraints=_met, shows_residuals=True) if shows_residuals else problem
    )
    result = minimize(searched, x0=x0, **options)
    if shows_residuals:
        result = result.replace(violations=None)
    try:
        (factor, roles, dof), nfev, values = _findings(problem, x0, result)
    except BaseException as error:
        if not is_traced(result):
            attach_partial_result(error, result, summary(jax.device_get(result)))
        raise
    if is_traced(factor):
        factor, values = without_derivative([result.fun], [factor, values])
    elif isinstance(result.fun, jax.Array):
        factor, roles, dof, values = jax.device_put((factor, roles, dof, values))
    fields: dict[str, Any] = vars(result) | {"nfev": result.nfev + nfev}
    njev = array_module(nfev).full_like(nfev, not problem.on_host)
    fields |= {"_knows_noise": misfit.knows_noise}
    return Fit(**fields, residuals=values, dof=dof, _factor=factor, _roles=roles, _njev=njev)


def _for_the_search(max_evals: Any, kept: int) -> Any:
    if not is_traced(max_evals):
        max_evals = check.count("max_evals", max_evals, 1, UNLIMITED)
        if max_evals < kept + _LEAST_FOR_A_SEARCH:
            raise ValueError(
                f"max_evals is {max_evals}, but the error bars alone take {kept} evaluations. "
                f"Give at least {kept + _LEAST_FOR_A_SEARCH}."
            )
    return array_module(max_evals).maximum(max_evals - kept, 1)


def _can_show_residuals(problem: FitProblem, algorithm: object) -> bool:
    """Whether a host function will be searched by descents, which need its residuals."""
    is_plain = not (problem.constraints or problem.stochastic) and problem.integrality is None
    return problem.on_host and is_plain and (algorithm is None or isinstance(algorithm, Auto))


def _met(x: PyTree) -> float:
    return 0.0


def _findings(given: FitProblem, x0: Any, result: Result) -> Findings:
    """Evaluate the problem as the search has seen it, in the search's precision."""
    x, sides = result._x, result._sides
    problem: Any = with_guess(forgiving_overflow(given), x0, resumes=False)[0]
    if problem.on_host:
        xp = array_module(result.fun)
        is_due = xp.isfinite(result.fun) & (result._status != np.int32(Status.TIME_LIMIT))
        return host_findings(problem, x, sides, is_due)
    is_wide = not is_traced(x) and x.dtype == np.float64
    with search_settings(is_wide or None):
        problem = traced_apart(problem.unchecked(bounds=narrowed(problem.bounds, x.dtype)), 1)
        problem = (is_wide and with_wide_callbacks(problem, 1)) or problem
        found: Findings = kept_jit(compiled_findings, problem)(problem, x, sides)
        if is_traced(found):
            return found
        release(problem)
        return jax.device_get(found)
