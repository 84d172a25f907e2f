"""The test problems, evaluated by other people's native code, and the meter that counts calls."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

SOLVED = 1e-8  # Smaller errors count as zero, as in the rules of both COCO and CEC.
_LAST = {"bbob": 24, "cec2006": 24, "cec2011": 22, "cec2014": 30, "cec2017": 30, "cec2022": 12}

Points = Sequence[Sequence[float]]


@dataclasses.dataclass(frozen=True)
class Problem:
    """A function of a list of points, its box, and its least value if that is known."""

    function: Callable[[Points], Sequence[float]]
    bounds: np.ndarray
    optimum: float | None


def numbers(suite: str) -> list[int]:
    """The numbers of a suite's functions.

    The organisers withdrew CEC-2017's second, and two of CEC-2011's have only one variable.
    """
    left_out = {"cec2011": (3, 4), "cec2017": (2,)}.get(suite, ())
    return [number for number in range(1, _LAST[suite] + 1) if number not in left_out]


def bbob_instance(number: int) -> int:
    """The instance on which a BBOB function is run: one of the second to the fifth."""
    return 2 + number % 4


def load(suite: str, number: int, dim: int) -> Problem:
    if suite == "bbob":
        import ioh

        bbob = ioh.get_problem(number, bbob_instance(number), dim)
        return Problem(bbob, np.tile([-5.0, 5.0], (dim, 1)), bbob.optimum.y)
    if suite == "cec2006":
        return _penalized(number)
    import minionpy

    cec = getattr(minionpy, f"{suite.upper()}Functions")(number, dim)
    return Problem(functools.partial(_values, cec.cpp_func), np.array(cec.bounds), cec.f_opt)


def _penalized(number: int) -> Problem:
    """A problem of CEC-2006, with its constraints folded into the objective as users often do."""
    import pygmo

    source = pygmo.cec2006(number)
    problem = pygmo.problem(source)
    weight = 30 * (1 + abs(problem.fitness(source.best_known())[0]))
    first_inequality = 1 + problem.get_nec()

    def function(points: Points) -> Sequence[float]:
        scores = np.array([problem.fitness(point) for point in points])
        violation = np.abs(scores[:, 1:first_inequality]).sum(axis=1)
        violation += np.maximum(scores[:, first_inequality:], 0).sum(axis=1)
        return np.nan_to_num(scores[:, 0] + weight * violation, nan=1e100, posinf=1e100).tolist()

    return Problem(function, np.transpose(problem.get_bounds()), None)


def _values(function: Callable[[Points], Sequence[float]], points: Points) -> Sequence[float]:
    """RDEx leaves the box, where CEC-2011's trajectories raise. Such a point is simply bad."""
    try:
        return function(points)
    except RuntimeError:
        return [_values(function, [x])[0] for x in points] if len(points) > 1 else [1e300]


class Finished(Exception):
    """The budget is spent or the problem is solved."""


class Meter:
    """Evaluates for an optimizer, and keeps the best value found within the budget and the box."""

    def __init__(self, problem: Problem, budget: int) -> None:
        self.problem, self.left, self.error = problem, budget, np.inf
        self.optimum = problem.optimum or 0.0
        self.enough = -np.inf if problem.optimum is None else SOLVED

    @property
    def finished(self) -> bool:
        return self.left <= 0 or self.error <= self.enough

    def __call__(self, points: Points) -> Sequence[float]:
        if self.finished:
            raise Finished
        values = self.problem.function(points)
        counted = values[: self.left]
        self.left -= len(values)
        if not min(counted) - self.optimum >= self.error:
            low, high = self.problem.bounds.T
            x = np.array(points[: len(counted)])
            inside = ((low <= x) & (x <= high)).all(axis=1)
            errors = np.array(counted)[inside] - self.optimum
            self.error = np.fmin.reduce(errors, initial=self.error)
        return values

    def one(self, point: np.ndarray) -> float:
        return self([point.tolist()])[0]
