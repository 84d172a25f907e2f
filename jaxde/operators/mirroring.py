"""An evolution strategy's samples in mirrored pairs, whose directions are at right angles."""

import math

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxde._core.random import Sampler, mapped_uniform, standard_normal


def mirrored_orthogonal_normals(
    rng: Sampler, rows: int, dim: int, dtype: DTypeLike
) -> Float[Array, "rows dim"]:
    """Standard normal vectors z1, -z1, z2, -z2, ..., with each D pairs at right angles.

    Wang, Emmerich and Back (2014), https://doi.org/10.1145/2554850.2555089.
    """
    pairs = math.ceil(rows / 2)
    normal = mapped_uniform(rng, (pairs, dim), standard_normal).astype(dtype)
    frame, triangle = jnp.linalg.qr(normal[:dim].T)
    # QR picks signs of its own, which the diagonal of the triangle undoes.
    directions = jnp.where(jnp.diagonal(triangle)[:, None] < 0, -frame.T, frame.T)
    if pairs > dim:
        # Fixed frames, all turned by the one random frame, need no further decompositions.
        directions = jnp.asarray(_frames(pairs, dim), dtype) @ directions
    z = directions * jnp.sqrt(jnp.sum(normal**2, axis=1, keepdims=True))
    return (z[:, None] * jnp.asarray([[[1], [-1]]], dtype)).reshape(-1, dim)[:rows]


def cancellation(weights: Float[Array, " n"], order: Int[Array, " n"]) -> Float[Array, ""]:
    """The expected length of the samples' weighted sum, over that of independent samples.

    The two samples of a pair cancel if both rank well, as they do where curvature matters more than
    slope. Step-size adaptation would take the short step for convergence, and shrink too soon.

    Args:
        weights: Those of the ranks, which are positive in the better half at most.
        order: The rows from best to worst.
    """
    better, pairs = weights[: len(order) // 2].clip(0), math.ceil(len(order) / 2)
    rows = jnp.zeros(2 * pairs, weights.dtype).at[order[: len(better)]]
    by_row = rows.set(better, mode="promise_in_bounds", unique_indices=True)
    return jnp.sqrt(jnp.sum((by_row[::2] - by_row[1::2]) ** 2) / jnp.sum(better**2))


def _frames(rows: int, dim: int) -> Float[np.ndarray, "rows dim"]:
    """Arbitrary unit vectors, of which each D in a row are at right angles."""
    normal = np.random.RandomState(0).normal(size=(math.ceil(rows / dim), dim, dim))
    return np.linalg.qr(normal)[0].reshape(-1, dim)[:rows]
