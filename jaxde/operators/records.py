"""What a method that restarts remembers of its earlier populations, in arrays of a fixed size."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import Node
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort


class Reservoir(Node):
    """A uniform sample of all the members that were ever added, in random order.

    Each member draws a ticket when it is added, and those with the lowest tickets stay. An empty
    row has an infinite ticket.
    """

    members: Members
    tickets: Float[Array, " capacity"]

    @classmethod
    def empty(cls, like: Members) -> "Reservoir":
        """A reservoir with as many rows as `like`."""
        return cls(like, jnp.full(len(like.x), jnp.inf, jnp.float32))

    @property
    def count(self) -> Int[Array, ""]:
        return jnp.isfinite(self.tickets).sum(dtype=jnp.int32)

    def add(self, rng: Sampler, members: Members, chosen: Bool[Array, " n"]) -> "Reservoir":
        """Offer the `chosen` rows."""
        drawn = jnp.where(chosen, rng.uniform(chosen.shape, jnp.float32), jnp.inf)
        tickets = jnp.concatenate([self.tickets, drawn])
        kept = argsort(tickets)[: len(self.tickets)]
        return Reservoir(self.members.concatenate(members).take(kept), take(tickets, kept))

    def draw(self, rng: Sampler, rows: int) -> Members:
        """Random members. The first `count` of them all differ."""
        count = jnp.maximum(self.count, 1)
        return self.members.take((rng.below(count) + row_numbers(rows)) % count)


class Trail(Node):
    """The latest points that improved on the best before them, in a ring with one spare row."""

    members: Members
    count: Int[Array, ""]

    @classmethod
    def starting_at(cls, first: Members, capacity: int) -> "Trail":
        ring = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (capacity + 1, *leaf.shape)), first)
        return cls(ring, jnp.int32(1))

    def extend(self, candidate: Members, due: Bool[Array, ""]) -> "Trail":
        """If `due`, add the candidate if it beats the latest point."""
        rows = len(self.members.x)
        # Writing to the spare row in any case lets the compiler update the ring in place.
        ring = self.members.put(self.count % rows, candidate)
        improved = due & candidate.beats(ring.take((self.count - 1) % rows))
        return Trail(ring, self.count + improved.astype(jnp.int32))

    def latest(self, ages: Int[Array, " n"]) -> Members:
        """The points by age, where 0 is the newest. Ages beyond the oldest point start over."""
        rows = len(self.members.x)
        return self.members.take((self.count - 1 - ages % jnp.minimum(self.count, rows - 1)) % rows)


class Visited(Node):
    """For each coordinate, the intervals in which the latest populations ended."""

    ends: Float[Array, "capacity 2 dim"]
    count: Int[Array, ""]

    @classmethod
    def nowhere(cls, box: Box, capacity: int) -> "Visited":
        return cls(jnp.broadcast_to(box.lower, (capacity, 2, box.dim)), jnp.int32(0))

    def add(self, x: Float[Array, "n dim"], chosen: Bool[Array, " n"]) -> "Visited":
        """Mark the mean of the `chosen` rows, and one standard deviation on either side."""
        mean, deviation = (
            x.mean(axis=0, where=chosen[:, None]),
            x.std(axis=0, where=chosen[:, None]),
        )
        interval = jnp.stack([mean - deviation, mean + deviation])
        return Visited(self.ends.at[self.count % len(self.ends)].set(interval), self.count + 1)

    def sample_elsewhere(self, rng: Sampler, box: Box, rows: int) -> Float[Array, "rows dim"]:
        """Uniform points outside the intervals. A coordinate with no room left is unrestricted."""
        box = box.inner
        # Sorted on their own, the k-th upper end and the next lower end enclose the k-th gap.
        ends = jnp.sort(jnp.clip(self.ends, *box.limits(self.ends)), axis=0, stable=False)
        starts = jnp.concatenate([box.lower[None], ends[:, 1]])
        lengths = jnp.maximum(jnp.concatenate([ends[:, 0], box.upper[None]]) - starts, 0)
        free = jnp.cumsum(lengths, axis=0)
        unit = rng.uniform((rows, box.dim), box.dtype)
        offsets = (unit * free[-1:])[:, None] - (free - lengths)[None]
        reached = (offsets >= 0) & (lengths > 0)[None]
        points = jnp.where(reached, starts[None] + offsets, -jnp.inf).max(axis=1)
        return jnp.where(reached.any(axis=1), box.clip(points), box.at(unit))
