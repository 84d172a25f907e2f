"""Whether two traces of one function give the same results."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxprs_in_params

from jaxde._jax import programs


def differ(one: Any, other: Any) -> bool:
    """Compare only operations and numbers: a callback or a rule may be a new object each time."""
    if one is other:
        return False
    ours, theirs = list(_parts(one)), list(_parts(other))
    return len(ours) != len(theirs) or any(map(_parts_differ, ours, theirs))


def _parts_differ(one: tuple[str, Any], other: tuple[str, Any]) -> bool:
    (kind, ours), (other_kind, theirs) = one, other
    if kind != other_kind:
        return True
    if kind == "trace":
        return differ(ours, theirs)
    if kind == "numbers":
        traced = isinstance(ours, jax.core.Tracer) and isinstance(theirs, jax.core.Tracer)
        return not (traced or programs.is_same(ours, theirs))
    return bool(ours != theirs)


def _parts(trace: Any) -> Iterator[tuple[str, Any]]:
    """All that a trace's results depend on, from the results backward."""
    jaxpr = getattr(trace, "jaxpr", trace)
    known = dict(zip(jaxpr.constvars, getattr(trace, "consts", ()), strict=False))
    numbers: dict[Any, int] = {variable: i for i, variable in enumerate(jaxpr.invars)}

    def read(atoms: Any) -> Iterator[tuple[str, Any]]:
        for atom in atoms:
            if isinstance(atom, Literal):
                yield "numbers", atom.val
                continue
            if atom in known and atom not in numbers:
                yield "numbers", known[atom]
            yield "variable", numbers.setdefault(atom, len(numbers))

    yield from read(jaxpr.outvars)
    for eqn in reversed(jaxpr.eqns):
        if any(variable in numbers for variable in eqn.outvars):
            settings = [value for value in eqn.params.values() if _is_whole(value)]
            yield "operation", (eqn.primitive, settings)
            yield from read(eqn.invars)
            yield from (("trace", inner) for inner in _traces_in(eqn))


def _traces_in(eqn: JaxprEqn) -> list[Any]:
    closed = [value for value in eqn.params.values() if isinstance(value, ClosedJaxpr)]
    return closed or list(jaxprs_in_params(eqn.params))


def _is_whole(setting: Any) -> bool:
    if isinstance(setting, tuple):
        return all(map(_is_whole, setting))
    return isinstance(setting, int | np.integer)
