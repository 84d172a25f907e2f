"""From the outcome of some runs to the rows that a chunk stores."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa

from jaxde._core.state import State
from jaxde.solve import History, Result, Status
from jaxde.solve.front import make_front
from jaxde.solve.recording import Measures
from jaxde.study import _fronts
from jaxde.study._cells import Cell
from jaxde.study._store import FRONT_SCHEMA, RECORDED, SCHEMA

# No user's name is empty.
_OBJECTIVES = ""


@dataclasses.dataclass(frozen=True)
class Endings:
    """How some runs ended. Every array has the runs along its first axis.

    Attributes:
        columns: fun, error, nfev, success, nit, violation, the codes of status, and a flat x.
        fronts: With several objectives, each run's values and flat points.
    """

    columns: dict[str, Any]
    history: History | None
    fronts: list[tuple[np.ndarray, np.ndarray]] | None = None


def measures_of(cell: Cell) -> Measures:
    """What a cell's runs record. The IGD+ along a run is computed from its members afterwards."""
    if cell.front is None or not cell.history:
        return cell.record
    return cell.record | {_OBJECTIVES: _feasible_objectives}


def _feasible_objectives(state: State) -> jax.Array:
    members = state.members
    is_feasible = state.alive & (members.violation is None or members.violation == 0)
    return jnp.where(is_feasible[:, None], members.scores + state.bias, jnp.nan)


def endings_of(cell: Cell, result: Result) -> Endings:
    """Read the result of runs with a leading axis."""
    result, layout = jax.device_get(result), cell.problem.bounds.layout
    names = ("fun", "error", "nfev", "success", "nit", "violation", "status")
    columns: dict[str, Any] = {name: np.asarray(getattr(result, name)) for name in names}
    if cell.problem.n_objectives == 1:
        return Endings(columns | {"x": np.asarray(layout.flatten("x", result.x))}, result.history)
    front = make_front(cell.problem.space, result)
    x, fun, mask = map(np.asarray, (layout.flatten("x", front.x), front.fun, front.mask))
    columns |= {"x": x[:, 0], "success": front.success, "violation": front.violation[:, 0]}
    fronts = [(fun[run][kept], x[run][kept]) for run, kept in enumerate(mask)]
    return Endings(columns, _history_of_fronts(cell, result.history), fronts)


def _history_of_fronts(cell: Cell, history: History | None) -> History | None:
    if history is None or not history.recorded:
        return None
    recorded, unknown = dict(history.recorded), np.full(history.nfev.shape, np.nan)
    error = unknown
    if cell.front is not None:
        runs = np.asarray(recorded.pop(_OBJECTIVES), float)
        error = np.array([_fronts.distances(list(fronts), cell.front) for fronts in runs])
    return history.replace(fun=unknown, error=error, recorded=recorded)


def table_of(cell: Cell, runs: range, endings: Endings) -> pa.Table:
    """One row per run."""
    columns = endings.columns | _history_columns(endings.history, len(runs))
    columns["run"], columns["x"] = np.array(runs), _lists(columns["x"])
    columns["status"] = [Status(code).name.lower() for code in columns["status"]]
    schema = SCHEMA
    if endings.fronts is not None:
        columns |= _front_columns(endings.fronts, cell.front)
        schema = pa.unify_schemas([SCHEMA, FRONT_SCHEMA])
    elif cell.target_error is not None and cell.problem.optimum is None:
        columns["success"] = np.zeros(len(runs), bool)  # No run is known to reach the target.
    table = pa.table({name: columns.pop(name) for name in schema.names}).cast(schema)
    for name, recorded in columns.items():
        table = table.append_column(name, recorded)
    return table


def _front_columns(
    fronts: list[tuple[np.ndarray, np.ndarray]], truth: np.ndarray | None
) -> dict[str, Any]:
    values, unknown = [fun.astype(float) for fun, _ in fronts], [np.nan] * len(fronts)
    volumes, distances = (unknown, unknown) if truth is None else _fronts.indicators(values, truth)
    return {
        "fun": unknown,
        "error": distances,
        "hypervolume": volumes,
        "igd_plus": distances,
        "front": [fun.tolist() for fun in values],
        "front_x": [x.tolist() for _, x in fronts],
    }


def _history_columns(history: History | None, runs: int) -> dict[str, pa.Array]:
    if history is None:
        nfev, fun, error = np.empty((runs, 0), int), np.empty((runs, 0)), np.empty((runs, 0))
    else:
        nfev, fun, error = (np.asarray(part) for part in (history.nfev, history.fun, history.error))
    # One generation can pass several marks, and a run that has ended fills all the later ones.
    is_new = np.diff(nfev, prepend=-1) > 0
    return {
        "history_nfev": _lists(nfev, is_new),
        "history_fun": _lists(fun, is_new),
        "history_error": (
            pa.nulls(runs) if np.array_equal(fun, error, equal_nan=True) else _lists(error, is_new)
        ),
        **{
            RECORDED + name: _lists(np.asarray(values, float), is_new)
            for name, values in (history.recorded if history else {}).items()
        },
    }


def _lists(values: np.ndarray, keep: np.ndarray | None = None) -> pa.Array:
    """A list for each run, of the entries to keep."""
    keep = np.ones(values.shape[:2], bool) if keep is None else keep
    offsets = np.concatenate([[0], np.cumsum(keep.sum(axis=1))]).astype(np.int32)
    entries = values[keep]
    return pa.ListArray.from_arrays(offsets, _lists(entries) if entries.ndim > 1 else entries)
