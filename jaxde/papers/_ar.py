"""The report on adaptive randomness: Tables 1-9."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from jaxde import analysis
from jaxde.analysis import style
from jaxde.papers import _protocols
from jaxde.papers._experiment import Paper
from jaxde.papers._published import KEYS, beside, complete, draw_agreement, published
from jaxde.papers._sheet import Sheet

_RIVALS = ["DEr", "DEo", "DEgo"]
# Where the paper's success rates differ, so that its averages leave the function out.
_UNEQUAL_IN_THE_PAPER = ["f6", "f16", "f26", "f31"]
# The paper ranks the errors at which runs stopped, although most are below the target.
_READINGS = {"as stopped": 0.0, "tied at the target": 1e-8}
_Z = stats.norm.ppf(0.975)


def report(stored: Mapping[str, Any], sheet: Sheet) -> None:
    main = complete(stored["main"].runs) if "main" in stored else None
    if main is not None and main["algorithm"].nunique() == 1 + len(_RIVALS):
        _speed(main, sheet)
        _quality(main, sheet)
    if "scaling" in stored:
        own = [] if main is None else [main[main["algorithm"] == "DEar"]]
        table = analysis.summarize(pd.concat([stored["scaling"].runs, *own]))
        table = table[table["problem"].isin(stored["scaling"].runs["problem"])]
        table = table[["problem", "dim", "runs", "success_rate", "mean", "std"]]
        caption = "DEar's final errors at D/2, D and 2D."
        sheet.table("table-7", caption, beside(table, published("ar-scaling")))
    if "k" in stored:
        _sweep(stored["k"].runs, sheet)
    if "readings" in stored:
        _readings(complete(stored["readings"].runs), main, sheet)


def accelerations(runs: pd.DataFrame) -> pd.DataFrame:
    """One row per cell: its NFC, and that over DEar's with a standard error by the delta method."""
    table = analysis.summarize(runs)[[*KEYS, "runs", "success_rate", "nfc"]]
    errors = runs[runs["success"]].groupby(KEYS)["nfev"].sem().rename("nfc_se")
    table = table.join(errors, on=KEYS)
    own = table[table["algorithm"] == "DEar"].set_index("problem").reindex(table["problem"])
    own, is_rival = own.set_axis(table.index), table["algorithm"] != "DEar"
    rate = (table["nfc"] / own["nfc"]).where(is_rival)
    spread = np.hypot(table["nfc_se"] / table["nfc"], own["nfc_se"] / own["nfc"])
    return table.assign(acceleration=rate, acceleration_se=rate * spread)


def _published_speed() -> pd.DataFrame:
    """Table 1 with one row per cell. The rivals' NFC follow from the acceleration rates."""
    wide = published("ar-speed")
    rivals = wide.melt(["problem", "nfc"], _RIVALS, "algorithm", "acceleration")
    own = wide[["problem", "nfc", "success_rate"]].assign(algorithm="DEar")
    return pd.concat([rivals.assign(nfc=(rivals["nfc"] * rivals["acceleration"]).round()), own])


def _speed(runs: pd.DataFrame, sheet: Sheet) -> None:
    table = beside(accelerations(runs), _published_speed())
    sheet.table(
        "table-1",
        "Mean evaluations of the successful runs (NFC), and DEar's acceleration: the row's NFC "
        "over DEar's. se is a standard error.",
        table,
    )
    rivals = table[(table["algorithm"] != "DEar") & table["acceleration_se"].notna()]
    equal = table.groupby("problem")["success_rate"].transform("nunique") == 1
    chosen = {
        "the paper's": rivals["paper_acceleration"].notna()
        & ~rivals["problem"].isin(_UNEQUAL_IN_THE_PAPER),
        "equal success rates": equal[rivals.index],
    }
    averages = [
        {"functions": name, "against": rival} | _average(group)
        for name, rows in chosen.items()
        for rival, group in rivals[rows].groupby("algorithm", sort=False)
    ]
    if not averages:
        return
    sheet.table(
        "table-1-summary",
        "DEar's mean acceleration with its 95% interval, on the functions that the paper averages "
        "and on those where our four success rates are equal. It is faster or slower on a "
        "function if that function's interval leaves out 1.",
        pd.DataFrame(averages),
    )
    rows = rivals[(rivals["algorithm"] == "DEr") & chosen["the paper's"]]
    if rows.empty:
        return
    caption = "Left: DEar's acceleration over DEr, with 95% intervals. Right: NFC."
    with sheet.figure("acceleration", caption, (11, 3.8)) as figure:
        left, right = figure.subplots(1, 2, width_ratios=[2, 1])
        errors = _Z * rows["acceleration_se"]
        left.errorbar(rows["problem"], rows["acceleration"], errors, fmt="o", label="ours")
        left.plot(rows["problem"], rows["paper_acceleration"], "x", label="paper")
        left.axhline(1, color="0.5", linewidth=0.8)
        style.finish(left, ylabel="NFC of DEr / NFC of DEar").legend(frameon=False)
        draw_agreement(right, table[table["algorithm"] == "DEar"], "nfc", "NFC", 1)


def _average(rows: pd.DataFrame) -> dict[str, Any]:
    rates, errors = rows["acceleration"], _Z * rows["acceleration_se"]
    margin = np.sqrt((errors**2).sum()) / len(rows)
    return {
        "count": len(rows),
        "acceleration": rates.mean(),
        "low": rates.mean() - margin,
        "high": rates.mean() + margin,
        "lower_nfc": (rates > 1).sum(),
        "faster": (rates - errors > 1).sum(),
        "slower": (rates + errors < 1).sum(),
        "paper_acceleration": rows["paper_acceleration"].mean(skipna=False),
    }


def _readings(others: pd.DataFrame, main: pd.DataFrame | None, sheet: Sheet) -> None:
    """A label such as "DEr, in place" is a method of the paper and then a way to run it."""
    parts = others["algorithm"].str.partition(", ")
    runs = others.assign(algorithm=parts[0], reading=parts[2])
    if main is not None:
        shared = main["problem"].isin(runs["problem"]) & main["algorithm"].isin(runs["algorithm"])
        runs = pd.concat([main[shared].assign(reading="as written"), runs])
    tables = [
        accelerations(group).assign(reading=name)
        for name, group in runs.groupby("reading", sort=False)
    ]
    table = beside(pd.concat(tables), _published_speed())
    table.insert(0, "reading", table.pop("reading"))
    sheet.table("readings", "Table 1 with other ways to run DE.", table)
    rows = table[table["algorithm"] == "DEr"].dropna(subset=["nfc", "paper_nfc"])
    rows = rows[~rows["problem"].isin(_UNEQUAL_IN_THE_PAPER)]
    if rows.empty:
        return
    sheet.table(
        "readings-summary",
        "On the functions that the paper averages: DEr's NFC over the paper's, and DEar's mean "
        "acceleration with its 95% interval, where DEar was run.",
        pd.DataFrame(
            [{"reading": name} | _fit(group) for name, group in rows.groupby("reading", sort=False)]
        ),
    )
    with sheet.figure("readings", "DEr's NFC over the paper's.", (8, 3.2)) as figure:
        ax = figure.subplots()
        for name, group in rows.groupby("reading", sort=False):
            ax.plot(group["problem"], group["nfc"] / group["paper_nfc"], "o", label=name)
        ax.axhline(1, color="0.5", linewidth=0.8, zorder=0)
        ax.set_yscale("log", base=2)
        ax.yaxis.set_major_formatter("{x:g}")
        style.finish(ax, ylabel="our NFC / the paper's").legend(frameon=False)


def _fit(rows: pd.DataFrame) -> dict[str, Any]:
    ratios, paired = rows["nfc"] / rows["paper_nfc"], rows.dropna(subset="acceleration_se")
    return {
        "functions": len(rows),
        "median_ratio": ratios.median(),
        "within_5_percent": ratios.between(0.95, 1.05).sum(),
    } | (_average(paired) if len(paired) else {})


def _quality(runs: pd.DataFrame, sheet: Sheet) -> None:
    # The paper prints errors below its target as they are.
    errors = analysis.summarize(runs, target_error=0)[[*KEYS, "runs", "mean", "std"]]
    sheet.table("tables-2-3", "Final errors.", beside(errors, published("ar-errors")))
    ranks, pairs = [], []
    for reading, target in _READINGS.items():
        ranking = analysis.friedman(runs, target_error=target)
        tests = analysis.signed_rank(runs, "DEar", target_error=target)[["algorithm", "p_value"]]
        # The paper gives the best algorithm the highest rank.
        table = (len(ranking.ranks) + 1 - ranking.ranks).reset_index().merge(tests, "left")
        table.insert(0, "errors", reading)
        ranks.append(table.assign(friedman_p_value=ranking.p_value))
        table = analysis.posthoc(ranking.ranks, ranking.problems).drop(columns="z")
        names = map(sorted, zip(table.pop("first"), table.pop("second"), strict=True))
        table.insert(0, "pair", [" vs ".join(pair) for pair in names])
        table.insert(0, "errors", reading)
        pairs.append(table)
    sheet.table(
        "tables-4-6",
        "Friedman's mean rank of the mean final errors, where higher is better, and Wilcoxon's "
        "signed-rank test against DEar. The paper compares the errors as the runs stopped.",
        beside(pd.concat(ranks), published("ar-ranks")),
    )
    table = beside(pd.concat(pairs), published("ar-pairs"), ["pair"])
    sheet.table("table-5", "Tests of all pairs, unadjusted and adjusted.", table)


def _sweep(runs: pd.DataFrame, sheet: Sheet) -> None:
    cells = runs.rename(columns={"initializer.k": "k"}).groupby(["problem", "dim", "k"], sort=False)
    means = cells["error"].agg(runs="size", mean="mean", std="std").reset_index()
    caption = "DEar's final errors for each k."
    sheet.table("table-8", caption, beside(means, published("ar-k"), ["problem", "k"]))
    table = analysis.spearman(means.assign(algorithm="DEar", error=means["mean"]), "k")
    sheet.table(
        "table-9",
        "Spearman's correlation of k with the mean final error, over the values of k.",
        beside(table.rename(columns={"runs": "values"}), published("ar-spearman")),
    )


PAPER = Paper(
    "Pan, Li, Wang, Wang and Jiang, Adaptive Randomness: A New Population Initialization Method "
    "(2014)",
    _protocols.AR,
    report,
)
