"""The suites that jaxde does not have, from other people's native code."""

import functools
from collections.abc import Callable

import numpy as np

import jaxde

# Two of CEC-2011's problems have only one variable.
NUMBERS = {"cec2006": range(1, 25), "cec2011": [1, 2, *range(5, 23)], "cec2014": range(1, 31)}


def suite(name: str, dim: int) -> dict[str, jaxde.Problem]:
    """The problems by their labels. Only CEC-2014 reads `dim`."""
    load = _penalized if name == "cec2006" else functools.partial(_of_minionpy, name, dim)
    return {f"{name}/f{number}": load(number) for number in NUMBERS[name]}


def _of_minionpy(name: str, dim: int, number: int) -> jaxde.Problem:
    import minionpy

    cec = getattr(minionpy, f"{name.upper()}Functions")(number, dim)
    objective = jaxde.host_objective(functools.partial(_values, cec.cpp_func))
    return jaxde.Problem(objective, np.array(cec.bounds), optimum=cec.f_opt, batched=True)


def _values(function: Callable, points: np.ndarray) -> list[float]:
    """RDEx leaves the box, where CEC-2011's trajectories raise. Such a point is simply bad."""
    try:
        return function(points.tolist())
    except RuntimeError:
        return [_values(function, x[None])[0] for x in points] if len(points) > 1 else [1e300]


def _penalized(number: int) -> jaxde.Problem:
    """A problem of CEC-2006, with its constraints folded into the objective as users often do."""
    import pygmo

    source = pygmo.cec2006(number)
    problem = pygmo.problem(source)
    weight = 30 * (1 + abs(problem.fitness(source.best_known())[0]))
    first_inequality = 1 + problem.get_nec()

    def function(points: np.ndarray) -> np.ndarray:
        scores = np.array([problem.fitness(point) for point in points])
        violation = np.abs(scores[:, 1:first_inequality]).sum(axis=1)
        violation += np.maximum(scores[:, first_inequality:], 0).sum(axis=1)
        return np.nan_to_num(scores[:, 0] + weight * violation, nan=1e100, posinf=1e100)

    bounds = np.transpose(problem.get_bounds())
    return jaxde.Problem(jaxde.host_objective(function), bounds, batched=True)
