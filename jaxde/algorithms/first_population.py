"""The first population: built by the initializer, or inherited from an earlier stage."""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxde._core.fusion import computed_once
from jaxde._core.members import Members, row_numbers
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde._problem.evaluation import Evaluate
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.plan import Start
from jaxde.initializers import Initializer

_NOISE = 5


def first_population(
    initializer: Initializer, size: int, start: Start, evaluate: Evaluator
) -> State:
    """Evaluate `size` members within the budget, and note the best point that is seen."""
    box, nfev, seen = evaluate.box, jnp.int32(0), []

    def charge(points: Float[Array, "n dim"], count: ArrayLike, rng: Sampler) -> Members:
        nonlocal nfev
        count = jnp.minimum(count, start.max_evals - nfev).astype(jnp.int32)
        nfev += count
        seen.append(evaluate.replace(takes_any_points=True)(computed_once(points), count, rng))
        return seen[-1]

    if start.inherited is not None:
        members = _inherited(initializer, size, start, evaluate, charge)
        seen.append(members)
    elif start.x0 is not None and len(start.x0) > size:
        points = box.clip(jnp.asarray(start.x0, box.dtype))
        members = charge(points, len(points), start.stream.sampler(_NOISE)).best(size)
    else:
        members = initializer.build(start.stream, box, size, charge, start.x0)
    best = seen[0].take(seen[0].best_row())
    for batch in seen[1:]:
        best = best.improved_by(batch)
    return State(
        members=members,
        best=best,
        nfev=nfev,
        nit=jnp.int32(0),
        max_evals=start.max_evals,
        bias=jnp.asarray(start.bias, box.dtype),
        stream=start.stream.advance(),
    )


def _inherited(
    initializer: Initializer, size: int, start: Start, evaluate: Evaluator, charge: Evaluate
) -> Members:
    """The best inherited members, and the initializer's sample in place of any that are missing."""
    kept: Members = jax.tree.map(lambda array: array[:size], start.inherited)
    lacks_constraints = evaluate.with_constraints and kept.violation is not None
    if start.least_inherited >= size and not lacks_constraints:
        return kept
    noise, alive = start.stream.sampler(_NOISE), ~jnp.isnan(kept.value)
    sample = initializer.sample(start.stream.sampler(), evaluate.box, size)
    if lacks_constraints:
        rows = row_numbers(len(alive))
        points = sample.at[rows].set(jnp.where(alive[:, None], kept.x, sample[: len(alive)]))
        return charge(points, size, noise).best(size)
    return kept.concatenate(charge(sample, size - alive.sum(dtype=jnp.int32), noise)).best(size)
