"""Compiled programs that are dropped once other problems have taken their place.

JAX keeps thousands of programs for one function, and each takes megabytes and memory mappings.
"""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jaxtyping import PyTree

from jaxde._problem.tracing import is_traced_function

# How many problems keep their programs. Each dropped one that comes back makes room for one more.
_FIRST_ROOM, _MOST_ROOM = 16, 64


class _Shelf:
    """The compiled forms of one function, by problem, with the least recently used first."""

    def __init__(self) -> None:
        self.room = _FIRST_ROOM
        self.kept: dict[Hashable, dict[Hashable, Any]] = {}
        self.dropped: dict[Hashable, None] = {}

    def of(self, problem: Hashable) -> dict[Hashable, Any]:
        if problem in self.dropped:
            del self.dropped[problem]
            self.room = min(self.room + 1, _MOST_ROOM)
        forms = self.kept[problem] = self.kept.pop(problem, {})
        if len(self.kept) > self.room:
            del self.kept[oldest := next(iter(self.kept))]
            self.dropped[oldest] = None
        if len(self.dropped) > _MOST_ROOM:
            del self.dropped[next(iter(self.dropped))]
        return forms


_shelves: dict[Callable[..., Any], _Shelf] = {}
_lock = threading.Lock()


def kept_jit(function: Callable[..., Any], problem: PyTree, **settings: Any) -> Any:
    """`jax.jit(function, **settings)` for a problem, which is known by its structure and shapes."""
    name, options = _name(problem), repr(sorted(settings.items()))
    with _lock:
        forms = _shelves.setdefault(function, _Shelf()).of(name)
        if options not in forms:
            # JAX's caches hold their functions weakly, so what they have for this one goes with it.
            own = functools.wraps(function)(lambda *args, **named: function(*args, **named))
            forms[options] = jax.jit(own, **settings)
        return forms[options]


def _name(problem: PyTree) -> Hashable:
    """It holds none of the problem's data, since it outlives the programs."""
    leaves, structure = jax.tree.flatten(problem, is_leaf=is_traced_function)
    return structure, *(
        leaf.func.key if is_traced_function(leaf) else getattr(leaf, "shape", ()) for leaf in leaves
    )
