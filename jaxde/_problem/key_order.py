"""Keeping the order of a dict's keys, which JAX sorts whenever it takes a pytree apart.

The leaves always stay in JAX's sorted order, on which stored states and studies depend. The order
in which the user wrote the keys becomes part of the structure, and so of every cache's key.
"""

import collections
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax
from jax.tree_util import DictKey, PyTreeDef

IsLeaf = Callable[[Any], bool]


class _Form(NamedTuple):
    """All that there is to a dict apart from its values."""

    keys: tuple[Hashable, ...]
    kind: type
    factory: tuple[Any, ...]

    def filled(self, values: Iterable[Any]) -> dict[Any, Any]:
        """The dict as it was written, from its values in sorted order."""
        by_key = dict(zip(sorted(self.keys), values, strict=True))  # type: ignore[type-var]
        return self.kind(*self.factory, {key: by_key[key] for key in self.keys})


class _Held(dict[Any, Any]):
    """A sorted dict that remembers how it was written."""

    form: _Form

    @classmethod
    def of(cls, form: _Form, values: Iterable[Any]) -> "_Held":
        held = cls(zip(sorted(form.keys), values, strict=True))  # type: ignore[type-var]
        held.form = form
        return held


class _Stencil(_Held):
    """Its structure unflattens to the dict as it was written."""


def _children(held: _Held) -> tuple[list[tuple[DictKey, Any]], _Form]:
    return [(DictKey(key), value) for key, value in held.items()], held.form


jax.tree_util.register_pytree_with_keys(_Held, _children, _Held.of)
jax.tree_util.register_pytree_with_keys(_Stencil, _children, _Form.filled)  # type: ignore[arg-type]


def hold_order(tree: Any) -> Any:
    """Let the dicts in a pytree keep their order through JAX, until `release_order`."""
    return _marked(tree, _Held, lambda _: False)


def release_order(tree: Any) -> Any:
    """Undo `hold_order`. This must come last: `jax.tree.map` would sort the keys again."""

    def release(node: Any) -> Any:
        return node.form.filled(map(release_order, node.values())) if _is_held(node) else node

    return jax.tree.map(release, tree, is_leaf=_is_held)


def written_structure(tree: Any, is_leaf: IsLeaf) -> PyTreeDef:
    """A structure that takes the same leaves as JAX's own, but builds the dicts as written."""
    return jax.tree.structure(_marked(tree, _Stencil, is_leaf), is_leaf=is_leaf)


class KeyOrder(NamedTuple):
    """The order of keys in `args`, kept apart, since a host function gets the very objects."""

    as_sorted: PyTreeDef | None = None
    as_written: PyTreeDef | None = None

    @classmethod
    def of(cls, tree: Any) -> "KeyOrder":
        if not _has_unsorted(tree):
            return cls()
        return cls(jax.tree.structure(tree), written_structure(tree, lambda _: False))

    def restored(self, tree: Any) -> Any:
        """The tree itself, unless it is a copy that JAX has sorted."""
        if self.as_written is None or _has_unsorted(tree):
            return tree
        leaves, structure = jax.tree.flatten(tree)
        return self.as_written.unflatten(leaves) if structure == self.as_sorted else tree


def _marked(tree: Any, kind: type[_Held], is_leaf: IsLeaf) -> Any:
    def mark(node: Any) -> Any:
        if not _is_unsorted(node):
            return node
        factory = () if type(node) is dict else (node.default_factory,)
        values = [_marked(node[key], kind, is_leaf) for key in sorted(node)]
        return kind.of(_Form(tuple(node), type(node), factory), values)

    return jax.tree.map(mark, tree, is_leaf=lambda node: is_leaf(node) or _is_unsorted(node))


def _is_unsorted(node: Any) -> bool:
    return type(node) in (dict, collections.defaultdict) and list(node) != sorted(node)


def _has_unsorted(tree: Any) -> bool:
    return any(map(_is_unsorted, jax.tree.leaves(tree, is_leaf=_is_unsorted)))


def _is_held(node: Any) -> bool:
    return isinstance(node, _Held)
