"""The map between a user's pytree of parameters and the flat vector that the search moves."""

import dataclasses
import functools
import itertools
import math
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxde._core.pytree import array_module, is_traced
from jaxde._problem.branches import Branches, BranchKind
from jaxde._problem.key_order import IsLeaf, written_structure
from jaxde._problem.kinds import ChoiceKind, IntegerKind, Kind, Part, PermutationKind
from jaxde._problem.labels import Labels, aligned, by_name, is_pandas, labels_of
from jaxde._problem.outputs import real_array


def _is_numeric(value: Any) -> bool:
    return isinstance(value, int | float | np.generic | np.ndarray | jax.Array)


def _is_list_of_numbers(value: Any) -> bool:
    """A plain list such as [0, 1] is one vector, not a pytree of scalars."""
    return (
        type(value) in (list, tuple)
        and len(value) > 0
        and all(_is_numeric(item) and np.ndim(item) == 0 for item in value)
    )


def as_arrays(tree: Any, name: str) -> Any:
    """Turn the lists of numbers and the pandas objects in a pytree into arrays."""

    def convert(leaf: Any) -> Any:
        if is_pandas(leaf):
            return _numbers(name, leaf, ())
        return array_module(leaf).asarray(leaf) if _is_list_of_numbers(leaf) else leaf

    return jax.tree.map(convert, tree, is_leaf=_is_list_of_numbers)


def _numbers(name: str, value: Any, labels: Labels) -> np.ndarray:
    """A pandas object's numbers, in the order of the labels."""
    array = aligned(name, value, labels)
    return np.asarray(real_array(f"{name} must be", array) if array.dtype == object else array)


def _keeps_order(tree: Any) -> bool:
    """Whether JAX, which sorts the keys of a dict, visits the leaves in the order written."""

    def is_dict(node: Any) -> bool:
        return isinstance(node, dict) and not isinstance(node, OrderedDict)

    dicts = filter(is_dict, jax.tree.leaves(tree, is_leaf=is_dict))
    return all(list(node) == sorted(node) and _keeps_order([*node.values()]) for node in dicts)


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each array of a pytree lies in the flat vector.

    Attributes:
        treedef: The structure.
        shapes: The shape of each leaf. A leaf that is no number, such as a model's activation
            function, has None.
        constants: Those leaves, which are carried along.
        kinds: For named variables, what each leaf is. Empty for plain arrays.
        keeps_order: Whether the flat vector has the order in which the user wrote the leaves.
        written: The structure with the keys of its dicts in the user's order.
        labels: For each leaf, the labels of the pandas object that gave its limits.
    """

    treedef: Any
    shapes: tuple[tuple[int, ...] | None, ...]
    constants: tuple[Any, ...]
    kinds: tuple[Kind | None, ...] = ()
    keeps_order: bool = dataclasses.field(default=False, init=False, repr=False, compare=False)
    # Fields outside the constructor are no part of a study's stored ids.
    written: Any = dataclasses.field(default=None, init=False, repr=False)
    labels: tuple[Labels, ...] = dataclasses.field(default=(), init=False, repr=False)

    @classmethod
    def of(cls, tree: Any) -> "Layout":
        """The layout of a pytree of arrays."""
        leaves, treedef = jax.tree.flatten(tree)
        shapes = tuple(np.shape(leaf) if _is_numeric(leaf) else None for leaf in leaves)
        return cls(treedef, shapes, tuple(None if _is_numeric(leaf) else leaf for leaf in leaves))

    def written_as(self, tree: Any, is_leaf: IsLeaf, labels: Sequence[Labels]) -> "Layout":
        """A copy that knows the order of the keys in the user's pytree, and each leaf's labels."""
        layout = dataclasses.replace(self)
        vars(layout).update(
            keeps_order=_keeps_order(tree),
            written=written_structure(tree, is_leaf),
            labels=tuple(labels) if any(labels) else (),
        )
        return layout

    def of_limits(self, *limits: Any) -> "Layout":
        """`written_as` the first of the limits that has this structure."""
        whole = [t for t in limits if jax.tree.structure(t, _is_list_of_numbers) == self.treedef]
        leaves = zip(*map(self.treedef.flatten_up_to, whole), strict=True)
        layout = self.written_as(
            whole[0], _is_list_of_numbers, [labels_of(*each) for each in leaves]
        )
        vars(layout).update(keeps_order=_keeps_order(limits))
        return layout

    def stretched_to(self, point: Any) -> tuple["Layout", Int[np.ndarray, " size"]]:
        """A copy whose single numbers have the shapes in a point; and each coordinate's source."""
        kinds = self.kinds or (None,) * len(self.shapes)
        point = point[0] if self._is_list_of_points(point) else point
        point = self._matched("x0", point) if self.kinds else as_arrays(point, "x0")
        leaves: Any = self._leaves("x0", point) if () in self.shapes else self.shapes
        shapes, sources = [], []
        for leaf, shape, kind, where in zip(leaves, self.shapes, kinds, self.slices, strict=True):
            stretches = shape == () and not isinstance(kind, ChoiceKind)
            shapes.append(np.shape(leaf) if stretches else shape)
            copies = np.size(leaf) if stretches else 1
            sources.append(np.arange(where.start, where.stop).repeat(copies))
        layout = dataclasses.replace(self, shapes=tuple(shapes))
        vars(layout).update(keeps_order=self.keeps_order, written=self.written, labels=self.labels)
        return layout, np.concatenate(sources)

    @functools.cached_property
    def size(self) -> int:
        """The length of the flat vector."""
        return sum(math.prod(shape) for shape in self.shapes if shape is not None)

    @functools.cached_property
    def is_vector(self) -> bool:
        """Whether user code sees the flat vector itself."""
        is_leaf = jax.tree_util.treedef_is_leaf(self.treedef)
        return is_leaf and self.shapes == ((self.size,),) and not self.kinds

    @functools.cached_property
    def discrete(self) -> Bool[np.ndarray, " dim"] | None:
        """Which coordinates belong to an `Integer`, `Choice` or `Permutation`; None if none do."""
        if all(kind in (None, Kind()) for kind in self.kinds):
            return None
        mask = np.zeros(self.size, bool)
        for part in self.parts:
            mask[part.where] = part.kind != Kind()
        return mask

    @functools.cached_property
    def parts(self) -> list[Part]:
        """Every variable, including those within a choice's options."""
        kinds, parts = self.kinds or (None,) * len(self.shapes), list[Part]()
        leaves = zip(kinds, _paths(self.treedef), self.slices, self.shapes, strict=True)
        for kind, path, where, shape in leaves:
            if shape is not None:
                parts += (kind or Kind()).parts(Part(kind, path, where.start, shape))
        return parts

    @functools.cached_property
    def branches(self) -> Branches | None:
        """Which options each coordinate depends on; None if no option holds a variable."""
        if not any(isinstance(kind, BranchKind) for kind in self.kinds):
            return None
        depth = max(len(part.within) for part in self.parts)
        options, resting = np.full((self.size, depth), -1), np.zeros(self.size)
        for part in self.parts:
            options[part.where, : len(part.within)] = part.within
        for kind, where in zip(self.kinds, self.slices, strict=True):
            resting[where] = kind.resting if isinstance(kind, BranchKind) else 0
        return Branches(options, resting)

    @functools.cached_property
    def is_scored(self) -> Bool[np.ndarray, " dim"]:
        """Which coordinates belong to a `Choice` or a `Permutation`."""
        mask = np.zeros(self.size, bool)
        for where in self._slices_of(ChoiceKind) + self._slices_of(PermutationKind):
            mask[where] = True
        return mask

    @property
    def may_have_integers(self) -> bool:
        """Whether any of the whole coordinates can be an integer, and not only scores."""
        return self.discrete is None or bool(self._slices_of(IntegerKind))

    @functools.cached_property
    def permutations(self) -> list[slice]:
        """The coordinates of each permutation of two or more items."""
        return [where for where in self._slices_of(PermutationKind) if where.stop > where.start + 1]

    @functools.cached_property
    def option_columns(self) -> Int[np.ndarray, "choices most"] | None:
        """For each choice the coordinates of its options, padded with the last; or None."""
        if not (choices := self._slices_of(ChoiceKind)):
            return None
        steps = np.arange(max(where.stop - where.start for where in choices), dtype=np.int32)
        return np.stack([np.minimum(where.start + steps, where.stop - 1) for where in choices])

    def spread(self, name: str, tree: Any) -> Any:
        """Flatten one value per coordinate. One scalar stands for all, or for all of its leaf."""
        xp, tree = array_module(tree), self._matched(name, tree)
        tree = as_arrays(tree, name) if not self.kinds or self._is_flat_list(tree) else tree
        if _is_numeric(tree) and np.shape(tree) == ():
            return xp.broadcast_to(xp.asarray(tree), (self.size,))
        if _is_numeric(tree) and np.shape(tree) == (self.size,):
            if not self.keeps_order and len(self.shapes) > 1:
                raise ValueError(
                    f"{name} must have the same names as the bounds, {self._outline()}. A plain "
                    "list would be matched to the names in sorted order, not as they were written."
                )
            return xp.asarray(tree)
        pieces = []
        for leaf, shape in zip(self._leaves(name, tree), self.shapes, strict=True):
            if shape is not None:
                if np.shape(leaf) not in ((), shape):
                    raise self._mismatch(name, tree)
                pieces.append(xp.broadcast_to(xp.asarray(leaf), shape).ravel())
        return xp.concatenate(pieces)

    def mask(self, name: str, tree: Any) -> Any:
        """Flatten one boolean per coordinate, as `spread` does."""
        flat = self.spread(name, tree)
        is_numeric = flat.dtype.kind in "biuf"
        if not is_traced(flat) and not (is_numeric and np.isin(flat, (0, 1)).all()):
            raise ValueError(
                f"{name} must be True or False for each variable, not {tree!r}. It is a mask, not "
                "a list of indices."
            )
        return flat.astype(bool)

    def flatten(self, name: str, tree: Any) -> Any:
        """Flatten a point, or points with leading axes, to the shape (..., size)."""
        if self._is_list_of_points(tree):
            points = [self.point(f"{name}[{row}]", point) for row, point in enumerate(tree)]
            return array_module(points).stack(points)
        tree = self._matched(name, tree)
        if self.kinds:
            parts = zip(self.kinds, self._leaves(name, tree), _paths(self.treedef), strict=True)
            leaves: list[Any] = [
                kind and kind.piece(leaf, name + path) for kind, leaf, path in parts
            ]
        else:
            if np.ma.is_masked(tree):
                raise ValueError(f"{name} must not hold masked values.")
            tree = array_module(tree).asarray(tree) if self.is_vector else as_arrays(tree, name)
            leaves = self._leaves(name, tree)
        xp, pieces = array_module(leaves), list[Any]()
        for leaf, shape in zip(leaves, self.shapes, strict=True):
            if shape is None:
                continue
            leading = np.shape(leaf)[: np.ndim(leaf) - len(shape)]
            if np.shape(leaf) != leading + shape or (pieces and leading != pieces[0].shape[:-1]):
                raise self._mismatch(name, tree)
            pieces.append(xp.reshape(xp.asarray(leaf), (*leading, math.prod(shape))))
        return xp.concatenate(pieces, axis=-1)

    def point(self, name: str, tree: Any) -> Any:
        """Flatten exactly one point."""
        flat = self.flatten(name, tree)
        if flat.ndim > 1:
            raise ValueError(f"{name} must be one point, of the shape {self._outline()}.")
        return flat

    def unflatten(self, flat: Any) -> Any:
        """Rebuild the user's variables from (..., size); leading axes go on every one."""
        if self.is_vector:
            return flat
        leaves = self._pieces(flat)
        if self.kinds:
            parts = zip(self.kinds, leaves, _paths(self.treedef), strict=True)
            leaves = [kind.value(leaf, f"x{path}") if kind else leaf for kind, leaf, path in parts]
        return self._built(leaves)

    def arrange(self, flat: Any) -> Any:
        """Put one number per coordinate into the structure, whatever the kinds."""
        return self._built(self._pieces(flat))

    def flags(self, flat: Any) -> Any:
        """`arrange` for booleans, of which a choice gets one."""
        pairs = itertools.zip_longest(self._pieces(flat), self.kinds)
        return self._built([p.any(axis=-1) if isinstance(k, ChoiceKind) else p for p, k in pairs])

    def describe(self, index: int) -> str:
        """Name a coordinate of the flat vector as the user would: x[3], x['w'][0, 1]."""
        for part in self.parts:
            if index < part.where.stop:
                within = [int(i) for i in np.unravel_index(index - part.start, part.shape)]
                return f"x{part.path}{within or ''}"
        raise IndexError(index)

    @functools.cached_property
    def slices(self) -> list[slice]:
        """The coordinates of each leaf."""
        sizes = [0 if shape is None else math.prod(shape) for shape in self.shapes]
        ends = itertools.accumulate(sizes)
        return [slice(end - size, end) for size, end in zip(sizes, ends, strict=True)]

    def _slices_of(self, kind: type[Kind]) -> list[slice]:
        kinds = (kind, BranchKind) if kind is ChoiceKind else (kind,)
        return [part.where for part in self.parts if type(part.kind) in kinds]

    def _pieces(self, flat: Any) -> list[Any]:
        if self.is_vector:
            return [flat]
        parts = zip(self.shapes, self.slices, self.constants, strict=True)
        return [
            constant if shape is None else flat[..., where].reshape(flat.shape[:-1] + shape)
            for shape, where, constant in parts
        ]

    def _built(self, leaves: list[Any]) -> Any:
        return (self.written or self.treedef).unflatten(leaves)

    def _matched(self, name: str, tree: Any) -> Any:
        """Turn pandas objects into dicts where the bounds have names, and elsewhere into arrays."""
        if not any(map(is_pandas, jax.tree.leaves(tree))):
            return tree
        if is_pandas(tree) and isinstance(named := self._built(list(self.shapes)), dict):
            given = by_name(name, tree)
            if given.keys() != named.keys():
                raise ValueError(f"{name} must have the labels {list(named)}, not {list(given)}.")
            named.update(given)
            tree = named
        try:
            leaves = self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            return as_arrays(tree, name)  # It may be one flat vector.
        for index, (leaf, path) in enumerate(zip(leaves, _paths(self.treedef), strict=True)):
            if is_pandas(leaf) and not (self.kinds and isinstance(self.kinds[index], ChoiceKind)):
                leaves[index] = _numbers(name + path, leaf, self.labels and self.labels[index])
        return self.treedef.unflatten(leaves)

    def _is_list_of_points(self, tree: Any) -> bool:
        """Whether this is a list of dicts, where one point is a dict."""
        if type(tree) not in (list, tuple) or not tree or not isinstance(self._outline(), dict):
            return False
        return all(isinstance(item, Mapping) or is_pandas(item) for item in tree)

    def _is_flat_list(self, tree: Any) -> bool:
        return _is_list_of_numbers(tree) and jax.tree.structure(tree) != self.treedef

    def _leaves(self, name: str, tree: Any) -> list[Any]:
        if not self.kinds and jax.tree.structure(tree) != self.treedef:
            raise self._mismatch(name, tree)
        try:
            # An option may itself be None, a tuple or a dict.
            return self.treedef.flatten_up_to(tree)
        except (ValueError, TypeError):
            raise self._mismatch(name, tree) from None

    def _outline(self) -> Any:
        """The structure, with the shape of what user code sees of each leaf."""
        kinds = self.kinds or (None,) * len(self.shapes)
        pairs = zip(kinds, self.shapes, strict=True)
        return self._built([() if isinstance(k, ChoiceKind) else s for k, s in pairs])

    def _mismatch(self, name: str, tree: Any) -> ValueError:
        expected, given = self._outline(), jax.tree.map(np.shape, as_arrays(tree, name))
        message = f"{name} must have the shape of the bounds, {expected}, not {given}."
        if isinstance(expected, dict) and isinstance(tree, dict):
            message += "".join(f" It lacks {key!r}." for key in expected if key not in tree)
            message += "".join(f" {key!r} is no variable." for key in tree if key not in expected)
        return ValueError(message)


@functools.lru_cache(maxsize=64)
def _paths(treedef: Any) -> list[str]:
    """How each leaf is reached, such as "['w'][0]"."""
    numbered = treedef.unflatten(range(treedef.num_leaves))
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(numbered)]
