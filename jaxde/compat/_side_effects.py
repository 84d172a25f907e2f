"""Whether calling a function does more than give a value.

SciPy's users count calls and keep logs inside their objectives, which a compiled search would
skip. So all that a function can reach is pickled before and after real calls, and compared.
"""

import builtins
import dataclasses
import functools
import hashlib
import pickle
import sys
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from jaxde._core.functions import codes_in, enclosed
from jaxde._problem.callables import HostFunction

# Their functions give the same result for the same arguments, or else refuse a tracer.
_PURE_PACKAGES = frozenset(
    {"builtins", "cmath", "functools", "_functools", "itertools", "math", "operator", "_operator"}
    | {"numpy", "jax", "jaxlib", "jaxde", "diffrax", "equinox", "flax", "optax", "optimistix"}
)
_IMPURE_BUILTINS = {"print", "open", "input", "breakpoint", "eval", "exec", "globals", "__import__"}
# Methods that Python calls without their being named.
_OPERATORS = [
    a + b for a in ("", "r", "i") for b in ("add", "sub", "mul", "truediv", "matmul", "pow")
]
_IMPLICIT = ["call", "getattr", "getitem", "setitem", "iter", "len", "enter", "exit", *_OPERATORS]
_Cached: Any = type(functools.cache(len))


def snapshot(*roots: Any) -> bytes | None:
    """A digest of all that can be reached; None if some of it, such as a file, cannot be read."""
    names = {f"__{name}__" for name in _IMPLICIT}
    while True:
        digest, known = hashlib.sha256(), len(names)
        try:
            _Pickler(digest, names).dump(roots)
        except Exception:  # Objects refuse to be pickled in many ways.
            return None
        if len(names) == known:
            return digest.digest()


class _Pickler(pickle.Pickler):
    """Follows functions into their variables, and modules and classes into those `names`."""

    def __init__(self, digest: Any, names: set[str]) -> None:
        super().__init__(types.SimpleNamespace(write=digest.update), protocol=4)
        self._names = names

    def reducer_override(self, thing: Any) -> Any:
        parts = self._parts(thing)
        return NotImplemented if parts is None else (list, (), [parts])

    def _parts(self, thing: Any) -> Any:
        """What stands for an object, or None for what pickle makes of it."""
        package = type(thing).__module__.partition(".")[0]
        match thing:
            case HostFunction() | Iterator():
                raise pickle.PicklingError
            case types.ModuleType() if thing.__name__.startswith("numpy.random"):
                raise pickle.PicklingError
            case types.ModuleType():
                return self._named(vars(thing))
            case types.BuiltinFunctionType() if isinstance(thing.__self__, types.ModuleType):
                if not _is_pure(thing.__module__) or thing.__name__ in _IMPURE_BUILTINS:
                    raise pickle.PicklingError
            case types.FunctionType() if not _is_pure(thing.__globals__.get("__name__")):
                return id(thing.__code__), list(self._variables(thing))
            case types.MethodType():
                return thing.__func__, thing.__self__
            case type() if not _is_pure(thing.__module__):
                return [self._named(vars(c)) for c in thing.__mro__ if not _is_pure(c.__module__)]
            case property():
                return [thing.fget]
            case types.FunctionType() | staticmethod() | classmethod() | _Cached():
                # A transformation such as jax.grad calls the function that it was given.
                return id(thing), getattr(thing, "__wrapped__", None)
            case np.ndarray() | np.generic() | jax.Array() | jax.tree_util.Partial() | type():
                return None
            case _ if package == "jaxde" and dataclasses.is_dataclass(thing):
                # Without the properties that it caches.
                return [getattr(thing, field.name) for field in dataclasses.fields(thing)]
            case _ if package in ("jax", "jaxlib"):
                # What jax.jit has wrapped is traced once in SciPy's hands too.
                return [getattr(thing, "__wrapped__", None) if package == "jax" else None]
        return None

    def _named(self, namespace: Mapping[str, Any]) -> list[Any]:
        return [namespace[name] for name in sorted(self._names & namespace.keys())]

    def _variables(self, function: types.FunctionType) -> Iterator[Any]:
        values = list(enclosed(function).values())
        for code in codes_in(function.__code__):
            self._names.update(code.co_names, (c for c in code.co_consts if isinstance(c, str)))
            for name in code.co_names:
                # A name such as `random` is more often an attribute than an import.
                imported = name in code.co_varnames or name not in sys.stdlib_module_names
                default = vars(builtins).get(name, sys.modules.get(name) if imported else None)
                values.append(function.__globals__.get(name, default))
        yield from (values, function.__defaults__, function.__kwdefaults__, vars(function))
        yield [vars(value).get("__init__") for value in values if isinstance(value, type)]


def _is_pure(module: Any) -> bool:
    name = str(module)
    return name.partition(".")[0] in _PURE_PACKAGES and not name.startswith("numpy.random")
