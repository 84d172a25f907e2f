"""What float32, and at the extremes float64, can and cannot hold of the user's bounds."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxde._problem.bounds import Bounds

_HOW_TO_GET_FLOAT64 = (
    "jaxde uses float64 if it is called from plain Python, on a CPU or GPU, with functions that "
    'JAX can trace in float64. Under jit or vmap, call jax.config.update("jax_enable_x64", True) '
    "first."
)
# With fewer different numbers in a range, the rounding shows in the third digit of its width.
_LEAST_STEPS = 1000


def narrowed(bounds: Bounds, dtype: np.dtype) -> Bounds:
    """The bounds as they are, or rounded inward to float32 if the dtype is no wider than that."""
    if dtype.itemsize > 4 or bounds.flat_lower.dtype == np.float32:
        return bounds
    with np.errstate(over="ignore"):
        return jax.tree.map(lambda a: a if a.dtype == bool else a.astype(np.float32), bounds)


def check_resolution(bounds: Bounds, whole: Bool[np.ndarray, " dim"], dtype: np.dtype) -> None:
    """Raise if the search cannot reach the values between finite, concrete bounds in this dtype."""
    lower, upper = np.asarray(bounds.flat_lower, float), np.asarray(bounds.flat_upper, float)
    log = np.zeros_like(whole) if bounds.log is None else np.asarray(bounds.log)
    info, size = np.finfo(dtype), np.maximum(np.abs(lower), np.abs(upper))
    with np.errstate(all="ignore"):
        reach = np.maximum(upper, 0) - np.minimum(lower, 0)
        # XLA takes numbers below `tiny` for zero.
        step = np.maximum(_spacing(size, dtype), info.tiny)
        log_size = np.maximum(np.abs(np.log(lower)), np.abs(np.log(upper)))
        step = np.where(log, np.maximum(step, size * _spacing(log_size, dtype)), step)

    def require(valid: Any, rule: str) -> None:
        bounds.require(valid, rule, _advice(bounds, dtype))

    fixed = lower == upper
    require(reach <= info.max, f"must fit in {dtype}")
    least = np.where(log, lower, size)
    require((least >= info.tiny) | (size == 0), f"are too near zero for {dtype}'s precision")
    exact = (size <= 2.0 ** (info.nmant + 1)) & (~log | fixed | (step <= 1))
    require(~whole | exact, f"hold integers that {dtype}'s precision cannot tell apart")
    # Bounds that are close in float64 were written that way, and no wider dtype could help.
    if info.bits < 64:
        resolved = whole | fixed | (upper - lower >= _LEAST_STEPS * step)
        require(resolved, f"are too close for {dtype}'s precision to tell them apart")


def _spacing(size: Float[np.ndarray, " dim"], dtype: np.dtype) -> Float[np.ndarray, " dim"]:
    return np.abs(np.spacing(size.astype(dtype))).astype(float)


def _advice(bounds: Bounds, dtype: np.dtype) -> str:
    if dtype.itemsize == 8:
        return "Shift or rescale the variable."
    if bounds.flat_lower.dtype != dtype:
        return _HOW_TO_GET_FLOAT64
    return (
        "Give the bounds and x0 as Python floats or float64 arrays: float32 ones ask for float32. "
        + _HOW_TO_GET_FLOAT64
    )
