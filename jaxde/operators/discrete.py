"""Moves for integers, choices and permutations. They work on decoded points, a row at a time."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.members import row_numbers
from jaxde._core.random import Sampler
from jaxde._problem.space import Space
from jaxde.operators.crossover import binomial

Points = Float[Array, "n dim"]
Options = Int[Array, "n choices"]
Orders = Int[Array, "n size"]
Move = Callable[[Sampler, Points, Points], Points]
"""`move(rng, x, guide)`: a neighbour of each row of x, perhaps with a feature of its guide."""


def moves_for(space: Space) -> list[Move]:
    """The kinds of move that a space has variables for."""
    layout, moves = space.bounds.layout, list[Move]()
    if layout.may_have_integers:
        moves.append(functools.partial(_step_integer, space))
    if layout.option_columns is not None:
        moves.append(functools.partial(_change_choice, layout.option_columns))
    if layout.permutations:
        for change in (reverse, swap, shift):
            moves.append(functools.partial(_change_permutation, change, layout.permutations))
    return moves


def free_integers(space: Space, dtype: DTypeLike) -> Bool[Array, " dim"]:
    """Which coordinates are integers with more than one value."""
    lower, upper = space.allowed_range(dtype)
    return jnp.asarray(space.integrality & ~space.bounds.layout.is_scored & (lower < upper))


def recombine(
    rng: Sampler,
    own: Options,
    pbest: Options,
    r1: Options,
    r2: Options,
    F: Float[Array, " n"],
    CR: Float[Array, " n"],
) -> Options:
    """Current-to-pbest/1/bin for options, which can only be equal or different.

    The mutant has pbest's option with probability F. Where r1 and r2 differ, it then takes r1's
    with probability F / 2.
    """
    mutant = jnp.where(rng.bernoulli(F[:, None], own.shape), pbest, own)
    mutant = jnp.where((r1 != r2) & rng.bernoulli(F[:, None] / 2, own.shape), r1, mutant)
    return jnp.where(binomial(rng, CR[:, None], own.shape), mutant, own)  # type: ignore[arg-type]


def with_options(x: Points, columns: Int[np.ndarray, "choices most"], options: Options) -> Points:
    """Write one-hot rows for these options."""
    chosen = jnp.asarray(columns)[row_numbers(len(columns))[None], options]
    return x.at[:, np.unique(columns)].set(0).at[row_numbers(len(x))[:, None], chosen].set(1)


def with_plain_scores(space: Space, z: Points) -> Points:
    """Replace the scores of each permutation by their ranks, which decode to the same order."""
    if not space.bounds.layout.permutations:
        return z
    return jnp.where(space.bounds.layout.is_scored[None], space.encode(space.decode(z)), z)


def reverse(rng: Sampler, orders: Orders, guides: Orders) -> Orders:
    """Reverse a stretch, so that two items become adjacent: a 2-opt move in a tour."""
    first, second = _places_to_join(rng, orders, guides)
    # The stretch leaves out the first place, unless the two are adjacent already.
    inner = jnp.where(jnp.abs(second - first) > 1, first + jnp.sign(second - first), first)
    low, high = jnp.minimum(inner, second), jnp.maximum(inner, second)
    places = row_numbers(orders.shape[1])[None]
    return _at(orders, jnp.where((low <= places) & (places <= high), low + high - places, places))


def swap(rng: Sampler, orders: Orders, guides: Orders) -> Orders:
    """Exchange two items. Half the time, this puts one of them where the guide has it."""
    first = rng.below(orders.shape[1], (len(orders), 1))
    second = _guided_or_random(rng, first, _place_of(orders, _at(guides, first)), orders, 0)
    places = row_numbers(orders.shape[1])[None]
    return _at(
        orders, jnp.where(places == first, second, jnp.where(places == second, first, places))
    )


def shift(rng: Sampler, orders: Orders, guides: Orders) -> Orders:
    """Take out one item, or a block of up to three, and put it back elsewhere."""
    first = rng.below(orders.shape[1], (len(orders), 1))
    second = _guided_or_random(rng, first, _place_of(guides, _at(orders, first)), orders, 0)
    low, span = jnp.minimum(first, second), jnp.abs(first - second) + 1
    block = jnp.clip(rng.below(5, first.shape) - 1, 1, span - 1)
    places = row_numbers(orders.shape[1])[None]
    rotated = low + (places - low + jnp.where(first < second, block, -block)) % span
    return _at(orders, jnp.where((low <= places) & (places < low + span), rotated, places))


def _places_to_join(rng: Sampler, orders: Orders, guides: Orders) -> tuple[Array, Array]:
    """Two places. Half the time, their items are adjacent in the guide."""
    size = orders.shape[1]
    first = rng.below(size, (len(orders), 1))
    beside = _place_of(guides, _at(orders, first)) + 2 * rng.below(2, first.shape) - 1
    guided = _place_of(orders, _at(guides, beside % size))
    return first, _guided_or_random(rng, first, guided, orders, 1)


def _guided_or_random(rng: Sampler, first: Array, guided: Array, orders: Orders, gap: int) -> Array:
    """The guided place half the time, if it is more than `gap` from the first; else any other."""
    size = orders.shape[1]
    other = (first + 1 + rng.below(size - 1, first.shape)) % size
    usable = (jnp.abs(guided - first) > gap) & rng.bernoulli(0.5, first.shape)
    return jnp.where(usable, guided, other)


def _at(orders: Orders, places: Array) -> Array:
    return jnp.take_along_axis(orders, places, axis=1)


def _place_of(orders: Orders, items: Int[Array, "n 1"]) -> Int[Array, "n 1"]:
    return (orders == items).argmax(axis=1, keepdims=True).astype(jnp.int32)


def _change_permutation(
    change: Callable[[Sampler, Orders, Orders], Orders],
    permutations: list[slice],
    rng: Sampler,
    x: Points,
    guide: Points,
) -> Points:
    chosen = rng.below(len(permutations), (len(x), 1))
    for number, where in enumerate(permutations):
        orders, guides = x[:, where].astype(jnp.int32), guide[:, where].astype(jnp.int32)
        changed = jnp.where(chosen == number, change(rng, orders, guides), orders)
        x = x.at[:, where].set(changed.astype(x.dtype))
    return x


def _change_choice(columns: np.ndarray, rng: Sampler, x: Points, guide: Points) -> Points:
    """Give one choice any other option."""
    counts = jnp.asarray(columns.max(axis=1) - columns[:, 0] + 1, jnp.int32)[None]
    options = x[:, columns].argmax(axis=-1).astype(jnp.int32)
    others = (options + 1 + rng.below(counts - 1, options.shape)) % counts
    chosen = rng.below(len(columns), (len(x), 1)) == row_numbers(len(columns))[None]
    return with_options(x, columns, jnp.where(chosen, others, options))


def _step_integer(space: Space, rng: Sampler, x: Points, guide: Points) -> Points:
    """Move one integer up or down by k or more with probability 1 / k^2, away from a limit."""
    lower, upper = (jnp.asarray(limit, x.dtype)[None] for limit in space.allowed_range(x.dtype))
    free = free_integers(space, x.dtype)[None]
    counted = jnp.cumsum(free, axis=1, dtype=jnp.int32)
    chosen = free & (counted == 1 + rng.below(counted[0, -1], (len(x), 1)))
    length = jnp.floor(rng.uniform((len(x), 1), x.dtype) ** -0.5)
    upward = rng.bernoulli(0.5, (len(x), 1))
    if not space.bounded:
        return jnp.where(chosen, x + jnp.where(upward, length, -length), x)
    upward = (upward | (x == lower)) & (x < upper)
    return jnp.where(chosen, jnp.clip(x + jnp.where(upward, length, -length), lower, upper), x)
