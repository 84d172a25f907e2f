"""A smooth map from all of space onto the box, so that a method can search without bounds.

The map is the identity except within a twentieth of the side from a bound. There it is a parabola
whose vertex touches the bound, and beyond the vertex it repeats as in a mirror. An optimum on a
bound thus becomes a smooth minimum. The `cma` package handles bounds in the same way.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.box import Box

_MARGIN = 0.05


def sides(box: Box) -> Float[Array, " dim"]:
    """The unit of length for each coordinate: its side of the box, or 1 if it is fixed."""
    return jnp.where(box.width > 0, box.width, 1)


def fold(points: Float[Array, "n dim"], box: Box) -> Float[Array, "n dim"]:
    """Map any points into the box."""
    if not box.bounded:
        return points
    (lower, upper), side = box.limits(points), sides(box)[None]
    # Distances from the nearer vertex, which is `half` away from the other.
    is_low, half = points - lower < upper - points, (upper - lower) / side + 2 * _MARGIN
    raw = jnp.minimum(points - lower, upper - points) / side + _MARGIN
    up = jnp.abs(raw - 2 * half * jnp.round(raw / (2 * half)))
    distance = jnp.minimum(up, half - up)
    inset = jnp.where(distance < 2 * _MARGIN, distance**2 / (4 * _MARGIN), distance - _MARGIN)
    folded = jnp.where((up < half / 2) == is_low, lower + side * inset, upper - side * inset)
    return box.clip(jnp.where(raw > 2 * _MARGIN, points, folded))


def overshoot(points: Float[Array, "n dim"], box: Box) -> Float[Array, "n dim"]:
    """How far each coordinate reaches into a mirror image of the box, as a share of the side."""
    if not box.bounded:
        return jnp.zeros_like(points)
    lower, upper = box.limits(points)
    beyond = jnp.maximum(lower - points, points - upper) / sides(box)[None] - _MARGIN
    return jnp.where(lower < upper, jnp.maximum(beyond, 0), 0)


def unfold(points: Float[Array, "n dim"], box: Box) -> Float[Array, "n dim"]:
    """The nearest points that `fold` maps to these points of the box."""
    if not box.bounded:
        return points
    (lower, upper), side = box.limits(points), sides(box)[None]
    inset = jnp.minimum(points - lower, upper - points) / side
    distance = side * (jnp.sqrt(4 * _MARGIN * inset) - _MARGIN)
    unfolded = jnp.where(points - lower < upper - points, lower + distance, upper - distance)
    return jnp.where((inset < _MARGIN) & (lower < upper), unfolded, points)
