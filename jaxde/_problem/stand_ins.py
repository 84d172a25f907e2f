"""Calling a user's function so that JAX reads its data afresh, and multiplies at full precision.

JAX remembers what it has made of a NumPy array for as long as any trace holds that, and looks it
up by the array's identity alone. So a 64-bit array keeps the numbers and the width of its first
use, whatever is written to it and however x64 is set later. Likewise, the body of a loop keeps
its first trace. While the function runs, its variables therefore hold stand-ins that JAX has
never seen: views of the same memory, and functions with the same code and variables.
"""

import contextlib
import functools
import threading
import types
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from jaxde._problem.reach import Reach, is_partial, is_users_function
from jaxde._problem.tables import for_indexing, for_jax, is_table

_KEEP_TRACES = {"scan", "fori_loop", "while_loop", "cond", "switch", "checkpoint", "remat", "jit"}
_LOCK = threading.RLock()
# The ids of the stand-ins that are in place. Only the call that made one may take it out again.
_IN_PLACE: set[int] = set()


def call_afresh(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a user's function, which may be given tracers."""
    return with_stand_ins(lambda _, call: call(), (function, *arguments))


def with_stand_ins(
    use: Callable[[Reach, Callable[[], Any]], Any],
    parts: tuple[Any, ...],
    *,
    for_functions: bool = False,
) -> Any:
    """Give `use` a function's reach and the call to make, while the stand-ins are in place.

    Args:
        use: What makes the call.
        parts: The function and its arguments.
        for_functions: Have the bodies of loops traced again. Outside a trace they would compile.
    """
    with _in_place(parts, for_functions, for_jax) as (reach, call):
        try:
            return use(reach, call)
        except ValueError as error:
            # This is how JAX refuses a Series as an index.
            if "__jax_array__" not in str(error) or not any(map(is_table, reach.objects.values())):
                raise
    with _in_place(parts, for_functions, for_indexing) as (reach, call):
        return use(reach, call)


@contextlib.contextmanager
def _in_place(
    parts: tuple[Any, ...], for_functions: bool, adapt: Callable[[Any], Any]
) -> Iterator[tuple[Reach, Callable[[], Any]]]:
    placed: list[tuple[Any, Any]] = []
    try:
        with _LOCK:
            reach = Reach(parts)
            stand_in = _Maker(reach, for_functions and bool(reach.names & _KEEP_TRACES), adapt)
            for variable in reach.variables:
                new = stand_in(variable.value)
                if new is not variable.value and variable.read() is variable.value:
                    placed.append((variable, new))
                    variable.write(new)
            call = functools.partial(stand_in(parts[0]), *map(stand_in, parts[1:]))
            _IN_PLACE.update(id(new) for _, new in placed)
        yield reach, call
    finally:
        with _LOCK:
            for variable, new in placed:
                _IN_PLACE.discard(id(new))
                if variable.read() is new:
                    variable.write(variable.value)


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Unless the user has chosen a precision, keep a GPU from rounding products to 11 bits.

    Whatever differentiates a user's function needs it too: custom rules are traced only then.
    """
    with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
        yield


def unseen(leaf: Any) -> Any:
    """A new view of an array that JAX may narrow. Anything else is returned as it is."""
    if issubclass(type(leaf), np.ndarray) and leaf.dtype.char in "dDlLqQ":
        return leaf.view()
    return leaf


class _Maker:
    """Makes one stand-in for each object, so that what was identical stays identical."""

    def __init__(self, reach: Reach, for_functions: bool, adapt: Callable[[Any], Any]) -> None:
        self._keys, self._for_functions, self._adapt = reach.keys, for_functions, adapt
        self._made: dict[int, tuple[Any, Any]] = {}

    def __call__(self, thing: Any) -> Any:
        if id(thing) in _IN_PLACE or id(thing) in self._keys:
            return thing
        if id(thing) not in self._made:
            self._made[id(thing)] = thing, self._make(thing)
        return self._made[id(thing)][1]

    def _make(self, thing: Any) -> Any:
        kind = type(thing)
        if is_table(thing):
            return self._adapt(thing)
        if self._for_functions and is_users_function(thing):
            return _twin(thing)
        if kind is tuple or (issubclass(kind, tuple) and hasattr(kind, "_make")):
            items = list(map(self, thing))
            if any(new is not old for new, old in zip(items, thing, strict=True)):
                return tuple.__new__(kind, items)
        elif is_partial(thing):
            # Its keywords are a dict, whose items are replaced like any variable.
            function, args = self(thing.func), self(thing.args)
            if function is not thing.func or args is not thing.args:
                keywords = {name: self(value) for name, value in thing.keywords.items()}
                return (kind if kind is Partial else functools.partial)(function, *args, **keywords)
        return unseen(thing)


def _twin(function: Any) -> Any:
    twin = types.FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )
    for name in ("__kwdefaults__", "__dict__", *functools.WRAPPER_ASSIGNMENTS):
        setattr(twin, name, getattr(function, name))
    return twin
