"""Relaxing constraints that leave little room, such as equalities, along which a search crawls.

A search first converges with constraints that are wider by a small margin, then with a far smaller
one, and at last with none.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.box import Box
from jaxde._core.members import Members
from jaxde._core.pytree import tree_where
from jaxde.algorithms.multistart.search import Search, is_sound, relaxed

# The margins, as shares of the box's sides.
_FIRST, _LAST = 5e-3, 2e-4
# The margin narrows once the steps are this share of it.
_CONVERGED = 0.1
_LEAST_FEASIBLE_SHARE = 0.1


def first_margin(sample: Members) -> Float[Array, ""]:
    """The margin with which each search begins. It is 0 if a uniform sample is often feasible."""
    if sample.violation is None:
        return jnp.zeros((), sample.x.dtype)
    feasible = (sample.violation == 0).sum(dtype=jnp.int32)
    return jnp.where(feasible < _LEAST_FEASIBLE_SHARE * len(sample.x), _FIRST, 0).astype(
        sample.x.dtype
    )


def adjusted(search: Search, points: Members, box: Box) -> Search:
    """Follow a generation of the descent with the margin and the slack."""
    if points.violation is None:
        return search
    # Until the search is within the margin, its points tell how much violation that stands for.
    violation = jnp.where(jnp.isfinite(points.violation), points.violation, jnp.nan)
    slope = jnp.nan_to_num(jnp.nanstd(violation)) / search.deviation(box)
    is_outside = (search.age == 1) | ~is_sound(relaxed(search.best, search.slack))
    is_first = search.margin == _FIRST
    search = search.replace(slack=jnp.where(is_first & is_outside, _FIRST * slope, search.slack))

    share = jnp.where(is_first, _LAST / _FIRST, 0).astype(box.dtype)
    narrower = search.centred(search.margin / 2 * jnp.eye(box.dim, dtype=box.dtype), box)
    narrower = narrower.replace(margin=share * search.margin, slack=share * search.slack)
    return tree_where(search.deviation(box) < _CONVERGED * search.margin, narrower, search)
