"""One local search, and how it descends. Lengths are in units of the box's sides."""

import enum
import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import Node, tree_where
from jaxde.operators.folding import sides, unfold
from jaxde.operators.gaussian import Gaussian, Rates

_MOST_OPEN_DEVIATION = 1e12
# A share of CMA-ES's damping. A search is short, so its step size should change quickly.
_DAMPING = 0.7
# A value counts among the best if it is within this share of the objective's scale from the best.
LEAD = 1e-3
# At convergence, the points agree to this share of the box, and the values to this of the scale.
_XTOL, _FTOL = 1e-6, 1e-9
# Other minima need less. Their values agree to this share of their height above the best.
_XTOL_ABOVE_BEST, _FTOL_ABOVE_BEST = 1e-5, 1e-6
# After 1 + 3 D / size times this many generations without a gain, the step size is multiplied so.
_PATIENCE, _SHRINKAGE = 12, 0.3
# Rounding or a solver's tolerance may roughen the values by this share of the scale, and so blur a
# minimum over this share of the box.
_NOISE, NOISE_WIDTH = 1e-7, 1e-3


class Task(enum.IntEnum):
    """What a search spends its next points on."""

    SCOUT = 0  # Choosing a start.
    DESCEND = 1
    TEST = 2  # Is it in the basin of a better point?
    CONFIRM = 3  # Has it converged to a new minimum?
    WALK = 4  # Does a flat valley lead from there to a known one?


class Search(Node):
    """A local search, which starts again whenever it is over.

    Attributes:
        task: Its `Task`.
        start: Its kind of `Start`.
        age: The generations of its descent or its walk. While it scouts, they count up to 0.
        stalled: The generations since `best` improved.
        best: Its best point, which holds NaN until it has one.
        mean: The mean of its samples, before they are folded into the box.
        gaussian: Their spread.
        landmark: The known minimum near which it scouts.
        ceiling: It scouts with the steps between minima that are no higher than this.
        radius: How far it stays from the best minima at first.
        caution: It is given up only for a better point that is nearer than this.
        most_deviation: The limit of its step size.
        margin: By how much it widens the constraints, as a length.
        slack: The violation that this margin stands for, which counts as none.
        level: The value that its walk must not exceed, and before that the height of the hill.
        goals: The minima towards which it has walked, the latest first, or NaN.
        arrived: At which of them it has arrived.
    """

    task: Int[Array, ""]
    start: Int[Array, ""]
    age: Int[Array, ""]
    stalled: Int[Array, ""]
    best: Members
    mean: Float[Array, " dim"]
    gaussian: Gaussian
    landmark: Float[Array, " dim"]
    ceiling: Float[Array, ""]
    radius: Float[Array, ""]
    caution: Float[Array, ""]
    most_deviation: Float[Array, ""]
    margin: Float[Array, ""]
    slack: Float[Array, ""]
    level: Float[Array, ""]
    goals: Float[Array, "walks dim"]
    arrived: Bool[Array, " walks"]

    def doing(self, task: Task | Array) -> "Search":
        return self.replace(task=jnp.asarray(task, jnp.int32))

    def deviation(self, box: Box) -> Float[Array, ""]:
        """The largest standard deviation of a variable that is not fixed."""
        return jnp.where(box.width > 0, self.gaussian.deviations, 0).max()

    def centred(self, factor: Float[Array, "dim dim"], box: Box) -> "Search":
        """The search with a new distribution around its best point."""
        mean = unfold(self.best.x[None], box)[0]
        return self.replace(mean=mean, gaussian=Gaussian.start(factor), stalled=0 * self.stalled)

    def samples(self, z: Float[Array, "n dim"], box: Box) -> Float[Array, "n dim"]:
        """The points for standard normal z, before they are folded into the box."""
        return self.mean[None] + sides(box)[None] * self.gaussian.steps(z)

    def adapted(self, z: Float[Array, "n dim"], box: Box) -> "Search":
        """Make CMA-ES's update from draws that are sorted best first."""
        rates = Rates.of(len(z), box.dim)
        shift, gaussian = self.gaussian.updated(z, rates._replace(d_sigma=_DAMPING * rates.d_sigma))
        most = jnp.where(box.is_open | (not box.bounded), _MOST_OPEN_DEVIATION, self.most_deviation)
        mean = self.mean + sides(box) * shift
        return self.replace(mean=mean, gaussian=gaussian.limited(most), age=self.age + 1)


def distance(a: Array, b: Array, box: Box) -> Array:
    """The distance along the last axis, between arrays of equal rank."""
    return jnp.sqrt(jnp.sum(((a - b) / jax.lax.broadcast_to_rank(sides(box), a.ndim)) ** 2, -1))


def least_difference(scale: Float[Array, ""]) -> Float[Array, ""]:
    """Values near 0 that differ by less than this are those of points that rounding separates."""
    return max(10 * float(jnp.finfo(scale.dtype).eps) ** 2, 1e-20) * scale


def is_sound(points: Members) -> Bool[Array, "*n"]:
    """Which points are feasible and have a finite value."""
    is_finite = jnp.isfinite(points.value)
    return is_finite if points.violation is None else is_finite & (points.violation == 0)


def relaxed(points: Members, slack: Float[Array, ""]) -> Members:
    """The points with so much less violation."""
    if points.violation is None:
        return points
    return points.replace(violation=jnp.maximum(points.violation - slack, 0))


def descended(
    search: Search, ranked: Members, record: Float[Array, ""], scale: Float[Array, ""], box: Box
) -> Search:
    """Take in a generation's sorted points. `record` is the best value of the whole run."""
    size, first = len(ranked.value), ranked.take(0)
    improves = relaxed(first, search.slack).beats(relaxed(search.best, search.slack))
    search = search.replace(
        best=first.where(improves, search.best), stalled=jnp.where(improves, 0, search.stalled + 1)
    )
    # The samples may step over a narrow basin, or drift into another one.
    patience = round(_PATIENCE * (1 + 3 * box.dim / size))
    is_stuck = search.stalled % patience == patience - 1
    drift = distance(first.x, search.best.x, box) / (3 * math.sqrt(box.dim) * search.deviation(box))
    narrower = search.centred(_SHRINKAGE * jnp.fmax(drift, 1) * search.gaussian.factor, box)
    narrower = narrower.replace(stalled=search.stalled)
    is_in_vain = search.stalled >= 2 * patience
    has_converged = _has_converged(search, ranked.take(size // 3), is_in_vain, record, scale, box)
    return tree_where(
        has_converged, search.doing(Task.CONFIRM), tree_where(is_stuck, narrower, search)
    )


def _has_converged(
    search: Search,
    typical: Members,
    is_in_vain: Bool[Array, ""],
    record: Float[Array, ""],
    scale: Float[Array, ""],
    box: Box,
) -> Bool[Array, ""]:
    best, deviation, eps = search.best, search.deviation(box), float(jnp.finfo(box.dtype).eps)
    spread = jnp.abs(typical.value - best.value)
    height = jnp.maximum(best.value - record, 0)
    is_narrow = deviation < jnp.where(height > LEAD * scale, _XTOL_ABOVE_BEST, _XTOL)
    is_precise = is_narrow & (spread <= _FTOL * scale + _FTOL_ABOVE_BEST * height)
    # On a plateau or in a flat valley, only the values come to agree.
    is_flat = spread <= 4 * eps * jnp.abs(best.value) + least_difference(scale)
    if best.violation is not None:
        is_flat &= typical.violation == best.violation
    is_unresolved = deviation < eps * jnp.maximum(jnp.abs(best.x / sides(box)).max(), 0.1)
    noise = _NOISE * scale + 1e3 * eps * (jnp.abs(best.value) + scale)
    is_in_noise = is_in_vain & (deviation < NOISE_WIDTH) & (spread <= noise)
    # With a slack, the best point may be infeasible.
    is_done = (is_precise | is_flat | is_in_noise) & ((search.slack == 0) | is_sound(best))
    return is_done | is_unresolved | ~jnp.isfinite(best.value)
