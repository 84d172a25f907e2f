"""Keeps XLA from compiling one long formula many times."""

import jax
from jaxtyping import Array


@jax.jit
def computed_once(array: Array) -> Array:
    """The same values, from a kernel of their own.

    XLA copies cheap operations into every kernel that reads their result, however many they are.
    It never copies a division, and it does not see that this divisor is 1. An optimization barrier
    would not do, because the CPU's compiler removes those first.
    """
    is_positive = array > 0
    return jax.lax.div(array, (is_positive | ~is_positive).astype(array.dtype))
