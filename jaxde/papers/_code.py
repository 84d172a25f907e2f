"""The report on centroid opposition: Tables II-V and Figure 1."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from jaxde import analysis
from jaxde.analysis import style
from jaxde.papers import _protocols
from jaxde.papers._experiment import Paper
from jaxde.papers._published import (
    AGREES,
    KEYS,
    TARGET,
    beside,
    complete,
    draw_agreement,
    gains,
    published,
    with_agreement,
)
from jaxde.papers._sheet import Sheet

_RUNS = 30
# Of Table V, which counts the bold entries of Table IV.
_TOTALS = {"CODE": 8, "SaDE": 13, "ADE": 6, "SDE": 5, "jDE": 8}
_SHARES = pd.DataFrame(
    [(200, 0.5485, 0.3962, 0.0552), (1000, 0.5514, 0.3934, 0.0552)],
    columns=["dim", "centroid", "min-max", "random"],
)


def report(stored: Mapping[str, Any], sheet: Sheet) -> None:
    if "d100" in stored:
        _parents(complete(stored["d100"].runs), sheet)
    for name, suffix in {"adaptive": "", "adaptive-short": "-short"}.items():
        if name in stored:
            _adaptive(complete(stored[name].runs), suffix, sheet)
    if "opposites" in stored:
        _opposites(stored["opposites"], sheet)


def _times_best(table: pd.DataFrame, column: str) -> pd.Series:
    """On how many functions each algorithm has the least value; a tie counts for all."""
    is_best = table[column] == table.groupby("problem")[column].transform("min")
    return is_best.groupby(table["algorithm"], sort=False).sum()


def _parents(runs: pd.DataFrame, sheet: Sheet) -> None:
    # The paper prints errors below its target as they are.
    table = analysis.summarize(runs, target_error=0)
    table = table[[*KEYS, "runs", "mean", "std", "best", "median", "worst"]]
    table = with_agreement(beside(table, published("code-errors")), _RUNS)
    sheet.table("tables-2-3", f"Final errors at D = 100; values for f11. {AGREES}", table)
    counts = {"best": _times_best(table, "mean"), "paper_best": _times_best(table, "paper_mean")}
    sheet.table(
        "best",
        "On how many of the functions run each has the least mean. A tie in the paper's three "
        "digits counts for all.",
        pd.DataFrame(counts).reset_index(),
    )
    if runs["algorithm"].nunique() == 3:
        summary = pd.concat({name: gains(runs, name) for name in ("DE", "ODE")}, names=["against"])
        sheet.table(
            "summary",
            "Rank-sum outcomes, and the gain: the geometric mean IAR with a 95% interval.",
            summary[summary["algorithm"] != "DE"].reset_index("against"),
        )
    if len(errors := table[table["problem"] != "f11"]):
        caption = "Mean final errors at D = 100. On the line they are equal."
        with sheet.figure("agreement", caption, (4.6, 4.2)) as figure:
            draw_agreement(figure.subplots(), errors, "mean", "error", TARGET)


def _adaptive(runs: pd.DataFrame, suffix: str, sheet: Sheet) -> None:
    budget = f"{runs['max_evals'].max():,} evaluations"
    table = analysis.summarize(runs)[[*KEYS, "runs", "mean", "std", "success_rate", "nfc"]]
    caption = f"Final errors at D = 10 after {budget}. A run that reaches 1e-5 counts as 0."
    sheet.table(f"table-4{suffix}", caption, beside(table, published("code-adaptive")))
    if runs["algorithm"].nunique() < 2:
        return
    totals = _times_best(table, "mean").rename("total").reset_index()
    outcomes = gains(runs, "CODE").set_index("algorithm")["w/t/l"]
    sheet.table(
        f"table-5{suffix}",
        f"After {budget}: on how many functions each has the least mean (the paper counts all "
        "14), its place by that count, Friedman's mean rank, and its outcomes against CODE.",
        totals.assign(
            place=totals["total"].rank(method="dense", ascending=False).astype(int),
            mean_rank=totals["algorithm"].map(analysis.friedman(runs).ranks),
            **{"w/t/l": totals["algorithm"].map(outcomes)},
            paper_total=totals["algorithm"].map(_TOTALS),
        ),
    )


def _opposites(table: pd.DataFrame, sheet: Sheet) -> None:
    caption = (
        "Figure 1: how often each scheme gives the point closest to the optimum, for three ways "
        "to treat a centroid opposite that strays from the sample's range."
    )
    quoted = beside(table[table["dim"].isin(_SHARES["dim"])], _SHARES)
    sheet.table("opposites-values", caption, quoted)
    with sheet.figure("opposites", f"{caption} Crosses are the paper's.", (10, 3)) as figure:
        axes = figure.subplots(1, table["strays"].nunique(), sharey=True)
        for ax, (reading, group) in zip(axes, table.groupby("strays", sort=False), strict=True):
            for scheme, look in style.line_styles(_SHARES.columns[1:]).items():
                ax.plot(group["dim"], group[scheme], label=scheme, **look)
                ax.plot(_SHARES["dim"], _SHARES[scheme], "x", color=look["color"])
            style.finish(ax, title=f"strays {reading}", xlabel="dimension", ylim=(0, 1))
        axes[0].set_ylabel("share of runs")
        axes[0].legend(frameon=False)


PAPER = Paper(
    "Rahnamayan, Jesuthasan, Bourennani, Salehinejad and Naterer, Computing Opposition By "
    "Involving Entire Population (2014)",
    _protocols.CODE,
    report,
)
