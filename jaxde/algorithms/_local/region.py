"""The part of the box in which a local search moves."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxde._core.box import Box
from jaxde._core.pytree import Node

Vector = Float[Array, " dim"]
Scalar = Float[Array, ""]
Flag = Bool[Array, ""]

_TOWARDS_BOUND = 0.9
_SMALLEST_SIZE = 1e-4


class Region(Node):
    """Limits, which are infinite if the search is unbounded, and the unit of each coordinate.

    Steps and derivatives are kept in these units, so the sizes of the variables do not matter.
    """

    lower: Vector
    upper: Vector
    unit: Vector
    movable: Bool[Array, " dim"]
    logarithmic: Bool[ArrayLike, " dim"] | None = None

    @classmethod
    def of(cls, box: Box, discrete: Bool[ArrayLike, " dim"] | None) -> "Region":
        movable = box.width > 0 if discrete is None else (box.width > 0) & ~jnp.asarray(discrete)
        far = jnp.full_like(box.lower, jnp.inf)
        limits = (box.lower, box.upper) if box.bounded else (-far, far)
        return cls(*limits, jnp.where(movable, box.width, 1), movable)

    def clip(self, x: Vector) -> Vector:
        return jnp.minimum(jnp.maximum(x, self.lower), self.upper)

    def blocks(self, x: Vector, direction: Vector) -> Bool[Array, " dim"]:
        """Which coordinates lie on a bound that the direction points through."""
        return jnp.where(direction < 0, x <= self.lower, (x >= self.upper) & (direction > 0))

    def interior(self, x: Vector, wanted: Flag) -> "Region":
        """If wanted, stop short of the bounds. Functions such as x log(x) fail exactly on them."""
        lower, upper = (
            jnp.where(wanted, x + _TOWARDS_BOUND * (limit - x), limit)
            for limit in (self.lower, self.upper)
        )
        return self.replace(lower=lower, upper=upper)

    def reaches_bound(self, x: Vector, moved: Vector) -> Flag:
        return jnp.any(self.blocks(moved, moved - x))

    def sizes(self, x: Vector) -> Vector:
        """In units, the size of each coordinate to which its rounding error is proportional."""
        return jnp.abs(x) / self.unit + _SMALLEST_SIZE

    def extents(self, x: Vector) -> Vector:
        """In units, how far each coordinate ranges: 1, or its own size if a bound is missing."""
        is_open = self.upper - self.lower > 2 * self.unit
        return jnp.where(is_open, jnp.maximum(jnp.abs(x) / self.unit, 1), 1)

    def cannot_tell(self, x: Vector, other: Vector) -> Flag:
        """Whether two points differ by rounding only. A NaN point is not worth a try either."""
        rounding = jnp.finfo(x.dtype).eps / 2 * self.sizes(x) * self.unit
        return jnp.all(jnp.abs(other - x) <= rounding) | ~jnp.all(jnp.isfinite(other))


def length(vectors: Float[Array, "*rows dim"]) -> Float[Array, "*rows"]:
    """The Euclidean norm along the last axis, whose squares neither overflow nor underflow."""
    largest = jnp.abs(vectors).max(axis=-1, keepdims=True)
    shares = vectors / jnp.where(largest > 0, largest, 1)
    return largest[..., 0] * jnp.sqrt(jnp.sum(shares**2, axis=-1))
