"""Evaluated points, and the one order in which every part of the library ranks them.

Less violation wins, then the lesser value (Deb's feasibility rules). NaN ranks after everything,
infinity included; a row that was not evaluated holds NaN.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.dominance import nondominated_ranks
from jaxde._core.pytree import Node
from jaxde._core.sorting import argmin, argsort


def take(array: jax.Array, rows: ArrayLike) -> jax.Array:
    """`array[rows]` for rows known to be valid, without the cost of guarding them."""
    if jnp.ndim(rows) == 0:
        return jax.lax.dynamic_index_in_dim(
            array, rows, keepdims=False, allow_negative_indices=False
        )
    return array.at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def row_numbers(count: int) -> jax.Array:
    """0, 1, ..., count - 1, in the type that all indices have."""
    return jax.lax.iota(jnp.int32, count)


class Members(Node):
    """Points with their values: n rows, or a single point with no leading axis.

    Attributes:
        x: Shape (n, dim), in search coordinates.
        value: Shape (n,), without the problem's bias.
        violation: Shape (n,), or None if the problem has no constraints.
        constraints: Every limit of every constraint as a value g that is feasible where g <= 0.
            It is None unless the method or its ranking reads single constraints.
        penalty: What the method's ranking compares in place of `violation`, or None.
        objectives: The values of a problem with several objectives, or None. `value` is then the
            largest of them, which is what `beats` and `best_row` compare.
    """

    x: Float[Array, "*n dim"]
    value: Float[Array, "*n"]
    violation: Float[Array, "*n"] | None = None
    constraints: Float[Array, "*n limits"] | None = None
    penalty: Float[Array, "*n"] | None = None
    objectives: Float[Array, "*n objectives"] | None = None

    @property
    def infeasibility(self) -> Float[Array, "*n"] | None:
        """What is compared before the value: the ranking's penalty, or else the violation."""
        return self.violation if self.penalty is None else self.penalty

    @property
    def scores(self) -> Float[Array, "*n objectives"]:
        """The objectives along a last axis, also if there is only one."""
        return self.value[..., None] if self.objectives is None else self.objectives

    def take(self, rows: ArrayLike) -> "Members":
        """The given rows; one index gives a single point."""
        return jax.tree.map(lambda array: take(array, rows), self)

    def put(self, row: ArrayLike, member: "Members") -> "Members":
        """A copy with one row overwritten."""

        def put(array: jax.Array, entry: jax.Array) -> jax.Array:
            return array.at[row].set(entry, mode="promise_in_bounds", wrap_negative_indices=False)

        return jax.tree.map(put, self, member)

    def where(self, chosen: jax.Array, otherwise: "Members") -> "Members":
        """These rows where `chosen` is true, the other's elsewhere."""

        def select(mine: jax.Array, other: jax.Array) -> jax.Array:
            trailing = tuple(range(chosen.ndim, mine.ndim))
            return jnp.where(jnp.expand_dims(chosen, trailing), mine, other)

        return jax.tree.map(select, self, otherwise)

    def concatenate(self, other: "Members") -> "Members":
        """These rows, then the other's."""
        return jax.tree.map(lambda *arrays: jnp.concatenate(arrays), self, other)

    def only(self, kept: jax.Array) -> "Members":
        """Mark the rows that are not `kept` as unevaluated, so that they rank last."""
        violation, penalty = jax.tree.map(
            lambda amount: jnp.where(kept, amount, jnp.inf), (self.violation, self.penalty)
        )
        value = jnp.where(kept, self.value, jnp.nan)
        return self.replace(value=value, violation=violation, penalty=penalty)

    def beats(self, other: "Members") -> Bool[Array, "*n"]:
        """Row by row, whether this one ranks strictly before the other."""
        by_value = ~(self.value >= other.value) & ~jnp.isnan(self.value)
        mine, theirs = self.infeasibility, other.infeasibility
        if mine is None or theirs is None:
            return by_value
        return jnp.where(mine == theirs, by_value, mine < theirs)

    def order(self) -> Int[Array, " n"]:
        """The rows from best to worst. Ties keep their order.

        With several objectives, a point's Pareto front takes the place of its value.
        """
        value = self.value
        if self.objectives is not None:
            eligible = ~jnp.isnan(value)
            if self.infeasibility is not None:
                eligible &= self.infeasibility == self.infeasibility.min()
            value = nondominated_ranks(self.objectives, eligible).astype(jnp.float32)
        by_value = argsort(value)
        if self.infeasibility is None:
            return by_value
        return take(by_value, argsort(take(self.infeasibility, by_value)))

    def best_row(self) -> Int[Array, ""]:
        """The first row of `order()`, without sorting."""
        value, infeasibility = self.value, self.infeasibility
        if infeasibility is not None:
            value = jnp.where(infeasibility == infeasibility.min(), value, jnp.nan)
        return argmin(value)

    def improved_by(self, rivals: "Members") -> "Members":
        """The best of this single point and the rivals, by the feasibility rules alone."""
        if rivals.penalty is not None:
            rivals = rivals.replace(penalty=rivals.violation)
        rival = rivals.take(rivals.best_row()) if rivals.value.ndim else rivals
        return rival.where(rival.beats(self), self)

    def plain(self) -> "Members":
        """These points without what only some methods and rankings carry."""
        return self.replace(constraints=None, penalty=None)

    def best(self, count: int) -> "Members":
        """The best `count` rows, best first."""
        return self.take(self.order()[:count])
