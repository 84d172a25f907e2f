"""The distinct minima that are known."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import Node
from jaxde.algorithms.multistart.basins import tie
from jaxde.algorithms.multistart.search import LEAD, distance

_MOST_LEADERS = 16


class Archive(Node):
    """Minima, best first. Empty rows hold NaN.

    Attributes:
        minima: Their points and values.
        isolation: The distance from each to the nearest better one.
        visits: How many searches have scouted near each.
    """

    minima: Members
    isolation: Float[Array, " rows"]
    visits: Int[Array, " rows"]

    @property
    def is_filled(self) -> Bool[Array, " rows"]:
        return ~jnp.isnan(self.minima.value)

    def leaders(self, scale: Float[Array, ""]) -> Members:
        """The minima that are nearly as good as the best, among the first few rows."""
        first = self.minima.take(row_numbers(min(_MOST_LEADERS, len(self.visits))))
        return first.only(first.value <= first.value[0] + LEAD * scale)

    def joined(
        self, new: Members, superseded: Bool[Array, " rows"], scale: Float[Array, ""], box: Box
    ) -> "Archive":
        """Add the rows of `new` that do not hold NaN. The worst minima make room if need be."""
        rows, both = (
            len(self.visits),
            self.minima.only(self.is_filled & ~superseded).concatenate(new),
        )
        distances = distance(new.x[:, None], both.x[None], box)
        gaps, margin = new.value[:, None] - both.value[None], tie(new.value, scale)[:, None]
        of_new = jnp.where(gaps > margin, distances, box.dim**0.5).min(axis=1)
        from_new = jnp.where(gaps < -margin, distances, jnp.inf).min(axis=0)
        isolation = jnp.minimum(jnp.concatenate([self.isolation, of_new]), from_new)
        visits, kept = jnp.pad(self.visits, (0, len(of_new))), both.order()[:rows]
        return Archive(both.take(kept), take(isolation, kept), take(visits, kept))

    def drawn(self, uniform: Float[Array, " n"]) -> Int[Array, " n"]:
        """Rows to scout near: mostly the bottoms of funnels, and those that have had few visits."""
        weights = self.isolation**1.5 / (1 + self.visits.astype(uniform.dtype))
        totals = jnp.cumsum(jnp.where(self.is_filled, weights, 0))
        return (totals[None, :-1] < uniform[:, None] * totals[-1]).sum(axis=1, dtype=jnp.int32)
