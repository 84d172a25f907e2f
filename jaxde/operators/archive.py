"""Stores of past points: the archive of beaten parents, and the queue of recent successes."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import Node
from jaxde._core.random import Sampler
from jaxde._core.sorting import running_count

Rows = TypeVar("Rows")


class Archive(Node):
    """Parents that lost to their trials; the first `count` rows of `x` are in use."""

    x: jax.Array
    count: jax.Array

    @classmethod
    def empty(cls, capacity: int, dim: int, dtype: Any) -> "Archive":
        return cls(jnp.zeros((max(capacity, 1), dim), dtype), jnp.int32(0))

    def add(
        self, rng: Sampler, x: jax.Array, chosen: jax.Array, capacity: Any, favor_new: bool
    ) -> "Archive":
        """Store the `chosen` rows, as if one after another, in the free places first.

        Then, with `favor_new`, each overwrites a random entry. Without it, what stays is a uniform
        sample of old and new together, drawn by reservoir sampling.
        """
        number, total = _number_off(chosen)
        turn, rows = self.count + number, row_numbers(len(x))
        drawn = rng.below(capacity if favor_new else turn + 1, turn.shape)
        places = jnp.where(turn < capacity, turn, drawn)
        # Of several rows bound for one place the last stays; a plain scatter could mix them.
        places = jnp.where(chosen & (places < capacity), places, len(self.x))
        nobody = jnp.full(len(self.x) + 1, -1, jnp.int32)
        last = nobody.at[places].max(rows, mode="promise_in_bounds", wrap_negative_indices=False)
        stored = _put(self.x, places, x, (take(last, places) == rows) & (places < capacity))
        return Archive(stored, jnp.minimum(self.count + total, capacity))

    def narrow(self, capacity: int) -> "Archive":
        """Cut the array to `capacity` rows."""
        return Archive(self.x[: max(capacity, 1)], self.count)


class Queue(Node):
    """A ring of members in which a newcomer overwrites the oldest.

    Attributes:
        members: The ring; rows that have been dropped hold NaN.
        oldest: The row that is overwritten next.
        ranking: The rows from best to worst, as of the last `keep_best`.
    """

    members: Members
    oldest: jax.Array
    ranking: jax.Array

    @classmethod
    def best_first(cls, members: Members) -> "Queue":
        return cls(members.take(members.order()), jnp.int32(0), row_numbers(len(members.value)))

    def push(self, members: Members, chosen: jax.Array, size: Any) -> "Queue":
        """Write the `chosen` rows, at most `size` of them, into a ring of that size."""
        number, total = _number_off(chosen)
        ring = _put(self.members, _wrap(self.oldest + number, size), members, chosen)
        return Queue(ring, _wrap(self.oldest + total, size), self.ranking)

    def keep_best(self, size: Any) -> "Queue":
        """Rank the members, drop all but the best `size`, and close the gaps in the ring."""
        order = self.members.order()
        rows, last_row = row_numbers(len(order)), take(order, size - 1)
        last = self.members.take(last_row)
        kept = jnp.where(rows <= last_row, ~last.beats(self.members), self.members.beats(last))
        moved_to, _ = _number_off(kept)
        members = self.members.take(_put(rows, moved_to, rows, kept)).only(rows < size)
        return Queue(members, jnp.where(self.oldest < size, self.oldest, 0), take(moved_to, order))

    def narrow(self, rows: int) -> "Queue":
        """Cut the arrays to `rows`."""
        members = jax.tree.map(lambda array: array[:rows], self.members)
        return Queue(members, self.oldest, self.ranking[:rows])


def best_of_both(members: Members, rivals: Members) -> Members:
    """The better half of two equally long sets, best first."""
    rows = len(members.value)
    both = members.concatenate(rivals)
    order = both.order()[:rows]
    return both.take(order).replace(x=take_joined(members.x, rivals.x, rows, order))


def take_joined(first: jax.Array, second: jax.Array, size: Any, rows: jax.Array) -> jax.Array:
    """The given rows of `first[:size]` followed by `second`, without joining them."""
    from_first = take(first, jnp.minimum(rows, size - 1))
    return jnp.where((rows < size)[:, None], from_first, take(second, jnp.maximum(rows - size, 0)))


def _number_off(chosen: jax.Array) -> tuple[jax.Array, jax.Array]:
    """How many chosen rows come before each chosen row, and how many there are in all."""
    counts = running_count(chosen)
    return jnp.maximum(counts - 1, 0), counts[-1]


def _wrap(index: jax.Array, size: Any) -> jax.Array:
    """`index % size` for an index below twice the size."""
    return jnp.where(index < size, index, index - size)


def _put(store: Rows, places: jax.Array, entries: Rows, chosen: jax.Array) -> Rows:
    """Write the chosen entries to their places, which must all differ."""

    def put(array: jax.Array, rows: jax.Array) -> jax.Array:
        targets = jnp.where(chosen, places, len(array) + row_numbers(len(rows)))
        return array.at[targets].set(
            rows, mode="drop", unique_indices=True, wrap_negative_indices=False
        )

    return jax.tree.map(put, store, entries)
