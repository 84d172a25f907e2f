"""The benchmark functions on JAX's default device, against other people's code."""

import random
from collections.abc import Callable
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from answers import on_cpu
from carried import ADVICE, REFERENCES
from cases import SkippedError, require
from contenders import precision

import jaxde
from jaxde import benchmarks

_POINTS = 32
# No package computes these. The tests compare their values on a CPU with the printed formulas.
WITHOUT_ORACLE = ("cec2008", "code", "sade")


def problem_of(name: str, dim: int | None = None) -> jaxde.Problem:
    try:
        return benchmarks.get(name, dim)
    except FileNotFoundError as error:
        raise SkippedError(f"the CEC data is missing. {ADVICE}") from error


def sample(entry: benchmarks.Entry) -> tuple[jaxde.Problem, np.ndarray]:
    """A problem in at most 100 dimensions, and points in its box that float32 holds exactly."""
    is_large = entry.default_dim > 10 and 10 in entry.dims and entry.suite not in ("zdt", "dtlz")
    problem = problem_of(entry.name, 10 if is_large else None)
    # This generator's numbers are the same in every version of NumPy.
    shares = np.random.RandomState(0).uniform(0.01, 0.99, (_POINTS, problem.dim))
    points = problem.bounds.lower + shares * (problem.bounds.upper - problem.bounds.lower)
    points = points if problem.integrality is None else points.round()
    return problem, points.astype(np.float32).astype(float)


def oracle(entry: benchmarks.Entry, dim: int) -> Callable[[np.ndarray], object]:
    """The same function from one of the packages of the `test` extra."""
    import cocoex
    import ioh
    import minionpy
    import pygmo
    from optproblems import cec2005
    from pymoo.problems import get_problem

    from tests.benchmarks import plain

    number = entry.number
    match entry.suite:
        case "classic":
            return plain.CLASSIC[number]
        case "bbob":
            return cocoex.BareProblem("bbob", number, dim, 1)
        case "cec2005":
            function = getattr(cec2005, f"F{number}")(dim)
            return lambda x: function(x.tolist())
        case "cec2006":
            return pygmo.problem(pygmo.cec2006(number)).fitness
        case "cec2017" | "cec2022":
            function = getattr(minionpy, f"{entry.suite.upper()}Functions")(number, dim)
            return lambda x: function([x.tolist()])[0]
        case "niching":
            function = ioh.get_problem(1100 + number, 1, dim, ioh.ProblemClass.CEC2013)
            return lambda x: -function(x)
    return get_problem(entry.name.replace("/", "")).evaluate


# CEC-2005 draws noise when a function is built, as well as when it is called.
@mock.patch.object(random, "gauss", new=mock.Mock(return_value=0.0))
def references() -> dict[str, np.ndarray]:
    """The oracles' values, with one row per point of `sample`, and without noise."""
    found = {}
    for entry in benchmarks.catalog():
        if entry.suite not in WITHOUT_ORACLE:
            problem, points = sample(entry)
            function = oracle(entry, problem.dim)
            found[entry.name] = np.array([np.ravel(function(point)) for point in points])
    return found


def scores(problem: jaxde.Problem, points: np.ndarray) -> np.ndarray:
    """The values and then the constraints, of which pygmo lists the equalities first."""

    def compute(x: jax.Array) -> jax.Array:
        parts = [problem(x), *(jax.vmap(each.function)(x) for each in problem.constraints[::-1])]
        return jnp.hstack([part.reshape(len(x), -1) for part in parts])

    return np.asarray(jax.jit(compute)(points.astype(precision())), float)


def _expected(entry: benchmarks.Entry, problem: jaxde.Problem, points: np.ndarray) -> np.ndarray:
    if entry.suite in WITHOUT_ORACLE:
        with on_cpu(), jax.enable_x64(True):
            return scores(problem, points)
    if not REFERENCES.exists():
        raise SkippedError(f"the reference values are missing. {ADVICE}")
    with np.load(REFERENCES) as archive:
        return archive[entry.name]


def check(suite: str, most: int | None) -> str:
    """In float64 every value counts. In float32, the typical error must be like the CPU's."""
    errors, faults = [], []
    for entry in benchmarks.catalog(suite)[:most]:
        problem, points = sample(entry)
        expected = _expected(entry, problem, points)
        size = np.maximum(np.abs(expected), np.median(np.abs(expected), axis=0)).clip(1)
        error = np.abs(scores(problem, points) - expected) / size
        if precision() == np.float64:
            errors.append(error.max())
            allowed = 1e-8
        else:
            with on_cpu():
                cpu_error = np.abs(scores(problem, points) - expected) / size
            errors.append(np.median(error, axis=0).max())
            allowed = 1e-5 + 5 * np.median(cpu_error, axis=0).max()
        if not errors[-1] <= min(allowed, 0.05):
            faults.append(f"{entry.name} by {errors[-1]:.0e}")
    source = "the CPU's values in float64" if suite in WITHOUT_ORACLE else "the reference values"
    require(not faults, f"These differ from {source}: {', '.join(faults)}.")
    return f"{len(errors)} of its functions give {source} within {max(errors):.0e}."
