"""Where a search starts, and with which step size."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.random import Sampler
from jaxde.algorithms.multistart.archive import Archive
from jaxde.algorithms.multistart.basins import Neighbours
from jaxde.algorithms.multistart.search import LEAD, Search, Task, distance
from jaxde.operators.folding import sides
from jaxde.operators.gaussian import Gaussian


class Start(enum.IntEnum):
    """A kind of start."""

    NEARBY = 0  # At the best of some steps from a known minimum, to find its like or a better one.
    AROUND = 1  # At any distance from a known minimum, to find one that is very close to it.
    ANYWHERE = 2  # At a random point and with small steps, to find a shallow basin.
    FAR = 3  # Away from the best minima and with large steps, to find another funnel.


class _Rule(NamedTuple):
    """How a kind of start goes on.

    Attributes:
        least_share: The least first step size, as a share of the room around the start.
        most_share: The greatest.
        most_deviation: The limit of later step sizes.
        cautious: The chance that the search is given up only when it is close to a better point.
            High in a steep valley, the hill-valley test finds no hill.
    """

    least_share: Any
    most_share: Any
    most_deviation: Any
    cautious: Any


_RULES = {
    Start.NEARBY: _Rule(0.05, 0.7, 1 / 3, 0.0),
    Start.AROUND: _Rule(0.05, 0.3, 1 / 3, 0.3),
    Start.ANYWHERE: _Rule(0.01, 0.1, 0.015, 0.5),
    Start.FAR: _Rule(0.2, 1.0, 1 / 3, 0.0),
}
# The most room for each variable, and the share of the room that counts as close.
_MOST_ROOM, _CLOSE = 0.4, 0.05
# A nearby start is the best of up to this many generations, in which this share is random steps.
_MOST_SCOUTING, _RANDOM_SHARE = 16, 0.3
# As a share of the box's sides.
_LEAST_STEP_AROUND = 0.003
# For this many generations per variable, a far search is kept away from the best minima.
_REPULSION = 3
# With this many known minima, starts that look for shallow or close ones are half as likely.
_MANY_MINIMA = 30
# Steps between equally good minima are drawn from at least this many of the best.
_LEAST_PEERS = 4
_MOST_WALKS = 3


def started_at(point: Members, start: Start) -> Search:
    """A search that has its start. What `launched` chooses is not set yet."""
    x, unset = point.x, jnp.zeros_like(point.value)
    return Search(
        task=jnp.int32(Task.TEST),
        start=jnp.int32(start),
        age=jnp.int32(0),
        stalled=jnp.int32(0),
        best=point,
        mean=x,
        gaussian=Gaussian.start(jnp.eye(len(x), dtype=x.dtype)),
        landmark=x,
        goals=jnp.full((_MOST_WALKS, len(x)), jnp.nan, x.dtype),
        arrived=jnp.zeros(_MOST_WALKS, bool),
        **dict.fromkeys(
            ("ceiling", "radius", "caution", "most_deviation", "margin", "slack", "level"), unset
        ),
    )


def restarted(
    search: Search, minimum: Members, archive: Archive, scale: Float[Array, ""], rng: Sampler
) -> Search:
    """A search that begins to scout, perhaps near this one of the archive's minima."""
    known, values = archive.is_filled.sum(dtype=jnp.int32), archive.minima.value
    dim, chance = len(minimum.x), rng.uniform((), jnp.float32)
    # With more variables, a budget pays for fewer searches, so more of them must look afar.
    is_nearby = (chance < min(0.65, 2 / dim)) & (known > 0)
    # Where minima abound, not all can be found, so the good ones come first.
    thoroughness = 1 / (1 + known.astype(jnp.float32) / _MANY_MINIMA)
    is_anywhere = chance > 1 - thoroughness * min(0.3, 0.6 / dim)
    nearby = jnp.where(rng.bernoulli(0.15 * thoroughness), Start.AROUND, Start.NEARBY)
    start = jnp.where(is_nearby, nearby, jnp.where(is_anywhere, Start.ANYWHERE, Start.FAR))
    drawn = _MOST_SCOUTING ** rng.uniform((), jnp.float32)
    generations = jnp.where(start == Start.NEARBY, drawn, 1)
    # Equally good minima may have a spacing of their own.
    ceiling = jnp.maximum(minimum.value + LEAD * scale, values[min(_LEAST_PEERS, len(values)) - 1])
    return search.doing(Task.SCOUT).replace(
        start=start.astype(jnp.int32),
        age=-generations.astype(jnp.int32),
        best=search.best.only(jnp.bool_(False)),
        landmark=minimum.x,
        ceiling=jnp.where(rng.bernoulli(0.5) & ~jnp.isnan(ceiling), ceiling, jnp.inf),
        goals=jnp.full_like(search.goals, jnp.nan),
    )


def candidates(
    search: Search, near: Neighbours, z: Float[Array, "n dim"], box: Box, rng: Sampler
) -> Float[Array, "n dim"]:
    """Uniform points, or steps from the landmark as long as those between the minima near it.

    Most steps are differences of two minima, as in DE, since minima often have a regular spacing.
    """
    size, known = len(z), jnp.isfinite(near.distance).sum(dtype=jnp.int32)
    first = rng.below(known, (size,))
    second = (first + 1 + rng.below(known - 1, (size,))) % jnp.maximum(known, 1)
    ends = take(near.members.x, first), take(near.members.x, second)
    lengths, regular = distance(*ends, box), search.landmark[None] + ends[0] - ends[1]
    is_spaced = (search.start == Start.NEARBY) & (known > 1)
    lengths = jnp.where(is_spaced, lengths, _LEAST_STEP_AROUND ** rng.uniform((), box.dtype))
    steps = lengths[:, None] * sides(box)[None] * z / math.sqrt(2 * box.dim)
    random = search.landmark[None] + steps
    is_new = distance(regular[:, None], near.members.x[None], box).min(axis=1) > lengths / 10
    is_regular = is_spaced & is_new & (row_numbers(size) >= round(_RANDOM_SHARE * size))
    points = jnp.where(is_regular[:, None], regular, random)
    is_usable = (search.start <= Start.AROUND) & ~box.outside(points).any(axis=1)
    return jnp.where(is_usable[:, None], points, box.at(rng.uniform(z.shape, box.dtype)))


def scouted(search: Search, points: Members, clearance: Float[Array, " n"]) -> Search:
    """Keep the candidate that suits the start. `clearance` is its distance from the best minima."""
    appeal = jnp.where(search.start == Start.FAR, clearance, 0)
    row = jnp.where(jnp.isfinite(points.value), appeal, -1).argmax().astype(jnp.int32)
    row = jnp.where(search.start <= Start.AROUND, points.best_row(), row)
    best = search.best.improved_by(points.take(row))
    is_ready = (search.age == -1) & ~jnp.isnan(best.value)
    age = jnp.where(is_ready, 0, jnp.minimum(search.age + 1, -1))
    return search.replace(best=best, age=age).doing(jnp.where(is_ready, Task.TEST, Task.SCOUT))


def launched(
    search: Search, room: Float[Array, ""], clearance: Float[Array, ""], box: Box, rng: Sampler
) -> Search:
    """Begin the descent, given the distances to the nearest better point and to the best minima."""
    rule = _Rule(*jnp.asarray([_RULES[start] for start in Start], box.dtype)[search.start])
    share = rule.least_share * (rule.most_share / rule.least_share) ** rng.uniform((), box.dtype)
    deviation = share * jnp.minimum(room / math.sqrt(box.dim), _MOST_ROOM)
    radius = clearance * (1 + rng.uniform((), box.dtype)) / 2
    return search.centred(deviation * jnp.eye(box.dim, dtype=box.dtype), box).replace(
        radius=jnp.where((search.start == Start.FAR) & jnp.isfinite(radius), radius, 0),
        caution=jnp.where(rng.bernoulli(rule.cautious), _CLOSE * jnp.minimum(room, 1), jnp.inf),
        most_deviation=rule.most_deviation,
    )


def is_repelled(search: Search) -> Bool[Array, ""]:
    """Whether the search must still keep its `radius` from the best minima."""
    return (search.radius > 0) & (search.age < _REPULSION * len(search.mean))
