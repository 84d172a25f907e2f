"""Whether two points lie in one basin.

The hill-valley test looks for a point on the segment between them that is worse than both (Ursem,
1999, "Multinational evolutionary algorithms").
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, take
from jaxde._core.pytree import Node
from jaxde.algorithms.multistart.search import (
    NOISE_WIDTH,
    Search,
    Task,
    distance,
    least_difference,
    relaxed,
)

_NEIGHBOURS, TESTED = 6, 2
# As a share of the box's sides.
_SAME_POINT = 1e-5
# As a share of the objective's scale, or of the value if that is smaller.
_LEAST_HILL = 1e-6


class Neighbours(Node):
    """Known points, the nearest first. Those that are missing have an infinite distance."""

    rows: Int[Array, " n"]
    members: Members
    distance: Float[Array, " n"]

    @classmethod
    def of(
        cls, x: Array, known: Members, eligible: Bool[Array, " known"], box: Box
    ) -> "Neighbours":
        distances = jnp.where(eligible, distance(x[None], known.x, box), jnp.inf)
        count = min(_NEIGHBOURS, len(distances))
        rows = jax.lax.top_k(-distances.astype(jnp.float32), count)[1]
        return cls(rows, known.take(rows), take(distances, rows))

    @property
    def tested(self) -> "Neighbours":
        """Those against which a search is tested."""
        return jax.tree.map(lambda array: array[:TESTED], self)


def rounding(value: Array, scale: Float[Array, ""]) -> Array:
    """A rise above this value that is too small to be a hill."""
    noise = _LEAST_HILL * jnp.minimum(jnp.abs(value), scale) + least_difference(scale)
    return 8 * jnp.finfo(value.dtype).eps * jnp.abs(value) + noise


def tie(value: Array, scale: Float[Array, ""]) -> Array:
    """By how much another value may differ from this one and count as equal."""
    return _LEAST_HILL * scale + 8 * jnp.finfo(value.dtype).eps * abs(value)


def segment_points(search: Search, others: Neighbours, size: int) -> Float[Array, "size dim"]:
    """Points on the segments to the others. They crowd at the worse end, where a low hill shows."""
    own, steps = search.best, np.arange(size // TESTED)
    # Uneven shares do not fall on the minima of a periodic function.
    spread_out = ((steps + 0.62) / (len(steps) + 0.3)) ** 1.5
    crowded = 0.46 * 1e-3 ** (steps / steps[-1])
    shares = jnp.where(search.task == Task.CONFIRM, crowded, spread_out).astype(own.x.dtype)
    shares = jnp.where(own.beats(others.members)[:, None], 1 - shares[None], shares[None])
    offsets = shares[:, :, None] * (others.members.x - own.x[None])[:, None]
    return own.x[None] + offsets.reshape(size, -1)


def shares_basin(
    search: Search, others: Neighbours, tested: Members, scale: Float[Array, ""]
) -> Bool[Array, " others"]:
    """The verdict for each of the others, given the evaluated `segment_points`."""
    own, ends = search.best, others.members
    if own.violation is not None:
        # Otherwise no feasible point could be a hill for a search that is still infeasible.
        own, ends, tested = (relaxed(each, own.violation) for each in (own, ends, tested))
    own = jax.tree.map(lambda a, b: jnp.broadcast_to(a, b.shape), own, ends)
    worse = ends.where(own.beats(ends), own)
    is_close = others.distance < NOISE_WIDTH
    allowed = jnp.where(is_close, tie(worse.value, scale), rounding(worse.value, scale))
    worse = worse.replace(value=worse.value + allowed)
    rim = jax.tree.map(lambda array: jnp.repeat(array, len(tested.x) // TESTED, axis=0), worse)
    has_hill = rim.beats(tested).reshape(TESTED, -1).any(axis=1)
    is_same_point = others.distance < max(_SAME_POINT, 2 * jnp.finfo(scale.dtype).eps ** 0.5)
    return jnp.isfinite(others.distance) & (~has_hill | is_same_point)
