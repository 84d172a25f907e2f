"""Keeps XLA from merging a formula into the kernels that read its result."""

import jax
from jaxtyping import Array

_LEAST_ROWS_FOR_A_KERNEL = 32


@jax.jit
def computed_once(array: Array) -> Array:
    """The same values, from a kernel of their own.

    XLA copies cheap operations into every kernel that reads their result, however many they are.
    It never copies a division, and it does not see that this divisor is 1. An optimization barrier
    would not do, because the CPU's compiler removes those first. Do not turn that pass off: JAX
    0.10 then aborts on small loops.
    """
    is_positive = array > 0
    return jax.lax.div(array, (is_positive | ~is_positive).astype(array.dtype))


@jax.jit
def per_row(array: Array) -> Array:
    """The same values, which a kernel over whole points reads one per row.

    A CPU would compute each of them there on its own, at the start of its row. In a kernel of
    their own they fill its vectors. An accelerator is better off with one launch fewer.
    """
    if array.size < _LEAST_ROWS_FOR_A_KERNEL:
        return array
    return jax.lax.platform_dependent(array, cpu=computed_once, default=lambda same: same)
