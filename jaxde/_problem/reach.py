"""The variables that a user's function can read, found from the names in its code.

Nothing is called on the way, so what only a property or a cached function returns is not found.
"""

import collections
import contextlib
import dataclasses
import functools
import itertools
import operator
import sys
import types
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._core.functions import names_in
from jaxde._core.pytree import Constant
from jaxde._problem.tables import is_table

_LIBRARIES = sys.stdlib_module_names | {
    *("jax", "jaxlib", "jaxde", "numpy", "scipy", "pandas", "matplotlib"),
    *("diffrax", "equinox", "flax", "lineax", "optax", "optimistix"),
}
_NUMBERS = (int, float, complex, np.generic)
_LEAVES = (*_NUMBERS, str, bytes, type(None), np.ndarray, jax.core.Tracer, jax.Array)
_MOST_OBJECTS, _MOST_ITEMS = 10_000, 1000


class Variable(NamedTuple):
    """A place that holds a value: a global, a closure's cell, an attribute or an item."""

    value: Any
    read: Callable[[], Any]
    write: Callable[[Any], None]


class Reach:
    """All that can be reached from some functions and their arguments, nearest first.

    Attributes:
        objects: Everything that was found, by its `id`.
        variables: The places that hold those objects.
        names: The names of globals and attributes in the user's code.
        keys: The `id`s of what dicts and sets are indexed by.
    """

    def __init__(self, roots: Iterable[Any]) -> None:
        self.objects: dict[int, Any] = {}
        self.variables: list[Variable] = []
        self.names = {"__call__", "__getitem__", "__wrapped__", "fun"}
        self.keys: set[int] = set()
        self._waiting = collections.deque(roots)
        self._namespaces: list[tuple[Any, Mapping[str, Any], set[str]]] = []
        while self._waiting and len(self.objects) < _MOST_OBJECTS:
            thing = self._waiting.popleft()
            if id(thing) not in self.objects:
                self.objects[id(thing)] = thing
                self._enter(thing)
            if not self._waiting:
                self._follow_names()

    def _enter(self, thing: Any) -> None:
        # Not `isinstance`, which asks a proxy for its class, and so runs the proxy's code.
        kind = type(thing)
        if issubclass(kind, _LEAVES) or is_table(thing):
            return
        if is_users_function(thing):
            self._enter_function(thing)
        elif kind is types.MethodType:
            self._waiting += thing.__self__, thing.__func__
        elif kind is Constant:
            self._waiting.append(thing.value)
        elif is_partial(thing):
            self._waiting += thing.func, thing.args, thing.keywords
        elif issubclass(kind, tuple | list | dict | set | frozenset):
            self._enter_container(thing)
        elif issubclass(kind, type):
            own = [each for each in thing.__mro__ if not _is_library(each.__module__)]
            self._namespaces += [(each, vars(each), set()) for each in own]
        elif issubclass(kind, types.ModuleType):
            if not _is_library(vars(thing).get("__name__")):
                self._add_attributes(thing)
        elif kind in (property, staticmethod, classmethod):
            self._waiting.append(thing.fget if kind is property else thing.__func__)
        elif not str(kind.__module__).startswith("jaxde."):
            self._add_attributes(thing)
            self._waiting.append(kind)
        elif dataclasses.is_dataclass(kind) and not thing.__dataclass_params__.frozen:
            # compat keeps the user's functions in one. The frozen ones are keys of JAX's caches.
            self._add_items(vars(thing), list(vars(thing)))

    def _enter_function(self, function: types.FunctionType) -> None:
        names = names_in(function)
        self.names.update(names)
        self._add_items(function.__globals__, [n for n in names if n in function.__globals__])
        for cell in function.__closure__ or ():
            self._add(cell, "cell_contents", getattr, setattr)
        self._add(function, "__defaults__", getattr, setattr)
        self._waiting.append(function.__kwdefaults__)
        self._add_attributes(function)

    def _enter_container(self, container: Any) -> None:
        if isinstance(container, dict | set | frozenset):
            keys = list(itertools.islice(container, _MOST_ITEMS))
            self.keys.update(map(id, keys))
            if isinstance(container, dict):
                self._add_items(container, keys)
        elif isinstance(container, tuple):
            self._waiting += container[:_MOST_ITEMS]
        elif container and not all(isinstance(container[end], _NUMBERS) for end in (0, -1)):
            self._add_items(container, range(min(len(container), _MOST_ITEMS)))
        self._waiting.append(type(container))

    def _add_attributes(self, thing: Any) -> None:
        with contextlib.suppress(AttributeError):
            self._namespaces.append((None, object.__getattribute__(thing, "__dict__"), set()))
        for kind in type(thing).__mro__:
            if "__slots__" in vars(kind) and not _is_library(kind.__module__):
                for name, slot in vars(kind).items():
                    if isinstance(slot, types.MemberDescriptorType):
                        self._add(thing, name, object.__getattribute__, object.__setattr__)

    def _follow_names(self) -> None:
        """Code that was found later may name more attributes of an object that was found first."""
        for owner, namespace, followed in self._namespaces:
            names = sorted((self.names & namespace.keys()) - followed)
            followed.update(names)
            if owner is None:
                self._add_items(namespace, names)
                continue
            for name in names:
                if isinstance(namespace[name], np.ndarray):
                    self._add(owner, name, type.__getattribute__, type.__setattr__)
                self._waiting.append(namespace[name])

    def _add_items(self, container: Any, keys: Iterable[Any]) -> None:
        # The methods of a subclass might do more than store.
        base = dict if isinstance(container, dict) else list
        read, write = operator.attrgetter("__getitem__", "__setitem__")(base)
        for key in keys:
            self._add(container, key, read, write)

    def _add(self, owner: Any, key: Any, read: Any, write: Any) -> None:
        def value() -> Any:
            try:
                return read(owner, key)
            except (AttributeError, LookupError, ValueError):  # It is deleted, or not yet set.
                return None

        if (found := value()) is not None and not issubclass(type(found), (*_NUMBERS, str)):
            self.variables.append(Variable(found, value, functools.partial(write, owner, key)))
            self._waiting.append(found)


def is_users_function(thing: Any) -> bool:
    """Whether this is a plain Python function from outside the common libraries."""
    return type(thing) is types.FunctionType and not _is_library(thing.__globals__.get("__name__"))


def is_partial(thing: Any) -> bool:
    """Whether this is a partial, or the box with the same attributes in which JAX keeps one."""
    kind = type(thing)
    is_jaxs = str(kind.__module__).startswith("jax.") and callable(thing)
    return kind is functools.partial or (is_jaxs and hasattr(thing, "keywords"))


def _is_library(module: object) -> bool:
    return str(module).partition(".")[0] in _LIBRARIES
