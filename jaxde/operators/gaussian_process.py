"""A Gaussian process on arrays of a fixed size, and the improvement that it expects.

The kernel is Matérn 5/2 with one length for each variable. Rows that are not in use become rows of
the identity in the kernel matrix.
"""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float

Features = Float[Array, "n dim"]

# It keeps the kernel matrix positive definite in float32.
_LEAST_NOISE = 1e-4
# The mean and the deviation of the normal prior on each logarithm.
_LENGTH_PRIOR, _SIGNAL_PRIOR, _NOISE_PRIOR = (math.log(0.12), 1.4), (0, 1), (math.log(0.002), 2)
# A fit begins where the last one ended, so it needs few steps. The first has this length.
_FIT_STEPS, _FIRST_STEP = 4, 0.15
# Points this close, in squared lengths, are the same.
_SAME = 1e-10


class Kernel(NamedTuple):
    """The logarithms of each variable's length, and of the signal's and the noise's variance."""

    lengths: Float[Array, " variables"]
    signal: Float[Array, ""]
    noise: Float[Array, ""]

    @classmethod
    def prior(cls, variables: int, dtype: jnp.dtype) -> tuple[Self, Self]:
        """Its mean and deviation. Lengths grow like the cube's diagonal."""
        (length, spread), ones = _LENGTH_PRIOR, jnp.ones(variables, dtype)
        means = (length + math.log(variables) / 2) * ones, _SIGNAL_PRIOR[0], _NOISE_PRIOR[0]
        deviations = spread * ones, _SIGNAL_PRIOR[1], _NOISE_PRIOR[1]
        mean, deviation = ([jnp.asarray(a, dtype) for a in each] for each in (means, deviations))
        return cls(*mean), cls(*deviation)


class Process(NamedTuple):
    """Points in the unit cube with standardized values.

    Attributes:
        x: The points.
        y: Their values.
        observed: The leading rows, which have a value.
        used: Those and the rows that follow, whose values are awaited.
        membership: One for each coordinate that belongs to a variable, and else zero.
    """

    x: Features
    y: Float[Array, " n"]
    observed: Bool[Array, " n"]
    used: Bool[Array, " n"]
    membership: Float[Array, "dim variables"]

    def fitted(self, kernel: Kernel) -> Kernel:
        """Climb the posterior density by Rprop, which needs only the signs of the gradient."""
        mean, deviation = Kernel.prior(len(kernel.lengths), self.x.dtype)

        def climb(_: Array, loop: tuple[Kernel, Kernel]) -> tuple[Kernel, Kernel]:
            kernel, steps = loop
            slopes = jax.tree.map(
                lambda slope, now, mean, deviation: slope - (now - mean) / deviation**2,
                *(self.likelihood_slopes(kernel), kernel, mean, deviation),
            )
            steps = jax.tree.map(_next_step, steps, slopes)
            return jax.tree.map(jnp.add, kernel, steps), steps

        steps = jax.tree.map(lambda array: 0 * array, kernel)
        return jax.lax.fori_loop(0, _FIT_STEPS, climb, (kernel, steps))[0]

    def likelihood_slopes(self, kernel: Kernel) -> Kernel:
        """The gradient of the logarithm of the marginal likelihood."""
        matrix, pull_back = jax.vjp(lambda each: self._matrix(each, self.observed), kernel)
        whitening = _inverse_factor(matrix)
        inverse = whitening.T @ whitening
        weights = inverse @ jnp.where(self.observed, self.y, 0)
        return pull_back((jnp.outer(weights, weights) - inverse) / 2)[0]

    def posterior(self, kernel: Kernel) -> "Posterior":
        """An awaited value is taken to be its prediction, so it narrows only the deviations."""
        whitening = _inverse_factor(self._matrix(kernel, self.used))
        whitened = jnp.where(self.observed, whitening @ jnp.where(self.observed, self.y, 0), 0)
        return Posterior(self, kernel, whitening, whitened)

    def distances(self, kernel: Kernel, points: Features) -> Float[Array, "points n"]:
        """The squared distances to the rows, in lengths."""
        weights = self.membership @ jnp.exp(-2 * kernel.lengths)
        return (points[:, None] - self.x[None]) ** 2 @ weights

    def _matrix(self, kernel: Kernel, rows: Bool[Array, " n"]) -> Float[Array, "n n"]:
        signal = jnp.exp(kernel.signal)
        matrix = signal * _matern(self.distances(kernel, self.x))
        noise = jnp.where(rows, jnp.exp(kernel.noise) + _LEAST_NOISE * signal, 1)
        return jnp.where(rows[:, None] & rows[None], matrix, 0) + jnp.diag(noise)


class Posterior(NamedTuple):
    """A process with its kernel matrix factored."""

    process: Process
    kernel: Kernel
    whitening: Float[Array, "n n"]
    whitened: Float[Array, " n"]

    def at(self, points: Features) -> tuple[Array, Array, Bool[Array, " n"]]:
        """The mean and the deviation at each point, and whether it is a row already."""
        distances, used = self.process.distances(self.kernel, points), self.process.used[None]
        signal = jnp.exp(self.kernel.signal)
        projected = jnp.where(used, signal * _matern(distances), 0) @ self.whitening.T
        variance = jnp.maximum(signal - (projected**2).sum(axis=1), 1e-6 * signal)
        is_known = (used & (distances < _SAME)).any(axis=1)
        return projected @ self.whitened, jnp.sqrt(variance), is_known


def log_expected_improvement(mean: Array, deviation: Array, best: Array) -> Array:
    """The logarithm keeps the order of points whose expectation underflows."""
    z = (best - mean) / deviation
    near, far = jnp.maximum(z, -4), jnp.minimum(z, -4) ** 2
    density = -math.log(2 * math.pi) / 2
    direct = jnp.log(near * ndtr(near) + jnp.exp(density - near**2 / 2))
    # From the continued fraction of Mills' ratio.
    tail = density - far / 2 - jnp.log(far + 3 - 6 / (far + 7))
    return jnp.log(deviation) + jnp.where(z > -4, direct, tail)


def _matern(squared: Array) -> Array:
    distance = jnp.sqrt(5 * squared + 1e-12)
    return (1 + distance + distance**2 / 3) * jnp.exp(-distance)


def _inverse_factor(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    factor = jnp.linalg.cholesky(matrix, symmetrize_input=False)
    return solve_triangular(factor, jnp.eye(len(matrix), dtype=matrix.dtype), lower=True)


def _next_step(step: Array, slope: Array) -> Array:
    adapted = jnp.where(step * slope > 0, 1.2 * step, -step / 2)
    return jnp.where(step == 0, _FIRST_STEP * jnp.nan_to_num(jnp.sign(slope)), adapted)
