"""The points from which one of the default's methods starts, given what another has found."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.box import Box
from jaxde._core.fusion import computed_once
from jaxde._core.random import Sampler
from jaxde.operators.folding import sides

HOP_POINTS = 8
# cuSOLVER would make a larger SVD for one run after another.
MOST_DIM_FOR_BATCHED_SVD = 32


def hop_points(best: Float[Array, " dim"], box: Box, rng: Sampler) -> Float[Array, "points dim"]:
    """Points that keep some coordinates of the best one, but never all that can move."""
    units = computed_once(rng.uniform((HOP_POINTS + 2, box.dim), box.dtype))
    chances, share = jnp.where(box.width > 0, units[-1], 0), units[-2, 0]
    kept = (chances < share) & (chances < chances.max())
    return jnp.where(kept[None], best[None], box.at(units[:HOP_POINTS]))


def along_valley(
    points: Float[Array, "n dim"],
    best: Float[Array, " dim"],
    factor: Float[Array, "dim dim"],
    box: Box,
) -> Float[Array, "n dim"]:
    """Move points towards the best one along the shorter half of the axes of a Gaussian's factor.

    Each such axis shrinks by its ratio to the median axis. So a population still spans the box in
    the directions that matter little, and need not find the steep walls of the valley again.
    """
    side = sides(box)[None]
    steps = (points - best[None]) / side

    def pull(axes: Array, ratios: Array) -> Float[Array, "n dim"]:
        shrinking = axes * jnp.where(ratios < 1, 1 - ratios, 0)[None]
        along = jnp.matmul(steps, axes, precision="highest")
        return jnp.matmul(along, shrinking.T, precision="highest")

    def by_svd() -> Float[Array, "n dim"]:
        axes, lengths, _ = jnp.linalg.svd(factor)
        return pull(axes, lengths / lengths[box.dim // 2])

    def by_eigh() -> Float[Array, "n dim"]:
        # This matrix has each length twice, as an eigenvalue of either sign, and each of the two
        # vectors begins with the axis over sqrt(2). F F' would round the short axes away.
        zeros = jnp.zeros_like(factor)
        values, vectors = jnp.linalg.eigh(jnp.block([[zeros, factor], [factor.T, zeros]]))
        return pull(vectors[: box.dim], jnp.abs(values / values[box.dim // 2]))

    if box.dim <= MOST_DIM_FOR_BATCHED_SVD:
        moved = points - side * by_svd()
    else:
        moved = points - side * jax.lax.platform_dependent(cpu=by_svd, default=by_eigh)
    # What has left the box is reflected back in.
    return box.clip(2 * box.clip(moved) - moved)
