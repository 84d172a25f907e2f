"""The flat box that algorithms search."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxde._core.pytree import Node, static

# The share of a sample that stays in the region around x0. The rest covers all scales evenly.
_NEAR_SHARE = 0.55


class Box(Node):
    """Limits of shape (dim,). If it is not `bounded`, it only says where the search starts.

    Where the user gave no bound, the limit is too far away to matter. `center`, `width` and `at`
    then refer to the region around `x0`, so use those to place points and to size steps.

    Attributes:
        lower: The least value of each coordinate.
        upper: The greatest value.
        bounded: Whether points must stay within the limits.
        start: That region, or None if every bound was given.
        reach: For each coordinate, how many times as far out `at` goes. It is 1 between two bounds.
    """

    lower: jax.Array
    upper: jax.Array
    bounded: bool = static(default=True)
    start: "Box | None" = None
    reach: jax.Array | None = None

    @property
    def dim(self) -> int:
        return self.lower.shape[-1]

    @property
    def dtype(self) -> Any:
        return self.lower.dtype

    @property
    def inner(self) -> "Box":
        """The box itself, or the region around `x0` if a bound is missing."""
        return self if self.start is None else self.start

    @property
    def is_open(self) -> Any:
        """Whether a bound is missing."""
        return self.reach is not None and (self.reach > 1).any()

    @property
    def width(self) -> jax.Array:
        return self.inner.upper - self.inner.lower

    @property
    def center(self) -> jax.Array:
        return self.inner.lower + self.width / 2

    def width_at(self, x: jax.Array) -> jax.Array:
        """The width in the shape of `x`. Where a bound is missing, it grows with the distance."""
        width = jnp.broadcast_to(self.width, x.shape)
        if self.start is None:
            return width
        return jnp.maximum(width, jnp.abs(x - jnp.broadcast_to(self.center, x.shape)))

    def limits(self, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The lower and upper limits, broadcast to the shape of `x`."""
        return jnp.broadcast_to(self.lower, x.shape), jnp.broadcast_to(self.upper, x.shape)

    def at(self, unit: jax.Array) -> jax.Array:
        """Map points of the unit cube into the box; rounding cannot carry them out of it."""
        lower, upper = self.inner.limits(unit)
        near = jnp.minimum(lower + unit * (upper - lower), upper)
        if self.reach is None:
            return near
        # A population cannot travel far, so the outer shells of the cube are stretched outwards.
        reach, center = (jnp.broadcast_to(each, unit.shape) for each in (self.reach, self.center))
        radius = jnp.where(reach > 1, jnp.abs(2 * unit - 1), 0).max(axis=-1, keepdims=True)
        volume = radius ** (self.reach > 1).sum(dtype=unit.dtype)
        factor = reach ** (jnp.maximum(volume - _NEAR_SHARE, 0) / (1 - _NEAR_SHARE))
        far = center + (near - center) * factor
        # What would cross a bound comes that many times nearer to it instead.
        held = self.clip(far)
        return jnp.where(
            factor > 1, jnp.where(held == far, far, held + (near - held) / factor), near
        )

    def outside(self, x: jax.Array) -> jax.Array:
        """Which coordinates are out of range or NaN."""
        lower, upper = self.limits(x)
        return ~((x >= lower) & (x <= upper))

    def clip(self, x: jax.Array) -> jax.Array:
        """Move stray coordinates onto the nearest limit, unless the search is unbounded."""
        if not self.bounded:
            return x
        lower, upper = self.limits(x)
        # Two comparisons are cheaper than jnp.clip, which must pass NaN on.
        raised = jnp.where(x > lower, x, lower)
        return jnp.where(raised < upper, raised, upper)
