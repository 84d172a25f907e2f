"""Pytrees with their small leaves joined, because a compiled call costs time for each array."""

import dataclasses
import functools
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


@dataclasses.dataclass(frozen=True, eq=False)
class _Layout:
    """`joined` has the numbers of the small leaves of each dtype, and `others` the rest."""

    structure: Any
    kinds: tuple[_Kind, ...]
    joined: dict[np.dtype, list[int]] = dataclasses.field(compare=False)
    others: list[int] = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _layout, (self.structure, self.kinds)


@functools.lru_cache(maxsize=1024)
def _layout(structure: Any, kinds: tuple[_Kind, ...]) -> _Layout:
    """Equal layouts are one object, so that `jit` compares them at once."""
    layout = _Layout(structure, kinds, {}, [])
    for number, (dtype, shape) in enumerate(kinds):
        is_plain = isinstance(dtype, np.dtype) and dtype.kind in "biuf"
        is_joined = is_plain and math.prod(shape) <= _MOST_JOINED_ENTRIES
        (layout.joined.setdefault(dtype, []) if is_joined else layout.others).append(number)
    return layout


# Not a `Node`, since JAX takes a registered dataclass apart without calling Python.
@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Packed(Generic[Tree]):
    """A pytree as few arrays.

    Attributes:
        words: The entries of the small leaves, or None if there are none. Those of the first leaf's
            dtype come first. A float is kept as its bits.
        others: The other leaves as they are.
    """

    words: Int[Array, " n"] | None
    others: tuple[Array, ...]
    layout: _Layout = dataclasses.field(metadata={"static": True})

    def __reduce__(self) -> tuple[Any, ...]:
        # JAX would restore float64 arrays as float32 where x64 is off.
        return Packed, (*jax.tree.map(_detached, (self.words, self.others)), self.layout)

    @classmethod
    def of(cls, tree: Tree) -> Self:
        """Pack a pytree, on the host or under `jit`."""
        leaves, structure = jax.tree.flatten(tree)
        kinds = tuple(_Kind(jnp.result_type(leaf), np.shape(leaf)) for leaf in leaves)
        xp, layout = array_module(leaves), _layout(structure, kinds)
        word = np.int64 if any(dtype.itemsize == 8 for dtype in layout.joined) else np.int32
        words = []
        for dtype, numbers in layout.joined.items():
            flat = [xp.asarray(leaves[number], dtype).ravel() for number in numbers]
            for first in range(0, len(flat), _LEAVES_PER_KERNEL):
                some = xp.concatenate(flat[first : first + _LEAVES_PER_KERNEL])
                words.append(some.view(_integer(dtype)).astype(word))
        others = tuple(_detached(leaves[number]) for number in layout.others)
        return cls(xp.concatenate(words) if words else None, others, layout)

    def unpacked(self) -> Tree:
        """The pytree. Outside a trace its leaves are in host memory."""
        words, end = _detached(self.words), 0
        leaves = dict(zip(self.layout.others, map(_detached, self.others), strict=True))
        for dtype, numbers in self.layout.joined.items():
            for number in numbers:
                shape = self.layout.kinds[number].shape
                start, end = end, end + math.prod(shape)
                leaves[number] = words[start:end].astype(_integer(dtype)).view(dtype).reshape(shape)
        return self.layout.structure.unflatten(leaves[number] for number in sorted(leaves))


def _detached(leaf: Any) -> Any:
    """An array that belongs to no device, unless it is a tracer."""
    if leaf is None or isinstance(leaf, jax.core.Tracer):
        return leaf
    return np.asarray(leaf) if isinstance(jnp.result_type(leaf), np.dtype) else jax.device_get(leaf)


def _integer(dtype: np.dtype) -> np.dtype:
    """For a float, the integer that holds its bits. Other types stay as they are."""
    return np.dtype(f"i{dtype.itemsize}") if dtype.kind == "f" else dtype
