"""Moving the Pareto set of ZDT and DTLZ, while their fronts stay where they are.

With m objectives, the first m - 1 variables say where a point lies along the front. The others set
its distance from the front, and all have one best value. Only that value is moved.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxde import benchmarks

if TYPE_CHECKING:
    from jaxde import Problem

_BEST_AT_CENTER = {"zdt/4", "dtlz/1", "dtlz/2", "dtlz/3", "dtlz/4", "dtlz/5"}
_BEST_AT_ZERO = {"zdt/1", "zdt/2", "zdt/3", "zdt/6", "dtlz/6", "dtlz/7"}


def mover(label: str, original: "Problem") -> Callable[..., dict[str, Any]]:
    """A function like `benchmarks.shifted`, which gives a study's table with the true front."""
    is_known = original.name in _BEST_AT_CENTER | _BEST_AT_ZERO and not original.constraints
    if not is_known or "multiobjective" not in original.traits:
        raise ValueError(
            f"The Pareto set of {label} cannot be moved. With several objectives, the audit takes "
            "the problems of ZDT and DTLZ, apart from zdt/5."
        )
    front = benchmarks.pareto_front(original.name, n_objectives=original.n_objectives)
    lower, upper = original.bounds.flat_lower, original.bounds.flat_upper
    center, is_distance = (lower + upper) / 2, np.arange(original.dim) >= front.shape[1] - 1
    function = _folded if original.name in _BEST_AT_ZERO else _shifted

    def move(problem: "Problem", key: jax.Array, *, spread: float) -> dict[str, Any]:
        draw = np.asarray(jax.random.uniform(key, center.shape, jnp.float32, -1, 1), float)
        offset = spread * draw * (upper - lower) / 2
        # Such a function is not defined below zero, so it is mirrored there.
        offset += center * (function is _folded)
        objective = Partial(function, problem.objective, np.where(is_distance, offset, 0))
        return {"objective": problem.replace(objective=objective), "front": front + problem.bias}

    return move


def _shifted(objective: Callable[..., Any], offset: jax.Array, x: jax.Array) -> Any:
    return objective(x - jnp.asarray(offset, x.dtype))


def _folded(objective: Callable[..., Any], offset: jax.Array, x: jax.Array) -> Any:
    return objective(jnp.abs(x - jnp.asarray(offset, x.dtype)))
