"""Running an audit, and writing what it found."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxde._audit import _gains, _moving
from jaxde._core import checks as check
from jaxde.analysis import format_table, select_problem, style
from jaxde.study import Plan, Study

_MOST_PANELS = 24
_PANELS_IN_A_ROW = 4


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """What `audit` returns.

    Attributes:
        baseline: The algorithm that the others are compared with.
        runs: The runs, as in `Results.runs`, with the columns `spread` and `placement`.
        gains: One row per measure, problem, dimension, algorithm and spread. `gain` is the
            baseline's geometric mean divided by the algorithm's, so above 1 is better. `surviving`
            is its logarithm divided by that of the gain at spread 0, or NaN if that gain is not
            significantly above 1. Columns that end in `_low` and `_high` hold 95% intervals.
        overall: The same over all problems, as a geometric mean of their gains.
    """

    baseline: str
    runs: pd.DataFrame
    gains: pd.DataFrame
    overall: pd.DataFrame

    @staticmethod
    def plan(
        study: Study | str | os.PathLike[str],
        directory: str | os.PathLike[str] | None = None,
        *,
        spreads: float | Sequence[float] = _moving.SPREADS,
        placements: int = _moving.PLACEMENTS,
        memory_limit: float | None = None,
    ) -> Plan:
        """Count the work that `audit` would do with the same arguments, and return a `Plan`."""
        moved, _ = _moving.moved(_as_study(study), spreads, placements)
        return moved.plan(directory, memory_limit=memory_limit)

    def plot(
        self,
        problem: str | None = None,
        dim: int | None = None,
        *,
        measure: str = "error",
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each algorithm's gain against the spread.

        Args:
            problem: The problem to draw. By default, the gain is that over all problems.
            dim: Its dimension. It may be left out if the problem has only one.
            measure: "error", or "evaluations" if the study has a target.
            ax: The axes to draw on. By default a new figure is made.

        Returns:
            The axes.
        """
        rows, title = self.overall, "all problems"
        if problem is not None or dim is not None or len(self._instances()) == 1:
            rows = select_problem(self.gains, problem, dim)
            title = "{problem}, D = {dim}".format_map(rows.iloc[0])
        rows = rows[rows["measure"] == check.choice("measure", measure, rows["measure"].unique())]
        ax, styles = style.axes(ax), style.line_styles(self.overall["algorithm"].unique())
        for name, own in rows.groupby("algorithm", sort=False):
            look = styles[str(name)]
            ax.plot(own["spread"], own["gain"], marker=".", label=style.literal(name), **look)
            band = own["spread"], own["gain_low"], own["gain_high"]
            ax.fill_between(*band, color=look["color"], alpha=0.18, linewidth=0)
        ax.axhline(1, color="0.3", linewidth=0.8)
        ax.set_yscale("log")
        style.plain_log_ticks(ax.yaxis)
        if (decades := np.ptp(np.log10(ax.get_ylim()))) < 2:
            within_a_decade = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
            wider = ticker.LogLocator(subs=(1, 2, 5))
            ax.yaxis.set_major_locator(within_a_decade if decades < 1 else wider)
        ax.legend(frameon=False, fontsize="small")
        return style.finish(
            ax,
            title=style.literal(title),
            xlabel="spread of the optimum",
            ylabel=f"gain in {measure} over {style.literal(self.baseline)}",
        )

    def _instances(self) -> list[tuple[str, int]]:
        return list(self.gains[["problem", "dim"]].drop_duplicates().itertuples(index=False))


def audit(
    study: Study | str | os.PathLike[str],
    directory: str | os.PathLike[str],
    *,
    spreads: float | Sequence[float] = _moving.SPREADS,
    placements: int = _moving.PLACEMENTS,
    progress: bool = True,
    memory_limit: float | None = None,
    scheduler: object = None,
) -> Audit:
    """Measure how much of each algorithm's gain survives when the optimum leaves the centre.

    This runs or resumes a study in `directory`. It then writes audit.csv, audit-overall.csv and one
    figure audit-MEASURE.png per measure. The measures are "error" and, if the study has a target,
    "evaluations". On ZDT and DTLZ, the error is IGD+, and what moves is the best value of the
    variables that set the distance from the front.

    Args:
        study: A `Study` or a study file. If it names no baseline, that is its first algorithm.
        directory: The folder for the runs and the results.
        spreads: The central fractions of the box in which to put the optimum, where 1 means
            anywhere. The centre itself, 0, is always included.
        placements: The number of random places of the optimum at each spread. The study's runs are
            divided among them.
        progress: Whether to show a progress bar.
        memory_limit: The bytes that one process may use for its runs. The default is 1 GB.
        scheduler: A Dask scheduler's address, a `Client` or a cluster, on which to compute.

    Returns:
        The gains with their confidence intervals, and the runs that they rest on.

    Raises:
        ValueError: If a problem's optimum is unknown, or a cell failed.
    """
    study = _as_study(study)
    moved, places = _moving.moved(study, spreads, placements)
    results = moved.run(
        directory, progress=progress, memory_limit=memory_limit, scheduler=scheduler
    )
    for failure in results.failures.itertuples():
        raise ValueError(
            f"{failure.algorithm} failed on {failure.problem}: {failure.message}. "
            f"The other runs are kept in {results.directory}."
        )
    runs = results.runs.assign(**places.loc[results.runs["problem"]].reset_index(drop=True))
    baseline = study.baseline or runs["algorithm"].iloc[0]
    logs = _gains.log_gains(runs, baseline, study.target_error)
    found = Audit(
        baseline,
        runs,
        gains=_gains.summarize(logs, ["measure", "problem", "dim", "algorithm"]),
        overall=_gains.summarize(logs, ["measure", "algorithm"]),
    )
    _write(found, results.directory)
    return found


def _as_study(study: Study | str | os.PathLike[str]) -> Study:
    if isinstance(study, str | os.PathLike):
        return Study.from_file(study)
    check.instance("study", study, Study, "jaxde.Study(problems, algorithms)")
    return study


def _write(found: Audit, directory: Path) -> None:
    for name, table in {"audit": found.gains, "audit-overall": found.overall}.items():
        (directory / f"{name}.csv").write_text(format_table(table, "csv"), "utf-8")
    instances: list[Any] = found._instances()
    panels = ([()] * (len(instances) > 1) + instances)[:_MOST_PANELS]
    rows, columns = -(-len(panels) // _PANELS_IN_A_ROW), min(len(panels), _PANELS_IN_A_ROW)
    for measure in found.overall["measure"].unique():
        with matplotlib.style.context(["default", {"font.size": 9}]):
            figure = Figure((3 * columns + 2, 3 * rows), layout="constrained")
            for index, instance in enumerate(panels, 1):
                ax = figure.add_subplot(rows, columns, index)
                found.plot(*instance, measure=measure, ax=ax).legend().remove()
            handles, labels = ax.get_legend_handles_labels()
            figure.legend(handles, labels, loc="outside right center", frameon=False)
            figure.savefig(directory / f"audit-{measure}.png", dpi=100)
