"""Evaluating only the first rows of an array of points, in chunks of one size."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from jaxde._core.branching import any_lane
from jaxde._core.members import row_numbers
from jaxde._core.pytree import vary_together
from jaxde._problem.effort import elements_per_member, rows_worth_a_read
from jaxde._problem.evaluation import TracedScores, traced_scores
from jaxde._problem.problem import Problem

_Rows = tuple[Float[Array, "n dim"], Key[Array, " n"] | None]

# With less work in a chunk, starting its kernels would take longer than the rows that are skipped.
_LEAST_ELEMENTS_PER_CHUNK = 2**18


def chunk_size(problem: Problem, rows: int, rows_at_once: int | None) -> int:
    """How many of a run's rows to evaluate at a time, given the method's `rows_at_once`."""
    if rows_at_once is None or problem.constraints:
        return rows
    cheap = min(_LEAST_ELEMENTS_PER_CHUNK / elements_per_member(problem), rows / 8)
    return max(rows_at_once, 8 * int(cheap / 8))


def first_scores(
    problem: Problem, rows: _Rows, count: Int[Array, ""], size: int, with_constraints: bool
) -> TracedScores:
    """The scores of the first `count` points, given with their keys. Other rows mean nothing.

    On a CPU a chunk has `size` points. An accelerator waits for the host after each chunk, so it
    takes enough for that to cost little.
    """
    length = len(rows[0])

    @jax.jit
    def chunk_scores(problem: Problem, chunk: _Rows, wanted: Array) -> TracedScores:
        # Other rows may be padding, at which the objective need not be defined.
        points, is_wanted = chunk[0], row_numbers(len(chunk[0])) < wanted
        points = jnp.where(is_wanted[:, None], points, points[:1])
        return traced_scores(problem, points, chunk[1], with_constraints)

    def in_chunks(size: int) -> TracedScores:
        def at(first: Array) -> TracedScores:
            chunk = jax.tree.map(lambda a: jax.lax.dynamic_slice_in_dim(a, first, size), rows)
            return chunk_scores(problem, chunk, count - first)

        def one_chunk(loop: tuple[Array, TracedScores]) -> tuple[Array, TracedScores]:
            first = jnp.minimum(loop[0], length - size)
            known = jax.tree.map(
                lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, first, 0),
                loop[1],
                at(first),
            )
            return vary_together((first + size, known), rows)

        zero = jnp.int32(0)
        if size >= length:
            return chunk_scores(problem, rows, count)
        shapes = jax.eval_shape(at, zero)
        blank = jax.tree.map(lambda each: jnp.zeros((length, *each.shape[1:]), each.dtype), shapes)
        start = vary_together((zero, blank), rows)
        return jax.lax.while_loop(lambda loop: any_lane(loop[0] < count), one_chunk, start)[1]

    least = rows_worth_a_read(problem)
    wide = length if 2 * least > length else max(size, math.ceil(least))
    return jax.lax.platform_dependent(cpu=lambda: in_chunks(size), default=lambda: in_chunks(wide))
