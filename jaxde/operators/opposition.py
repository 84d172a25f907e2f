"""Opposite points. `span` is the box at the start of a run, and the population's range later."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxde._core.box import Box
from jaxde._core.random import Sampler


def population_span(x: jax.Array, alive: jax.Array | None = None) -> Box:
    """The smallest box around the living rows."""
    if alive is not None:
        x = jnp.where(alive[:, None], x, x[:1])
    return Box(x.min(axis=0), x.max(axis=0))


def centroid(x: jax.Array, alive: jax.Array | None = None) -> jax.Array:
    """The mean of the living rows."""
    return x.mean(axis=0, where=None if alive is None else alive[:, None])


def opposite(x: jax.Array, span: Box) -> jax.Array:
    """lower + upper - x."""
    lower, upper = span.inner.limits(x)
    return lower + (upper - x)


def quasi_opposite(rng: Sampler, x: jax.Array, span: Box) -> jax.Array:
    """Each coordinate uniform between the middle of the span and its opposite."""
    middle = span.center[None]
    return middle + rng.uniform(x.shape, x.dtype) * (middle - x)


def generalized_opposite(rng: Sampler, x: jax.Array, span: Box, box: Box) -> jax.Array:
    """k (lower + upper) - x with one uniform k. What leaves the box is redrawn in the span."""
    mirrored = rng.uniform((), x.dtype) * (span.inner.lower + span.inner.upper)[None] - x
    if not box.bounded:
        return mirrored
    return jnp.where(box.outside(mirrored), span.at(rng.uniform(x.shape, x.dtype)), mirrored)


def centroid_opposite(rng: Sampler, x: jax.Array, center: Any, span: Box) -> jax.Array:
    """2 center - x. What leaves the span is redrawn between the centre and the violated limit.

    These are Eqs. 20-22 of Rahnamayan et al. (2014).
    """
    lower, upper = span.limits(x)
    center = center[None]
    mirrored = center + (center - x)
    limit = jnp.where(mirrored < lower, lower, upper)
    redrawn = center + rng.uniform(x.shape, x.dtype) * (limit - center)
    return jnp.where(span.outside(mirrored), redrawn, mirrored)
