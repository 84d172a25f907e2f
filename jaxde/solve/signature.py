"""A name for all that a trace depends on, which is the same in every process.

A wrong match would run the wrong program. So only what is known to be described in full gets a
name: plain values, the classes of jaxde and JAX, and traced functions that call no Python.
"""

import dataclasses
import enum
import functools
import hashlib
import sys
import time
import types
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import Primitive
from jax.sharding import AbstractMesh, Mesh

from jaxde._jax.programs import Program
from jaxde._problem.callables import Constant, HostFunction

_IMPORTED_AT = time.time_ns()
_PACKAGE = Path(__file__).parents[1]
_KNOWN_PACKAGES = ("builtins", "numpy", "jax", "jaxlib", "jaxde")
_PLAIN = (types.NoneType, bool, int, float, str, bytes, slice, enum.Enum, np.dtype, np.generic)
# JAX's classes, some of them private, whose `repr` says everything about an object.
_SHOWN_IN_FULL = ("ShapedArray", "UnspecifiedValue", "Mesh", "AbstractMesh", "KeyTy", "FTTuple")


class _Unknown(Exception):
    """A value might behave differently in another process without a sign of it."""


def signature(value: object) -> str | None:
    """A digest of the value, of JAX's settings and of the installed code; or None if unsafe."""
    settings = sorted(jax.config.values.items())
    try:
        return _digest([_installation(), repr(settings), _Describer().of(value)])
    except _Unknown:
        return None


def _installation() -> str:
    files = [(path.name, path.stat()) for path in sorted(_PACKAGE.rglob("*.py"))]
    # After an edit, the files no longer say which code is running.
    if not files or any(file.st_mtime_ns > _IMPORTED_AT for _, file in files):
        raise _Unknown
    versions = [sys.version, jax.__version__, jaxlib.__version__, np.__version__, str(_PACKAGE)]
    return _digest([*versions, *(f"{n} {f.st_size} {f.st_mtime_ns}" for n, f in files)])


@dataclasses.dataclass
class _Describer:
    """Turns values into digests. A program that is called in many places is read once."""

    programs: dict[Program, str] = dataclasses.field(default_factory=dict)

    def of(self, value: Any) -> str:
        if isinstance(value, type):
            return _name_of_class(value)
        if isinstance(value, Program):
            if value.calls_python:
                raise _Unknown
            if value not in self.programs:
                self.programs[value] = self.of(value.outline)
            return self.programs[value]
        return _digest([_name_of_class(type(value)), *self._parts(value)])

    def _parts(self, value: Any) -> Iterable[str]:
        mesh = value.sharding.mesh if isinstance(value, jax.core.ShapedArray) else value
        if isinstance(mesh, Mesh | AbstractMesh) and not mesh.empty:
            raise _Unknown  # A stored program is lowered for one device.
        if isinstance(value, _PLAIN) or type(value).__name__ in _SHOWN_IN_FULL:
            return [repr(value)]
        if isinstance(value, Primitive) and value in _primitives_of_jax():
            return [value.name]
        # A lambda or a nested function has a "<" in its name, and may have captured anything.
        is_function = isinstance(value, types.FunctionType)
        if is_function and _is_ours(value) and "<" not in value.__qualname__:
            return [value.__module__, value.__qualname__]
        if isinstance(value, frozenset):
            return sorted(map(self.of, value))
        return map(self.of, _contents(value))


def _contents(value: Any) -> Iterable[Any]:
    if isinstance(value, tuple | list):
        return value
    if isinstance(value, Constant):
        return [value.value]
    if isinstance(value, HostFunction):
        return [value.function]
    if isinstance(value, jax.tree_util.PyTreeDef):
        return [value.node_data(), *value.children()]
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    raise _Unknown


def _name_of_class(kind: type) -> str:
    if kind.__module__.startswith("jaxde."):
        # A user may have replaced a method.
        members = [member for base in kind.__mro__ for member in vars(base).values()]
        if not all(_is_ours(m) for m in members if isinstance(m, types.FunctionType)):
            raise _Unknown
    elif kind.__module__.partition(".")[0] not in _KNOWN_PACKAGES:
        raise _Unknown
    return f"{kind.__module__}.{kind.__qualname__}"


def _is_ours(function: types.FunctionType) -> bool:
    package = str(function.__module__).partition(".")[0]
    return package == "jaxde" or package in sys.stdlib_module_names


@functools.cache
def _primitives_of_jax() -> frozenset[Primitive]:
    """A user's own primitive may compute something else under the same name."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src")]
    return frozenset(p for m in modules for p in vars(m).values() if isinstance(p, Primitive))


def _digest(parts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(parts).encode(errors="backslashreplace")).hexdigest()
