"""One generation of one search: the points for its task, and what it does next."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import tree_where
from jaxde._core.random import Sampler
from jaxde._core.sorting import argsort
from jaxde.algorithms.multistart import basins, slack, starts, valleys
from jaxde.algorithms.multistart.basins import TESTED, Neighbours
from jaxde.algorithms.multistart.search import Search, Task, descended, distance, is_sound, relaxed
from jaxde.operators.folding import fold

# A descent is not tested against a point that lies further away than this many of its steps.
_REACH = 10
# The chance that a search which has reached a known minimum walks to another, to join the two.
_RECHECK = 0.3


class Shared(NamedTuple):
    """What all searches know.

    Attributes:
        rows: The size of the archive. A neighbour in a later row is another search.
        leaders: The best minima.
        record: The best value so far.
        scale: By how much the objective's lower values typically differ.
        margin: By how much a new search widens the constraints.
        box: The box.
    """

    rows: int
    leaders: Members
    record: Float[Array, ""]
    scale: Float[Array, ""]
    margin: Float[Array, ""]
    box: Box


class Verdict(NamedTuple):
    """Whether a search is over, whether it adds a minimum, and which neighbours that replaces."""

    is_over: Bool[Array, ""]
    is_new: Bool[Array, ""]
    replaces: Bool[Array, " tested"]


def proposed(
    search: Search, near: Neighbours, z: Float[Array, "n dim"], box: Box, rng: Sampler
) -> Float[Array, "n dim"]:
    """The points that the search's task needs, given standard normal draws."""
    scouts = starts.candidates(search, near, z, box, rng)
    samples = fold(search.samples(z, box), box)
    tests = basins.segment_points(search, near.tested, len(z))
    return box.clip(jax.lax.select_n(search.task, scouts, samples, tests, tests, samples))


def advanced(
    search: Search,
    points: Members,
    z: Float[Array, "n dim"],
    near: Neighbours,
    shared: Shared,
    rng: Sampler,
) -> tuple[Search, Verdict]:
    """Take in the evaluated points. The searches run side by side, so every task is computed."""
    box = shared.box
    order = relaxed(points, search.slack).order()
    points_by_value, search = points.take(order), valleys.with_level(search, points, shared.scale)
    clearance = _clearance(points.x, shared)
    intrusion = starts.is_repelled(search) * jnp.maximum(search.radius - take(clearance, order), 0)
    lag = valleys.lag(search, points_by_value, box)
    # Points that tie here stay in the order of their values.
    reorder = argsort(jnp.where(search.task == Task.WALK, lag, intrusion))
    moved = search.adapted(take(z, take(order, reorder)), box)
    ranked = points_by_value.only(intrusion == 0).take(reorder)

    same_basin = basins.shares_basin(search, near, points, shared.scale)
    tested, is_repeat = _tested(search, near, same_basin, shared, rng)
    no, none = jnp.bool_(False), jnp.zeros(TESTED, bool)
    outcomes = {
        Task.SCOUT: (starts.scouted(search, points, clearance), Verdict(no, no, none)),
        Task.DESCEND: (_descended(moved, ranked, near, shared), Verdict(no, no, none)),
        Task.TEST: (tested, Verdict(is_repeat, no, none)),
        Task.CONFIRM: _confirmed(search, near, points, same_basin, shared, rng),
        Task.WALK: (valleys.walked(moved, points, box), Verdict(no, no, none)),
    }
    return jax.tree.map(
        lambda *options: jax.lax.select_n(search.task, *options), *(outcomes[t] for t in Task)
    )


def _clearance(x: Float[Array, "n dim"], shared: Shared) -> Float[Array, " n"]:
    distances = distance(x[:, None], shared.leaders.x[None], shared.box)
    return jnp.where(jnp.isnan(shared.leaders.value)[None], jnp.inf, distances).min(axis=1)


def _first_test(dim: int) -> int:
    """With many variables, a fresh start is so bad that no hill rises above it."""
    return 3 * max(dim - 3, 0)


def _descended(search: Search, ranked: Members, near: Neighbours, shared: Shared) -> Search:
    search, dim = descended(search, ranked, shared.record, shared.scale, shared.box), shared.box.dim
    search = slack.adjusted(search, ranked, shared.box)
    since = search.age - _first_test(dim)
    is_due = (search.task == Task.DESCEND) & (since >= 0) & (since % (4 + dim) == 0)
    reach = jnp.minimum(_REACH * math.sqrt(dim) * search.deviation(shared.box), search.caution)
    is_due &= (near.distance[0] < reach) & ~starts.is_repelled(search)
    return search.doing(jnp.where(is_due, Task.TEST, search.task))


def _tested(
    search: Search, near: Neighbours, same_basin: Bool[Array, " n"], shared: Shared, rng: Sampler
) -> tuple[Search, Bool[Array, ""]]:
    """The search as it goes on, and whether it would only repeat a better one."""
    clearance = _clearance(search.best.x[None], shared)[0]
    launched = starts.launched(search, near.distance[0], clearance, shared.box, rng)
    launched = launched.replace(margin=shared.margin, slack=0 * shared.margin)
    counts = (search.age >= _first_test(shared.box.dim)) | (search.start <= starts.Start.AROUND)
    goes_on = tree_where(search.age == 0, launched, search).doing(Task.DESCEND)
    return goes_on, counts & (same_basin & (near.distance < goes_on.caution)).any()


def _confirmed(
    search: Search,
    near: Neighbours,
    points: Members,
    same_basin: Bool[Array, " n"],
    shared: Shared,
    rng: Sampler,
) -> tuple[Search, Verdict]:
    """Decide on a converged search, unless it must first walk or wait."""
    own, (is_open, is_reached) = search.best, valleys.walks_to(search, near)
    is_archived, is_joined = near.rows < shared.rows, same_basin | is_reached
    is_level = jnp.abs(near.members.value - own.value) <= basins.tie(own.value, shared.scale)
    is_level &= jnp.isfinite(near.distance)
    is_known = (is_archived & (is_reached | (same_basin & ~own.beats(near.members)))).any()

    in_valley = is_level & valleys.may_be_in_valley(search, shared.box)
    goals = in_valley & is_archived & is_open & ~is_joined & (~is_known | rng.bernoulli(_RECHECK))
    goal, count = goals.argmax().astype(jnp.int32), len(points.x) // TESTED
    segment = points.take(goal * count + row_numbers(count))
    walking = valleys.setting_out(search, take(near.members.x, goal), segment, shared.box)

    # Of searches that end together in one basin, the first enters the archive and the others wait.
    must_wait = ((same_basin | in_valley) & ~is_archived).any() & ~is_known
    is_over = ~is_sound(own) | ~(must_wait | goals.any())
    is_new = is_over & ~is_known & is_sound(own)
    # Entries whose own walks have failed may turn out to share a floor with this search.
    on_floor = is_archived & is_joined & is_level
    is_repeat = on_floor & (near.rows > jnp.where(on_floor, near.rows, shared.rows).min())
    replaces = is_over & is_sound(own) & jnp.where(is_new, same_basin, is_repeat)
    return tree_where(goals.any(), walking, search), Verdict(is_over, is_new, replaces)
