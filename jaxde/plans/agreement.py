"""When independent searches agree well enough to end a run that was given no budget.

A descent is a local search from a uniform point, and a global search is a run of CMA-ES or DE that
a local search has finished. The numbers were chosen on BBOB's first instances and on NIST's fits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.members import Members
from jaxde.plans.stages import Flag, Overview

DESCENTS, GLOBAL_SEARCHES = range(2)

# Pairs hold a number for each kind of search. This many must find the best point, and one more for
# every two that miss its basin. A descent sees less of the box, so its word counts less.
_ENOUGH = 6, 3
# A kind is given up after more misses than the first number, plus the second for each hit.
_MISSES, _MISSES_PER_HIT = (2, 0), (2, 1)
# In more variables, a function with several basins needs all of the budget that can be saved.
_MOST_DIM_TO_BEAR_MISSES = 9

# Tolerances are powers of the precision. In float64, points within 1e-6 of the box's sides agree.
# A looser tolerance takes neighbouring ripples of a rugged function for one minimum.
_POINT_POWER = 0.38
# Points within this share of the sides agree if their values do, since a minimum may be flat.
_NEAR = 0.02
# Values agree within 1e-11 of their size, plus 1e-13 or 1e-11 of the function's scale. The first is
# finer because descents on finite differences all stall just short of a narrow minimum.
_VALUE_POWER, _SCALE_POWERS = 0.7, (0.83, 0.7)
# Descents that end far apart agree within 1e-20 of the scale, as a variable may be ignored.
# Global searches do not, because they often tie on the second-best minima of a rugged function.
_FAR_SCALE_POWER = 1.28


class Votes(NamedTuple):
    """What the searches so far say about the best point.

    Attributes:
        first_value: The best value of the first population.
        first_spread: How far its median lay above that.
        best: The point to which the counts refer.
        made: For each kind, how many searches there were.
        hit: How many of those have ended in its basin.
        found: How many of those agree with it.
    """

    first_value: Float[Array, ""]
    first_spread: Float[Array, ""]
    best: Members
    made: Int[Array, " kinds"]
    hit: Int[Array, " kinds"]
    found: Int[Array, " kinds"]

    @classmethod
    def none(cls, best: Members, spread: Float[Array, ""]) -> "Votes":
        zeros = jnp.zeros(len(_ENOUGH), jnp.int32)
        return cls(best.value, spread, best, zeros, zeros, zeros)

    def counted(self, run: Overview, end: Members, kind: Bool[Array, " kinds"]) -> "Votes":
        """Take in a search that has ended at this point. A new best point voids earlier finds."""
        was_hit, was_found = self._judged(self.best, run)
        is_hit, is_found = self._judged(end, run)
        return self._replace(
            best=run.best,
            made=self.made + kind.astype(jnp.int32),
            hit=jnp.where(was_hit, self.hit, 0) + (kind & is_hit).astype(jnp.int32),
            found=jnp.where(was_found, self.found, 0) + (kind & is_found).astype(jnp.int32),
        )

    def are_enough(self, kind: int) -> Flag:
        """Whether the searches of one kind vouch for the best point."""
        return self.found[kind] >= _ENOUGH[kind] + ((self.made - self.hit)[kind] >> 1)

    def are_promising(self, kind: int) -> Flag:
        """Whether more of them might."""
        is_costly = kind == GLOBAL_SEARCHES and len(self.best.x) > _MOST_DIM_TO_BEAR_MISSES
        allowed = _MISSES[kind] + (0 if is_costly else _MISSES_PER_HIT[kind] * self.hit[kind])
        return (self.made - self.hit)[kind] <= allowed

    def _judged(self, point: Members, run: Overview) -> tuple[Array, Array]:
        """For each kind, whether a point lies in the best one's basin, and whether they agree."""
        best, info = run.best, jnp.finfo(run.box.dtype)
        eps, sides = float(info.eps), jnp.maximum(run.box.width, info.tiny)
        distance = jnp.max(jnp.abs(point.x - best.x) / sides)
        # A penalty for failure can make either of these huge, but not both.
        scale = jnp.minimum(self.first_value - best.value, self.first_spread)
        gap = point.value - best.value - eps**_VALUE_POWER * jnp.abs(best.value)
        agrees = [(distance <= _NEAR) & (gap <= eps**power * scale) for power in _SCALE_POWERS]
        agrees[DESCENTS] |= gap <= eps**_FAR_SCALE_POWER * scale
        # Without a scale, the searches may all lie on a plateau that hides the minimum.
        found = (jnp.stack(agrees) & (scale > 0)) | (distance <= eps**_POINT_POWER)
        # A descent that stalls near the minimum would stall again, so it counts as a miss.
        return found | ((distance <= _NEAR) & jnp.asarray([False, True])), found
