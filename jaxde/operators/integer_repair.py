"""Whole steps that bring a point back onto the constraints that are linear in its integers.

A step of one integer breaks an equality, so only chains of steps lead from one feasible point to
another: in a transport plan, a cycle of routes that gain and lose in turn. The slopes come from
evaluated points, so a simulator's constraints serve as well as compiled ones. Points are decoded.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import vary_together
from jaxde._core.random import Sampler
from jaxde._problem.space import Space
from jaxde.operators.discrete import Points, free_integers
from jaxde.operators.linear_constraints import Margins

# With more steps or slopes, a repair would cost more than many evaluations.
_MOST_STEPS, _MOST_SLOPES = 24, 2**16
# A step costs the share of the violation that it leaves, at least this, times noise of up to this.
_LEAST_SHARE, _NOISE = 1e-3, 2.7
# Half of the chains move a variable off its bound only as a last resort, as the simplex method's
# do. Otherwise they would all be closed by the first step that can close them.
_OFF_BOUND_COST = 8000.0
# In units of a limit's steepest slope: what counts as rounding, and as no room for a step.
_ROUNDING, _TIGHT = 1e-4, 0.5


class Slopes(NamedTuple):
    """How each limit's margin changes with each integer, as far as that is known and constant."""

    matrix: Float[Array, "limits dim"]
    is_measured: Bool[Array, " dim"]
    is_curved: Bool[Array, " limits"]

    @classmethod
    def unknown(cls, space: Space, margins: Margins | None) -> "Slopes | None":
        """The start for points with such margins, or None if they are not to be repaired."""
        if margins is None or not space.bounds.layout.may_have_integers:
            return None
        *runs, _, limits = margins.shape
        if not 0 < limits * (dim := space.bounds.dim) <= _MOST_SLOPES:
            return None
        zeros: Any = np.zeros((*runs, limits, dim), margins.dtype)
        return cls(zeros, zeros.any(axis=-2), zeros.any(axis=-1))

    def missing(self, space: Space) -> Bool[Array, " dim"]:
        """The slopes still to measure. Only integers get any, so other variables curve a limit."""
        return free_integers(space, self.matrix.dtype) & ~self.is_measured

    def probes(self, space: Space, x: Points) -> tuple[Points, Bool[Array, " n"]]:
        """The points with one step along each unknown slope, and the rows that have one."""
        order = jnp.cumsum(missing := self.missing(space), dtype=jnp.int32) - 1
        probed = missing[None] & (order[None] == row_numbers(len(x))[:, None])
        step = jnp.where(x < _limits(space, x)[1], 1, -1)
        return jnp.where(probed, x + step, x), probed.any(axis=1)

    @jax.default_matmul_precision("highest")
    def learned(self, space: Space, steps: Points, before: Margins, after: Margins) -> "Slopes":
        """Take in the margins on either end of some steps. Those that are not finite are unused."""
        changes, missing = after - before, self.missing(space)
        is_usable, moved = jnp.isfinite(changes).all(axis=1), steps != 0
        is_alone = moved & (is_usable & (moved.sum(axis=1) == 1))[:, None]
        rows = jax.lax.argmax(is_alone, 0, jnp.int32)
        is_new = is_alone.any(axis=0) & missing
        measured = take(changes, rows) / take(steps, rows).diagonal()[:, None]
        matrix = jnp.where(is_new[None], measured.T, self.matrix)

        is_usable &= ~(moved & missing[None]).any(axis=1)
        sizes = jnp.abs(steps) @ jnp.abs(matrix).T + jnp.abs(before)
        is_off = jnp.abs(changes - steps @ matrix.T) > jnp.finfo(steps.dtype).eps ** 0.4 * sizes
        is_curved = (is_off & is_usable[:, None]).any(axis=0)
        return Slopes(matrix, self.is_measured | is_new, self.is_curved | is_curved)


@jax.default_matmul_precision("highest")
def repaired(
    slopes: Slopes,
    space: Space,
    rng: Sampler,
    x: Points,
    start: Points,
    margins: Margins,
    is_step: Bool[Array, " n"],
) -> Points:
    """Step the integers of each point, greedily but with noise, until it meets the linear limits.

    Args:
        slopes: What is known about the limits.
        space: The variables.
        rng: The source of random numbers.
        x: The points.
        start: For each of them, an evaluated point.
        margins: Those points' margins.
        is_step: Which points are a step from their start. That step is not taken back, and the
            whole chain may be repeated.
    """
    steepest = jnp.abs(slopes.matrix).max(axis=1)
    is_used = ~slopes.is_curved & (steepest > 0) & ~slopes.missing(space).any()
    unit = jnp.where(is_used, steepest, 1)
    matrix = jnp.where(is_used[:, None], slopes.matrix / unit[:, None], 0)
    margins = jnp.where(is_used[None] & jnp.isfinite(margins), margins / unit[None], -jnp.inf)
    (lower, upper), loop_rng = _limits(space, x), rng.fork()
    off_bound_cost = jnp.where(rng.bernoulli(0.5, (len(x), 1)), _OFF_BOUND_COST, 1).astype(x.dtype)
    # A violated limit counts for steps that lower its margin, and a tight one for the others.
    falling, rising = jnp.minimum(matrix, 0) ** 2, jnp.maximum(matrix, 0) ** 2
    squares = jnp.block([[falling, rising], [rising, falling]])
    Loop = tuple[Points, Margins, Points, Bool[Array, " n"], Int[Array, ""]]

    def one_step(loop: Loop) -> Loop:
        x, now, taken, _, count = loop
        excess = jnp.where(now > _ROUNDING, now, 0)
        slope = excess @ matrix
        way = -jnp.sign(slope)
        # The sum of the squared excesses, as a parabola in the length of each variable's step.
        counted = jnp.hstack([now > _ROUNDING, now > -_TIGHT]).astype(x.dtype)
        up, down = jnp.split(counted @ squares, 2, axis=1)
        bend, room = jnp.where(way > 0, up, down), jnp.where(way > 0, upper - x, x - lower)
        is_possible = (slope != 0) & (room >= 1) & (way * taken >= 0)
        length = jnp.clip(jnp.round(jnp.abs(slope) / bend), 1, room)
        gain = length * (2 * jnp.abs(slope) - length * bend)
        left = jnp.maximum(1 - gain / (excess**2).sum(axis=1, keepdims=True), 0) + _LEAST_SHARE
        cost = left * (1 + (_NOISE - 1) * loop_rng.fold_in(count).uniform(x.shape, x.dtype))
        cost *= jnp.where((x == lower) | (x == upper), off_bound_cost, 1)
        best = jax.lax.argmin(jnp.where(is_possible, cost, jnp.inf), 1, jnp.int32)
        is_chosen = is_possible & (best[:, None] == row_numbers(x.shape[1])[None])
        step = jnp.where(is_chosen, way * length, 0)
        now += step @ matrix.T
        goes_on = is_possible.any(axis=1) & (now > _ROUNDING).any(axis=1)
        return x + step, now, taken + step, goes_on, count + 1

    now, taken = margins + (x - start) @ matrix.T, jnp.where(is_step[:, None], x - start, 0)
    first = x, now, taken, (now > _ROUNDING).any(axis=1), jnp.int32(0)
    chained = jax.lax.while_loop(
        lambda loop: loop[3].any() & (loop[4] < _MOST_STEPS), one_step, vary_together(first)
    )[0]

    # A linear objective is least where the chain has been repeated as often as the limits allow.
    chain = jnp.where(free_integers(space, x.dtype)[None], chained - start, 0)
    change, room = chain @ matrix.T, jnp.where(chain > 0, upper - start, lower - start)
    most = jnp.minimum(
        jnp.where(chain != 0, room / chain, jnp.inf).min(axis=1),
        jnp.where(change > _ROUNDING, (_ROUNDING - margins) / change, jnp.inf).min(axis=1),
    )
    repeats = is_step & (chained != x).any(axis=1) & (most >= 2)
    times = jnp.floor(most ** jnp.clip(4 * rng.uniform(most.shape, x.dtype) - 2, 0, 1))
    return jnp.where(repeats[:, None], chained + (times[:, None] - 1) * chain, chained)


def _limits(space: Space, x: Points) -> tuple[Points, Points]:
    lower, upper = (jnp.asarray(limit, x.dtype)[None] for limit in space.allowed_range(x.dtype))
    if space.bounded:
        return lower, upper
    return jnp.minimum(lower, x - (upper - lower)), jnp.maximum(upper, x + (upper - lower))
