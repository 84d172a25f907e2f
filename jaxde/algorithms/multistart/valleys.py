"""Whether a flat valley joins two minima.

A segment leaves a valley that is curved, so the hill-valley test would find a hill between any two
points of its floor. Instead, the search walks towards the other minimum without climbing.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import tree_where
from jaxde.algorithms.multistart.basins import Neighbours, rounding
from jaxde.algorithms.multistart.search import Search, Task, distance, is_sound

# A search that ends with a longer or a wider distribution than this may lie in a valley.
_AXIS_RATIO, _DEVIATION = 10, 1e-3
# In float32, a search ends before it has learned so long a shape.
_AXIS_RATIO_IN_FLOAT32 = 3
_MOST_FIRST_STEP = 0.01
# The generations that a walk gets to begin with, and those that it gets for the whole way.
_GRACE, _PACE = 25, 400
# As shares of the whole way: the first step, a step that is stuck, and what is left on arrival.
_FIRST_STEP, _STUCK, _ARRIVED = 0.02, 2e-4, 0.05
# To leave room for a bend, a walk may rise this many times as high as its first steps, and its
# later steps are at least this share as wide as they are long.
_HEADROOM, _LEAST_WIDTH = 25, 0.02
# Its rise stays between these shares of the hill, whether those steps are tiny or leave the basin.
_LEAST_OF_HILL, _MOST_OF_HILL = 0.003, 0.05


def may_be_in_valley(search: Search, box: Box) -> Bool[Array, ""]:
    """Whether a converged search has found a direction in which its minimum may be flat."""
    ratio = _AXIS_RATIO if box.dtype == jnp.float64 else _AXIS_RATIO_IN_FLOAT32
    is_long = search.gaussian.axis_ratio(box.width > 0) > ratio
    return is_long | (search.deviation(box) > _DEVIATION) | ~jnp.isnan(search.goals[0, 0])


def walks_to(search: Search, others: Neighbours) -> tuple[Bool[Array, " n"], Bool[Array, " n"]]:
    """To which of the others the search may still walk, and at which it has arrived."""
    was_goal = (others.members.x[:, None] == search.goals[None]).all(axis=2)
    is_open = ~was_goal.any(axis=1) & jnp.isnan(search.goals[-1, 0])
    return is_open, (was_goal & search.arrived[None]).any(axis=1)


def setting_out(search: Search, goal: Float[Array, " dim"], segment: Members, box: Box) -> Search:
    """Begin a walk, with steps of the learned shape, around the hill that lies on the segment."""
    step = jnp.minimum(_FIRST_STEP * distance(goal, search.best.x, box), _MOST_FIRST_STEP)
    length = jnp.linalg.norm(jnp.where(box.width > 0, search.gaussian.deviations, 0))
    search = search.centred(step / length * search.gaussian.factor, box).doing(Task.WALK)
    hill = jnp.where(is_sound(segment), segment.value - search.best.value, jnp.inf).max()
    return search.replace(
        age=jnp.zeros_like(search.age),
        slack=jnp.zeros_like(search.slack),
        level=hill,
        goals=jnp.concatenate([goal[None], search.goals[:-1]]),
        arrived=jnp.pad(search.arrived[:-1], (1, 0)),
    )


def with_level(search: Search, points: Members, scale: Float[Array, ""]) -> Search:
    """The rise of a walk's first points decides how high the later ones may lie."""
    floor = search.best.value
    rises = jnp.sort(jnp.nan_to_num(jnp.abs(points.value - floor), posinf=0))
    hill = search.level
    least = jnp.where(jnp.isfinite(hill), _LEAST_OF_HILL * hill, 0)
    level = floor + jnp.clip(_HEADROOM * rises[2 * len(rises) // 3], least, _MOST_OF_HILL * hill)
    is_first = (search.task == Task.WALK) & (search.age == 0)
    return search.replace(level=jnp.where(is_first, level + rounding(floor, scale), search.level))


def lag(search: Search, points: Members, box: Box) -> Float[Array, " n"]:
    """What a walk minimizes. It is infinite outside the valley.

    It rewards leaving the start, since no step around a ring leads towards the opposite point.
    """
    return _way_left(search, points, box) - distance(points.x, search.best.x[None], box) / 2


def _way_left(search: Search, points: Members, box: Box) -> Float[Array, " n"]:
    is_low = is_sound(points) & (points.value <= search.level)
    return jnp.where(is_low, distance(points.x, search.goals[:1], box), jnp.inf)


def walked(search: Search, points: Members, box: Box) -> Search:
    """Go on with a walk, or back to confirming if it has arrived or is stuck."""
    way, deviation = distance(search.best.x, search.goals[0], box), search.deviation(box)
    has_arrived = _way_left(search, points, box).min() < _ARRIVED * way
    covered = distance(search.mean, search.best.x, box) / way
    keeps_pace = search.age < _GRACE + _PACE * jnp.minimum(covered, 1)
    goes_on = ~has_arrived & (deviation > _STUCK * way) & keeps_pace
    factor, room = search.gaussian.factor, (_LEAST_WIDTH * deviation) ** 2
    wider = jnp.linalg.cholesky(factor @ factor.T + room * jnp.eye(box.dim, dtype=box.dtype))
    search = tree_where(search.age == 1, search.centred(wider, box), search)
    search = search.replace(arrived=search.arrived.at[0].set(has_arrived))
    return search.doing(jnp.where(goes_on, Task.WALK, Task.CONFIRM))
