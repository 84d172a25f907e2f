"""The one test function of pygmo that the classic suite does not have."""

import jax
import jax.numpy as jnp


def schwefel(x: jax.Array) -> jax.Array:
    return jnp.sum(418.9828872724338 - x * jnp.sin(jnp.sqrt(jnp.abs(x))))
