"""The report on centralized initialization: Tables I-IV, Figures 2-4 and the volume ratio."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxde import analysis
from jaxde.analysis import style
from jaxde.papers import _monte_carlo, _protocols
from jaxde.papers._experiment import Paper
from jaxde.papers._published import (
    AGREES,
    KEYS,
    TARGET,
    beside,
    complete,
    draw_agreement,
    gains,
    geometric_mean,
    published,
    with_agreement,
)
from jaxde.papers._sheet import Sheet
from jaxde.study import Results

_TABLES = {"d10": "table-1", "d100": "table-2", "d1000": "table-3"}
_READINGS = {
    "redraw": "Table I for 6 members, with stray coordinates redrawn, not clipped.",
    "short": "Table I for 100 members, with CR = 0.3 and 30,000 evaluations, not as stated.",
}
_RUNS = 30
_VOLUMES = {2: 0.40, 3: 0.19, 15: 0.01, 16: 0.0, 1000: 1.41e-222}


def report(stored: Mapping[str, Any], sheet: Sheet) -> None:
    studies = {name: stored[name] for name in _TABLES if name in stored}
    errors = {name: _errors(complete(results.runs)) for name, results in studies.items()}
    for name, table in errors.items():
        caption = f"Final errors, and the rank-sum test against DE of the same size. {AGREES}"
        sheet.table(_TABLES[name], caption, table)
    if studies:
        sheet.table(
            "table-4",
            "CIDE against DE. The gain is DE's mean error over CIDE's, as a geometric mean over "
            "the functions run, with a 95% interval. The paper's w/t/l counts all 24 functions.",
            pd.concat([_summary(complete(results.runs)) for results in studies.values()]),
        )
        caption = "Mean final errors, raised to 1e-8 where lower. On the line they are equal."
        with sheet.figure("agreement", caption, (4.2 * len(errors), 4)) as figure:
            axes = figure.subplots(1, len(errors), squeeze=False)[0]
            for ax, table in zip(axes, errors.values(), strict=True):
                draw_agreement(ax, table, "mean", "error", TARGET)
                ax.set_title(f"D = {table['dim'].iloc[0]}")
        sheet.table(
            "budgets",
            "When our DE with 100 members first has a mean error as low as the paper's final one, "
            "in evaluations per dimension. The stated budget is 10,000. Empty means never.",
            pd.concat([_budgets(results.histories) for results in studies.values()]),
        )
    for results in studies.values():
        _convergence(results, sheet)
    for name, caption in _READINGS.items():
        if name in stored:
            sheet.table(name, f"{caption} {AGREES}", _errors(complete(stored[name].runs)))
    _simulations(stored, sheet)


def _by_size(runs: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each population size's baseline and runs."""
    groups = runs.groupby(runs["algorithm"].str.split().str[1], sort=False)
    return [(f"DE {size}", group) for size, group in groups if group["algorithm"].nunique() > 1]


def _errors(runs: pd.DataFrame) -> pd.DataFrame:
    # The paper prints errors below its target as they are.
    table = analysis.summarize(runs, target_error=0)[[*KEYS, "runs", "mean", "std"]]
    if tests := [analysis.compare(group, baseline) for baseline, group in _by_size(runs)]:
        table = table.merge(pd.concat(tests)[[*KEYS, "outcome", "p_value"]], "left")
    return with_agreement(beside(table, published("cide-errors")), _RUNS)


def _summary(runs: pd.DataFrame) -> pd.DataFrame:
    dim, theirs = int(runs["dim"].iloc[0]), published("cide-errors")
    theirs = theirs[(theirs["dim"] == dim) & theirs["problem"].isin(runs["problem"])]
    means = theirs.pivot(index="problem", columns="algorithm", values="mean").clip(lower=TARGET)
    tables = [pd.DataFrame(columns=["dim", "algorithm"])] * (not _by_size(runs))
    for baseline, group in _by_size(runs):
        table = gains(group, baseline)
        table.insert(0, "dim", dim)
        paper = [geometric_mean(means[baseline] / means[name]) for name in table["algorithm"]]
        tables.append(table.assign(paper_gain=paper))
    return beside(pd.concat(tables), published("cide-outcomes"))


def _budgets(histories: pd.DataFrame) -> pd.DataFrame:
    curves = histories[histories["algorithm"] == "DE NP=100"]
    theirs = published("cide-errors").set_index(KEYS)["mean"].to_dict()
    rows = []
    for (problem, dim), group in curves.groupby(["problem", "dim"], sort=False):
        # A run that has reached the target keeps its last error.
        mean = group.pivot(index="nfev", columns="run", values="error").ffill().mean(axis=1)
        error = theirs[problem, dim, "DE NP=100"]
        rows.append((problem, dim, error, mean.index[mean <= max(error, TARGET)].min() / dim))
    return pd.DataFrame(rows, columns=["problem", "dim", "paper_mean", "evaluations_per_dim"])


def _convergence(results: Results, sheet: Sheet) -> None:
    histories, dim = results.histories, int(results.runs["dim"].iloc[0])
    problems = list(complete(results.runs)["problem"].unique())
    problems = [p for p in problems if int(p[1:]) in _protocols.CIDE_PLOTTED] or problems[:5]
    sizes = _by_size(histories[histories["problem"].isin(problems)])
    if not sizes:
        return
    caption = f"Figure 4 at D = {dim}: the median error and the quartiles."
    size = (max(2.5 * len(problems), 4), 2.6 * len(sizes))
    with sheet.figure(f"convergence-d{dim}", caption, size) as figure:
        rows = figure.subplots(len(sizes), len(problems), squeeze=False)
        for axes, (baseline, group) in zip(rows, sizes, strict=True):
            group = group.assign(algorithm=group["algorithm"].str.split().str[0])
            for ax, problem in zip(axes, problems, strict=True):
                analysis.plot_convergence(group, problem, target_error=TARGET, ax=ax)
                ax.set(title=f"{problem}, {baseline.split()[1]}", xscale="log", ylabel="error")
                style.plain_log_ticks(ax.xaxis)
                ax.get_legend().set_visible(ax is axes[0])


def _simulations(stored: Mapping[str, Any], sheet: Sheet) -> None:
    if (table := stored.get("distance")) is not None:
        caption = "Figure 2: the mean distance from a uniform solution in the unit cube."
        with sheet.figure("distance", caption, (5, 3.2)) as figure:
            ax = figure.subplots()
            ax.plot(table["dim"], table["box"], label="to a point anywhere")
            ax.plot(table["dim"], table["center"], label="to a point in [0.2, 0.8]")
            style.finish(ax, xlabel="dimension", ylabel="distance").legend(frameon=False)
        table = table[table["dim"].isin([1, 10, 100, 1000])]
        table = table.assign(ratio=table["center"] / table["box"])
        sheet.table("distance-values", caption, table)
    if (table := stored.get("closeness")) is not None:
        caption = (
            "Figure 3: the chance that a point of the diagonal is closer to a uniform solution "
            "than a uniform point is."
        )
        with sheet.figure("closeness", caption, (5, 3.2)) as figure:
            ax = figure.subplots()
            for dim, group in table.groupby("dim"):
                ax.plot(group["position"], group["probability"], label=f"D = {dim}")
            style.finish(ax, xlabel="position on the diagonal", ylabel="probability")
            ax.legend(frameon=False)
        tenths = table[np.round(table["position"] * 100) % 10 == 0]
        sheet.table("closeness-values", caption, tenths)
    if (table := stored.get("volume")) is not None:
        table = table[table["dim"].isin(list(_VOLUMES))]
        sheet.table(
            "volume",
            "The share of the unit cube in [0.2, 0.8]: simulated, exact, and as the paper has it.",
            table.assign(
                exact=_monte_carlo.FRACTION ** table["dim"], paper=table["dim"].map(_VOLUMES)
            ),
        )


PAPER = Paper(
    "Salehinejad and Rahnamayan, Effects of Centralized Population Initialization in Differential "
    "Evolution",
    _protocols.CIDE,
    report,
)
