"""The evaluations of a host run as a pandas table."""

import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde._core.caller import caller_level
from jaxde._core.state import State
from jaxde._problem.layout import Layout
from jaxde.solve.evaluated import Evaluated, Reported
from jaxde.solve.logbook import log_of_run, without_padding
from jaxde.solve.signs import negated

if TYPE_CHECKING:
    import pandas as pd

Columns = Iterator[tuple[str, Any]]


def table_of(log: Reported, state: State, layout: Layout, is_maximum: bool) -> "pd.DataFrame":
    """One row for each evaluation of a result, whose state this is."""
    import pandas as pd  # It is slow to import, and only this needs it.

    is_batch = np.ndim(state.nfev) > 0
    runs = range(np.size(state.nfev))
    logs = [log_of_run(log, run) for run in runs] if is_batch else [log]
    tables, kept = [], 0
    for run, own, bias in zip(runs, logs, np.ravel(state.bias), strict=True):
        assert own is not None
        evaluated = without_padding(own)
        outcomes = {"run": run} if is_batch else {}
        outcomes |= dict(_outcomes(evaluated, bias, is_maximum))
        variables = dict(_variables(layout.unflatten(evaluated.points)))
        if not variables.keys().isdisjoint(outcomes):
            variables = {f"x.{name}": column for name, column in variables.items()}
        tables.append(pd.DataFrame(variables | outcomes))
        kept += evaluated.cost
    if kept < (spent := int(np.sum(state.nfev))):
        warnings.warn(
            f"The table holds only {kept:,} of the {spent:,} evaluations. A very long run keeps "
            "only its first ones, and a state from compiled code or an older release brings none.",
            stacklevel=caller_level(),
        )
    return pd.concat(tables, ignore_index=True)


def _outcomes(evaluated: Evaluated, bias: float, is_maximum: bool) -> Columns:
    value, violation, _ = evaluated.scores
    yield from _entries("fun", (negated(value) if is_maximum else value) + bias)
    if violation is not None:
        yield "violation", violation
    if evaluated.added is not None:
        yield "added", evaluated.added


def _variables(points: Any) -> Columns:
    for path, column in _in_written_order(points, ()):
        keys = (getattr(key, "key", getattr(key, "name", None)) for key in path)
        words = (
            f"{step}" if key is None else f".{key}" for key, step in zip(keys, path, strict=True)
        )
        name = "".join(words)
        yield from _entries(name[1:] if name.startswith(".") else f"x{name}", column)


def _in_written_order(tree: Any, above: tuple[Any, ...]) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The arrays of a pytree with their paths. JAX alone would sort the keys."""
    for path, node in jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(node, dict):
            for key, part in node.items():
                yield from _in_written_order(part, (*above, *path, jax.tree_util.DictKey(key)))
        elif isinstance(node, np.ndarray):
            yield (*above, *path), node


def _entries(name: str, column: np.ndarray) -> Columns:
    """A column for each entry of an array, and for each key of the options that are dicts."""
    if column.ndim > 1:
        for index in np.ndindex(column.shape[1:]):
            yield f"{name}{list(index)}", column[:, *index]
    elif column.dtype == object:
        rows = [dict(_flattened(name, option)) for option in column]
        for key in dict.fromkeys(key for row in rows for key in row):
            yield key, [row.get(key, np.nan) for row in rows]
    else:
        yield name, column


def _flattened(name: str, option: Any) -> Columns:
    if isinstance(option, dict):
        for key, part in option.items():
            yield from _flattened(f"{name}.{key}", part)
    else:
        yield name, option
