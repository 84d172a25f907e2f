"""Frozen dataclasses that are pytrees: structure is static, numbers are leaves."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np

Tree = TypeVar("Tree")


def static(*, default: Any = dataclasses.MISSING, kw_only: bool = False) -> Any:
    """Declare a field that is part of the compiled program: changing it recompiles."""
    return dataclasses.field(default=default, kw_only=kw_only, metadata={"static": True})


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class Node:
    """Subclasses become frozen dataclasses and pytree nodes.

    `__post_init__` checks what a user passes. JAX rebuilds a node from tracers and placeholders
    without calling it.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        dataclasses.dataclass(frozen=True, init="__init__" not in vars(cls))(cls)
        unflatten = functools.partial(_unflatten, cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten_with_keys, unflatten, _flatten)

    def __post_init__(self) -> None:
        """Check and normalize the fields."""

    def _set(self, **values: Any) -> None:
        """Assign fields while the node is being built."""
        vars(self).update(values)

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed."""
        node = self.unchecked(**changes)
        node.__post_init__()
        return node

    def unchecked(self, **changes: Any) -> Self:
        """Return a copy with some fields changed, without reading the values of the others."""
        fixed, traced = _field_names(type(self))
        for name in changes:
            if name not in fixed and name not in traced:
                hint = f"it has {', '.join(fixed + traced)}"
                raise TypeError(f"{type(self).__name__} has no field {name!r}; {hint}.")
        node = object.__new__(type(self))
        node._set(**vars(self) | changes)
        return node


def _read_field_names(cls: Any) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The static fields, and the traced ones."""
    fields = dataclasses.fields(cls)
    fixed = tuple(field.name for field in fields if field.metadata.get("static"))
    return fixed, tuple(field.name for field in fields if field.name not in fixed)


# Read at first use: cloudpickle sends a class to a worker empty, and fills it in afterwards.
_field_names: Callable[[Any], Any] = functools.cache(_read_field_names)


def _reader(names: tuple[str, ...]) -> Callable[[dict[str, Any]], tuple[Any, ...]]:
    # `itemgetter` is much faster, but gives no tuple for fewer than two names.
    if len(names) > 1:
        return operator.itemgetter(*names)
    return lambda fields: tuple(map(fields.__getitem__, names))


_readers: Callable[[Any], Any] = functools.cache(lambda cls: tuple(map(_reader, _field_names(cls))))


def _flatten(node: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    fixed, traced = _readers(type(node))
    return traced(node.__dict__), fixed(node.__dict__)


def _flatten_with_keys(node: Any) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
    children, statics = _flatten(node)
    keys = map(jax.tree_util.GetAttrKey, _field_names(type(node))[1])
    return list(zip(keys, children, strict=True)), statics


def _unflatten(cls: Any, statics: Iterable[Any], children: Iterable[Any]) -> Any:
    node, (fixed, traced) = object.__new__(cls), _field_names(cls)
    vars(node).update(zip(fixed + traced, (*statics, *children), strict=True))
    return node


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, eq=False)
class Constant:
    """Makes any object part of the compile cache's key: by value if hashable, else by identity."""

    value: Any

    def __call__(self, *args: Any) -> Any:
        return self.value(*args)

    def _key(self) -> Any:
        try:
            hash(self.value)
        except TypeError:
            return id(self.value)
        return self.value

    def __hash__(self) -> int:
        return hash(self._key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and bool(self._key() == other._key())


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a tracer, so that its value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_module(tree: Any) -> Any:
    """NumPy for concrete values, which keeps float64 and starts no backend; else `jax.numpy`."""
    return jnp if is_traced(tree) else np


def tree_where(condition: jax.Array, chosen: Tree, otherwise: Tree) -> Tree:
    """Choose between two pytrees of the same structure by one boolean."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, otherwise)


def cast_floats(tree: Tree, dtype: Any) -> Tree:
    """Cast the floating leaves, so that a float64 setting cannot widen a float32 run."""

    def cast(leaf: Any) -> Any:
        floating = jnp.issubdtype(jnp.result_type(leaf), jnp.floating)
        return jnp.asarray(leaf, dtype) if floating else leaf

    return jax.tree.map(cast, tree)


def vary_together(tree: Tree, *others: Any) -> Tree:
    """Inside `shard_map`, mark every leaf as varying between devices if any input does.

    Its checks want a loop's carry typed that way from the start, though a counter begins as the
    same zero everywhere. The compiler removes the dependence that this adds.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    witness = jnp.bool_(True)
    for leaf in jax.tree.leaves((tree, others)):
        if isinstance(leaf, jax.core.Tracer):
            witness &= jnp.all(leaf == leaf)
    return jax.tree.map(lambda leaf: jnp.where(witness, leaf, leaf), tree)


def named(tree: Any) -> dict[str, Any]:
    """The arrays of a pytree by their paths, such as `members.x`."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }
