"""Pytrees with their small leaves joined, because a compiled call costs time for each array."""

import dataclasses
import functools
import math
from typing import Any, Generic, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxde._core.pytree import array_module

Tree = TypeVar("Tree")
_Place = tuple[int, slice | None, tuple[int, ...]]
_MOST_JOINED_ENTRIES = 256


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    """For each leaf, its array and, if that is shared, where it lies there and its shape."""

    structure: Any
    kinds: tuple[tuple[Any, tuple[int, ...]], ...]
    places: tuple[_Place, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return _layout, (self.structure, self.kinds)


@functools.lru_cache(maxsize=1024)
def _layout(structure: Any, kinds: tuple[tuple[Any, tuple[int, ...]], ...]) -> _Layout:
    """Equal layouts are one object, so that `jit` compares them at once."""
    arrays: dict[object, int] = {}
    filled: dict[int, int] = {}
    places: list[_Place] = []
    for index, (dtype, shape) in enumerate(kinds):
        size = math.prod(shape)
        is_joined = size <= _MOST_JOINED_ENTRIES and isinstance(dtype, np.dtype)
        number = arrays.setdefault(str(dtype) if is_joined else index, len(arrays))
        first = filled.get(number, 0)
        filled[number] = first + size
        places.append((number, slice(first, first + size) if is_joined else None, shape))
    return _Layout(structure, kinds, tuple(places))


# Not a `Node`, since JAX takes a registered dataclass apart without calling Python.
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[Tree]):
    """One array per dtype for the small leaves of a pytree, and the large leaves as they are."""

    arrays: tuple[Array, ...]
    layout: _Layout = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree) -> Self:
        """Pack a pytree, on the host or under `jit`."""
        leaves, structure = jax.tree.flatten(tree)
        xp, kinds = array_module(leaves), tuple((jnp.result_type(a), np.shape(a)) for a in leaves)
        layout, groups = _layout(structure, kinds), {}
        for leaf, (dtype, _), (number, where, _) in zip(leaves, kinds, layout.places, strict=True):
            if where is None:
                groups[number] = leaf
            else:
                groups.setdefault(number, []).append(xp.asarray(leaf, dtype).ravel())
        arrays = (xp.concatenate(a) if isinstance(a, list) else a for a in groups.values())
        return cls(tuple(arrays), layout)

    def unpacked(self) -> Tree:
        """The pytree. Outside a trace its small leaves are NumPy arrays."""
        return self.layout.structure.unflatten(map(self._leaf, self.layout.places))

    def _leaf(self, place: _Place) -> Array:
        number, where, shape = place
        array = self.arrays[number]
        if where is None:
            return array
        joined: Any = array if isinstance(array, jax.core.Tracer) else np.asarray(array)
        return joined[where].reshape(shape)
