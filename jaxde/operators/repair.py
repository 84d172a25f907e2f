"""What becomes of a coordinate that leaves the box."""

import jax
import jax.numpy as jnp

from jaxde._core.box import Box
from jaxde._core.random import Sampler

REPAIRS = ("clip", "redraw", "midpoint", "reflect", "redraw-near", "none")
# Where a bound is missing: the share of the steps that are lengthened, and the largest factor.
_LENGTHENED, _LONGEST = 0.1, 100.0


def repair(method: str, rng: Sampler, x: jax.Array, parents: jax.Array, box: Box) -> jax.Array:
    """Bring the stray coordinates of `x` back. An unbounded search is left alone.

    - clip: onto the violated limit.
    - redraw: anywhere in the coordinate's range.
    - midpoint: halfway from the parent to the violated limit.
    - reflect: mirrored at the limits as often as it takes.
    - redraw-near: anywhere between the violated limit and the mirror image at that limit.
    - none: left outside.
    """
    if box.reach is not None:
        longer = _lengthened(rng, x, parents)
        x = jnp.where(jnp.broadcast_to(box.reach > 1, x.shape) & ~box.outside(longer), longer, x)
    if method == "none" or not box.bounded:
        return x
    if method == "clip":
        return box.clip(x)
    if method == "redraw":
        inside = box.at(rng.uniform(x.shape, x.dtype))
    elif method == "midpoint":
        inside = parents + (box.clip(x) - parents) / 2
    elif method == "redraw-near":
        limit, width = box.clip(x), box.width[None]
        inside = box.clip(
            limit + rng.uniform(x.shape, x.dtype) * jnp.clip(limit - x, -width, width)
        )
    else:
        inside = _reflect(x, box)
    return jnp.where(box.outside(x), inside, x)


def _lengthened(rng: Sampler, x: jax.Array, parents: jax.Array) -> jax.Array:
    """Without a few long steps, a population contracts on a long slope before it has arrived."""
    # A sampler of its own leaves the method's other draws as they are.
    unit = rng.fold_in(-1).uniform((*x.shape[:-1], 1), x.dtype)
    longer = parents + (x - parents) * _LONGEST ** (unit / _LENGTHENED)
    return jnp.where(unit < _LENGTHENED, longer, x)


def _reflect(x: jax.Array, box: Box) -> jax.Array:
    lower, upper = box.limits(x)
    period = jnp.where(upper > lower, 2 * (upper - lower), 1)
    # Measured from the nearer limit, since the other may be very far away.
    offset = x - (limit := box.clip(x))
    inset = jnp.abs(offset - period * jnp.round(offset / period))
    return box.clip(limit - jnp.sign(offset) * inset)
