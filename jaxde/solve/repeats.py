"""Remembering the scores of discrete points, so that the host never evaluates one twice."""

import math
import sys
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxde._problem.evaluation import Scores
from jaxde._problem.kinds import ChoiceKind, IntegerKind, Part, PermutationKind
from jaxde._problem.problem import Problem
from jaxde.solve.evaluated import Reported
from jaxde.solve.logbook import without_padding

Points = Float[np.ndarray, "n dim"]

# Iterations in a row without a new point: a constant, and so many per coordinate. That is longer
# than a restart waits. The second rule bounds the work when new points only trickle in.
_PATIENCE, _PATIENCE_PER_DIM, _REPEATS_PER_POINT, _FREE_REPEATS = 300, 30, 30, 100_000


class KnownPoints:
    """The points that one run has evaluated, with their scores.

    Attributes:
        repeats: How many points of the present iteration were answered from memory.
    """

    def __init__(self, problem: Problem) -> None:
        self._scores: dict[bytes, Scores] = {}
        self._total = number_of_points(problem)
        self._patience = _PATIENCE + _PATIENCE_PER_DIM * problem.dim
        self.repeats = self._all_repeats = self._idle = self._size_before = 0

    @classmethod
    def of(cls, problem: Problem, saved: Reported | None = None) -> Self | None:
        """A memory if the problem has named discrete variables and no noise, else None."""
        if problem.bounds.layout.discrete is None or problem.stochastic:
            return None
        known = cls(problem)
        if saved is not None:
            known.remember(*without_padding(saved)[:2])
            known.end_iteration()
        return known

    def unknown(self, x: Points) -> list[int]:
        """The numbers of the rows that are new, each point once."""
        rows = {key: row for row, key in enumerate(_keys(x)) if key not in self._scores}
        return list(rows.values())

    def remember(self, x: Points, scores: Scores) -> None:
        """Keep the scores of points that have just been evaluated."""
        for row, key in enumerate(_keys(x)):
            self._scores[key] = Scores._make(None if part is None else part[row] for part in scores)

    def scores(self, x: Points, evaluated: int = 0) -> Scores:
        """The scores of known points, of which so many have just been paid for."""
        self.repeats += len(x) - evaluated
        return self._stacked(_keys(x))

    def _stacked(self, keys: list[bytes]) -> Scores:
        value, violation, constraints = zip(*(self._scores[key] for key in keys), strict=True)
        if violation[0] is None:
            return Scores(np.array(value))
        # A call that failed may have given fewer columns.
        columns = np.full((len(keys), max(map(len, constraints))), np.nan)
        for target, row in zip(columns, constraints, strict=True):
            target[: len(row)] = row
        return Scores(np.array(value), np.array(violation), columns)

    def end_iteration(self) -> bool:
        """Take note that an iteration has ended, and say whether the run is out of new points."""
        size = len(self._scores)
        self._idle = self._idle + 1 if size == self._size_before else 0
        self._all_repeats += self.repeats
        self.repeats, self._size_before = 0, size
        is_trickling = self._all_repeats > _FREE_REPEATS + _REPEATS_PER_POINT * size
        return size >= self._total or self._idle > self._patience or is_trickling


def number_of_points(problem: Problem) -> float:
    """How many different points a problem has; infinitely many if a real variable is free."""
    space, layout = problem.space, problem.bounds.layout
    lower, upper = (np.asarray(limit, float) for limit in space.allowed_range(float))

    def count(part: Part) -> float:
        if isinstance(part.kind, ChoiceKind):
            return sum(within((*part.within, o)) for o in range(part.start, part.where.stop))
        if isinstance(part.kind, PermutationKind):
            return math.factorial(part.shape[0])
        widths = (upper - lower)[part.where]
        if not space.bounded or (widths.any() and not isinstance(part.kind, IntegerKind)):
            return math.inf
        return math.prod(int(width) + 1 for width in widths)

    def within(options: tuple[int, ...]) -> float:
        counts = [count(part) for part in layout.parts if part.within == options]
        # A whole number may be too large to multiply by a float.
        return math.inf if math.inf in counts else min(math.prod(counts), sys.maxsize)

    return within(())


def _keys(x: Points) -> list[bytes]:
    return [row.tobytes() for row in x + 0]  # Rounding gives -0.0, which adding 0 turns into 0.0.
