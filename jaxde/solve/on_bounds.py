"""Which variables have ended on a bound, or have run off where there is none."""

from typing import Any

import numpy as np
from jaxtyping import Int

from jaxde._core.pytree import array_module
from jaxde._problem.layout import Layout
from jaxde._problem.outputs import Numbers
from jaxde._problem.space import Space

ON_BOUND, RUN_OFF = 1, 2
# Most methods only approach a bound. This share of the range counts as reaching it.
_NEAR, _ROUNDINGS = 1e-9, 8
# A variable has run off if it is in this last share of the way to where the search ends.
_LAST_STRETCH = 0.1
_MOST_NAMED = 5


def sides_of(space: Space, x: Numbers) -> Any:
    """For each coordinate `ON_BOUND`, `RUN_OFF` or 0, negated on the lower side."""
    xp, bounds, eps = array_module((space, x)), space.bounds, float(np.finfo(x.dtype).eps)

    def spread(array: Any) -> Any:
        return xp.broadcast_to(array, x.shape)

    lower, upper = map(spread, space.allowed_range(x.dtype))
    near = (_NEAR + _ROUNDINGS * eps) * space.ranges_at(x) + _ROUNDINGS * eps * xp.abs(x)
    counts = spread(~bounds.layout.is_scored) & (lower < upper)
    if space.integrality is not None:
        whole = spread(space.integrality)
        # A switch, which has only two values, is always on a bound.
        near, counts = xp.where(whole, 0, near), counts & ~(whole & (upper - lower < 2))

    def side(gap: Any, end: Any, given: Any) -> Any:
        is_missing = xp.isinf(spread(given))
        has_run_off = is_missing & (gap <= _LAST_STRETCH * abs(end))
        is_on_it = ~is_missing & (gap <= near) & (2 * gap < upper - lower) & space.bounded
        return xp.where(has_run_off, RUN_OFF, xp.where(is_on_it, ON_BOUND, 0))

    sides = side(upper - x, upper, bounds.flat_upper) - side(x - lower, lower, bounds.flat_lower)
    return xp.where(counts, sides, 0).astype(np.int8)


def describe_sides(layout: Layout, sides: Int[np.ndarray, " dim"]) -> str:
    """Sentences that name those variables, to follow a status."""

    def names(kind: int, below: str, above: str) -> str:
        places = np.flatnonzero(abs(sides) == kind)
        named = [
            f"{layout.describe(i)} {above if sides[i] > 0 else below}" for i in places[:_MOST_NAMED]
        ]
        return ", ".join(named) + f", and {len(places) - len(named)} more" * (
            len(places) > len(named)
        )

    text = ""
    if listed := names(ON_BOUND, "(lower)", "(upper)"):
        text += (
            f" The best point lies on a bound in {listed}, so wider bounds may give a better one."
        )
    if listed := names(RUN_OFF, "(down)", "(up)"):
        text += (
            f" The search ran off without end in {listed}, so the objective may have no optimum. "
            "Give bounds, or an x0 of the right size."
        )
    return text
