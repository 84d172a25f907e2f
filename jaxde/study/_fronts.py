"""Problems with several objectives: which method runs them, and how their fronts are measured."""

import contextlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxde import benchmarks
from jaxde._core import indicators as of_a_front
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.plans import Auto
from jaxde.solve.pareto import front_method
from jaxde.study._external import External
from jaxde.study._input import StudyError

# With the true front scaled to [0, 1], this leaves its ends a share of the hypervolume.
_REFERENCE = 1.1


def method_for(problem: Problem, algorithm: Optimizer) -> Optimizer:
    """What runs on a problem. With several objectives, `Auto` stands for `pareto`'s default."""
    if problem.n_objectives == 1 or isinstance(algorithm, External):
        return algorithm
    method = front_method(None if isinstance(algorithm, Auto) else algorithm)
    method.check_several_objectives()
    return method


def true_front(problem: Problem) -> np.ndarray | None:
    """That of a benchmark, where it is known."""
    if "multiobjective" in problem.traits and not problem.constraints:
        with contextlib.suppress(ValueError):
            front = benchmarks.pareto_front(problem.name, n_objectives=problem.n_objectives)
            return front + problem.bias
    return None


def read_front(given: Any, problem: Problem) -> np.ndarray:
    """Check the points that a table gives as a problem's true front."""
    if problem.n_objectives == 1:
        raise StudyError("front is for a problem with several objectives. Give n_objectives.")
    front = np.asarray(given, float)
    fits = front.ndim == 2 and front.shape[1] == (problem.n_objectives or front.shape[1])
    if not (fits and len(front) > 1 and np.isfinite(front).all()):
        raise StudyError("front must list two or more points, each with a number per objective.")
    return front


def best(fronts: Sequence[np.ndarray]) -> np.ndarray:
    """The finite points that no point of these fronts dominates."""
    points = np.vstack([front for front in fronts if len(front)] or [np.empty((0, 2))])
    return of_a_front.undominated(points)


def indicators(fronts: Sequence[np.ndarray], truth: np.ndarray) -> tuple[list[float], list[float]]:
    """Each front's hypervolume and IGD+, in units in which `truth` spans [0, 1]."""
    if not len(truth):
        return [0.0] * len(fronts), [np.inf] * len(fronts)
    corner = np.full(truth.shape[1], _REFERENCE)
    volumes = [of_a_front.hypervolume(front, corner) for front in _scaled(fronts, truth)]
    return volumes, distances(fronts, truth)


def distances(fronts: Sequence[np.ndarray], truth: np.ndarray) -> list[float]:
    """The IGD+ of `indicators` alone."""
    targets, *scaled = _scaled([truth, *fronts], truth)
    return [of_a_front.igd_plus(front, targets) for front in scaled]


def _scaled(fronts: Sequence[np.ndarray], truth: np.ndarray) -> list[np.ndarray]:
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    if widths := {front.shape[1] for front in fronts if len(front)} - {len(low)}:
        raise StudyError(f"front has {len(low)} objectives, but the problem has {widths.pop()}.")
    return [(front.reshape(-1, len(low)) - low) / np.where(span > 0, span, 1) for front in fronts]
