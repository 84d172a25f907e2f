"""A quadratic fitted to recent points, which suggests a step and a shape for the next ones."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

_POINTS_PER_COEFFICIENT = 2
# Below so many points per coefficient, the products of different coordinates are left out.
_LEAST_FOR_PRODUCTS, _LEAST_FOR_SHAPE = 1.1, 1.3
# The shape moves this share of the way to the inverse Hessian if the fit is perfect.
_SHAPE_RATE = 0.3
# The minimum of a model that fits worse than this would only waste a sample.
_MOST_MISFIT_FOR_STEP = 0.2
_MOST_LOG_CURVATURE = 3.0


class Advice(NamedTuple):
    """What the model suggests, in the coordinates of the points that it was fitted to.

    Attributes:
        stretch: A matrix by which to multiply samples. It keeps their volume.
        step: The step to the model's minimum, which is `stretch @ step`. It is 0 without a fit,
            or with a bad one.
        misfit: The share of the variance that the model leaves unexplained. It is 0 while there
            are too few points to tell.
    """

    stretch: Float[Array, "dim dim"]
    step: Float[Array, " dim"]
    misfit: Float[Array, ""]


def points_wanted(dim: int) -> int:
    """How many recent points to fit."""
    return _POINTS_PER_COEFFICIENT * (dim + 1) * (dim + 2) // 2


def advise(z: Float[Array, "n dim"], values: Float[Array, " n"]) -> Advice:
    """Fit the finite values by least squares, with more weight on the points near the origin."""
    dim, usable = z.shape[1], jnp.isfinite(values)
    z, count = jnp.where(usable[:, None], z, 0), usable.sum(dtype=z.dtype)
    weights = jnp.where(usable, 1 / (1 + jnp.mean(z**2, axis=1)), 0)
    y = jnp.where(usable, values - jnp.where(usable, values, jnp.inf).min(), 0)
    y = weights * y / y.max()

    # The features are the products of pairs from (1, z), so the coefficients form one matrix.
    first, second = np.triu_indices(dim + 1)
    is_simple = (first == 0) | (first == second)
    used = is_simple | (count > _LEAST_FOR_PRODUCTS * len(first))
    padded = jnp.pad(z, ((0, 0), (1, 0)), constant_values=1)
    features = jnp.where(used[None], weights[:, None] * padded[:, first] * padded[:, second], 0)
    coefficients = _least_squares(features, y)
    place = np.zeros((dim + 1, dim + 1), int)
    place[first, second] = place[second, first] = np.arange(len(first))
    matrix = coefficients[place] * jnp.asarray(1 + np.eye(dim + 1), z.dtype)
    fitted = jnp.isfinite(matrix).all() & (count > dim + 2)
    matrix = jnp.where(fitted, matrix, 0)

    curvatures, axes = jnp.linalg.eigh(matrix[1:, 1:], symmetrize_input=False)
    curvatures = jnp.maximum(jnp.abs(curvatures), 1e-15)

    spare = count - used.sum(dtype=z.dtype)
    centered = y - weights * (weights @ y) / (weights @ weights)
    unexplained = jnp.sum((features @ coefficients - y) ** 2) / jnp.sum(centered**2) * count / spare
    trusted = fitted & (spare > (1 - 1 / _LEAST_FOR_SHAPE) * count)
    unexplained = jnp.where(trusted & (unexplained < 1), unexplained, 1)
    misfit = jnp.where(trusted, unexplained, 0)
    # A curvature that is smaller than the error of the fit is not known.
    typical = jnp.exp(jnp.mean(jnp.log(curvatures)))
    logs = jnp.log(jnp.maximum(curvatures, jnp.sqrt(unexplained) * typical))
    logs = jnp.clip(logs - logs.mean(), -_MOST_LOG_CURVATURE, _MOST_LOG_CURVATURE)
    scales = jnp.exp(-_SHAPE_RATE * (1 - unexplained) * logs / 2)
    step = -axes @ (matrix[0, 1:] @ axes / (curvatures * scales))
    step = jnp.where(misfit < _MOST_MISFIT_FOR_STEP, step, 0)
    return Advice((axes * scales[None]) @ axes.T, step, misfit)


def _least_squares(features: Float[Array, "n k"], y: Float[Array, " n"]) -> Float[Array, " k"]:
    """By the normal equations, with a ridge that is just above their rounding errors."""
    gram, limits = features.T @ features, jnp.finfo(y.dtype)
    ridge = 100 * limits.eps * gram + 1e6 * limits.tiny
    gram += jnp.where(np.eye(len(gram), dtype=bool), ridge, 0)
    factor = jax.lax.linalg.cholesky(gram, symmetrize_input=False)
    return jax.scipy.linalg.cho_solve((factor, True), y @ features)
