"""Whether 32 bits lose something that matters in a problem's data."""

import functools
import operator
from typing import Any

import jax
import numpy as np

from jaxde._core.pytree import array_module, is_traced
from jaxde._jax.programs import arrays_in
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import Traced, traced_apart

# Beyond this, float32 skips whole numbers.
_WHOLE = 2.0**24
# The share of a series' span at which its rounding shows. Numbers beyond `_WHOLE` that lie close
# together are mostly time stamps, of which a short stretch may matter.
_VISIBLE, _VISIBLE_IF_LARGE = 1e-3, 1e-4


def data_is_cut(problem: Problem) -> Any:
    """Whether a float32 search of this problem, under JAX's present setting, misreads its data."""
    if problem.on_host:
        return False
    keeps_64_bits = jax.enable_x64.value
    if keeps_64_bits and (problem.integrality is None or not problem.constraints):
        return False
    with jax.enable_x64(True):  # Only this trace shows what the functions close over as it is.
        wide = traced_apart(problem)
    limited = [array for each in wide.constraints for array in _data_of(each.function)]
    verdicts: list[Any] = []
    if not keeps_64_bits:
        verdicts += map(_is_cut, [*_data_of(wide.objective), *limited])
    if problem.integrality is not None:
        verdicts += map(_skips_whole_numbers, limited)
    return functools.reduce(operator.or_, verdicts, False)


def _data_of(function: Any) -> list[Any]:
    """What a function is given, and the arrays that it closes over."""
    arrays = list(jax.tree.leaves(function.args[0]))
    if isinstance(function.func, Traced):
        # Single numbers in a trace are mostly JAX's own, such as the largest integer.
        arrays += [array for array in arrays_in(function.func.trace.closed) if np.size(array) > 1]
    numeric = (a for a in arrays if isinstance(getattr(a, "dtype", np.dtype(type(a))), np.dtype))
    return [array if is_traced(array) else np.asarray(array) for array in numeric if np.size(array)]


def _is_cut(array: Any) -> Any:
    if is_traced(array) or array.dtype == np.float32:
        return _looks_cut(jax.lax.stop_gradient(array) if is_traced(array) else array)
    if array.dtype.kind == "i":
        return bool(np.any(array != array.astype(np.int32)))
    if array.dtype.kind != "f" or array.size < 3:
        return False
    exact = np.where(np.isfinite(array), array, np.nan)
    axis, info = int(np.argmax(array.shape)), np.finfo(np.float32)
    with np.errstate(all="ignore"):
        size = np.fmax.reduce(np.abs(exact), axis)
        span = np.fmax.reduce(exact, axis) - np.fmin.reduce(exact, axis)
        error = np.fmax.reduce(np.abs(exact - exact.astype(np.float32)), axis)
        visible = np.where(size > _WHOLE, _VISIBLE_IF_LARGE, _VISIBLE) * span
    # A span of a few roundings of float64 stands for numbers that are meant to be equal.
    is_lost = (error > visible) & (span > 1e-14 * size)
    return bool(np.any(is_lost) or 0 < np.fmax.reduce(size, None) < info.tiny)


def _looks_cut(array: Any) -> Any:
    """Of an array that was rounded before jaxde saw it, only the coarseness can tell."""
    if np.size(array) < 3 or array.dtype != np.float32:
        return False
    axis = int(np.argmax(array.shape))
    with np.errstate(invalid="ignore", over="ignore"):
        least, most = array.min(axis), array.max(axis)
        size, span = abs(least + most) / 2, most - least
        error = array_module(array).spacing(size) / 2
        return ((size > _WHOLE) & (span > 0) & (error > _VISIBLE_IF_LARGE * span)).any()


def _skips_whole_numbers(array: Any) -> bool:
    """A constraint on whole variables is often met exactly, so each unit of its data counts."""
    if is_traced(array) or array.dtype.kind not in "if":
        return False
    with np.errstate(all="ignore"):
        is_exact = (array == np.round(array)) & (np.abs(array) < 2.0**53)
        return bool(np.any(is_exact & (array != array.astype(np.float32).astype(float))))
