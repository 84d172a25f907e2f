"""Running another library's optimizer under a study's rules."""

import copy
from typing import Any

import jax
import numpy as np

from jaxde._core.dominance import dominates
from jaxde._core.history import history_marks
from jaxde._problem.evaluation import Scores
from jaxde._problem.problem import Problem
from jaxde.solve import History, Status
from jaxde.study._cells import Cell
from jaxde.study._external import External
from jaxde.study._input import precision
from jaxde.study._rows import Endings
from jaxde.study._scoring import Scorer


class RunEnded(Exception):
    """The budget is spent, or the target is reached."""


class Meter:
    """The objective that a study hands to another library's optimizer.

    An adapter is a function `adapter(objective, bounds, max_evals, seed, **settings)` that makes
    one run. `objective` is a `Meter`, `bounds` is an array with a (min, max) row per variable, and
    `seed` is an integer from 1 to 2**31 - 1.

    The meter counts every point, even a repeated one, and keeps the best and the history. It rounds
    integer variables. A point outside the bounds is evaluated and counted, but is never the answer.
    Points of a batch beyond the budget get infinite values. Once the budget is spent or the target
    is reached, the next call raises an exception, which the adapter should let pass. The study's
    `xtol` and `record` do not apply, and `nit` counts the calls.

    With one objective, what the adapter returns is ignored. With several, it must end by itself
    and return the points of its front, one per row. The optimizer must call the meter from one
    thread of this process.

    Attributes:
        problem: The `Problem`, for its `integrality` or `n_objectives`.
        nfev: The number of evaluations so far.
    """

    def __init__(self, cell: Cell, rng: np.random.Generator) -> None:
        self.problem: Problem = cell.problem
        self.nfev = 0
        self._cell, self._score = cell, Scorer(cell.problem, rng)
        self._lower, self._upper = _limits(cell.problem).T
        self._is_scored = bool(cell.problem.bounds.layout.is_scored.any())
        self._calls, self._has_reached_target, self._was_refused = 0, False, False
        self._error: BaseException | None = None
        self._best = (np.inf, np.inf, np.full(cell.problem.dim, np.nan))
        optimum = self.problem.optimum
        self._floor = np.nan if optimum is None else optimum - self.problem.bias
        marks = history_marks(cell.history or None, cell.max_evals)
        self._marks: list[int] = [] if marks is None else marks.tolist()
        self._curve: list[tuple[int, float]] = []
        # By point: values, then margins, that have been paid for and not asked for.
        self._prepaid: tuple[dict[bytes, Any], dict[bytes, Any]] = ({}, {})
        self._candidates: dict[bytes, tuple[np.ndarray, float]] = {}

    def __call__(self, x: Any) -> Any:
        """Evaluate one flat point, or one per row. Named variables may keep their structure."""
        return self._outputs(x, 0)

    def constraints(self, x: Any) -> np.ndarray:
        """Return a value g for each limit of each constraint, which is met where g <= 0.

        A point's objective and constraints together cost one evaluation.
        """
        if not self.problem.constraints:
            return np.empty((*self._flat(x).shape[:-1], 0))
        return self._outputs(x, 1)

    @property
    def _has_ended(self) -> bool:
        return self.nfev >= self._cell.max_evals or self._has_reached_target

    def _outputs(self, x: Any, kind: int) -> Any:
        try:
            if self._error is not None:
                raise RunEnded
            flat = self._flat(x)
            points = flat.reshape(-1, self.problem.dim)
            if self.problem.constraints:
                outputs = self._paying_once(points, kind)
            else:
                outputs = self._evaluated(points)[0]
            return outputs.reshape(flat.shape[:-1] + outputs.shape[1:])[()]
        except RunEnded:
            self._was_refused = True
            raise
        except BaseException as error:
            self._error = error  # Some libraries swallow it, and go on.
            raise

    def _flat(self, x: Any) -> np.ndarray:
        layout, dim = self.problem.bounds.layout, self.problem.dim
        if self._is_scored or not (layout.is_vector or isinstance(x, np.ndarray)):
            x = layout.flatten("x", x)
        flat = np.array(x, self._cell.dtype)
        if flat.shape[-1:] != (dim,) or flat.ndim > 2:
            raise ValueError(f"x must have the shape ({dim},) or (n, {dim}), not {flat.shape}.")
        whole = self.problem.integrality
        # Adding zero turns -0.0 into 0.0.
        return flat if whole is None else np.where(whole, np.round(flat), flat) + 0

    def _paying_once(self, points: np.ndarray, kind: int) -> np.ndarray:
        names = [point.tobytes() for point in points]
        outputs = [self._prepaid[kind].pop(name, None) for name in names]
        if new := [row for row, output in enumerate(outputs) if output is None]:
            found = self._evaluated(points[new])
            for row, asked, other in zip(new, found[kind], found[1 - kind], strict=True):
                outputs[row], self._prepaid[1 - kind][names[row]] = asked, other
        return np.array(outputs)

    def _evaluated(self, points: np.ndarray) -> tuple[Any, Any]:
        """The values and the margins."""
        if self._has_ended:
            raise RunEnded
        if not len(points):
            return np.empty(0), None
        counted = points[: self._cell.max_evals - self.nfev]
        scores = self._score(counted)
        self.nfev, self._calls = self.nfev + len(counted), self._calls + 1
        self._note(counted, scores)
        outputs = scores.value + self.problem.bias, scores.constraints
        if len(counted) == len(points):
            return outputs
        for point in points[len(counted) :]:
            self._candidates.setdefault(point.tobytes(), (scores.value[0], np.inf))
        return jax.tree.map(lambda array: _padded(array, len(points)), outputs)

    def _note(self, points: np.ndarray, scores: Scores) -> None:
        values = scores.value
        is_usable = ~np.isnan(values.reshape(len(points), -1)).any(axis=1)
        if self.problem.bounded:
            is_usable &= ((self._lower <= points) & (points <= self._upper)).all(axis=1)
        violations = np.where(
            is_usable, 0 if scores.violation is None else scores.violation, np.inf
        )
        if self.problem.n_objectives != 1:
            for point, value, violation in zip(points, values, violations, strict=True):
                self._candidates[point.tobytes()] = value, violation
            return
        row = np.lexsort((values, violations))[0]
        if is_usable[row] and (violations[row], values[row]) < self._best[:2]:
            self._best = float(violations[row]), float(values[row]), points[row]
            if self._cell.target_error is not None and violations[row] == 0:
                self._has_reached_target = values[row] - self._floor <= self._cell.target_error
        while len(self._curve) < len(self._marks) and self._marks[len(self._curve)] <= self.nfev:
            self._curve.append((self.nfev, self._best[1]))

    def _endings(self, returned: Any) -> Endings:
        history, fronts = None, None
        violation, value, x = self._best
        if self.problem.n_objectives != 1:
            violation, x, front = self._front(returned)
            value, fronts = 0.0, [front]
        elif self._marks:
            nfev, values = np.array([*self._curve, (self.nfev, value)]).T[:, None]
            history = History(nfev.astype(int), values + self.problem.bias, values - self._floor)
        status = Status.MAX_EVALS if self._has_ended else Status.CONVERGED
        status = Status.TARGET_REACHED if self._has_reached_target else status
        if violation > 0 or not np.isfinite(value):
            is_infeasible = np.isfinite(value) and self.problem.constraints
            status = Status.INFEASIBLE if is_infeasible else Status.NOT_FINITE
        success = status not in (Status.INFEASIBLE, Status.NOT_FINITE)
        if self._cell.target_error is not None and fronts is None:
            success = status == Status.TARGET_REACHED
        columns = {
            "fun": value + self.problem.bias,
            "error": value - self._floor,
            "nfev": self.nfev,
            "success": success,
            "nit": self._calls,
            "violation": violation if self.problem.constraints else 0.0,
            "status": status,
            "x": x,
        }
        return Endings({name: np.array([each]) for name, each in columns.items()}, history, fronts)

    def _front(self, returned: Any) -> tuple[float, np.ndarray, tuple[np.ndarray, np.ndarray]]:
        """The least violation, the first point, and the values and points of the front."""
        # All the points that it has evaluated would beat any population of a fixed size.
        if returned is None:
            raise ValueError(
                "With several objectives, an adapter must stop within max_evals, and return the "
                "points of its front."
            )
        points = self._flat(returned).reshape(-1, self.problem.dim)
        if not len(points) or any(point.tobytes() not in self._candidates for point in points):
            raise ValueError("The adapter must return one or more points that it has evaluated.")
        found = zip(*(self._candidates[point.tobytes()] for point in points), strict=True)
        values: Any
        values, violations = map(np.array, found)
        rows = np.flatnonzero(violations == 0)
        rows = rows[np.unique(values[rows], axis=0, return_index=True)[1]]
        rows = rows[~dominates(values[rows, None], values[None, rows]).any(axis=0)]
        first = rows[0] if len(rows) else violations.argmin()
        return violations[first], points[first], (values[rows] + self.problem.bias, points[rows])


def run_external(cell: Cell, run: int) -> Endings:
    """Make one run of a cell whose algorithm is an adapter."""
    assert isinstance(cell.algorithm, External)
    rng, returned = np.random.default_rng([*cell.key, run]), None
    # Some libraries take the seed 0 to mean the clock.
    seed, settings = int(rng.integers(1, 2**31)), copy.deepcopy(dict(cell.algorithm.settings))
    with precision(cell.dtype):
        meter = Meter(cell, rng)
        try:
            returned = cell.algorithm.adapter(
                meter, _limits(cell.problem), cell.max_evals, seed, **settings
            )
        except Exception:
            # Compiled libraries turn the meter's exception into one of their own.
            if not (meter._was_refused or meter._error):
                raise
    if meter._error is not None:
        raise meter._error
    if not meter.nfev:
        raise ValueError("The adapter never called the objective in this process.")
    return meter._endings(returned)


def _limits(problem: Problem) -> np.ndarray:
    return np.column_stack([problem.bounds.flat_lower, problem.bounds.flat_upper]).astype(float)


def _padded(array: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([array, np.full((rows - len(array), *array.shape[1:]), np.inf)])
