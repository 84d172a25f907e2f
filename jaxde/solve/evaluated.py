"""Values that have come in from the host, and that no method has absorbed yet."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxde._core.state import State
from jaxde._problem.evaluation import Scores
from jaxde.solve.stopping import StoppingRules


class Evaluated(NamedTuple):
    """Points in search coordinates, with their scores. Those that are `added` cost nothing."""

    points: Float[np.ndarray, "n dim"]
    scores: Scores
    added: Bool[np.ndarray, " n"] | None = None

    @property
    def cost(self) -> int:
        """How many of the points count in the budget."""
        return len(self.points) - (0 if self.added is None else int(self.added.sum()))

    @property
    def failures(self) -> int:
        """How many of those have no value."""
        failed = np.isnan(self.scores.value)
        failed = failed.any(axis=1) if failed.ndim > 1 else failed
        return int(np.count_nonzero(failed if self.added is None else failed & ~self.added))

    @classmethod
    def from_lists(cls, parts: Sequence[Any]) -> "Evaluated":
        """The inverse of `as_lists`."""
        points, value, *limits = parts
        arrays = (None if part is None else np.array(part, float) for part in limits)
        return cls(np.array(points, float), Scores(np.array(value, float), *arrays))

    def as_lists(self) -> list[Any]:
        """The points and each kind of score, in a form that JSON can hold."""
        return [None if part is None else part.tolist() for part in (self.points, *self.scores)]

    def rows(self) -> list["Evaluated"]:
        """One of these for each point."""
        return [self.take(slice(row, row + 1)) for row in range(len(self.points))]

    def take(self, rows: slice | list[int] | np.ndarray) -> "Evaluated":
        """Some of the points."""
        return jax.tree.map(lambda array: array[rows], self)

    def reaches(self, rules: StoppingRules) -> bool:
        """Whether one of the points is feasible and meets the target."""
        if rules.gap is None:
            return False
        value, violation, _ = self.scores
        is_feasible = True if violation is None else violation == 0
        return bool(np.any((value - rules.floor <= rules.gap) & is_feasible))


class Reported(NamedTuple):
    """What `State.reported` and `State.known` hold.

    The first includes `x0` until the first population is whole. The second counts the `failures`.
    """

    points: Float[np.ndarray, "n dim"]
    value: Float[np.ndarray, " n"]
    violation: Float[np.ndarray, " n"] | None = None
    constraints: Float[np.ndarray, "n limits"] | None = None
    x0: Float[np.ndarray, "points dim"] | None = None
    added: Bool[np.ndarray, " n"] | None = None
    failures: Int[np.ndarray, ""] | None = None

    @classmethod
    def of(cls, evaluated: Evaluated) -> "Reported":
        """The inverse of `evaluated`."""
        return cls(evaluated.points, *evaluated.scores, added=evaluated.added)

    @property
    def evaluated(self) -> Evaluated:
        """The points with their scores."""
        return Evaluated(
            self.points, Scores(self.value, self.violation, self.constraints), self.added
        )


def joined(parts: Sequence[Evaluated]) -> Evaluated | None:
    """All these points in order, or None if there are none."""
    if not parts:
        return None
    values, violations, constraints = zip(*(part.scores for part in parts), strict=True)
    scores = Scores(np.concatenate(values))
    if violations[0] is not None:
        # A call that failed may have given fewer columns.
        width = max(columns.shape[1] for columns in constraints)
        padded = [
            np.pad(c, ((0, 0), (0, width - c.shape[1])), constant_values=np.nan)
            for c in constraints
        ]
        scores = Scores(scores.value, np.concatenate(violations), np.vstack(padded))
    added = None
    if any(part.added is not None for part in parts):
        flags = (np.zeros(len(p.points), bool) if p.added is None else p.added for p in parts)
        added = np.concatenate(list(flags))
    return Evaluated(np.vstack([part.points for part in parts]), scores, added)


def charged(state: State, evaluated: Evaluated | None) -> State:
    """A state in host memory that counts these points too, and keeps the best point of all."""
    if evaluated is None:
        return state
    best, dtype, (value, violation, constraints) = state.best, state.best.x.dtype, evaluated.scores
    objectives, value = (value, value.max(axis=1)) if value.ndim == 2 else (None, value)
    values = np.append(best.value, value).astype(dtype)
    violations = np.zeros_like(values)
    if violation is not None and best.violation is not None:
        violations = np.append(best.violation, violation).astype(dtype)
    violations[np.isnan(values) | np.isnan(violations)] = np.inf
    # A state that has evaluated nothing has no best point to keep.
    first = int(state.nfev == 0 and state.nit < 0)
    if row := first + np.lexsort((values[first:], violations[first:]))[0]:
        amount = np.asarray(violations[row])
        best = best.replace(
            x=evaluated.points[row - 1].astype(dtype),
            value=np.asarray(values[row]),
            objectives=None if objectives is None else objectives[row - 1].astype(dtype),
            violation=None if best.violation is None else amount,
            penalty=None if best.penalty is None else amount,
        )
        if best.constraints is not None and constraints is not None:
            best = best.replace(
                constraints=np.resize(constraints[row - 1], best.constraints.shape).astype(dtype)
            )
    nfev: Any = np.asarray(state.nfev + evaluated.cost, np.int32)
    state = state.replace(best=best, nfev=nfev)
    return state.replace(record=jax.device_get(state.recorded().record))
