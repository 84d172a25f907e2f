"""SciPy's arguments, checked and put in the library's terms."""

import functools
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, cast

import numpy as np
from scipy import optimize

from jaxde._core import checks as check
from jaxde._core.caller import caller_level
from jaxde._problem.bounds import Bounds, as_bounds
from jaxde.compat._algorithm import SciPyDE
from jaxde.compat._cube import Cube
from jaxde.operators.mutation import Dither

_MUTATIONS = ("best/1", "best/2", "rand/1", "rand/2", "rand-to-best/1", "current-to-best/1")
STRATEGIES = {
    mutation.replace("-", "").replace("/", "") + crossover: f"{mutation}/{crossover}"
    for mutation in _MUTATIONS
    for crossover in ("bin", "exp")
}
_INITS = ("latinhypercube", "sobol", "halton", "random")
_CONSTRAINTS = (optimize.NonlinearConstraint, optimize.LinearConstraint, optimize.Bounds)
_LEAST_MEMBERS = 5
# The members, their trials and the draws for them, in the cube and in the user's variables.
_BYTES_PER_COORDINATE, _BYTES_PER_MEMBER, _SURE_TO_FIT = 48, 100, 2**29

Function = TypeVar("Function", bound=Callable[..., Any])


def read_bounds(bounds: Any) -> Bounds:
    """Pairs or SciPy's `Bounds`, as float64."""
    if not isinstance(bounds, optimize.Bounds | Bounds):
        try:
            bounds = np.array(bounds if hasattr(bounds, "__array__") else list(bounds), float)
        except (TypeError, ValueError) as error:
            usage = "one (min, max) pair a variable, or scipy.optimize.Bounds"
            raise ValueError(f"bounds must be {usage}, not {bounds!r}.") from error
    (read := as_bounds(bounds)).require_finite()
    return read


def read_constraints(constraints: Any) -> tuple[Any, ...]:
    """One of SciPy's constraint objects, or several."""
    several = isinstance(constraints, Iterable) and not isinstance(constraints, dict)
    listed = tuple(constraints) if several else () if constraints is None else (constraints,)
    for constraint in listed:
        if not isinstance(constraint, _CONSTRAINTS):
            raise ValueError(
                "A constraint must be SciPy's NonlinearConstraint, LinearConstraint or Bounds, "
                f"not {constraint!r}."
            )
    return listed


def generator_for_keyword(function: Function) -> Function:
    """As in SciPy, `rng=` always becomes a `Generator`, and `rng` by position is like `seed`."""

    @functools.wraps(function)
    def wrapper(*args: Any, **options: Any) -> Any:
        if "rng" in options and options.get("seed") is None:
            rng = options["rng"]
            is_global = rng is None or rng is np.random
            options["rng"] = np.random.default_rng(_global_bits() if is_global else rng)
        return function(*args, **options)

    return cast(Function, wrapper)


def _global_bits() -> Any:
    return np.random.get_bit_generator()  # type: ignore[attr-defined]


def read_generator(rng: Any, seed: Any) -> np.random.Generator | np.random.RandomState:
    """An integer seeds a `RandomState`, and None stands for NumPy's global state."""
    if rng is not None and seed is not None:
        raise TypeError("Give rng or seed, not both.")
    given = seed if rng is None else rng
    if given is None or given is np.random:
        return np.random.RandomState(_global_bits())
    if isinstance(given, np.random.RandomState):
        return given
    if isinstance(given, numbers.Integral):
        return np.random.RandomState(int(given))
    return np.random.default_rng(given)


def read_schedule(updating: Any, workers: Any, vectorized: Any) -> tuple[str, Any, bool]:
    """Settle conflicts: `workers` overrides `vectorized`, and either one defers updating."""
    updating = check.choice("updating", updating, ("immediate", "deferred"))
    if not callable(workers):
        workers = check.count("workers", workers, -1)
        if workers == 0:
            raise ValueError("workers must be a number of processes, -1 for all, or a map; not 0.")

    def warn(winner: str, loss: str) -> None:
        warnings.warn(
            f"differential_evolution: the '{winner}' keyword {loss}.", stacklevel=caller_level()
        )

    if vectorized and workers != 1:
        warn("workers", "is set, so 'vectorized' is ignored")
        vectorized = False
    if updating == "immediate" and (vectorized or workers != 1):
        warn("vectorized" if vectorized else "workers", "is set, so updating is 'deferred'")
        updating = "deferred"
    return updating, workers, bool(vectorized)


def read_algorithm(
    strategy: Any, mutation: Any, recombination: Any, updating: str, size: int
) -> SciPyDE:
    """The algorithm. A callable strategy takes only its way of updating and its redraws."""
    name = "best1bin" if callable(strategy) else check.choice("strategy", strategy, STRATEGIES)
    factors = sorted(check.number("mutation", F, 0, 2) for F in np.ravel(mutation))
    if len(factors) not in (1, 2) or factors[-1] == 2:
        raise ValueError(f"mutation must be a number in [0, 2) or a pair of them, not {mutation}.")
    return SciPyDE(
        pop_size=size,
        F=Dither(factors[0], factors[-1]),
        CR=check.number("recombination", recombination, 0, 1),
        strategy=STRATEGIES[name],
        repair="redraw",
        updating=updating,
    )


def read_callback(callback: Any) -> Callable[[optimize.OptimizeResult], Any] | None:
    """Either of SciPy's two forms, as a function of the result so far."""
    if callback is None:
        return None
    if not callable(callback):
        raise TypeError(f"callback must be a function, not {callback!r}.")
    try:
        parameters = list(inspect.signature(callback).parameters)
    except ValueError:  # Some built-in functions have no signature.
        parameters = []
    if parameters == ["intermediate_result"]:
        return lambda result: callback(intermediate_result=result)
    return lambda result: callback(result["x"], result["convergence"])


def first_population(
    init: Any, popsize: Any, x0: Any, bounds: Bounds, cube: Cube, rng: np.random.Generator
) -> np.ndarray:
    """Points of the unit cube, with `x0` in the first row."""
    if isinstance(init, str):
        free = max(1, int(np.count_nonzero(cube.width)))
        size = max(_LEAST_MEMBERS, check.count("popsize", popsize) * free)
        _require_room(size, cube.dim)
        units = _sample(check.choice("init", init, _INITS), size, cube.dim, rng)
    else:
        points = np.asarray(init, float)
        if points.shape[1:] != (cube.dim,) or len(points) < _LEAST_MEMBERS:
            raise ValueError(
                f"An init array must have shape (S, {cube.dim}) with S at least {_LEAST_MEMBERS}, "
                f"not {points.shape}."
            )
        if np.isnan(points).any():
            raise ValueError("An init array cannot hold NaN.")
        units = np.clip(cube.encode(points), 0, 1)
    if x0 is not None:
        point = bounds.layout.spread("x0", np.squeeze(np.asarray(x0, float)))
        inside = (bounds.flat_lower <= point) & (point <= bounds.flat_upper)
        bounds.require(inside, "must contain x0")
        units[0] = np.clip(cube.encode(point), 0, 1)
    return units


def _require_room(size: int, dim: int) -> None:
    if (needed := size * (_BYTES_PER_COORDINATE * dim + _BYTES_PER_MEMBER)) < _SURE_TO_FIT:
        return
    import psutil

    if needed > (room := psutil.virtual_memory().total):
        raise ValueError(
            f"{size:,} members need about {needed / 1e9:,.0f} GB of memory, and the machine has "
            f"{room / 1e9:,.0f} GB. Lower popsize, which counts the members for each variable."
        )


def _sample(method: str, size: int, dim: int, rng: np.random.Generator) -> np.ndarray:
    if method == "random":
        return rng.random((size, dim))
    if method == "latinhypercube":
        strata = rng.permuted(np.tile(np.arange(size), (dim, 1)), axis=1).T
        return (strata + rng.random((size, dim))) / size
    from scipy.stats import qmc  # It takes longer to import than most runs take.

    if method == "sobol":
        return qmc.Sobol(dim, rng=rng).random_base2((size - 1).bit_length())
    return qmc.Halton(dim, rng=rng).random(size)
