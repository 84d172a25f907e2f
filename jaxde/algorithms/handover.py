"""The points from which one of the default's methods starts, given what another has found."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxde._core.box import Box
from jaxde._core.fusion import computed_once
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.operators.folding import sides

HOP_POINTS = 8
_LOST_SPREADS, _LEAST_SLOPE = 10, 0.1
# cuSOLVER would make a larger SVD for one run after another.
MOST_DIM_FOR_BATCHED_SVD = 32


def hop_points(best: Float[Array, " dim"], box: Box, rng: Sampler) -> Float[Array, "points dim"]:
    """Points that keep some coordinates of the best one, but never all that can move."""
    units = computed_once(rng.uniform((HOP_POINTS + 2, box.dim), box.dtype))
    chances, share = jnp.where(box.width > 0, units[-1], 0), units[-2, 0]
    kept = (chances < share) & (chances < chances.max())
    return jnp.where(kept[None], best[None], box.at(units[:HOP_POINTS]))


def is_hop(local: State) -> Bool[Array, ""]:
    """Whether a local search began with a hop, which gives it a value to beat."""
    return local.memory.rival < jnp.inf


def is_behind(local: State, run: State) -> Bool[Array, ""]:
    """Whether the run knows a better basin than the one in which a local search has ended."""
    value = local.best.value
    return run.best.value < value - jnp.finfo(value.dtype).eps ** 0.5 * jnp.abs(value)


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


def has_lost_its_best(strategy: State) -> Bool[Array, ""]:
    """Whether the best point is far better than the last samples, as an x0 in a narrow well is."""
    least, most = jnp.nanmin(strategy.members.value), jnp.nanmax(strategy.members.value)
    return least - strategy.best.value > _LOST_SPREADS * (most - least)


def ends_on_a_slope(local: State, strategy: State) -> Bool[Array, ""]:
    """Whether a local search has stopped where the function is not level, as it does at a kink.

    The slope counts if it explains a fair part of the spread of the strategy's last values.
    """
    search, factor = local.memory, strategy.memory.gaussian.factor
    # A coordinate that a bound holds is not part of the search's direction.
    slope = jnp.where(search.line.direction != 0, search.slopes.matrix[0], 0)
    changes = slope * factor if factor.ndim == 1 else jnp.sum(slope[:, None] * factor, axis=0)
    spread = strategy.members.value[strategy.rows // 2] - local.best.value
    return jnp.abs(changes).max() > _LEAST_SLOPE * spread
