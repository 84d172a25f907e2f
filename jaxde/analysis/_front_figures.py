"""The fronts of one problem in a report."""

import contextlib

import matplotlib.figure
import pandas as pd

from jaxde import benchmarks
from jaxde.analysis import _runs
from jaxde.analysis.fronts import plot_front


def draw(
    runs: pd.DataFrame,
    fronts: pd.DataFrame,
    styles: dict[str, dict],
    figure: matplotlib.figure.Figure,
) -> None:
    """Draw each algorithm's run of median hypervolume, before a benchmark's true front."""
    runs = runs.merge(fronts[[*_runs.CELL, "run", "fun"]].rename(columns={"fun": "front"}))
    medians = {
        str(name): own.sort_values("hypervolume")["front"].iloc[(len(own) - 1) // 2]
        for name, own in runs.groupby("algorithm", sort=False)
    }
    medians = {name: front for name, front in medians.items() if len(front)}
    if not medians:
        figure.text(0.5, 0.5, "None of these runs found a feasible point.", ha="center")
        return
    objectives, truth = next(iter(medians.values())).shape[1], None
    with contextlib.suppress(ValueError):
        truth = benchmarks.pareto_front(runs["problem"].iloc[0], 400, n_objectives=objectives)
    view = {"projection": "3d", "elev": 25, "azim": 40} if objectives == 3 else {}
    ax = plot_front(medians, truth, ax=figure.add_subplot(**view))
    # The algorithms keep the colours that they have in the other figures.
    for line, name in zip(ax.lines[-len(medians) :], medians, strict=True):
        line.set_color(styles[name]["color"])
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.1, 1))
