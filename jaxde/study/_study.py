"""Reading, planning and running a study."""

import dataclasses
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Self

from jaxde.study import _input, _plan, _runner
from jaxde.study._cells import Cell, build_cells
from jaxde.study._input import StudyError
from jaxde.study._results import Results
from jaxde.study._specification import Specification
from jaxde.study._store import Store
from jaxde.study._toml import settings_in


@dataclasses.dataclass(frozen=True, eq=False)
class Study(Specification):
    """A plan to run every algorithm on every problem several times.

    A study file has the same keys. A cell is one algorithm on one problem in one dimension, and a
    table is a dict of settings. Its keys may be dotted, as in "initializer.fraction". A range or an
    array is a grid axis like a list, but a tuple is one value. A study holds at most 100,000 cells
    and 10,000,000 runs.

    Attributes:
        problems: A list of benchmark names, suite names, `Problem`s and tables; or a mapping from
            label to any of these.
        algorithms: A mapping from label to an algorithm or a table. In a table, `kind` is a name,
            a class or an algorithm, the other keys are its settings, and a list is a grid axis.
            Another library's optimizer is an adapter function, or a table with an `adapter`; see
            `Meter`.
        dims: The numbers of variables of named problems. By default each has its own.
        runs: How many runs each cell has.
        seed: With the problem and the algorithm, it decides each run's random stream.
        max_evals: The most evaluations that a run may make.
        max_evals_per_dim: The same limit per variable. It is 10,000 if neither is given.
        target_error: A run stops, successfully, at this error.
        xtol: A run also stops when its population spans at most this share of every range.
        baseline: The label of the algorithm that reports compare the others with.
        history: How many points of each convergence curve to keep, or False for none.
        record: What else to keep at those points, as for `minimize`. A function may be named as
            "module:function". Each name becomes a column of the histories.
        dtype: "float64" or "float32", whatever JAX's own setting is. An objective that JAX can
            trace only in float32 runs in float32.
        title: The heading of the report.
        folder: Where the modules and data that tables name are looked for.

    Example:
        >>> import tempfile
        >>> algorithms = {"DE": {"kind": "de", "pop_size": 20, "F": [0.5, 0.9]}}
        >>> study = Study(["classic/f1"], algorithms, dims=2, runs=3, target_error=1e-8)
        >>> with tempfile.TemporaryDirectory() as directory:
        ...     runs = study.run(directory, progress=False).runs
        >>> runs.groupby("algorithm")["success"].sum().to_dict()
        {'DE (F=0.5)': 3, 'DE (F=0.9)': 3}
    """

    @classmethod
    def from_file(cls, path: str | os.PathLike[str]) -> Self:
        """Read a study file. The only code that this runs is the import of what it names.

        Args:
            path: The TOML file.

        Returns:
            The study.

        Raises:
            StudyError: If the file has a mistake. The message names its line.
        """
        path = Path(path)
        keys = [field.name for field in dataclasses.fields(cls) if field.init]
        keys.remove("folder")
        with settings_in(path, keys) as settings:
            if "problems" not in settings:
                raise StudyError('problems is missing. Add a line like problems = ["classic/f1"].')
            if "algorithms" not in settings:
                raise StudyError('algorithms is missing. Add [algorithms.DE] with kind = "de".')
            return cls(**settings, folder=path.parent)

    def plan(
        self,
        directory: str | os.PathLike[str] | None = None,
        *,
        only: str | Iterable[str] | None = None,
        memory_limit: float | None = None,
    ) -> _plan.Plan:
        """Count the work that `run` would do, without writing anything.

        Args:
            directory: The study's folder. If given, the runs that it holds count as done.
            only: Count only the problems with these labels.
            memory_limit: The bytes that one process may use for its runs. The default is 1 GB.

        Returns:
            The numbers of cells, runs and evaluations, and an estimate of the memory.
        """
        store = None if directory is None else Store(directory)
        cells = _chosen(*build_cells(self, store), only)
        return _plan.summarize(cells, self.runs, store, _plan.read_limit(memory_limit))

    def run(
        self,
        directory: str | os.PathLike[str],
        *,
        only: str | Iterable[str] | None = None,
        progress: bool = True,
        memory_limit: float | None = None,
        scheduler: object = None,
    ) -> Results:
        """Compute the runs that a folder lacks, and return all of the study's results.

        A cell that fails gives a warning and a row in `Results.failures`, and the other cells
        finish. A run's random numbers depend only on the seed, the problem, the algorithm's
        settings and the run's number. On a CPU, rows repeat bit for bit. Rounding may differ on an
        accelerator, on another machine, with another number of runs or devices, or under a memory
        limit that is too low for all of a cell's runs at once.

        Before it reuses the rows of a problem that calls Python, this calls the functions at up to
        five stored points, which `nfev` does not count. Values that differ are asked for up to
        eight times. Noise that does not come from the key hides a change of less than about five
        deviations, or twenty with an executor.

        Dask's workers compute under the caller's JAX settings, and should all be of one kind. After
        Ctrl-C, a worker finishes its chunk, whose rows are not stored. The work of a lost worker is
        done again, and a chunk that keeps killing workers fails alone. That needs a cluster that
        restarts them. If the objective can crash its process, raise Dask's setting
        `distributed.deploy.lost-worker-timeout`. A study waits for as long as there are no workers.

        Args:
            directory: The folder for the results. It is created if needed.
            only: Compute only the problems with these labels. The others stay part of the study.
            progress: Whether to show a progress bar.
            memory_limit: The bytes that one process may use for its runs. The default is 1 GB.
                It counts the populations, but not JAX itself or what the objective allocates.
            scheduler: A Dask scheduler's address, a `Client` or a cluster, on which to compute.

        Returns:
            Everything that the folder now holds for this study.

        Raises:
            StudyError: If the folder cannot be written, or another process is using it.
            KeyboardInterrupt: On Ctrl-C. Its `partial_result` holds the results so far.
        """
        limit = _plan.read_limit(memory_limit)
        cells, records = build_cells(self, Store(directory))
        manifest = {"study": self._specification(), "cells": records}
        chosen = _chosen(cells, records, only)
        return _runner.run(chosen, manifest, Store(directory), progress, limit, scheduler)


def _chosen(
    cells: dict[str, Cell], records: list[dict[str, Any]], only: str | Iterable[str] | None
) -> list[Cell]:
    if only is None:
        return list(cells.values())
    labels = dict.fromkeys(record["problem"] for record in records)
    names = [only] if isinstance(only, str) else only
    wanted = {_input.match(name, labels, "one of the study's problems") for name in names}
    return list({r["id"]: cells[r["id"]] for r in records if r["problem"] in wanted}.values())
