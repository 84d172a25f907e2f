"""The local search at the end, by SciPy's minimizers or the user's own."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize

from jaxde._core.caller import caller_level
from jaxde.compat._population import rank
from jaxde.compat._search import Search, report_constraints


def polish_result(
    search: Search, result: optimize.OptimizeResult, polisher: Any, disp: bool
) -> None:
    """Improve `result` in place, if a local search from it succeeds. Integers stay as they are."""
    cube, functions, start = search.cube, search.functions, result["x"]
    held = np.zeros(cube.dim, bool) if cube.integers is None else cube.integers
    violation = _total(result.get("constr", []))
    if held.all() or not (violation or np.isfinite(result["fun"])):
        return
    if violation:
        warnings.warn(
            "differential_evolution found no feasible point, so polishing starts from the one "
            "that violates the constraints least.",
            stacklevel=caller_level(),
        )
    lower, upper = np.where(held, start, cube.lower), np.where(held, start, cube.upper)
    limits: dict[str, Any] = {
        "bounds": optimize.Bounds(lower, upper),
        "constraints": functions.constraints,
    }
    local: Any
    if callable(polisher):
        local = _by_user(search, polisher, start.copy(), limits)
    else:
        method: Any = "trust-constr" if functions.constraints else "L-BFGS-B"
        if disp:
            print(f"Polishing solution with '{method}'")

        # trust-constr treats bounds as constraints, and so steps over them on its way.
        def value(x: np.ndarray) -> float:
            return search.values(np.clip(x, lower, upper)[None])[0]

        local = optimize.minimize(value, start.copy(), method=method, **limits)
        local.x = np.clip(local.x, lower, upper)
    result["nfev"] = functions.calls

    x = np.array(local.x, float)
    if not (local.success and np.all((lower <= x) & (x <= upper))):
        return
    fun, excesses = np.float64(np.squeeze(local.fun)), functions.excesses(x)
    if rank(fun, _total(excesses)) < rank(result["fun"], violation):
        result.update(x=x, fun=fun, jac=local.get("jac"))
        result["population"][0], result["population_energies"][0] = x, fun
        if excesses:
            report_constraints(result, excesses)


def _by_user(
    search: Search, polisher: Callable[..., Any], start: np.ndarray, limits: dict[str, Any]
) -> optimize.OptimizeResult:
    functions = search.functions

    # SciPy leaves it to the polisher to pass `args`, so one that does must work too.
    def value(x: Any, *args: Any) -> Any:
        return functions.call(functions.func, x, *(args or functions.args))

    local = polisher(value, start, **limits)
    if not isinstance(local, optimize.OptimizeResult):
        raise ValueError(f"polish must return an OptimizeResult, not {type(local).__name__}.")
    functions.calls += local.get("nfev", 0)
    return local


def _total(excesses: list[np.ndarray]) -> float:
    return float(sum(excess.sum() for excess in excesses))
