"""Whether a function that may be noisy still gives the numbers that were stored."""

from collections.abc import Callable

import numpy as np
from jax.typing import ArrayLike

# A stored value is often the luckiest of thousands, some four deviations from the mean. Eight
# samples span less than a sixth of that about once in a thousand times.
_MOST_CALLS, _SPANS = 8, 6


def differing(
    stored: ArrayLike, call: Callable[[], ArrayLike], rounding: ArrayLike, *, spans: float = _SPANS
) -> np.ndarray:
    """The fresh value of each entry that neither rounding nor noise explains; the rest is masked.

    A function without noise that has not changed is called once, and any function at most eight
    times.

    Args:
        stored: The numbers that the function once gave.
        call: Calls the function again, for numbers of the same shape.
        rounding: How far each may lie from its stored value without any noise.
        spans: How much further it may lie, in ranges of its fresh values.
    """
    before, samples = np.asarray(stored, float), list[np.ndarray]()
    agrees = np.zeros(before.shape, bool)
    while len(samples) < _MOST_CALLS:
        samples.append(now := np.asarray(call(), float))
        finite = np.where(np.isfinite(samples), samples, np.nan)
        with np.errstate(invalid="ignore", over="ignore"):
            span = np.nan_to_num(np.fmax.reduce(finite) - np.fmin.reduce(finite))
            agrees |= np.abs(now - before) <= np.nan_to_num(rounding, posinf=0) + spans * span
        agrees |= (now == before) | (np.isnan(now) & np.isnan(before))
        if agrees.all():
            break
    return np.ma.masked_array(now, agrees)
