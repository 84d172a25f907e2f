"""Cutting a population with several objectives back to size, so that its front stays spread out.

Every array keeps its shape: a set of members is a mask over the rows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core import checks as check
from jaxde._core.dominance import nondominated_ranks
from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import vary_together
from jaxde._core.sorting import argsort

__all__ = ["PRUNINGS", "crowding_distances", "nondominated_ranks", "survivors"]

PRUNINGS = ("crowding", "shifted", "area")
# Above the bits of every distance: the room of the only member left, and that of a removed one.
_ALONE, _REMOVED = 2**31 - 2, 2**31 - 1

Objectives = Float[Array, "n objectives"]
Mask = Bool[Array, " n"]
Column = Float[Array, " n"]
Count = Int[ArrayLike, ""]


def survivors(objectives: Objectives, among: Mask, count: Count, pruning: str = "crowding") -> Mask:
    """Choose members by front, and thin out the last front one member at a time.

    Whole fronts are kept while they fit. From the next, the member in the most crowded place is
    removed, the crowding of the others is computed again, and so on.

    Args:
        objectives: One row of values per member.
        among: The members to choose from. Rows that hold NaN are never chosen.
        count: How many to choose, if there are that many.
        pruning: How room is measured. "crowding" uses `crowding_distances`. "shifted" uses the
            least |max(b - a, 0)| from a member a to another member b, with every objective scaled
            to the front's range (Li, Yang and Liu, 2014,
            https://doi.org/10.1109/TEVC.2013.2262178). That also removes a member that is only
            just not dominated, and so keeps working with many objectives. "area", for two
            objectives, uses the area that no other member dominates. That removes members that lag
            behind their neighbours, and leaves more of them where the front bends.

    Returns:
        Which rows are chosen.
    """
    if check.choice("pruning", pruning, PRUNINGS) == "area" and objectives.shape[1] != 2:
        raise ValueError(f'pruning="area" needs two objectives, not {objectives.shape[1]}.')
    ranks = nondominated_ranks(objectives, among, count)
    reached = ranks < len(ranks)
    last = ranks == jnp.where(reached, ranks, 0).max()
    columns = scaled_objectives(objectives, last)
    excess = reached.sum(dtype=jnp.int32) - jnp.int32(count)
    if pruning == "shifted":
        left = _prune_by_shifted_distance(columns, last, excess)
    else:
        left = _prune_by_gaps(_area if pruning == "area" else _crowding, columns, last, excess)
    return jnp.where(last, left, reached)


def crowding_distances(objectives: Objectives, front: Mask | None = None) -> Column:
    """Sum, over the objectives, the gap between each member's two neighbours.

    A gap is divided by the range of the objective's finite values, and is infinite at either end
    (Deb et al., 2002, https://doi.org/10.1109/4235.996017). A constant objective adds nothing. An
    infinite value counts as one range beyond the finite ones.

    Args:
        objectives: One row of values per member.
        front: The members of the front; by default all. Rows that hold NaN are left out.

    Returns:
        Each member's distance, and 0 for the rows that are left out.
    """
    objectives = 1.0 * jnp.asarray(objectives)
    valid = ~jnp.isnan(objectives).any(axis=1)
    front = valid if front is None else front & valid
    columns = scaled_objectives(objectives, front)
    return jnp.where(front, _crowding(columns, _neighbours(columns, front)), 0)


def scaled_objectives(objectives: Objectives, front: Mask) -> Float[Array, "objectives n"]:
    """One row per objective, in which the front's finite values span [0, 1] or are all 0."""
    halves = objectives.T / 2  # Their differences cannot overflow.
    counted = front[None] & jnp.isfinite(halves)
    low = jnp.where(counted, halves, jnp.inf).min(axis=1, keepdims=True)
    span = jnp.where(counted, halves, -jnp.inf).max(axis=1, keepdims=True) - low
    scaled = jnp.where(counted, (halves - low) / jnp.where(span > 0, span, 1), 0)
    return jnp.where(front[None] & jnp.isinf(halves), jnp.where(halves > 0, 2, -1), scaled)


def _neighbours(columns: Float[Array, "objectives n"], front: Mask) -> Int[Array, "2 objectives n"]:
    """The rows just below and just above each member in each objective.

    At the ends they are n and n + 1. In a constant objective a member is its own neighbour.
    """
    rows = row_numbers(len(front))

    def link(column: Column) -> Int[Array, "2 n"]:
        order = argsort(jnp.where(front, column, jnp.nan))
        last = front.sum(dtype=jnp.int32) - 1
        below = jnp.where(rows == 0, len(rows), jnp.roll(order, 1))
        above = jnp.where(rows == last, len(rows) + 1, jnp.roll(order, -1))
        places = rows.at[order].set(rows, unique_indices=True, mode="promise_in_bounds")
        varies = take(column, order[0]) < take(column, take(order, jnp.maximum(last, 0)))
        linked = jnp.stack([take(below, places), take(above, places)])
        return jnp.where((varies & front)[None], linked, rows[None])

    return jnp.stack([link(column) for column in columns], axis=1)


def _crowding(
    columns: Float[Array, "objectives n"], neighbours: Int[Array, "2 objectives n"]
) -> Column:
    ends = jnp.array([-jnp.inf, jnp.inf], columns.dtype)
    distances = jnp.zeros_like(columns[0])
    for column, below, above in zip(columns, *neighbours, strict=True):
        values = jnp.concatenate([column, ends])
        distances += take(values, above) - take(values, below)
    return distances


def _area(columns: Float[Array, "2 n"], neighbours: Int[Array, "2 2 n"]) -> Column:
    ends = jnp.full(2, jnp.inf, columns.dtype)
    width, height = (
        take(jnp.concatenate([column, ends]), above) - column
        for column, above in zip(columns, neighbours[1], strict=True)
    )
    is_end = jnp.isinf(width) | jnp.isinf(height)
    return jnp.where(is_end, jnp.inf, jnp.where(is_end, 0, width) * jnp.where(is_end, 0, height))


def _prune_by_gaps(
    measure: Callable[[Array, Array], Column],
    columns: Float[Array, "objectives n"],
    front: Mask,
    excess: Array,
) -> Mask:
    def remove(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        left, neighbours, excess = carry
        room = jnp.minimum(measure(columns, neighbours), jnp.finfo(columns.dtype).max)
        row = jax.lax.argmin(jnp.where(left, room, jnp.inf), 0, jnp.int32)
        # Those who had the member as a neighbour inherit its own neighbour on that side.
        inherited = jax.lax.dynamic_index_in_dim(neighbours, row, axis=2)
        neighbours = jnp.where(neighbours == row, inherited, neighbours)
        return left & (row_numbers(len(left)) != row), neighbours, excess - 1

    start = vary_together((front, _neighbours(columns, front), excess))
    return jax.lax.while_loop(lambda carry: carry[2] > 0, remove, start)[0]


def _prune_by_shifted_distance(
    columns: Float[Array, "objectives n"], front: Mask, excess: Array
) -> Mask:
    """A member's room is its least squared distance, as the bits of a float32.

    Floats from 0 up have the order of their bits, and integers are compared faster.
    """
    rows, columns = row_numbers(len(front)), columns.astype(jnp.float32)

    def distances(row: Array, sign: int) -> Int[Array, " n"]:
        """From a member to every other if `sign` is 1, and from every other to it if it is -1."""
        squares = jnp.zeros_like(columns[0])
        for column in columns:
            squares += jnp.maximum(sign * (column - take(column, row)), 0) ** 2
        return jnp.where(rows == row, _ALONE, squares.view(jnp.int32))

    def meet(room: Array, row: Array) -> tuple[Array, None]:
        return jnp.where(take(front, row), jnp.minimum(room, distances(row, -1)), room), None

    def step(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # A removal can only add to the others' room. So old values are lower bounds, and only the
        # least needs checking: if it still holds, its member is the most crowded.
        room, row, excess = carry
        fresh = jnp.where(room == _REMOVED, _ALONE, distances(row, 1)).min()
        holds = fresh <= take(room, row)
        room = jnp.where(rows == row, jnp.where(holds, _REMOVED, fresh), room)
        return room, jax.lax.argmin(room, 0, jnp.int32), excess - holds.astype(excess.dtype)

    # On the CPU this loop is several times faster than a minimum over the matrix of distances.
    room = jax.lax.scan(meet, vary_together(jnp.full_like(rows, _ALONE), columns), rows, unroll=8)[
        0
    ]
    room = jnp.where(front, room, _REMOVED)
    start = vary_together((room, jax.lax.argmin(room, 0, jnp.int32), excess))
    return jax.lax.while_loop(lambda carry: carry[2] > 0, step, start)[0] != _REMOVED
