"""The values of a traced program that follow from its constants, computed in NumPy on demand."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import JaxprEqn


@dataclasses.dataclass(eq=False)
class Known:
    """A value that costs nothing until it is read, since most data never becomes an index."""

    compute: Callable[..., Any]
    inputs: Sequence["Known"] = ()
    _value: Any = None

    @classmethod
    def of(cls, value: Any) -> "Known | None":
        """A constant; None for a tracer or a key."""
        if isinstance(value, jax.core.Tracer) or not _is_plain(jax.typeof(value)):
            return None
        return cls(lambda: value)

    @property
    def value(self) -> np.ndarray:
        # No recursion, since an unrolled loop makes a long chain.
        waiting = [self]
        while waiting:
            last = waiting[-1]
            if missing := [each for each in last.inputs if each._value is None]:
                waiting += missing
            elif waiting.pop()._value is None:
                with np.errstate(all="ignore"):
                    last._value = np.asarray(last.compute(*(each._value for each in last.inputs)))
        return self._value


def result_of(equation: JaxprEqn, inputs: Sequence[Known | None]) -> Known | None:
    """An operation's only result, if its inputs are known and NumPy can repeat it."""
    name, params = equation.primitive.name, equation.params
    known = [each for each in inputs if each is not None]
    if len(known) < len(inputs) or len(equation.outvars) != 1:
        return None
    function = REARRANGING.get(name) or _OTHERS.get(name)
    if name in ELEMENTWISE:
        function, params = ELEMENTWISE[name], {}
    elif name == "gather" and _takes_rows(equation):
        function = _take_rows
    aval: Any = equation.outvars[0].aval
    if function is None or not _is_plain(aval):
        return None

    def compute(*arrays: np.ndarray) -> np.ndarray:
        value = np.asarray(function(*arrays, **params))
        value = value if aval.dtype.kind == "c" else value.real
        return np.broadcast_to(value.astype(aval.dtype, copy=False), aval.shape)

    return Known(compute, known)


def along(array: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    """An array whose axes are the given ones of a larger shape, ready to broadcast."""
    return np.expand_dims(array, [axis for axis in range(len(shape)) if axis not in axes])


def _is_plain(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _divide(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """XLA rounds the quotient of integers toward zero."""
    return (a - np.fmod(a, b)) // b if a.dtype.kind in "iu" else a / b


def _round(array: np.ndarray, rounding_method: Any) -> np.ndarray:
    if rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN:
        return np.rint(array)
    return np.trunc(array + np.copysign(0.5, array))


def _slice(array: np.ndarray, **p: Any) -> np.ndarray:
    strides = p["strides"] or [1] * array.ndim
    return array[tuple(map(slice, p["start_indices"], p["limit_indices"], strides))]


def _dynamic_slice(array: np.ndarray, *starts: np.ndarray, **p: Any) -> np.ndarray:
    sizes = np.array(p["slice_sizes"], int)
    first = np.clip(np.array(starts, int), 0, np.array(array.shape, int) - sizes)
    return array[tuple(map(slice, first, first + sizes))]


def _cumsum(array: np.ndarray, axis: int, reverse: bool) -> np.ndarray:
    flip = functools.partial(np.flip, axis=axis if reverse else ())
    return flip(np.cumsum(flip(array), axis))


def _takes_rows(equation: JaxprEqn) -> bool:
    """Whether a gather is `array[indices]`."""
    numbers, sizes = equation.params["dimension_numbers"], equation.params["slice_sizes"]
    source, result = (each[0].aval.shape for each in (equation.invars, equation.outvars))  # type: ignore[attr-defined]
    return (
        numbers.start_index_map == numbers.collapsed_slice_dims == (0,)
        and sizes[1:] == source[1:]
        and numbers.offset_dims == tuple(range(len(result) - len(source) + 1, len(result)))
    )


def _take_rows(array: np.ndarray, table: np.ndarray, **p: Any) -> np.ndarray:
    rows = np.take(array, table[..., 0], axis=0, mode="clip")
    if p["mode"] != jax.lax.GatherScatterMode.FILL_OR_DROP:
        return rows
    inside = ((table >= 0) & (table < len(array)))[..., 0]
    return np.where(along(inside, rows.shape, range(inside.ndim)), rows, p["fill_value"])


ELEMENTWISE: dict[str, Callable[..., Any]] = {
    **{"add": np.add, "sub": np.subtract, "mul": np.multiply, "div": _divide, "rem": np.fmod},
    **{"neg": np.negative, "abs": np.abs, "sign": np.sign, "floor": np.floor, "ceil": np.ceil},
    **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    **{"eq": np.equal, "ne": np.not_equal, "max": np.maximum, "min": np.minimum},
    **{"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    **dict.fromkeys(("convert_element_type", "copy", "stop_gradient", "device_put"), np.asarray),
    "clamp": lambda lower, array, upper: np.clip(array, lower, upper),
    "select_n": lambda which, *cases: np.choose(which.astype(int), cases, mode="clip"),
}
REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda array, **p: along(array, p["shape"], p["broadcast_dimensions"]),
    "reshape": lambda array, **p: array.transpose(p["dimensions"] or range(array.ndim)).reshape(
        p["new_sizes"]
    ),
    "squeeze": lambda array, **p: array.squeeze(tuple(p["dimensions"])),
    "transpose": lambda array, **p: array.transpose(p["permutation"]),
    "rev": lambda array, **p: np.flip(array, p["dimensions"]),
    "tile": lambda array, **p: np.tile(array, p["reps"]),
    "slice": _slice,
    "concatenate": lambda *arrays, **p: np.concatenate(arrays, p["dimension"]),
    "stack": lambda *arrays, **p: np.stack(arrays, p["axis"]),
}
_OTHERS: dict[str, Callable[..., Any]] = {
    "iota": lambda **p: along(np.arange(p["shape"][p["dimension"]]), p["shape"], [p["dimension"]]),
    "dynamic_slice": _dynamic_slice,
    "round": _round,
    "cumsum": _cumsum,
    "sort": lambda array, **p: np.sort(array, p["dimension"]),
    "reduce_sum": lambda array, **p: array.sum(tuple(p["axes"])),
    "reduce_max": lambda array, **p: array.max(tuple(p["axes"])),
    "reduce_min": lambda array, **p: array.min(tuple(p["axes"])),
    "argmax": lambda array, **p: array.argmax(*p["axes"]),
    "argmin": lambda array, **p: array.argmin(*p["axes"]),
}
