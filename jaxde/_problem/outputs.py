"""The one place where what user code returns, or tells, is copied, checked and converted.

Concrete numbers become new float64 arrays, so a buffer that the user writes to again is harmless.
A masked value becomes NaN. Traced numbers stay traced.
"""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxde._core.pytree import array_module, is_traced
from jaxde._problem.labels import Labels, aligned, require_row_order

Numbers = Float[np.ndarray, "..."] | Float[Array, "..."]

_USE_PARETO = " To minimize several objectives at once, use jaxde.pareto."
_BOOLEAN_CONSTRAINT = (
    "A constraint must return numbers, not True or False: true would count as 1, which is "
    "violated. Write it as g(x) <= 0. For x[0] >= 1, that is `lambda x: 1 - x[0]`."
)
_BOOLEAN_VIOLATION = (
    "violations must be numbers, not True or False. Give 0 for a feasible point, and otherwise "
    "how far it is from feasible, such as max(0, g(x)) for the constraint g(x) <= 0."
)


class Failure(float):
    """The NaN of a call that has raised. It stands for all the numbers that were to come."""


def objective_values(output: object, shape: tuple[int, ...]) -> Numbers:
    """What an objective returned for one point, whose shape is (), or for a batch of points."""
    if _needs_no_check(output, shape):
        return np.array(output)
    if isinstance(output, Failure):
        return np.full(shape, np.nan)
    expected = f"one value per point, shape {shape}" if shape else "a scalar, shape ()"
    if output is None or isinstance(output, tuple | dict | str):
        hint = _USE_PARETO if isinstance(output, tuple) else ""
        raise TypeError(f"The objective must return {expected}, not {type(output).__name__}.{hint}")
    require_row_order("The objective's values", output)
    values = real_array("The objective must return", output)
    if values.shape != shape and (shape or values.size != 1):
        hint = "" if shape else " If it takes a whole batch of points, pass batched=True."
        hint += _USE_PARETO if values.shape[:-1] == shape else ""
        raise ValueError(f"The objective must return {expected}, not shape {values.shape}.{hint}")
    return values.reshape(shape)


def objective_vectors(output: object, batch: tuple[int, ...], length: int | None) -> Numbers:
    """What a problem with several objectives returned: a vector per point.

    A tuple holds one entry per objective. A `length` of None allows any length from 2.
    """
    if isinstance(output, Failure):
        if length is None:
            raise ValueError("A call has failed, and has no length. Give n_objectives to go on.")
        return np.full((*batch, length), np.nan)
    wanted = ", ".join(map(str, (*batch, length or "n_objectives")))
    rule = f"The objective must return one value per objective, shape ({wanted}{',' * (not batch)})"
    if output is None or isinstance(output, dict | str):
        raise TypeError(f"{rule}, not {type(output).__name__}.")
    if isinstance(output, tuple) or (isinstance(output, list) and not batch):
        parts = [real_array("The objective must return", part) for part in output]
        if not parts or any(part.shape != batch for part in parts):
            shapes = [part.shape for part in parts]
            raise ValueError(f"{rule}, not a {type(output).__name__} of the shapes {shapes}.")
        output = array_module(parts).stack(parts, axis=-1)
    if batch:
        require_row_order("The objective's values", output)
    values = real_array("The objective must return", output)
    if values.shape in (batch, (*batch, 1)):
        raise ValueError(
            f"{rule}, not shape {values.shape}. For a single objective, use jaxde.minimize."
        )
    if values.shape[:-1] != batch or not values.size or length not in (None, values.shape[-1]):
        raise ValueError(f"{rule}, not shape {values.shape}.")
    return values


def constraint_values(output: object, labels: Labels = ()) -> Numbers:
    """What a constraint returned for one point: numbers of any shape, in its limits' order."""
    output = aligned("A constraint's values", output, labels)
    if output is None:
        raise TypeError("A constraint must return a number or an array, not None.")
    return real_array("A constraint must return", output, boolean_error=_BOOLEAN_CONSTRAINT)


def told_values(name: str, given: object, shape: tuple[int, ...]) -> Float[np.ndarray, "..."]:
    """Numbers that a user tells. None and masked values mark failures, and become NaN.

    Args:
        name: The argument's name. Booleans are refused if it is "violation" or "violations".
        given: What the user passed.
        shape: (count,) for a batch of points, or () for one point.
    """
    if _needs_no_check(given, shape):
        return np.array(given)
    require_row_order(name, given)
    boolean_error = _BOOLEAN_VIOLATION if name.startswith("violation") else None
    values = np.asarray(real_array(f"{name} must be", given, boolean_error=boolean_error))
    if values.shape != shape and (shape or values.size != 1):
        expected = f"have shape {shape}, one per point" if shape else "be a scalar, shape ()"
        raise ValueError(f"{name} must {expected}, not {values.shape}.")
    return values.reshape(shape)


def told_vectors(
    name: str, given: object, batch: tuple[int, ...], length: int
) -> Float[np.ndarray, "..."]:
    """`told_values` for several objectives. One NaN or None stands for all of a point's values."""
    if not batch and (given is None or (isinstance(given, float) and np.isnan(given))):
        return np.full(length, np.nan)
    if batch and isinstance(given, list):
        given = [told_vectors(name, row, (), length) for row in given]
    elif batch and isinstance(given, tuple):  # As for `pareto`, it holds one entry per objective.
        given = np.stack([told_values(name, part, batch) for part in given], axis=-1)
    if batch:
        require_row_order(name, given)
    values = np.asarray(real_array(f"{name} must be", given))
    if values.shape != (shape := (*batch, length)):
        raise ValueError(f"{name} must have shape {shape}, one per objective, not {values.shape}.")
    return values


def real_array(rule: str, given: Any, *, boolean_error: str | None = None) -> Numbers:
    """Convert real numbers, or nested lists of them. `rule` is how an error message begins."""
    if isinstance(given, float):
        return np.array(given)
    if isinstance(given, list | tuple):
        items = [real_array(rule, item, boolean_error=boolean_error) for item in given]
        if len(shapes := {item.shape for item in items}) > 1:
            raise ValueError(f"{rule} numbers or arrays of one shape, not {sorted(shapes)}.")
        return jnp.asarray(items) if is_traced(items) else np.array(items, float)
    array = given if isinstance(given, jax.core.Tracer) else np.asarray(given)
    if array.dtype == object:
        masked = np.broadcast_to(np.ma.getmask(given), array.shape).ravel()
        entries = zip(array.ravel(), masked, strict=True)
        floats = [np.nan if hidden else _float(rule, x, boolean_error) for x, hidden in entries]
        return np.array(floats, float).reshape(array.shape)
    if array.dtype == bool and boolean_error:
        raise TypeError(boolean_error)
    is_real = array.dtype.kind in "biuf" or jnp.issubdtype(array.dtype, jnp.floating)
    if not is_real:
        raise TypeError(f"{rule} real numbers, not {array.dtype}.")
    if isinstance(array, jax.core.Tracer):
        return array  # type: ignore[return-value]
    if isinstance(given, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(given), np.nan, array.astype(float))
    return array.astype(float)


def _needs_no_check(given: object, shape: tuple[int, ...]) -> bool:
    """Whether this is plain float64 of the right shape, as it is in nearly every call."""
    if type(given) is np.ndarray:
        return given.shape == shape and given.dtype == np.float64
    return isinstance(given, float) and not shape


def _float(rule: str, entry: Any, boolean_error: str | None) -> float:
    """One Python object, such as a `Fraction` or a `Decimal`."""
    # The second test finds pandas.NA without importing pandas.
    if entry is None or type(entry).__name__ == "NAType" or entry is np.ma.masked:
        return np.nan
    if isinstance(entry, bool | np.bool_) and boolean_error:
        raise TypeError(boolean_error)
    is_complex = isinstance(entry, numbers.Complex) and not isinstance(entry, numbers.Real)
    if is_complex or isinstance(entry, str | bytes) or not hasattr(entry, "__float__"):
        raise TypeError(f"{rule} real numbers, not {type(entry).__name__}.")
    return float(entry)
