"""Linear models of the constraints, learned from evaluated points, and steps that meet them.

Each row has a model of its own. Slopes are per width of the box, so the variables' units do not
matter. Nothing is differentiated, so a simulator's constraints serve as well as compiled ones.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import vary_together

Points = Float[Array, "n dim"]
Margins = Float[Array, "n limits"]
Slopes = Float[Array, "n limits dim"]

_MOST_PASSES, _MOST_SOLVER_STEPS = 6, 30
# A step aims beyond a limit by this share of the violation, since the limit may be curved.
_OVERSHOOT = 0.01


def half_widths(margins: Margins) -> Float[Array, " limits"]:
    """Half the distance from each limit to one that faces it, or infinity if there is none.

    The margins of two such limits, as of an equality's two sides, have the same sum at every point.
    """
    finite, columns = jnp.isfinite(margins).all(axis=1)[:, None], row_numbers(margins.shape[1])
    first = take(margins, jax.lax.argmax(finite[:, 0], 0, jnp.int32))
    changes = jnp.where(finite, margins - first[None], 0)
    # One mixture of the rows is enough to find the only candidate.
    mixed = (changes * jnp.cos(jnp.arange(len(margins), dtype=margins.dtype))[:, None]).sum(axis=0)

    def candidate(column: Int[Array, ""]) -> Int[Array, ""]:
        sums = jnp.where(columns == column, jnp.inf, jnp.abs(mixed + take(mixed, column)))
        return jax.lax.argmin(sums, 0, jnp.int32)

    facing = jax.lax.map(candidate, vary_together(columns, margins))
    width = -(first + take(first, facing))
    drift = jnp.abs(changes + take(changes.T, facing).T).max(axis=0)
    is_pair = (facing != columns) & (drift <= 1e-4 * (jnp.abs(changes).max(axis=0) + width))
    return jnp.where(is_pair & jnp.isfinite(width), jnp.maximum(width, 0) / 2, jnp.inf)


def lengths(slopes: Slopes) -> Margins:
    """How much each margin changes across the box, in its steepest direction."""
    return jnp.sqrt((slopes**2).sum(axis=2))


def predicted(margins: Margins, slopes: Slopes, step: Points, box: Box) -> Margins:
    """The margins that the models expect after a step."""
    return margins + _times(slopes, _in_widths(step, box))


def corrected(slopes: Slopes, step: Points, error: Margins, box: Box) -> Slopes:
    """The least change of the slopes that removes a step's error of prediction (Broyden, 1965)."""
    step = _in_widths(step, box)
    # After a very short step the error is mostly rounding.
    along = step / ((step**2).sum(axis=1, keepdims=True) + jnp.finfo(step.dtype).eps)
    changed = slopes + error[:, :, None] * along[:, None, :]
    return jnp.where(jnp.isfinite(lengths(changed))[:, :, None], changed, slopes)


def met(
    x: Points,
    margins: Margins,
    slopes: Slopes,
    depths: Margins,
    box: Box,
    movable: Bool[Array, " dim"] | None = None,
) -> Points:
    """Move points as little as is needed for their models to meet every limit, within the box.

    Each pass takes the shortest step that puts all limits that were violated so far at their depth.
    A coordinate that reaches a bound stays there. Limits that conflict are met by least squares.

    Args:
        x: The points.
        margins: Their margins, which are positive where violated. NaN leaves a limit out.
        slopes: The slopes of the margins.
        depths: How far inside each limit to aim. At 0, the aim is just inside.
        box: The bounds.
        movable: The coordinates that may change; by default all.
    """
    norms = lengths(slopes)
    used = jnp.isfinite(margins) & (norms > 0)
    norms = jnp.where(used, norms, 1)
    normals, gaps, depths = slopes / norms[:, :, None], margins / norms, depths / norms
    gaps = jnp.where(used, gaps, -jnp.inf)
    rounding = 16 * jnp.finfo(x.dtype).eps
    Loop = tuple[Points, Margins, Array, Array, Array]

    def one_pass(loop: Loop) -> Loop:
        moved, now, active, free, count = loop
        active |= now > 0
        aim = jnp.where(depths > 0, depths, _OVERSHOOT * jnp.maximum(gaps, 0) + rounding)
        rows = active & (now > 0).any(axis=1, keepdims=True)
        kept = jnp.where(rows[:, :, None] & free[:, None, :], normals, 0)
        wanted = moved - _shortest(kept, jnp.where(rows, now + aim, 0)) * box.width[None]
        inside = box.clip(jnp.where(jnp.isfinite(wanted), wanted, moved))
        now = predicted(gaps, normals, inside - x, box)
        return inside, now, active, free & (inside == wanted), count + 1

    free = box.width > 0 if movable is None else movable & (box.width > 0)
    start = x, gaps, jnp.zeros_like(used), jnp.broadcast_to(free, x.shape), jnp.int32(0)
    return jax.lax.while_loop(
        lambda loop: (loop[1] > 0).any() & (loop[4] < _MOST_PASSES), one_pass, vary_together(start)
    )[0]


def _shortest(matrix: Slopes, target: Margins) -> Points:
    """pinv(matrix) @ target for each row, by conjugate gradients on the normal equations."""
    Loop = tuple[Points, Margins, Points, Array, Array]

    def transposed(residual: Margins) -> Points:
        return (matrix * residual[:, :, None]).sum(axis=1)

    def squared(vectors: Array) -> Float[Array, "n 1"]:
        return (vectors**2).sum(axis=1, keepdims=True)

    def step(loop: Loop) -> Loop:
        solution, residual, direction, size, count = loop
        image = _times(matrix, direction)
        goes_on = (size > least) & (squared(image) > 0)
        length = jnp.where(goes_on, size / jnp.where(goes_on, squared(image), 1), 0)
        residual -= length * image
        gradient = transposed(residual)
        new_size = jnp.where(goes_on, squared(gradient), 0)
        turned = gradient + new_size / jnp.where(goes_on, size, 1) * direction
        return solution + length * direction, residual, turned, new_size, count + 1

    first = transposed(target)
    least = max(100 * float(jnp.finfo(target.dtype).eps), 1e-9) ** 2 * squared(first)
    most = min(2 * min(matrix.shape[1:]), _MOST_SOLVER_STEPS)
    start = jnp.zeros_like(first), target, first, squared(first), jnp.int32(0)
    return jax.lax.while_loop(
        lambda loop: (loop[3] > least).any() & (loop[4] < most), step, vary_together(start)
    )[0]


def _times(slopes: Slopes, steps: Points) -> Margins:
    # Unlike a matrix product, this keeps its precision on a GPU.
    return (slopes * steps[:, None, :]).sum(axis=2)


def _in_widths(step: Points, box: Box) -> Points:
    return step / jnp.where(box.width > 0, box.width, 1)[None]
