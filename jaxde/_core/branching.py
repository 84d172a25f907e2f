"""Branches that stay branches under `vmap`, where `lax.cond` would compute both sides."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxde._core.pytree import tree_where, vary_together

Tree = TypeVar("Tree")


@jax.custom_batching.custom_vmap
def any_lane(condition: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether a condition holds in any lane of the enclosing `vmap`s."""
    return condition


@any_lane.def_vmap
def _any_lane_of_batch(size: int, batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(condition)), False


def when(condition: Bool[Array, ""], update: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`update(value)` if the condition holds, else `value`. Free if no lane needs it."""
    return jax.lax.cond(
        any_lane(condition),
        lambda: vary_together(tree_where(condition, update(value), value), condition, value),
        lambda: vary_together(value, condition),
    )


def is_in_shard_map() -> bool:
    """Whether `lax.cond` needs a condition that is not batched, to pass `shard_map`'s checks."""
    return bool(jax.sharding.get_abstract_mesh().manual_axes)
