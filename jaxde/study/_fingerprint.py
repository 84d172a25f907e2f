"""Digests that change when a user's code or data does."""

import dataclasses
import dis
import enum
import functools
import hashlib
import inspect
import json
import site
import sys
import sysconfig
import types
from collections.abc import Collection, Iterator, Mapping
from pathlib import PurePath
from typing import Any

import jax
import numpy as np

from jaxde._core.functions import enclosed, names_in
from jaxde._jax.programs import contents
from jaxde._problem.callables import HostFunction

_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, enum.Enum, PurePath)


def digest(description: Any) -> str:
    """Sixteen hexadecimal digits that stand for a JSON value."""
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()[:16]


def is_ours(thing: Any) -> bool:
    """Whether a function or class is part of jaxde."""
    return str(getattr(thing, "__module__", "")).partition(".")[0] == "jaxde"


def _is_installed(module_name: str | None) -> bool:
    if str(module_name).partition(".")[0] in {"jaxde", "jax", *sys.stdlib_module_names}:
        return True
    file = getattr(sys.modules.get(str(module_name)), "__file__", None)
    return module_name != "__main__" and str(file).startswith(_INSTALLED)


class Fingerprint:
    """A digest of values, following functions into their code and the variables they read.

    Installed packages count by name only. Comments, docstrings and line numbers do not count.
    With `follow_code=False` only the data counts, for a caller that digests the code by tracing.
    Global and enclosed variables whose names are in `ignoring` do not count.

    Attributes:
        has_foreign_code: Whether a function or class from outside jaxde was met.
        variables: The values of those variables, by name, apart from functions and classes.
    """

    def __init__(
        self, *values: Any, follow_code: bool = True, ignoring: Collection[str] = ()
    ) -> None:
        self.has_foreign_code = False
        self.variables: dict[str, list[Any]] = {}
        self._follow_code, self._ignoring = follow_code, ignoring
        self._hash = hashlib.sha256()
        # Holding what was visited keeps its id from being reused.
        self._visited: dict[int, tuple[int, Any]] = {}
        self._add(values)

    def __str__(self) -> str:
        return self._hash.hexdigest()[:16]

    def _write(self, *words: Any) -> None:
        self._hash.update(repr(words).encode())

    def _add(self, value: Any) -> None:
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            self._add_array(value)
        elif isinstance(value, _PLAIN):
            self._write(value)
        elif id(value) in self._visited:
            self._write("again", self._visited[id(value)][0])
        else:
            # Whether equal tuples, or equal parts of ours, are one object is an accident.
            if not isinstance(value, tuple) and not is_ours(type(value)):
                self._visited[id(value)] = len(self._visited), value
            for part in self._parts(value):
                self._add(part)
            self._write("end")

    def _add_array(self, value: Any) -> None:
        array = contents(value)
        self._write(array.dtype.name, array.shape)
        if array.dtype.hasobject:
            self._add(array.tolist())
        else:
            self._hash.update(array.tobytes())

    def _parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, list | tuple):
            yield from value
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, set | frozenset):
            yield from sorted(str(Fingerprint(item)) for item in value)
        elif isinstance(value, functools.partial):
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, HostFunction):
            yield value.function
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, types.CodeType):
            yield from ((step.opname, step.argval) for step in dis.get_instructions(value))
        elif isinstance(value, types.ModuleType):
            yield value.__name__
        elif isinstance(value, jax.tree_util.PyTreeDef):
            yield [jax.tree_util.keystr(path) for path, _ in _numbered_leaves(value)]
        elif isinstance(value, type | types.FunctionType):
            yield from self._definition(value)
        elif callable(value) and hasattr(value, "__wrapped__"):
            yield value.__wrapped__
        else:
            yield from self._contents(value)

    def _definition(self, value: Any) -> Iterator[Any]:
        self.has_foreign_code |= not is_ours(value)
        if _is_installed(value.__module__):
            yield value.__qualname__
            # A function made by a library's factory or decorator holds the user's values.
            yield from enclosed(value).values()
        elif self._follow_code:
            yield from (_class_parts if isinstance(value, type) else self._function_parts)(value)

    def _function_parts(self, function: Any) -> Iterator[Any]:
        names = names_in(function)
        outer = {name: function.__globals__[name] for name in names if name in function.__globals__}
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__)
        for name, value in (outer | enclosed(function)).items():
            if isinstance(value, types.ModuleType) and not _is_installed(value.__name__):
                yield [vars(value)[attribute] for attribute in names if attribute in vars(value)]
            elif name not in self._ignoring:
                if not callable(value):
                    self.variables.setdefault(name, []).append(value)
                yield value

    def _contents(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if dataclasses.is_dataclass(kind):
            yield kind
            for field in dataclasses.fields(kind):
                item = getattr(value, field.name, None)
                if not is_default(kind, field, item):
                    yield field.name, item
        elif self._follow_code and not _is_installed(kind.__module__):
            names = [*getattr(value, "__dict__", ()), *getattr(kind, "__slots__", ())]
            yield kind
            yield from ((name, getattr(value, name, None)) for name in names)
        else:
            self.has_foreign_code |= callable(value) and not is_ours(kind)
            yield kind.__qualname__, getattr(value, "__name__", None)
            if hasattr(kind, "__array__"):
                yield np.asarray(value)
            elif isinstance(value, types.SimpleNamespace):
                yield vars(value)
            elif not jax.tree_util.all_leaves([value]):
                yield jax.tree.leaves(value)
            else:
                # A library's object, such as a fitted model: its public arrays are its data,
                # and the rest may be locks, handles and caches.
                for name, item in getattr(value, "__dict__", {}).items():
                    if isinstance(item, np.ndarray | jax.Array) and not name.startswith("_"):
                        yield name, item


def default_of(field: dataclasses.Field[Any]) -> Any:
    """A field's default, or `dataclasses.MISSING`."""
    factory = field.default_factory
    return field.default if factory is dataclasses.MISSING else factory()


def is_default(kind: type, field: dataclasses.Field[Any], value: Any) -> bool:
    """Whether a field that jaxde declares has its default.

    Such a field is left out of every identity, so that a release can add one. A default that a
    user declares counts like any value, since the user may edit it.
    """
    owner = next(base for base in kind.__mro__ if field.name in inspect.get_annotations(base))
    default = default_of(field)
    if not is_ours(owner) or default is dataclasses.MISSING:
        return False
    if not field.init:  # It is derived from the other fields.
        return True
    if isinstance(default, _PLAIN):
        return isinstance(value, _PLAIN) and bool(value == default)
    return value is default or str(Fingerprint(value)) == str(Fingerprint(default))


def _numbered_leaves(structure: Any) -> list[tuple[Any, int]]:
    return jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))


def _class_parts(kind: type) -> Iterator[Any]:
    yield kind.__bases__
    for name, value in vars(kind).items():
        is_method = isinstance(value, types.FunctionType)
        # The methods that dataclasses write list inherited fields too, and a release may add one.
        is_generated = is_method and "__create_fn__" in inspect.unwrap(value).__code__.co_qualname
        if not is_generated and (is_method or not name.startswith(("__", "_abc_"))):
            yield name, value
