"""How each kind of named variable is held in the flat vector, and how user code sees it.

A choice takes one coordinate per option, and a permutation one per item. In the flat vector they
hold a one-hot row and the permutation itself. Concrete values come out as Python's own types, and
traced ones as arrays.
"""

import dataclasses
import functools
import math
import numbers
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from jaxde._core.pytree import is_traced
from jaxde._problem.outputs import Numbers, real_array


@dataclasses.dataclass(frozen=True)
class Kind:
    """Real numbers. The other kinds override what differs for them."""

    def value(self, piece: Numbers, name: str) -> Any:
        """What user code gets for this variable's part of the flat vector."""
        return piece if isinstance(piece, Tracer) or piece.ndim else float(piece)

    def piece(self, value: Any, name: str) -> Numbers:
        """The inverse of `value`. It checks what a user gives."""
        return real_array(f"{name} must be", value)

    def parts(self, whole: "Part") -> Iterator["Part"]:
        """This variable, and those within its options."""
        yield whole


class Part(NamedTuple):
    """One variable in the flat vector.

    Attributes:
        kind: What it is, or None for a leaf that is no named variable.
        path: How it is reached, such as "['model']['gamma']".
        start: Its first coordinate.
        shape: The shape of its coordinates.
        within: The coordinates of the options that must be chosen for it to apply.
    """

    kind: Kind | None
    path: str
    start: int
    shape: tuple[int, ...]
    within: tuple[int, ...] = ()

    @property
    def where(self) -> slice:
        return slice(self.start, self.start + math.prod(self.shape))


@dataclasses.dataclass(frozen=True)
class IntegerKind(Kind):
    """Whole numbers."""

    def value(self, piece: Numbers, name: str) -> Any:
        if isinstance(piece, Tracer):
            return piece.astype(int)
        whole = np.asarray(piece).astype(np.int64)
        return whole if whole.ndim else int(whole)

    def piece(self, value: Any, name: str) -> Numbers:
        piece = super().piece(value, name)
        if not is_traced(piece) and np.any(piece != np.round(piece)):
            raise ValueError(f"{name} must be a whole number, not {value!r}.")
        return piece


@dataclasses.dataclass(frozen=True)
class PermutationKind(IntegerKind):
    """An order of the items 0, 1, ..., n - 1."""

    def piece(self, value: Any, name: str) -> Numbers:
        piece = Kind.piece(self, value, name)
        if is_traced(piece) or not piece.ndim:
            return piece
        size = piece.shape[-1]
        if np.any(np.sort(piece) != np.arange(size)):
            raise ValueError(f"{name} must hold each of 0 to {size - 1} once, not {value!r}.")
        return piece


@dataclasses.dataclass(frozen=True, eq=False)
class ChoiceKind(Kind):
    """One of several options. Two such kinds are equal if user code cannot tell them apart."""

    options: tuple[Any, ...]

    @functools.cached_property
    def keys(self) -> tuple[Hashable, ...]:
        """For each option, something that is equal only for interchangeable options."""
        return tuple(map(_key, self.options))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ChoiceKind) and self.keys == other.keys

    def __hash__(self) -> int:
        return hash(self.keys)

    def __reduce__(self) -> tuple[Any, ...]:
        return ChoiceKind, (self.options,)  # Some keys are addresses, which a copy does not share.

    def value(self, piece: Numbers, name: str) -> Any:
        if isinstance(piece, Tracer):
            return jnp.asarray(self._table(name))[piece.argmax(axis=-1)]
        index = np.asarray(piece).argmax(axis=-1)
        return self._array()[index] if index.ndim else self.options[index]

    def piece(self, value: Any, name: str) -> Numbers:
        if not is_traced(value):
            return self._one_hot(np.asarray(self._indices(value, name), int)).astype(float)
        table, value = self._table(name), jnp.asarray(value)
        equal = jnp.expand_dims(value, value.ndim - table.ndim + 1) == table
        return self._one_hot(equal.all(axis=range(1 - table.ndim, 0)).argmax(axis=-1)).astype(float)

    def _one_hot(self, index: Any) -> Any:
        return index[..., None] == np.arange(len(self.options))[(None,) * index.ndim]

    def _array(self) -> np.ndarray:
        """The options as a vector: of numbers if they all have one such type, else of objects."""
        if {type(option) for option in self.options} in ({bool}, {int}, {float}):
            return np.array(self.options)
        return np.fromiter(self.options, object, len(self.options))

    def _table(self, name: str) -> np.ndarray:
        """The options as one array that JAX can hold."""
        advice = (
            "Wrap the objective in jaxde.host_objective to get the option itself, or choose among "
            "numbers, such as Choice(range(3)) with jax.lax.switch. To read result.x, return the "
            "whole result from jit or vmap first."
        )
        for option in self.options:
            if not _is_numeric(option):
                rule = "which is not a number, so compiled code cannot hold it"
                raise TypeError(f"{name} has the option {option!r}, {rule}. {advice}")
        if len(shapes := {np.shape(option) for option in self.options}) > 1:
            rule = f"{sorted(shapes)}, so compiled code cannot hold them"
            raise TypeError(f"The options of {name} have different shapes, {rule}. {advice}")
        table = np.array(self.options)
        if table.dtype == object:
            table = table.astype(float)
        with np.errstate(all="ignore"):
            held = table.astype(jax.dtypes.canonicalize_dtype(table.dtype))
        lost: Any = len(np.unique(held, axis=0)) < len(np.unique(table, axis=0))
        if table.dtype.kind in "iu":
            lost |= np.any(held != table)
        elif table.dtype.kind == "f":
            lost |= np.any(np.isinf(held) & np.isfinite(table))
            lost |= np.any((table != 0) & (np.abs(table) < np.finfo(held.dtype).tiny))
        if lost:
            raise ValueError(
                f"{held.dtype} cannot hold the options of {name}, {list(self.options)}. For 64-bit "
                'precision, such as float64, call jax.config.update("jax_enable_x64", True) first.'
            )
        return held

    def _indices(self, value: Any, name: str) -> Any:
        """The number of the option that a value is, or nested lists of them for several values."""
        if (key := _key(value)) in self.keys:
            return self.keys.index(key)
        for index, option in enumerate(self.options):
            if stands_for(value, option):
                return index
        if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
            return [self._indices(item, name) for item in value]
        raise ValueError(f"{name} must be one of {list(self.options)}, not {value!r}.")


def _key(option: Any) -> Any:
    """Tells 0 from False and 0.0, and finds NaN equal to itself. Other objects go by identity."""
    if type(option) is tuple:
        return tuple(map(_key, option))
    if isinstance(option, np.ndarray | np.generic | jax.Array) and _is_numeric(option):
        return type(option), str(option.dtype), option.shape, np.asarray(option).tobytes()
    if type(option) in (bool, int, float, complex, str, bytes):
        return type(option), repr(option)
    return id(option)


def _is_numeric(option: Any) -> bool:
    if type(option) in (list, tuple):
        return all(map(_is_numeric, option)) and len({np.shape(item) for item in option}) == 1
    if isinstance(option, np.ndarray | np.generic | jax.Array):
        return isinstance(option.dtype, np.dtype) and option.dtype.kind in "biufc"
    return isinstance(option, numbers.Complex)


def stands_for(value: Any, option: Any) -> bool:
    """Whether a value is an option in another form, such as a NumPy scalar or a rounded float."""
    if not (_is_numeric(value) and _is_numeric(option)):
        if any(isinstance(item, np.ndarray | jax.Array) for item in (value, option)):
            return False
        equal = value == option
        return isinstance(equal, bool | np.bool_) and bool(equal)
    given, stated = np.asarray(value), np.asarray(option)
    if (given.dtype == bool) != (stated.dtype == bool):
        return False
    if given.dtype.kind == "f" and stated.dtype.kind != "c":
        return np.array_equal(given, stated.astype(given.dtype), equal_nan=True)
    return np.array_equal(given, stated)
