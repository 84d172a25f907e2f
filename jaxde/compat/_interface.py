"""`scipy.optimize.differential_evolution`, by the same name and arguments."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from scipy.optimize import OptimizeResult

from jaxde._core import checks as check
from jaxde._core.interruption import attach_partial_result
from jaxde.compat import _arguments as arguments
from jaxde.compat._cube import Cube
from jaxde.compat._functions import Functions
from jaxde.compat._polish import polish_result
from jaxde.compat._population import Tolerance
from jaxde.compat._search import Search
from jaxde.compat._workers import spread_over

_DEFAULT_MAXITER = 1000
# Programs compare `result.message` with these, so they are SciPy's to the letter.
_CONVERGED = "Optimization terminated successfully."
_OUT_OF_GENERATIONS = "Maximum number of iterations has been exceeded."
_STOPPED = "callback function requested stop early"
_IN_PROGRESS = "in progress"
_INFEASIBLE = "The solution does not satisfy the constraints, MAXCV = {}"


@arguments.generator_for_keyword
def differential_evolution(
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: str | Callable[..., Any] = "best1bin",
    maxiter: int | None = _DEFAULT_MAXITER,
    popsize: int = 15,
    tol: float = 0.01,
    mutation: float | tuple[float, float] = (0.5, 1),
    recombination: float = 0.7,
    rng: Any = None,
    callback: Callable[..., Any] | None = None,
    disp: bool = False,
    polish: bool | Callable[..., OptimizeResult] = True,
    init: Any = "latinhypercube",
    atol: float = 0,
    updating: str = "immediate",
    workers: int | Callable[..., Any] = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Minimize a function with the arguments and the result of SciPy 1.17's function of this name.

    It works in float64 whatever JAX's setting. If JAX can trace the objective and the constraints,
    and they have no side effects, the search runs compiled. Otherwise they are called from Python
    with NumPy arrays, once for every evaluation counted.

    A trace must agree with plain calls at up to 16 members of the first population, and at the best
    point at the end. If it does not, or if a callback changes anything that the functions can
    reach, the search goes on from Python.

    The manual's page on this function lists where the search differs from SciPy's. These details
    differ too:

    - `rng=None`, written out, uses NumPy's global state and not a fresh seed.
    - With deferred updating, the best member is in row 0 only in results and for a `strategy`
      function.
    - A population whose values are all infinite is evaluated once, and is not polished.
    - A vectorized objective on the host is not called with an empty batch.
    - An objective that needs JAX's arrays, as `x.at[0]` does, is called again with one.
    - A masked value counts as NaN.
    - If trust-constr steps out of the bounds, the objective is called at the nearest point inside.
    - After polishing, `population[0]` is the polished point. A `polish` function need not pass
      `args`.
    - Workers are not forked for a function from a module that imports JAX, which would hang. The
      first evaluations may be made in the calling process.
    - Errors and warnings have SciPy's types but their own wording, and the objective's own
      exceptions are never wrapped. Names such as "Best1Bin" may be in any letter case.
    - These are errors, though SciPy accepts them: a complex value, an index out of range in a
      compiled objective, bounds as (max, min), `recombination` outside [0, 1], `popsize` below 1, a
      negative `maxiter`, three `mutation` values, NaN in `x0` or `init`, and an `x0` that gives a
      fixed variable another value.

    Args:
        func: `func(x, *args) -> scalar`.
        bounds: One (min, max) pair a variable, or `scipy.optimize.Bounds`.
        args: Further arguments of `func`.
        strategy: best1, best2, rand1, rand2, randtobest1 or currenttobest1, followed by bin or
            exp. Or `strategy(candidate, population, rng)`, which returns the trial for a row of
            the population; row 0 is the best.
        maxiter: The most generations to make.
        popsize: Members for each variable that is not fixed; there are at least 5 in all.
        tol: Stop once the values' standard deviation is at most `atol + tol * |mean|`.
        mutation: F, in [0, 2), or a range to draw it from in each generation.
        recombination: CR, in [0, 1].
        rng: Anything that `numpy.random.default_rng` takes. By default NumPy's global state.
        callback: `callback(intermediate_result)` or `callback(x, convergence)`, called after each
            generation. Returning true or raising `StopIteration` ends the search.
        disp: Print the best value after each generation.
        polish: Finish with L-BFGS-B, or trust-constr under constraints. Or a function to finish
            with, called like `scipy.optimize.minimize`.
        init: "latinhypercube", "sobol" (which rounds the size up to a power of 2), "halton",
            "random", or the first population as an array.
        atol: See `tol`.
        updating: "immediate" lets each trial see the winners before it; "deferred" does not.
        workers: A number of processes, -1 for one a core, or a function like `map`.
        constraints: SciPy's `NonlinearConstraint`, `LinearConstraint` or `Bounds`, or several.
        x0: A point to put in the first population.
        integrality: Which variables take whole values.
        vectorized: The functions take S points as an array of shape (N, S).
        seed: The older name of `rng`; an int seeds a `numpy.random.RandomState`.

    Returns:
        An `OptimizeResult` with SciPy's fields, and `compiled`: whether the search ended compiled.
        After Ctrl-C or any other exception, the run so far is the exception's `partial_result`.
        There, members that were not evaluated have the value infinity, `constr` is missing, and
        `maxcv` is the sum of the violations. Calls that workers have not begun are cancelled.

    Example:
        >>> result = differential_evolution(lambda x: ((x - 1) ** 2).sum(), [(-5, 5)] * 3, rng=0)
        >>> result.x.round(6), result.success, result.compiled
        (array([1., 1., 1.]), True, True)
    """
    if not callable(func):
        raise TypeError(f"func must be a function, not {func!r}.")
    maxiter = check.count("maxiter", _DEFAULT_MAXITER if maxiter is None else maxiter, 0)
    updating, workers, vectorized = arguments.read_schedule(updating, workers, vectorized)
    constraints = arguments.read_constraints(constraints)
    report = arguments.read_callback(callback)
    bounds = arguments.read_bounds(bounds)
    cube = Cube.around(bounds, integrality)
    generator = arguments.read_generator(rng, seed)
    key = np.frombuffer(generator.bytes(8), "<u4")
    units = arguments.first_population(init, popsize, x0, bounds, cube, np.random.default_rng(key))

    with jax.enable_x64(True), spread_over(workers, func) as spread:
        args = () if args is None else tuple(args)
        search = Search(
            arguments.read_algorithm(strategy, mutation, recombination, updating, len(units)),
            functools.partial(strategy, rng=generator) if callable(strategy) else None,
            cube,
            Functions(func, args, constraints, vectorized, spread),
            Tolerance(float(tol), float(atol)),
            may_compile=not (callable(strategy) or callable(workers)),
            is_stepwise=bool(report or disp),
        )
        search.place(units, key)
        try:
            search.start()
            message = _evolve(search, maxiter, report, disp)
            if not search.confirm() and message == _CONVERGED:
                message = _evolve(search, maxiter, report, disp)
            result = search.result(message, success=message == _CONVERGED)
            if polish:
                polish_result(search, result, polish, disp)
        except BaseException as error:
            _attach_run(error, search)
            raise

    if np.isnan(result["fun"]):
        result.update(success=False, message="The objective was NaN at every point evaluated.")
    elif result.get("maxcv", 0) > 0:
        result.update(success=False, message=_INFEASIBLE.format(result["maxcv"]))
    return result


def _attach_run(error: BaseException, search: Search) -> None:
    result = search.partial_result(f"The search was ended by {type(error).__name__}.")
    summary = "No point has a finite value yet."
    if np.isfinite(result["fun"]):
        point = np.array2string(result["x"], threshold=20)
        summary = f"The best of {result['nfev']:,} evaluations is {result['fun']:.6g}, at {point}."
    attach_partial_result(error, result, summary)


def _evolve(
    search: Search, maxiter: int, report: Callable[[OptimizeResult], Any] | None, disp: bool
) -> str:
    """Make generations until there is a reason to stop, and return it."""
    while search.nit < maxiter:
        search.advance(1 if report or disp else maxiter - search.nit)
        if disp:
            best = search.population.value[search.population.best_row()]
            print(f"differential_evolution step {search.nit}: f(x)= {best}")
        if report and _asks_to_stop(search, report):
            return _STOPPED
        if search.converged:
            return _CONVERGED
    return _OUT_OF_GENERATIONS


def _asks_to_stop(search: Search, report: Callable[[OptimizeResult], Any]) -> bool:
    result = search.result(_IN_PROGRESS, success=True)
    result["success"] = not result.get("maxcv", 0)
    result["convergence"] = search.tolerance.progress(result["population_energies"])
    try:
        return bool(report(result))
    except StopIteration:
        return True
    finally:
        search.notice_changes()
