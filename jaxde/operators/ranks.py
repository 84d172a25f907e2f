"""Ranks that treat equal scores alike."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.members import Members, row_numbers


def mean_ranks(members: Members) -> Float[Array, " n"]:
    """Each member's rank from 0. Those that do not beat each other share the mean of theirs."""
    order, places = members.order(), row_numbers(len(members.value))
    ordered = members.replace(x=None).take(order)
    beats_next = ordered.take(places[:-1]).beats(ordered.take(places[1:]))
    first = jax.lax.cummax(jnp.where(jnp.append(True, beats_next), places, 0))
    last = jax.lax.cummin(jnp.where(jnp.append(beats_next, True), places, places[-1]), reverse=True)
    return (
        jnp.zeros_like(members.value).at[order].set((first + last).astype(members.value.dtype) / 2)
    )
