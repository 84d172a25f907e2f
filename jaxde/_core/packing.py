"""Pytrees with their small leaves joined, because a compiled call costs time for each array."""

import dataclasses
import functools
import itertools
import math
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxde._core.pytree import array_module

Tree = TypeVar("Tree")
_MOST_JOINED_ENTRIES = 256
# If more are joined at once, XLA computes each of them in a kernel of its own.
_LEAVES_PER_KERNEL = 8


class _Kind(NamedTuple):
    dtype: Any
    shape: tuple[int, ...]


def is_small(leaf: Any) -> bool:
    """Whether an array, or one of this shape and dtype, is joined with others."""
    is_plain = isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biuf"
    return is_plain and math.prod(leaf.shape) <= _MOST_JOINED_ENTRIES


class Layout:
    """Where the small leaves of a pytree lie in one array of words. A float is kept as its bits.

    Attributes:
        words: The shape and dtype of that array. The leaves of the first one's dtype come first.
        others: The numbers of the other leaves.
    """

    def __init__(self, structure: Any, kinds: tuple[_Kind, ...]) -> None:
        self.structure, self.kinds = structure, kinds
        self.others = [number for number, kind in enumerate(kinds) if not is_small(kind)]
        self._by_dtype: dict[np.dtype, list[int]] = {}
        for number, kind in enumerate(kinds):
            if is_small(kind):
                self._by_dtype.setdefault(kind.dtype, []).append(number)
        self._spans, end = {}, 0
        for number in itertools.chain(*self._by_dtype.values()):
            start, end = end, end + math.prod(kinds[number].shape)
            self._spans[number] = start, end
        is_wide = any(dtype.itemsize == 8 for dtype in self._by_dtype)
        self.words = jax.ShapeDtypeStruct((end,), np.int64 if is_wide else np.int32)

    def __reduce__(self) -> tuple[Any, ...]:
        return _layout, (self.structure, self.kinds)

    def joined(self, leaves: list[Any]) -> Any:
        """The words of all the leaves, or None if none is small."""
        xp, words = array_module(leaves), []
        for dtype, numbers in self._by_dtype.items():
            flat = [xp.asarray(leaves[number], dtype).reshape(-1) for number in numbers]
            for first in range(0, len(flat), _LEAVES_PER_KERNEL):
                some = xp.concatenate(flat[first : first + _LEAVES_PER_KERNEL])
                words.append(some.view(_integer(dtype)).astype(self.words.dtype))
        return xp.concatenate(words) if words else None

    def leaf(self, words: Any, number: int) -> Any:
        """One of the small leaves."""
        (dtype, shape), (start, end) = self.kinds[number], self._spans[number]
        if isinstance(words, np.ndarray):
            return words[start:end].astype(_integer(dtype)).view(dtype).reshape(shape)
        # These are traced several times as fast as the methods above.
        bits = jax.lax.convert_element_type(jax.lax.slice(words, [start], [end]), _integer(dtype))
        flat = jax.lax.bitcast_convert_type(bits, dtype) if dtype.kind == "f" else bits
        return jax.lax.reshape(flat, shape)


# Equal layouts are one object, so that `jit` compares them at once.
@functools.lru_cache(maxsize=1024)
def _layout(structure: Any, kinds: tuple[_Kind, ...]) -> Layout:
    return Layout(structure, kinds)


def layout_of(tree: Any) -> Layout:
    """The layout of a pytree of arrays, or of their shapes and dtypes."""
    leaves, structure = jax.tree.flatten(tree)
    kinds = (_Kind(jnp.result_type(leaf), np.shape(leaf)) for leaf in leaves)
    return _layout(structure, tuple(kinds))


# Not a `Node`, since JAX takes a registered dataclass apart without calling Python.
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[Tree]):
    """A pytree as few arrays.

    Attributes:
        words: The entries of the small leaves, or None if there are none.
        others: The other leaves as they are.
    """

    words: Int[Array, " n"] | None
    others: tuple[Array, ...]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX would restore float64 arrays as float32 where x64 is off.
        return Packed, (*jax.tree.map(_detached, (self.words, self.others)), self.layout)

    @classmethod
    def of(cls, tree: Tree) -> Self:
        """Pack a pytree, on the host or under `jit`."""
        leaves, layout = jax.tree.leaves(tree), layout_of(tree)
        others = tuple(_detached(leaves[number]) for number in layout.others)
        return cls(layout.joined(leaves), others, layout)

    def unpacked(self) -> Tree:
        """The pytree. Outside a trace its leaves are in host memory."""
        words, layout = _detached(self.words), self.layout
        others = dict(zip(layout.others, map(_detached, self.others), strict=True))
        return layout.structure.unflatten(
            others[number] if number in others else layout.leaf(words, number)
            for number in range(len(layout.kinds))
        )


def _detached(leaf: Any) -> Any:
    """An array that belongs to no device, unless it is a tracer."""
    if leaf is None or isinstance(leaf, jax.core.Tracer):
        return leaf
    return np.asarray(leaf) if isinstance(jnp.result_type(leaf), np.dtype) else jax.device_get(leaf)


def _integer(dtype: np.dtype) -> np.dtype:
    """For a float, the integer that holds its bits. Other types stay as they are."""
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype
