"""Which coordinates a trial takes from its mutant. `rate` is a scalar or has shape (rows, 1)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxde._core.fusion import per_row
from jaxde._core.random import Sampler


def binomial(rng: Sampler, rate: Any, shape: tuple[int, int]) -> jax.Array:
    """Each coordinate with probability `rate`, which may differ by coordinate; one always."""
    forced = per_row(rng.below(shape[1], shape[:1]))[:, None]
    return rng.bernoulli(rate, shape) | (_columns(shape) == forced)


def exponential(rng: Sampler, rate: Any, shape: tuple[int, int]) -> jax.Array:
    """A cyclic stretch from a random start that goes on with probability `rate`."""
    rows, dim = shape
    offset = _columns(shape) - rng.below(dim, (rows,))[:, None]
    offset = jnp.where(offset < 0, offset + dim, offset)
    # The stretch reaches an offset k with probability rate**k: invert that instead of looping.
    rate = jnp.asarray(rate, jnp.float32)
    reach = jnp.log(rng.uniform((rows,), jnp.float32))[:, None] / jnp.log(rate)
    return offset <= jnp.where(rate < 1, jnp.minimum(reach, dim), dim).astype(jnp.int32)


def _columns(shape: tuple[int, int]) -> jax.Array:
    return jax.lax.broadcasted_iota(jnp.int32, shape, 1)


CROSSOVERS: dict[str, Callable[[Sampler, Any, tuple[int, int]], jax.Array]] = {
    "bin": binomial,
    "exp": exponential,
}
