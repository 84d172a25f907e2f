"""Choosing the members that a mutation reads."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from jaxde._core.fusion import per_row
from jaxde._core.members import row_numbers
from jaxde._core.random import Sampler


def distinct_donors(rng: Sampler, rows: int, count: int, size: Any = None) -> list[jax.Array]:
    """For each row i, `count` different members other than i, in uniformly random order.

    Each costs one draw: from size - 1, size - 2, ... members, stepping over those taken.

    Args:
        rng: The source of the draws.
        rows: The length of each result.
        count: The number of donors a row.
        size: Donors come from the first `size` rows; by default from all.
    """
    size = rows if size is None else size
    picks = [row_numbers(rows)] + [rng.below(size - k, (rows,)) for k in range(1, count + 1)]
    # Decode the Lehmer code from its end: each pick counts only what the earlier ones left.
    for earlier in reversed(range(count)):
        for later in range(earlier + 1, count + 1):
            picks[later] += (picks[later] >= picks[earlier]).astype(jnp.int32)
    return list(map(per_row, picks[1:]))


def donor_except(rng: Sampler, size: Any, taken: Sequence[jax.Array]) -> jax.Array:
    """For each row, one of `size` indices that is none of one or two different ones `taken`."""
    pick = rng.below(size - len(taken), taken[0].shape)
    ascending = taken if len(taken) == 1 else (jnp.minimum(*taken), jnp.maximum(*taken))
    for index in ascending:
        pick += (pick >= index).astype(jnp.int32)
    return pick
