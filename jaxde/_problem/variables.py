"""Named variables of mixed kinds. A dict, or any pytree, of them takes the place of bounds."""

import abc
import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._core.pytree import Node, is_traced, static
from jaxde._problem import templates
from jaxde._problem.branches import BranchKind
from jaxde._problem.kinds import ChoiceKind, IntegerKind, Kind, Part, PermutationKind
from jaxde._problem.labels import Labels, aligned, labels_of
from jaxde._problem.outputs import Numbers, real_array
from jaxde._problem.pairs import filled


class Coordinates(NamedTuple):
    """A variable's part of the flat vector. Each limit is a scalar or has the variable's shape."""

    kind: Kind
    lower: Numbers
    upper: Numbers
    log: Any = False
    labels: Labels = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast_shapes(self.lower.shape, self.upper.shape)


class Variable(Node, abc.ABC):
    """The base of `Real`, `Integer`, `Choice` and `Permutation`."""

    @abc.abstractmethod
    def _coordinates(self) -> Coordinates: ...


class _Range(Variable):
    lower: ArrayLike | None
    upper: ArrayLike | None
    log: bool = static(default=False, kw_only=True)
    _labels: Labels = dataclasses.field(
        default=(), init=False, repr=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        name, labels = type(self).__name__, self._labels or labels_of(self.lower, self.upper)
        given = filled(self.lower, self.upper)
        self._set(
            lower=aligned(f"The lower limits of {name}", given[0], labels),
            upper=aligned(f"The upper limits of {name}", given[1], labels),
            _labels=labels,
        )
        lower, upper = self._limits()
        self._set(log=check.flag("log", self.log))
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise ValueError(f"{name} has limits of two shapes, {lower.shape} and {upper.shape}.")
        if is_traced((lower, upper)):
            return
        rules = {
            "a finite number within its limits": (lower < np.inf) & (upper > -np.inf),
            "lower <= upper": lower <= upper,
            "positive limits on a log scale": (lower > 0) | (not self.log),
        }
        for rule, holds in rules.items():
            if not holds.all():
                raise ValueError(f"{name} needs {rule}, not ({self.lower}, {self.upper}).")

    def _limits(self) -> tuple[Numbers, Numbers]:
        rule = f"The limits of {type(self).__name__} must be"
        return real_array(rule, self.lower), real_array(rule, self.upper)


class Real(_Range):
    """A real variable. A host objective gets it as a `float`.

    Attributes:
        lower: The least value. Arrays as limits make an array of variables.
        upper: The greatest value. Either limit may be None, and the search then needs `x0`.
        log: Whether to search on a logarithmic scale, for a range of several orders of magnitude.
    """

    def _coordinates(self) -> Coordinates:
        return Coordinates(Kind(), *self._limits(), self.log, self._labels)


class Integer(_Range):
    """A whole number. A host objective gets an `int`, and a compiled one an integer array.

    Attributes:
        lower: The least value. Arrays as limits make an array of variables.
        upper: The greatest value, which is included.
        log: Whether to search on a logarithmic scale.
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        for limit in self._limits():
            if not is_traced(limit) and np.any(limit != np.round(limit)):
                raise ValueError(f"Integer needs whole limits, not ({self.lower}, {self.upper}).")

    def _coordinates(self) -> Coordinates:
        return Coordinates(IntegerKind(), *self._limits(), self.log, self._labels)


class Choice(Variable):
    """One of several options, which have no order.

    A host objective gets the option itself, whatever its type. A compiled objective gets it as an
    array, so the options must then be numbers, or arrays of one shape.

    An option may be a variable, or hold variables in dicts, lists and tuples. They are searched
    only where that option is chosen, and a host objective gets the option with their values in it.

    Args:
        options: A list, or another ordered collection, of different options.

    Example:
        >>> import jaxde
        >>> space = {"word": Choice(["three", "one", "seven"]), "times": Integer(1, 4)}
        >>> length = jaxde.host_objective(lambda p: len(p["word"] * p["times"]))
        >>> jaxde.minimize(length, space).x
        {'word': 'one', 'times': 1}
    """

    _kind: ChoiceKind = static()

    def __init__(self, options: Iterable[Any]) -> None:
        if isinstance(options, set | frozenset):
            raise TypeError("Choice needs a list, not a set, whose order changes between runs.")
        if isinstance(options, str | bytes | Mapping) or not isinstance(options, Iterable):
            raise TypeError(f"Choice needs a list of options, not {options!r}.")
        is_vector = isinstance(options, np.ndarray | jax.Array) and options.ndim == 1
        if is_vector and not is_traced(options):
            options = options.tolist()  # type: ignore[attr-defined]
        kind = ChoiceKind(tuple(options))
        if not kind.options:
            raise ValueError("Choice needs at least one option.")
        if is_traced(templates.leaves([o for o in kind.options if not isinstance(o, Mapping)])):
            raise TypeError(
                "The options of a Choice cannot be traced. Choose an index with "
                "Choice(range(n)), and pass the values in args."
            )
        if len(set(kind.keys)) < len(kind.keys):
            twice = next(i for i, key in enumerate(kind.keys) if key in kind.keys[:i])
            raise ValueError(f"Choice has the option {kind.options[twice]!r} twice.")
        self._set(_kind=kind)
        self._coordinates()  # This checks the variables within the options.

    @property
    def options(self) -> tuple[Any, ...]:
        """The options, in the order given."""
        return self._kind.options

    def __repr__(self) -> str:
        return f"Choice({list(self.options)!r})"

    def _coordinates(self) -> Coordinates:
        count = len(self.options)
        scores = Coordinates(self._kind, np.full(count, float(count == 1)), np.ones(count))
        found = [list(templates.variables_in(option, _is_named)) for option in self.options]
        return _with_inner_variables(scores, self.options, found) if any(found) else scores


class Permutation(Variable):
    """An order of the items 0, 1, ..., size - 1. The objective gets it as an array of integers.

    Attributes:
        size: The number of items.
    """

    size: int = static()

    def __post_init__(self) -> None:
        self._set(size=check.count("The size of a Permutation", self.size))

    def _coordinates(self) -> Coordinates:
        return Coordinates(PermutationKind(), np.zeros(self.size), np.array(self.size - 1.0))


def _with_inner_variables(
    scores: Coordinates, options: tuple[Any, ...], found: list[list[tuple[str, Variable]]]
) -> Coordinates:
    """A choice's scores, followed by the variables that were found in each of its options."""
    pieces, inner, start = [scores], [], len(options)
    for variables in found:
        parts = []
        for path, variable in variables:
            own = variable._coordinates()
            if is_traced((own.lower, own.upper)) or not np.isfinite(own.upper - own.lower).all():
                raise ValueError(
                    f"The variable {path or 'that is an option'} in a Choice needs finite limits "
                    f"that are not traced, but it is {variable!r}."
                )
            parts.append(Part(own.kind, path, start, own.shape))
            pieces.append(own)
            start = parts[-1].where.stop
        inner.append(tuple(parts))
    lower, upper, log, resting = (
        np.concatenate([np.broadcast_to(read(each), each.shape).ravel() for each in pieces])
        for read in (lambda c: c.lower, lambda c: c.upper, lambda c: c.log, _resting)
    )
    slots = itertools.repeat(templates.Slot)
    outlines = tuple(templates.replaced(option, _is_named, slots) for option in options)
    limits = (tuple(each.tolist()) for each in (lower, upper, resting))
    return Coordinates(BranchKind(options, outlines, tuple(inner), *limits), lower, upper, log)


def _resting(variable: Coordinates) -> Any:
    """The middle of a range, the first option, or the items in their order."""
    kind, lower, upper = variable[:3]
    if isinstance(kind, BranchKind):
        return kind.resting
    if isinstance(kind, ChoiceKind):
        return np.arange(len(lower)) == 0
    if isinstance(kind, PermutationKind):
        return np.arange(len(lower))
    middle = np.sqrt(lower) * np.sqrt(upper) if variable.log else lower / 2 + upper / 2
    return np.clip(np.round(middle) if isinstance(kind, IntegerKind) else middle, lower, upper)


def _is_named(node: object) -> bool:
    return isinstance(node, Variable)


def is_variable(node: object) -> bool:
    """Whether a node of a pytree describes one variable. A tuple (min, max) is a `Real`."""
    if type(node) is tuple and len(node) == 2:
        numeric = int | float | np.number | np.ndarray | jax.Array
        return all(isinstance(limit, numeric) and np.ndim(limit) == 0 for limit in filled(*node))
    return isinstance(node, Variable)


def holds_variables(tree: object) -> bool:
    """Whether `bounds` is a pytree of named variables, and not a list of pairs."""
    leaves = jax.tree.leaves(tree, is_leaf=_is_named)
    return isinstance(tree, Mapping) or any(isinstance(leaf, Variable) for leaf in leaves)


def coordinates_of(leaf: Any, name: str) -> Coordinates | None:
    """Read one leaf of such a pytree. A function, such as a model's activation, is no variable."""
    if isinstance(leaf, Variable):
        return leaf._coordinates()
    if is_variable(leaf):
        # Unchecked, so that the error of `Bounds` names the variable.
        lower, upper = (real_array(f"{name} must be", limit) for limit in filled(*leaf))
        return Coordinates(Kind(), lower, upper)
    if callable(leaf) and not isinstance(leaf, type):
        return None
    raise TypeError(
        f"{name} must be a Real, Integer, Choice or Permutation, or a tuple (min, max), not "
        f"{leaf!r}. For a fixed value, write Choice([value])."
    )
