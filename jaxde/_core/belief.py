"""What a run on a noisy objective holds to be its best point, and the evidence for it."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.members import Members
from jaxde._core.pytree import Node, array_module

CANDIDATES = 4


class Tally(Node):
    """The running mean and variance of the values at each of several points.

    Attributes:
        count: How many values there were, apart from NaN.
        mean: Their mean, in which an infinite one counts as 0.
        squares: The sum of their squared distances from that mean.
        infinite: The sum of the infinite values.
        violation: By how much the point breaks the constraints.
    """

    count: Float[Array, " points"]
    mean: Float[Array, " points"]
    squares: Float[Array, " points"]
    infinite: Float[Array, " points"]
    violation: Float[Array, " points"]

    @classmethod
    def empty(cls, like: Any) -> Self:
        zeros = array_module(like).zeros_like(like)
        return cls(zeros, zeros, zeros, zeros, zeros + np.inf)

    @property
    def value(self) -> Float[Array, " points"]:
        return jnp.where(self.count > 0, self.mean + self.infinite, jnp.nan)

    @property
    def stderr(self) -> Float[Array, " points"]:
        """The standard error of the mean, or NaN with fewer than two values."""
        variance = self.squares / (self.count * (self.count - 1))
        return jnp.where(self.count > 1, jnp.sqrt(variance), jnp.nan)

    def added(self, members: Members, belongs: Bool[Array, "points n"]) -> "Tally":
        """Take in each value at the point that it belongs to (Chan, Golub and LeVeque, 1983)."""
        values, is_infinite = members.value[None], jnp.isinf(members.value)[None]
        belongs &= ~jnp.isnan(values)
        # Distances from one of the values keep the digits that a large offset would cost.
        finite = jnp.where(is_infinite, 0, values)
        some = jnp.where(belongs, finite, jnp.inf).min(axis=1)
        origin = jnp.where(self.count > 0, self.mean, jnp.where(belongs.any(axis=1), some, 0))
        gaps = jnp.where(belongs, finite - origin[:, None], 0)
        count = self.count + belongs.sum(axis=1, dtype=values.dtype)
        shift = gaps.sum(axis=1) / jnp.maximum(count, 1)
        scatter = jnp.where(belongs, gaps - shift[:, None], 0) ** 2
        violation = 0 * finite if members.violation is None else members.violation[None]
        return Tally(
            count,
            origin + shift,
            self.squares + self.count * shift**2 + scatter.sum(axis=1),
            self.infinite + jnp.where(belongs & is_infinite, values, 0).sum(axis=1),
            jnp.minimum(self.violation, jnp.where(belongs, violation, jnp.inf).min(axis=1)),
        )


class Belief(Node):
    """The outcome of the last check, and the check that is under way.

    Attributes:
        is_noisy: Whether the objective is declared to be noisy, or has proved to be.
        best: The chosen point, with the mean of fresh evaluations there.
        stderr: The standard error of that mean.
        samples: How many values it rests on. It is 0 before the first check.
        checked_at: The run's count of evaluations when the last check or repetition ended.
        latest: The search's favorite point, or else the centroid of its members.
        average: A moving average of that.
        candidates: The points of the present check.
        tally: Their ranks, and in a last row the fresh values at the winner.
        made: The evaluations that the present check has made. It is 0 between checks.
        size: Those that it is to make.
    """

    is_noisy: Bool[Array, ""]
    best: Members
    stderr: Float[Array, ""]
    samples: Int[Array, ""]
    checked_at: Int[Array, ""]
    latest: Float[Array, " dim"]
    average: Float[Array, " dim"]
    candidates: Float[Array, "candidates dim"]
    tally: Tally
    made: Int[Array, ""]
    size: Int[Array, ""]

    @classmethod
    def none(cls, best: Members) -> Self:
        """The belief of a run, or of runs along a leading axis, that has checked nothing yet."""
        xp, best = array_module(best), best.plain()
        zero = xp.zeros_like(best.value, np.int32)
        candidates = xp.stack([best.x] * CANDIDATES, axis=-2)
        tally = Tally.empty(xp.stack([best.value] * (CANDIDATES + 1), axis=-1))
        stderr = xp.full_like(best.value, np.nan)
        flag = xp.zeros_like(best.value, bool)
        return cls(flag, best, stderr, zero, zero, best.x, best.x, candidates, tally, zero, zero)

    def answer(self, luckiest: Members) -> Members:
        """The chosen point, or until there is one, the point of the best value seen."""
        xp, own, is_known = array_module((self, luckiest)), self.best, self.samples > 0
        x = xp.where(is_known[..., None], own.x, luckiest.x)
        answer = Members(x, xp.where(is_known, own.value, luckiest.value))
        if own.violation is None:
            return answer
        return answer.replace(violation=xp.where(is_known, own.violation, luckiest.violation))
