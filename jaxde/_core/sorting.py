"""A stable argsort that is several times faster than `jnp.argsort` on the CPU.

XLA sorts a lone integer array natively, but calls a comparator for anything with a payload. So
each row's number rides in the lowest bits of its key. That hides differences in those bits; in the
rare case that they matter, two more passes make it a radix sort, and the order is always exact.
A short vector is ranked by counting instead, which needs no loop and compiles much sooner.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core.pytree import vary_together

# XLA splits a longer sum into several kernels.
_MOST_TO_COUNT = 32


@jax.jit
def argsort(values: jax.Array) -> jax.Array:
    """The indices that sort a vector of floats, as int32. NaN comes last; ties keep their order."""
    if 2 * len(values).bit_length() >= 8 * values.dtype.itemsize:
        return _with_payload(values)
    on_cpu = _counted if len(values) <= _MOST_TO_COUNT else _packed
    return jax.lax.platform_dependent(values, cpu=on_cpu, default=_with_payload)


def argmin(values: jax.Array) -> jax.Array:
    """The first entry of `argsort`, found by one reduction."""
    return jax.lax.argmin(_ordered_integers(values), 0, jnp.int32)


def running_count(flags: jax.Array) -> jax.Array:
    """How many of a vector's flags are set up to each one, as int32."""
    if len(flags) > _MOST_TO_COUNT:
        return jnp.cumsum(flags, dtype=jnp.int32)
    # XLA would make four kernels of a cumulative sum.
    positions = jax.lax.iota(jnp.int32, len(flags))
    return (flags[:, None] & (positions[:, None] <= positions[None])).sum(axis=0, dtype=jnp.int32)


def _with_payload(values: jax.Array) -> jax.Array:
    return jax.lax.sort((values, jax.lax.iota(jnp.int32, len(values))), num_keys=1)[1]


def _counted(values: jax.Array) -> jax.Array:
    keys, positions = _ordered_integers(values), jax.lax.iota(jnp.int32, len(values))
    rivals, own = (keys[:, None], positions[:, None]), (keys[None], positions[None])
    is_before = jnp.where(rivals[1] < own[1], rivals[0] <= own[0], rivals[0] < own[0])
    ranks = is_before.sum(axis=0, dtype=jnp.int32)
    return jnp.where(ranks[:, None] == own[1], rivals[1], 0).sum(axis=0, dtype=jnp.int32)


def _packed(values: jax.Array) -> jax.Array:
    keys = _ordered_integers(values)
    bits = len(values).bit_length()
    low, positions = (1 << bits) - 1, jax.lax.iota(keys.dtype, len(values))

    def sort_pass(carry: Any) -> Any:
        keys, order, number, _ = carry
        digits = jnp.where(number == 1, (keys & low) << bits, keys & ~low)
        moves = jax.lax.sort(digits | positions, is_stable=False) & low
        keys, order = (
            array.at[moves].get(mode="promise_in_bounds", wrap_negative_indices=False)
            for array in (keys, order)
        )
        return keys, order, number + 1, jnp.any(keys[1:] < keys[:-1])

    start = vary_together((keys, positions.astype(jnp.int32), jnp.int32(0), jnp.bool_(True)))
    return jax.lax.while_loop(lambda carry: carry[3], sort_pass, start)[1]


def _ordered_integers(values: jax.Array) -> jax.Array:
    """Integers that compare as the floats do, with -0 equal to 0 and NaN above all."""
    integer = np.dtype(f"int{8 * values.dtype.itemsize}")
    most = np.iinfo(integer).max
    raw = jax.lax.bitcast_convert_type(values, integer)
    return jnp.where(jnp.isnan(values), most, jnp.where(raw < 0, -(raw & most), raw))
