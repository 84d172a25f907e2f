"""How far the descents of a fit agree on its best point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxde.algorithms._local.linear import Model
from jaxde.algorithms._local.marquardt import Marquardt
from jaxde.algorithms._local.region import Flag, Region, Scalar, Vector, length

Count = Int[Array, ""]

# Independent descents agree once so many have found the best point, or one more if others have
# missed it. A better basin of the same size is then overlooked in one run of 64 or 128.
_ENOUGH = 6
# An end on a bound or in a flat valley counts less, since wrong starts often share one.
_DEGENERATE_VOTE = 1 / 3
# Ends within this share of the box agree if their values are within the second share, since an
# adaptive solver makes the function rough.
_NEAR, _ROUGH = 2e-3, 1e-2
# A descent has found the best point once a step leaves only this share of the way to it.
_REST = 0.25


class Tally(NamedTuple):
    """What the descents that have ended say about the best of their ends.

    Attributes:
        x: That point.
        value: Its value.
        made: How many descents have begun independently of it.
        votes: How many of those have found it.
        returns: How many descents of any kind have found it.
        pauses: How often the method has been resumed since it was found.
        since: The count of evaluations when it was found, or at the last pause.
    """

    x: Vector
    value: Scalar
    made: Count
    votes: Scalar
    returns: Count
    pauses: Count
    since: Count

    @property
    def agrees(self) -> Flag:
        """Whether independent descents vouch for the point."""
        return self.votes >= _ENOUGH + self.has_missed.astype(self.votes.dtype)

    @property
    def has_missed(self) -> Flag:
        """Whether two or more of them have not."""
        return self.votes + 1 < self.made.astype(self.votes.dtype)

    def is_goal_of(self, descent: Marquardt, region: Region) -> Flag:
        """Whether a descent is here, or its next step covers most of the way in every respect."""
        model, lag = descent.model, descent.model.value - self.value
        way, rest = (self._distances(x, model, region) for x in (model.x, descent.trial))
        is_aimed = jnp.all(rest <= _REST * way) & (jnp.abs(lag - descent.promised) <= _REST * lag)
        return (lag >= 0) & ~descent.is_second & (is_aimed | self._is_near(model, region))

    def counted(self, end: Model, is_independent: Flag, nfev: Count, region: Region) -> "Tally":
        """Take in a descent. A new best point voids the earlier finds."""
        eps, norm, effects = jnp.finfo(end.x.dtype).eps, jnp.sqrt(end.value), length(end.slopes.T)
        # Where the model fits exactly, the residuals are the rounding of terms about this large.
        terms = jnp.sum(effects * jnp.minimum(region.sizes(end.x), region.extents(end.x)))
        gap = jnp.abs(norm - jnp.sqrt(self.value))
        is_tied = jnp.isfinite(norm) & (gap <= eps**0.5 * norm + 16 * eps * terms)
        is_same = is_tied | self._is_near(end, region)
        is_better = end.value < self.value
        is_new = is_better & ~is_same

        # On a plateau all descents agree, though the minimum may hide elsewhere.
        is_felt = effects > eps**0.33 * norm
        is_flat = jnp.abs(jnp.diag(end.slopes)) < eps**0.4 * effects
        is_on_bound = (end.x <= region.lower) | (end.x >= region.upper)
        vote = jnp.where((region.movable & (is_flat | is_on_bound)).any(), _DEGENERATE_VOTE, 1)
        is_found = (is_same | is_new) & (is_felt & region.movable).any()
        has_vote = is_found & is_independent & (is_felt | ~region.movable).all()
        return Tally(
            x=jnp.where(is_better, end.x, self.x),
            value=jnp.where(is_better, end.value, self.value),
            made=self.made + is_independent.astype(jnp.int32),
            votes=jnp.where(is_new, 0, self.votes)
            + jnp.where(has_vote, vote, 0).astype(norm.dtype),
            returns=jnp.where(is_new, 0, self.returns) + is_found.astype(jnp.int32),
            pauses=jnp.where(is_new, 0, self.pauses),
            since=jnp.where(is_new, nfev, self.since),
        )

    def _is_near(self, model: Model, region: Region) -> Flag:
        in_box, in_residuals = self._distances(model.x, model, region)
        is_close = (in_box <= _NEAR) & (in_residuals**2 <= _NEAR * model.value)
        return is_close & (jnp.abs(model.value / self.value - 1) <= _ROUGH)

    def _distances(self, x: Vector, model: Model, region: Region) -> Float[Array, " 2"]:
        """From a point to here. The residuals tell minima apart that are close in the box."""
        move = (x - self.x) / region.unit
        return length(jnp.stack([move, jnp.sum(model.slopes * move[None], axis=1)]))
