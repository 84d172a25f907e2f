"""The Jacobian of a fit's residuals: in forward mode, in reverse mode, or by differences."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxde._core.pytree import array_module
from jaxde._jax.callbacks import has_callback
from jaxde._problem.evaluator import NO_DERIVATIVE
from jaxde._problem.outputs import Numbers
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import is_traced_function

Function = Callable[[Float[Array, " dim"]], Float[Array, " m"]]
Linear = tuple[Float[Array, "m dim"], Float[Array, " m"]]
"""A Jacobian, and the function's own values."""

# Reverse mode takes one pass per residual, and differences take one per variable.
_MOST_RESIDUALS_PER_DIM_IN_REVERSE = 100
SCALES = 4


def exact_jacobian(problem: Problem, function: Function, x: Float[Array, " dim"]) -> Linear | None:
    """JAX's Jacobian of a function of the problem's, in whichever mode that has; or None."""
    # A callback that has been widened to 64 bits seems to have the derivative 0.
    parts: list[Any] = [problem.objective, *(each.function for each in problem.constraints)]
    if any(has_callback(each.func.trace.closed) for each in filter(is_traced_function, parts)):
        return None

    def twice(x: Array) -> tuple[Array, Array]:
        values = function(x)
        return values, values

    for mode in (jax.jacfwd, jax.jacrev):
        if mode is jax.jacrev:
            (count,) = jax.eval_shape(function, x).shape
            if count > _MOST_RESIDUALS_PER_DIM_IN_REVERSE * len(x):
                return None
        try:
            # Inside `jit`, a trace that fails leaves nothing behind.
            return jax.jit(mode(twice, has_aux=True))(x)
        except NO_DERIVATIVE:
            continue
    return None


def triangle(
    jacobian: Float[Array, "m dim"], residuals: Float[Array, " m"]
) -> Float[Array, "dim+1 dim+1"]:
    """R of the QR decomposition of [J r]. For any step d, |J d + r| is the length of R [d 1]."""
    both = jnp.column_stack([jacobian, residuals])
    missing = max(both.shape[1] - both.shape[0], 0)
    return jnp.linalg.qr(jnp.pad(both, ((0, missing), (0, 0))), mode="r")


def careful_probes(x: Any, lower: Numbers, upper: Numbers, ranges: Numbers) -> Any:
    """For each of `SCALES` lengths of step, two points per variable, all within the limits."""
    xp, eps = array_module((x, lower, upper, ranges)), float(np.finfo(x.dtype).eps)
    sizes = xp.minimum(abs(x) + eps**0.2 * ranges, ranges)
    steps = np.geomspace(eps**0.4, eps**0.18, SCALES, dtype=x.dtype)[:, None] * sizes[None]
    steps = xp.maximum(steps, 16 * eps * abs(x[None]))
    steps = xp.where((upper - x >= x - lower)[None], steps, -steps)
    x, lower, upper = x[None], lower[None], upper[None]
    back = xp.where((lower <= x - steps) & (x - steps <= upper), x - steps, x + 2 * steps)
    targets = xp.clip(xp.stack([x + steps, back]), lower[None], upper[None])
    is_moved = np.eye(x.shape[1], dtype=bool)[None, None]
    return xp.where(is_moved, targets[:, :, None], x[None, None]).astype(x.dtype)


def careful_jacobian(
    x: Numbers, values: Numbers, points: Numbers, probed: Numbers
) -> tuple[Any, Any]:
    """The Jacobian from the values at the `careful_probes`, and each column's relative error.

    Short steps drown in a simulator's noise, and long ones feel the curvature. So each column comes
    from the two neighbouring lengths that agree best.
    """
    xp = array_module((x, values, probed))
    a, b = (xp.diagonal(points, axis1=2, axis2=3) - x[None, None])[..., None]
    ahead, behind = probed - values[None, None, None]
    slopes = (ahead * (b / a) - behind * (a / b)) / (b - a)
    lengths = xp.linalg.norm(slopes, axis=-1)
    errors = xp.linalg.norm(slopes[1:] - slopes[:-1], axis=-1) / lengths[:-1]
    errors = xp.where(xp.isfinite(errors), errors, 1)
    best = xp.take_along_axis(slopes, errors.argmin(axis=0)[None, :, None], axis=0)[0]
    return xp.where(xp.isfinite(best), best, 0).T, errors.min(axis=0)
