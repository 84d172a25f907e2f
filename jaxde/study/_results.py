"""A study's stored runs as pandas tables."""

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from jaxde.study import _fronts
from jaxde.study._store import RECORDED, SCHEMA, Store

_IDENTITY = ["problem", "dim", "algorithm"]
_OUTCOME = ["run", "fun", "error", "nfev", "success", "nit", "status", "violation"]
_INDICATORS = ["hypervolume", "igd_plus"]
_SETTINGS = ["max_evals", "target_error", "method"]
_HISTORY = ["history_nfev", "history_fun", "history_error"]


class Results:
    """What `load_results` and `Study.run` return. The larger tables are read on first use.

    Attributes:
        directory: The study's folder.
        manifest: The specification, the cells, and the versions and devices that computed them.
        runs: One row per run: problem, dim, algorithm, run, fun, error, nfev, success, nit, status,
            violation, max_evals, target_error, method, and one column for each axis of a grid.
            `method` is the label without the grid's values, and `status` is the name of a `Status`
            in lower case. Several objectives add hypervolume and igd_plus, which is their error.
        baseline: The label of the algorithm to compare with, or None.
        target_error: The study's target, or None.
    """

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        store = Store(directory)
        self.directory: Path = store.directory
        self.manifest: dict[str, Any] = store.read_manifest()
        self.baseline: str | None = self.manifest["study"].get("baseline")
        self.target_error: float | None = self.manifest["study"].get("target_error")
        self._cells: list[dict[str, Any]] = self.manifest["cells"]
        # Listed once, so that all the tables hold the same runs while a study is still going.
        self._files = [store.chunks(cell["id"]) for cell in self._cells]
        self.runs: pd.DataFrame = self._read_runs()

    def __repr__(self) -> str:
        missing = f", {self.missing:,} missing" if self.missing else ""
        return f"<Results in {self.directory}: {len(self.runs):,} runs{missing}>"

    @property
    def missing(self) -> int:
        """How many of the study's runs are not stored, because it was stopped or a cell failed."""
        return int(len(self._cells) * self.manifest["study"]["runs"] - len(self.runs))

    @property
    def failures(self) -> pd.DataFrame:
        """One row for each cell that failed: problem, dim, algorithm, message, traceback."""
        rows = [cell | cell["failure"] for cell in self._cells if cell.get("failure")]
        return pd.DataFrame(rows, columns=[*_IDENTITY, "message", "traceback"])

    @functools.cached_property
    def histories(self) -> pd.DataFrame:
        """The best value so far along each run: problem, dim, algorithm, run, nfev, fun, error.

        There is one more column for each name in the study's `record`.
        """
        names = self.manifest["study"].get("record", [])
        table, owners = self._read(["run", *_HISTORY, *(RECORDED + name for name in names)])
        nfev, fun, error = (table[name] for name in _HISTORY)
        rows = pc.list_parent_indices(nfev).to_numpy()
        values = {
            "run": table["run"].to_numpy()[rows],
            "nfev": pc.list_flatten(nfev).to_numpy(),
            "fun": pc.list_flatten(fun).to_numpy(),
            "error": pc.list_flatten(pc.coalesce(error, fun)).to_numpy(),
        }
        for name in names:
            values[name] = _recorded(table, RECORDED + name, rows)
        return self._labels(_IDENTITY, owners[rows]).join(pd.DataFrame(values))

    @functools.cached_property
    def points(self) -> pd.DataFrame:
        """Each run's best point as a flat array, row for row with `runs`: ..., run, x.

        Named variables are in the order of their sorted names. Of a front, it is the first point.
        """
        table, owners = self._read(["run", "x"])
        return self._labels(_IDENTITY, owners).join(table.to_pandas())

    @functools.cached_property
    def fronts(self) -> pd.DataFrame:
        """The front of each run on several objectives: problem, dim, algorithm, run, fun, x.

        `fun` has the shape (points, objectives), and `x` the shape (points, dim).
        """
        table, owners = self._read(["run", "front", "front_x"])
        labels = self._labels(_IDENTITY, owners).assign(run=table["run"].to_numpy())
        if "front" not in table.column_names:
            return labels.iloc[:0].assign(fun=None, x=None)
        is_front = table["front"].is_valid()
        fronts, table = labels[is_front.to_numpy()].reset_index(drop=True), table.filter(is_front)
        objectives = [self._cells[owner]["n_objectives"] for owner in owners[is_front.to_numpy()]]
        return fronts.assign(
            fun=_matrices(table["front"], objectives), x=_matrices(table["front_x"], fronts["dim"])
        )

    def _read_runs(self) -> pd.DataFrame:
        table, owners = self._read([*_OUTCOME, *_INDICATORS])
        settings = self._labels(_SETTINGS, owners).astype({"target_error": float})
        runs = self._labels(_IDENTITY, owners).join(table.to_pandas()).join(settings)
        if "igd_plus" in runs:
            self._measure_pooled(runs, table["igd_plus"].is_nan().fill_null(False).to_numpy())
        axes = pd.DataFrame([cell["axes"] for cell in self._cells], index=range(len(self._cells)))
        axes = axes.rename(columns={name: f"algorithm.{name}" for name in runs.columns})
        return runs.join(axes.take(owners).reset_index(drop=True))

    def _measure_pooled(self, runs: pd.DataFrame, is_unmeasured: np.ndarray) -> None:
        """Where the true front is not known, the best points of all runs stand in for it."""
        if not is_unmeasured.any():
            return
        keys = [*_IDENTITY, "run"]
        rows = runs.loc[is_unmeasured, keys].reset_index().merge(self.fronts, on=keys)
        for _, own in rows.groupby(["problem", "dim"]):
            volumes, distances = _fronts.indicators(
                fronts := list(own["fun"]), _fronts.best(fronts)
            )
            measured = np.column_stack([volumes, distances, distances])
            runs.loc[own["index"], [*_INDICATORS, "error"]] = measured

    def _labels(self, columns: list[str], owners: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(self._cells, columns=columns).take(owners).reset_index(drop=True)

    def _read(self, columns: list[str]) -> tuple[pa.Table, np.ndarray]:
        """Some columns of every run, and the index of each row's cell."""
        wanted = self.manifest["study"]["runs"]
        tables, counts = (
            [SCHEMA.empty_table().select([c for c in columns if c in SCHEMA.names])],
            [],
        )
        for files in self._files:
            covered = count = 0
            for file in files:
                # Files overlap only where someone has copied two folders into one.
                runs = range(max(file.runs.start, covered), min(file.runs.stop, wanted))
                if runs:
                    tables.append(file.read(columns).slice(runs.start - file.runs.start, len(runs)))
                    covered, count = runs.stop, count + len(runs)
            counts.append(count)
        table = pa.concat_tables(tables, promote_options="default")
        return table, np.repeat(np.arange(len(counts)), counts)


def _recorded(table: pa.Table, column: str, rows: np.ndarray) -> pd.Series:
    """A value for each record. Another library's runs have none."""
    if column not in table.column_names:
        return pd.Series(np.nan, range(len(rows)))
    values = pc.list_flatten(table[column])
    is_array = pa.types.is_list(values.type)
    entries = list(map(np.array, values.to_pylist())) if is_array else values.to_numpy()
    places = np.flatnonzero(table[column].is_valid().to_numpy()[rows])
    return pd.Series(entries, places).reindex(range(len(rows)))


def _matrices(column: pa.ChunkedArray, widths: Iterable[int | None]) -> pd.Series:
    """The widths give an empty front its shape."""
    pairs = zip(column.to_pylist(), widths, strict=True)
    arrays = [np.array(rows) if rows else np.empty((0, width or 0)) for rows, width in pairs]
    return pd.Series(arrays, dtype=object)


def read_manifest(directory: str | os.PathLike[str]) -> dict[str, Any] | None:
    """Return the manifest of the study in `directory`, or None if it has none. It reads no runs."""
    store = Store(directory)
    return store.read_manifest() if store.manifest_path.exists() else None


def load_results(directory: str | os.PathLike[str]) -> Results:
    """Load the runs that a study has stored so far.

    Only the cells of the study last run in the folder are loaded, so rows computed under other
    settings never appear.

    Args:
        directory: The study's folder.

    Returns:
        The runs, their histories and their best points, as tables.

    Raises:
        StudyError: If the folder holds no study, or a file is damaged; the message names it.
    """
    return Results(directory)
