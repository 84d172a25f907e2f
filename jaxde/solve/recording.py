"""The functions of a state that `record=` stores along a run."""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core import checks as check
from jaxde._core.state import State
from jaxde._problem.callables import as_partial

Measures = dict[str, Callable[[State], Any]]


def diversity(state: State) -> Float[Array, ""]:
    """The mean Euclidean distance of the living members from their centroid.

    It is in search coordinates, and is not divided by the size of the box.
    """
    # Offsets from a member keep their digits in a population that has nearly converged.
    offsets = state.population - state.population[:1]
    centroid = jnp.mean(offsets, axis=0, keepdims=True, where=state.alive[:, None])
    return jnp.mean(jnp.linalg.norm(offsets - centroid, axis=1), where=state.alive)


BUILT_IN: Measures = {"diversity": diversity}


def read_record(record: Any) -> Measures:
    """Read `record`: a dict of functions, in which a built-in one may be named, or such names."""
    if record is None:
        return {}
    names = [record] if isinstance(record, str) else record
    if isinstance(names, list | tuple) and all(isinstance(name, str) for name in names):
        record = {name: name for name in names}
    if not isinstance(record, Mapping) or not all(isinstance(name, str) for name in record):
        raise TypeError(
            'record must be "diversity", or a dict from names to functions of the state, such as '
            f'{{"worst": lambda state: state.fitness.max()}}; not {record!r}.'
        )
    measures = {}
    for name, function in record.items():
        if isinstance(function, str):
            function = BUILT_IN[check.choice("record", function, tuple(BUILT_IN))]
        measures[name] = as_partial(f"record[{name!r}]", function)
    return dict(measures)


def measure(measures: Measures, state: State) -> dict[str, Array]:
    """What each function gives for a state."""
    values = {}
    for name, function in measures.items():
        output = function(state.replace(record=None))
        try:
            values[name] = jnp.asarray(output)
        except (TypeError, ValueError) as error:
            kind = type(output).__name__
            raise TypeError(
                f"record[{name!r}] must return a number or one array, not a {kind}."
            ) from error
    return values


def require_same_names(measures: Measures, state: State) -> None:
    """Raise unless a state that is to go on has recorded just these."""
    own = sorted(state.record.recorded) if state.record else []
    if own != sorted(measures):
        raise ValueError(
            f"The state has recorded {own or 'nothing'}, but record= has "
            f"{sorted(measures) or 'nothing'}. Give the record= with which the run began."
        )
