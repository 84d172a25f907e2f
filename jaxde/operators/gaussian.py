"""The normal distribution that an evolution strategy samples from, and how it learns.

The step size and the covariance are held as one factor B, with B B' = sigma^2 C. Updating the
factor itself needs no decomposition, cannot make the covariance indefinite, and lets float32 hold
condition numbers of C up to about 1e14.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxde._core.fusion import computed_once
from jaxde._core.pytree import Node

# The least share of a variance that one update keeps.
_LEAST_KEPT = 1e-4


class Rates(NamedTuple):
    """The constants of Hansen's tutorial, with the two changes that the `cma` package makes.

    The weights are those of the ranks. The positive ones add up to 1. `scale_weights` are those
    with which the diagonal form learns, times its rate.
    """

    weights: Float[np.ndarray, " n"]
    mu_eff: float
    c_sigma: float
    d_sigma: float
    c_c: float
    c_1: float
    c_mu: float
    scale_weights: Float[np.ndarray, " n"]

    @classmethod
    def of(cls, size: int, dim: int, diagonal: bool = False, boost: float = 1.0) -> "Rates":
        """The rates for a population of `size`. `boost` multiplies c_1 and c_mu."""
        good, bad = _unit_weights(size)
        mu, mu_bad = 1 / float(good @ good), 1 / float(bad @ bad)
        c_sigma = (mu + 2) / (dim + mu + 3)
        d_sigma = 1 + c_sigma + 2 * max(0, math.sqrt((mu - 1) / (dim + 1)) - 1)
        if diagonal:
            root = math.sqrt(dim)
            c_c = (1 + (1 + mu) / dim) / (root + (1 + 2 * mu) / dim)
            c_1, c_mu = 1 / (dim + 2 * root + mu / dim), 1 / (dim + 4 * root + mu / 2)
        else:
            c_c = (4 + mu / dim) / (dim + 4 + 2 * mu / dim)
            c_1, c_mu = 2 / ((dim + 1.3) ** 2 + mu), 2 / ((dim + 2) ** 2 + mu)
        c_1 = min(boost * c_1, 0.5)
        c_mu = min(boost * c_mu * (mu + 1 / mu - 1.75), 1 - c_1)
        active = min(1 + c_1 / c_mu, 1 + 2 * mu_bad / (mu + 2), (1 - c_1 - c_mu) / (dim * c_mu))
        scale_rate = c_mu if diagonal else cls.of(size, dim, diagonal=True).c_mu
        weights, scale_weights = np.r_[good, active * bad], scale_rate * np.r_[good, bad]
        return cls(weights, mu, c_sigma, d_sigma, c_c, c_1, c_mu, scale_weights)

    def padded(self, rows: int) -> "Rates":
        """The same rates for an array of `rows` samples, whose last ones do not count."""
        ends = 0, rows - len(self.weights)
        weights, scale_weights = np.pad(self.weights, ends), np.pad(self.scale_weights, ends)
        return self._replace(weights=weights, scale_weights=scale_weights)


def _unit_weights(size: int) -> tuple[Float[np.ndarray, " good"], Float[np.ndarray, " bad"]]:
    """The weights of the better and the worse half, which add up to 1 and to -1."""
    good, bad = np.split(math.log((size + 1) / 2) - np.log(np.arange(1, size + 1)), [size // 2])
    return good / good.sum(), -bad / bad.sum()


class Gaussian(Node):
    """A step is B z for a standard normal z, in units of the box's sides.

    Attributes:
        factor: B, or only its diagonal.
        step_path: The evolution path of the step size, in the coordinates of z.
        shape_path: That of the covariance, likewise.
        filled: The variance that `step_path` would have under random selection. It grows to 1.
    """

    factor: Float[Array, "dim dim"] | Float[Array, " dim"]
    step_path: Float[Array, " dim"]
    shape_path: Float[Array, " dim"]
    filled: Float[Array, ""]

    @classmethod
    def start(cls, factor: Float[Array, "dim dim"] | Float[Array, " dim"]) -> "Gaussian":
        zeros = jnp.zeros(len(factor), factor.dtype)
        return cls(factor, zeros, zeros, jnp.zeros((), factor.dtype))

    @property
    def deviations(self) -> Float[Array, " dim"]:
        """The standard deviation of each coordinate."""
        if self.factor.ndim == 1:
            return jnp.abs(self.factor)
        return jnp.sqrt(jnp.sum(self.factor**2, axis=1))

    def axis_ratio(self, counted: Bool[Array, " dim"]) -> Float[Array, ""]:
        """A lower bound on a full covariance's longest axis over its shortest.

        Only the `counted` coordinates can make an axis long.
        """
        deviations = self.deviations
        ratio = jnp.where(counted, deviations, 0).max() / jnp.min(deviations * self._free_shares())
        return jnp.where(jnp.isnan(ratio), jnp.inf, ratio)

    def _free_shares(self) -> Float[Array, " dim"]:
        """The share of each deviation that the earlier coordinates leave; NaN if it rounds to 0."""
        unit = self.factor / self.deviations[:, None]
        return jnp.diagonal(jax.lax.linalg.cholesky(unit @ unit.T, symmetrize_input=False))

    def steps(self, z: Float[Array, "n dim"]) -> Float[Array, "n dim"]:
        """B z for each row."""
        return z * self.factor[None] if self.factor.ndim == 1 else z @ self.factor.T

    def updated(
        self,
        z: Float[Array, "n dim"],
        rates: Rates,
        cancellation: ArrayLike = 1.0,
        exact: bool = False,
    ) -> tuple[Float[Array, " dim"], "Gaussian"]:
        """The step of the mean and the next distribution, from samples sorted best first.

        The paths take in the step divided by `cancellation`, which is 1 for independent samples.
        If `exact`, a full covariance is not updated to first order only, which would make it
        shrink too slowly where hundreds of samples replace most of it at once.
        """
        dim, weights = z.shape[1], jnp.asarray(rates.weights, z.dtype)
        shift = jnp.asarray(rates.weights.clip(0), z.dtype) @ z

        def accumulated(path: Array, rate: float, shift: Array) -> Array:
            scale = (rate * (2 - rate) * rates.mu_eff) ** 0.5
            return (1 - rate) * path + scale * shift / cancellation

        step_path = accumulated(self.step_path, rates.c_sigma, shift)
        filled = 1 - (1 - self.filled) * (1 - rates.c_sigma) ** 2
        length = jnp.sqrt(jnp.sum(step_path**2)) / _expected_length(dim)
        stalled = length >= (1.4 + 2 / (dim + 1)) * jnp.sqrt(filled)
        shape_path = accumulated(self.shape_path, rates.c_c, jnp.where(stalled, 0, shift))

        # C becomes B (I + E) B' with E = sum of rate z z' - decay I, so B becomes B (I + E / 2).
        squares = jnp.maximum(jnp.sum(z**2, axis=1), 1e-12)
        rate = rates.c_mu * jnp.where(weights < 0, weights * dim / squares, weights)
        rate = jnp.append(rate, jnp.asarray(rates.c_1, z.dtype))
        z = jnp.concatenate([z, shape_path[None]])
        decay = rates.c_1 + rates.c_mu * jnp.asarray(rates.weights.sum(), z.dtype)
        kept = 1 - (decay - stalled.astype(z.dtype) * rates.c_1 * rates.c_c * (2 - rates.c_c)) / 2
        if self.factor.ndim == 1:
            learned = self.factor * (rate @ z**2)
        elif exact and len(z) > dim:
            identity = jnp.eye(dim, dtype=z.dtype)
            squares, axes = jnp.linalg.eigh((2 * kept - 1) * identity + (rate[None] * z.T) @ z)
            root = (axes * jnp.sqrt(jnp.maximum(squares, _LEAST_KEPT))[None]) @ axes.T
            learned = 2 * self.factor @ (root - kept * identity)
        elif len(z) > dim:
            # A product is slow on a CPU if XLA merges the transposition into it.
            learned = self.factor @ (computed_once(rate[None] * z.T) @ z)
        else:
            learned = (rate[:, None] * self.steps(z)).T @ z
        growth = jnp.exp(jnp.minimum(rates.c_sigma / rates.d_sigma * (length - 1), 1))
        factor = growth * (kept * self.factor + learned / 2)
        return self.steps(shift[None])[0], Gaussian(factor, step_path, shape_path, filled)

    def log_rescaling(self, z: Float[Array, "n dim"], rates: Rates) -> Float[Array, " dim"]:
        """By how much each coordinate's scale should change, from samples sorted best first.

        Scales can be learned about D times faster than a whole matrix. But changing them destroys
        strong correlations, so the rate falls as those grow (Akimoto and Hansen, 2020). It falls
        with the square of the least free share. With the first power, the signal's noise would blur
        the correlations as fast as a large population learns them.
        """
        unit = self.factor / self.deviations[:, None]
        signal = jnp.asarray(rates.scale_weights, z.dtype) @ (z @ unit.T) ** 2
        free = self._free_shares().min()
        rate = jnp.where(free > 0, 1 / jnp.maximum((2 / free - 2) ** 2, 1), 0)
        return rate * (signal - signal.mean()) / 2

    def limited(self, most: ArrayLike) -> "Gaussian":
        """Keep each coordinate's deviation below `most`, and its square above underflow."""
        least, deviations = 1e3 * math.sqrt(jnp.finfo(self.factor.dtype).tiny), self.deviations
        scale = jnp.clip(deviations, least, most) / jnp.maximum(deviations, least / 1e3)
        scale = scale if self.factor.ndim == 1 else scale[:, None]
        return self.replace(factor=scale * self.factor)


def _expected_length(dim: int) -> float:
    return math.sqrt(dim) * (1 - 1 / (4 * dim) + 1 / (21 * dim**2))
