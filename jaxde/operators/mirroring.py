"""An evolution strategy's samples in mirrored pairs, whose directions are at right angles."""

import math

import jax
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
    # cuSOLVER would make a QR for one run after another.
    directions = jax.lax.platform_dependent(normal[:dim], cpu=_by_qr, default=_by_cholesky)
    if pairs > dim:
        # Fixed frames, all turned by the one random frame, need no further decompositions.
        frames = jnp.asarray(_frames(pairs, dim), dtype)
        directions = jnp.matmul(frames, directions, precision="highest")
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


def _by_qr(rows: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
    """The unit vectors that Gram and Schmidt's process makes of the rows."""
    frame, triangle = jnp.linalg.qr(rows.T)
    # QR picks signs of its own, which the diagonal of the triangle undoes.
    return jnp.where(jnp.diagonal(triangle)[:, None] < 0, -frame.T, frame.T)


def _by_cholesky(rows: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
    """The same vectors, from operations that a GPU computes for all runs at once.

    A ridge just above the rounding errors keeps the factor finite for nearly dependent rows.
    Each pass corrects what the ridge and the rounding have left from the one before.
    """
    ridge = 1 + (16 + len(rows)) * jnp.finfo(rows.dtype).eps * np.eye(len(rows), dtype=rows.dtype)

    def one_pass(rows: Array, _: None) -> tuple[Array, None]:
        gram = jnp.matmul(rows, rows.T, precision="highest")
        factor = jax.lax.linalg.cholesky(gram * ridge, symmetrize_input=False)
        return jax.lax.linalg.triangular_solve(factor, rows, left_side=True, lower=True), None

    return jax.lax.scan(one_pass, rows, length=3)[0]


def _frames(rows: int, dim: int) -> Float[np.ndarray, "rows dim"]:
    """Arbitrary unit vectors, of which each D in a row are at right angles."""
    normal = np.random.RandomState(0).normal(size=(math.ceil(rows / dim), dim, dim))
    return np.linalg.qr(normal)[0].reshape(-1, dim)[:rows]
