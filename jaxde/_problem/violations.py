"""Which constraints a result violates, and by how much."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxde._problem.constraints import Constraint, arguments_at, by_part, distances, values_at
from jaxde._problem.outputs import Numbers, constraint_values
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import call_afresh, full_precision

Violations = tuple[Numbers, ...]
"""For each constraint, how far each of its values is beyond its limits."""

_MOST_LISTED = 10


class ViolationLog:
    """Keeps the violations of the best point of each batch, to spare the host another call."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._infeasible: dict[bytes, Violations] = {}
        self._feasible: Violations | None = None

    def add(self, x: Float[np.ndarray, " dim"], values: list[Numbers]) -> None:
        """Take note of what the constraints returned at a point."""
        found = tuple(map(distances, self._problem.constraints, values))
        if any(np.any(each) for each in found):
            self._infeasible[x.tobytes()] = found
        else:
            self._feasible = found

    def at(self, x: Numbers, violation: Numbers) -> Violations | None:
        """The violations at the runs' best points, or None if their shapes do not agree."""
        rows = zip(np.asarray(x).reshape(-1, x.shape[-1]), np.ravel(violation), strict=True)
        found = [self._at_point(point, amount == 0) for point, amount in rows]
        if len({tuple(map(np.shape, each)) for each in found}) > 1:
            return None
        stacked = (np.array(each, x.dtype) for each in zip(*found, strict=True))
        return tuple(each.reshape(x.shape[:-1] + each.shape[1:]) for each in stacked)

    def _at_point(self, x: Float[np.ndarray, " dim"], is_feasible: bool) -> Violations:
        known = self._feasible if is_feasible else self._infeasible.get(x.tobytes())
        if known is not None:
            return known
        # The point comes from before a checkpoint.
        unflatten = self._problem.bounds.layout.unflatten
        return tuple(
            distances(each, values_at(each, unflatten(x.copy())))
            for each in self._problem.constraints
        )


def traced_values(constraint: Constraint, x: Any) -> Numbers:
    """Trace a constraint's function at one point."""
    return constraint_values(call_afresh(constraint.function, *arguments_at(constraint, x)))


@full_precision()
def compiled_violations(problem: Problem, x: jax.Array, violation: jax.Array) -> Violations:
    """The violations at flat points of shape (*runs, dim), given the sum that the search found."""
    problem, x = jax.lax.stop_gradient((problem, x))

    def at_point(flat: jax.Array, total: jax.Array) -> Violations:
        point = problem.bounds.layout.unflatten(flat)
        found = [distances(each, traced_values(each, point)) for each in problem.constraints]
        # On an active constraint, this program may round to the other side than the search's did.
        return tuple(jnp.where(total > 0, each, 0).astype(flat.dtype) for each in found)

    return (jax.vmap(at_point) if x.ndim > 1 else at_point)(x, violation)


def as_given(problem: Problem, violations: Violations) -> Violations:
    """The violations of a traced problem, with one entry for each of the user's constraints."""
    pairs = zip(problem.constraints, violations, strict=True)
    return tuple(part for pair in pairs for part in by_part(*pair))


def describe(violations: Violations) -> str:
    """A sentence that lists the largest violations at one point; empty if there are none."""
    found = [
        (float(amounts[tuple(entry)]), number, entry.tolist())
        for number, amounts in enumerate(map(np.asarray, violations))
        for entry in np.argwhere(amounts > 0)
    ]
    found.sort(key=lambda each: -each[0])
    parts = [
        f"{f'entry {entry} of ' if entry else ''}constraint {number} "
        + (f"by {amount:.3g}" if np.isfinite(amount) else "with a value that is not finite")
        for amount, number, entry in found[:_MOST_LISTED]
    ]
    if len(found) > _MOST_LISTED:
        parts.append(f"and {len(found) - _MOST_LISTED} more")
    return f" The best point violates {', '.join(parts)}." if parts else ""
