"""Chooses the tables and figures that a set of results supports."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import matplotlib.figure
import numpy as np
import pandas as pd

from jaxde._core.text import file_names
from jaxde.analysis import (
    _curves,
    _front_figures,
    _runs,
    comparisons,
    metrics,
    plots,
    ranking,
    style,
    tables,
)
from jaxde.analysis._figure import Figure, render

ALPHA = 0.05
# What keeps a large study's page quick and legible.
MAX_CURVES = 10
MAX_PROBLEM_FIGURES = 30
MAX_RANKED = 30
MAX_GRID_FIGURES = 6
MAX_RECORDED = 3
_NOT_SETTINGS = {
    *_runs.CELL,
    *("run", "fun", "error", "nfev", "success", "nit", "status", "violation", "method"),
    *("max_evals", "target_error", "hypervolume", "igd_plus", *_runs.DERIVED),
}


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    caption: str
    frame: pd.DataFrame
    folded: bool = False


class Contents:
    """The sections of a report, and notes on whatever they leave out."""

    def __init__(
        self,
        runs: pd.DataFrame,
        histories: pd.DataFrame | None,
        fronts: pd.DataFrame | None,
        baseline: str | None,
        target_error: float | None,
    ) -> None:
        self.table = _runs.score_runs(runs, target_error)
        self.fronts, self.is_front = fronts, _runs.numeric(self.table, "hypervolume").notna()
        self.summary = metrics.summary_of(self.table)
        self.scores = metrics.by_problem(self.table, "mean")
        names = self.summary["algorithm"]
        self.baseline = _runs.find("baseline", names[0] if baseline is None else baseline, names)
        self.comparison = comparisons.comparison_of(self.table, self.baseline, ALPHA)
        self.notes = self._caveats()

        # Percentile ranks, since algorithms need not have run the same problems.
        best_first = self.scores.rank(axis=1, pct=True).mean().sort_values(kind="stable").index
        chosen = [self.baseline, *best_first.drop(self.baseline)][:MAX_CURVES]
        self.styles = style.line_styles(name for name in self.scores.columns if name in chosen)
        if len(best_first) > MAX_CURVES:
            self.notes.append(
                f"Curves and boxes show the baseline and the {MAX_CURVES - 1} best-ranked others."
            )
        self.records = None
        self.recorded: dict[str, pd.DataFrame] = {}
        if histories is not None and len(histories):
            _runs.require_columns(histories, ["algorithm"], "histories")
            drawn = histories[histories["algorithm"].astype(str).isin(chosen)]
            self.records = _curves.prepare(drawn) if len(drawn) else None
            columns = _curves.recorded_columns(drawn)
            self.recorded = {name: _curves.prepare(drawn, name) for name in columns[:MAX_RECORDED]}
            if len(columns) > MAX_RECORDED:
                self.notes.append(f"Only the first {MAX_RECORDED} recorded quantities are drawn.")

    def overview(self) -> str:
        problems, algorithms = self.scores.shape
        counts = {"algorithm": algorithms, "problem": problems, "run": len(self.table)}
        text = ", ".join(f"{n:,} {word}{'s' * (n != 1)}" for word, n in counts.items()) + "."
        if algorithms > 1:
            text += f" The baseline is {self.baseline}."
        targets = self.table["target"].dropna().unique()
        if len(targets):
            target = f"{targets[0]:g}" if len(targets) == 1 else "the target"
            text += f" Errors below {target} count as 0."
        if self.is_front.any():
            text += " With several objectives, the error is IGD+."
        return text

    def sections(self) -> dict[str, list[Table | Figure]]:
        sections = {
            "Final results": self._results(),
            "Hypervolume": self._hypervolume(),
            "Against the baseline": self._against_baseline(),
            "Ranking": self._ranking(),
            "Speed": self._speed(),
            "Settings": self._settings(),
            "Problem by problem": self._problems(),
        }
        return {heading: items for heading, items in sections.items() if items}

    def _caveats(self) -> list[str]:
        summary, notes = self.summary, []
        if failed := summary["failed"].sum():
            notes.append(
                f"Runs that ended NaN, infinite or infeasible: {failed:,}. "
                "They count as infinitely bad."
            )
        if caveat := _runs.below_optimum(self.table):
            notes.append(caveat)
        if missing := self.scores.size - len(summary):
            notes.append(
                f"Pairs of a problem and an algorithm that have no runs: {missing:,}. "
                "Each test uses the problems that all of its algorithms ran."
            )
        if len(unknown := summary.loc[summary["measure"] == "fun", "problem"].unique()):
            names = ", ".join(unknown[:5]) + (" and others" if len(unknown) > 5 else "")
            notes.append(f"No error is known for {names}: objective values are shown instead.")
        fewest, most = summary["runs"].min(), summary["runs"].max()
        if fewest < most:
            notes.append(f"An algorithm has from {fewest:,} to {most:,} runs on a problem.")
        if fewest < 4 and not self.comparison.empty:
            notes.append("With fewer than 4 runs each, the rank-sum test can hardly find a winner.")
        return notes

    @functools.cached_property
    def _has_target(self) -> pd.Series:
        """For each run, whether success on its problem means more than a finite result."""
        table = self.table
        evidence = table["target"].notna() | (~table["success"] & np.isfinite(table["value"]))
        if "status" in table:
            evidence |= table["status"].astype(str).str.contains("target", case=False, na=False)
        return evidence.groupby([table["problem"], table["dim"]]).transform("any")

    def _caption(self, measure: str) -> str:
        caption = f"Final {measure}, mean ± standard deviation; the best mean is in bold."
        if not self.comparison.empty:
            caption += (
                f" Better (+), no different (≈) or worse (\N{MINUS SIGN}) than {self.baseline} "
                f"by the Wilcoxon rank-sum test at level {ALPHA}."
            )
        return caption

    def _results(self) -> list[Table | Figure]:
        caption = self._caption("IGD+" if self.is_front.all() else "error")
        means = metrics.per_cell(self.table, "mean")
        summary = self.summary
        if not self._has_target.any():
            summary = summary.drop(columns=["success_rate", "nfc", "ert"])
        return [
            Table("results", caption, tables.errors_layout(summary, means, self.comparison)),
            Table("summary", "All statistics of each problem and algorithm.", summary, True),
        ]

    def _hypervolume(self) -> list[Table | Figure]:
        if not self.is_front.any():
            return []
        runs = self.table[self.is_front]
        baseline = self.baseline if (runs["algorithm"] == self.baseline).any() else None
        layout = tables.results_table(runs, baseline, alpha=ALPHA, measure="hypervolume")
        summary = metrics.summarize(runs, measure="hypervolume")
        summary = summary.drop(columns=["failed", "success_rate", "nfc", "ert"])
        return [
            Table("hypervolume", self._caption("hypervolume") + " More is better.", layout),
            Table("hypervolume_summary", "All statistics of the hypervolumes.", summary, True),
        ]

    def _against_baseline(self) -> list[Table | Figure]:
        if self.comparison.empty:
            return []
        comparison, means = self.comparison, {"iar": "mean"}
        if self._has_target.any():
            means["acceleration_rate"] = "nfc"
        else:
            comparison = comparison.drop(columns="acceleration_rate")
        totals = comparisons.win_tie_loss(comparison)
        totals = totals.merge(comparisons.signed_rank_of(self.scores, self.baseline))
        for column in means:
            usable = comparison[column].where(comparison[column].between(0, np.inf, "neither"))
            logs = usable.apply(np.log).groupby(comparison["algorithm"]).mean()
            totals[column] = np.exp(totals["algorithm"].map(logs))
        return [
            Table(
                "baseline",
                f"Against {self.baseline}: rank-sum outcomes, Wilcoxon's signed-rank test across "
                "problems, and geometric means of the finite ratios; above 1 is better.",
                totals.drop(columns="problems"),
            ),
            Table(
                "comparison",
                f"Against {self.baseline} on each problem; a12 is the chance of the better run.",
                comparison,
                True,
            ),
        ]

    def _ranking(self) -> list[Table | Figure]:
        problems, k = self.scores.shape
        if k < 2 or problems < 2:
            return []
        if len(self.scores.dropna()) < 2:
            self.notes.append("There is no ranking: it needs two problems that all algorithms ran.")
            return []
        result = ranking.ranking_of(self.scores)
        caption = (
            f"Friedman's mean ranks over {result.problems} problems; 1 is best. "
            f"Chi-squared = {result.statistic:.4g}, p = {result.p_value:.3g}."
        )
        ranks = Table("ranks", caption, result.ranks.reset_index())
        if k > MAX_RANKED:
            self.notes.append(f"Tests of all pairs are left out above {MAX_RANKED} algorithms.")
            return [ranks]
        pairs = ranking.posthoc(result.ranks, result.problems).dropna(axis=1)
        diagram = render(
            "critical_difference",
            "A bar joins algorithms that Nemenyi's test does not tell apart.",
            (max(10, 4 + 0.15 * max(map(len, result.ranks.index))), 1.3 + 0.17 * k),
            lambda figure: plots.plot_critical_difference(result, ax=figure.subplots()),
        )
        return [diagram, ranks, Table("posthoc", "Adjusted p-values of all pairs.", pairs, True)]

    def _speed(self) -> list[Table | Figure]:
        items: list[Table | Figure] = []
        if self._has_target.any():
            summary = self.summary.loc[self.table.loc[self._has_target, "cell"].unique()]
            caption = (
                "Mean evaluations of the runs that reached the target (NFC), and the success "
                "rate; the least expected running time is in bold."
            )
            items.append(Table("speed", caption, tables.speed_layout(summary)))
        if self.records is None:
            return items
        # No front of a fixed size comes near the smaller targets.
        records = self.records[~self.records["problem"].isin(self.table["problem"][self.is_front])]
        if records.empty or (records := _curves.comparable(records)).empty:
            return items
        targets = _curves.default_targets(self.table["target"].fillna(0).max())

        def draw(figure: matplotlib.figure.Figure) -> None:
            plots.draw_ecdf(figure.subplots(), records, self.styles, targets)
            figure.legend(loc="outside right upper", frameon=False)

        caption = (
            f"Runtime ECDF over {len(targets)} target errors from {targets[0]:g} to "
            f"{targets[-1]:g}, on the problems with a known optimum that all these algorithms ran."
        )
        return [*items, render("ecdf", caption, (self._width, 3.6), draw)]

    def _settings(self) -> list[Table | Figure]:
        """Draw a heat map for each method that was run over a grid."""
        if "method" not in self.table:
            return []
        columns = [name for name in self.table.columns if name not in _NOT_SETTINGS]
        grids = []
        for method, rows in self.table.groupby("method", sort=False, observed=True):
            # A setting has one value per algorithm, which a measurement does not.
            counts = rows[columns].astype(str).groupby(rows["algorithm"]).nunique().max()
            axes = [c for c in columns if counts[c] == 1 and rows[c].astype(str).nunique() > 1]
            if axes:
                grid = plots.heatmap_grid(rows, axes[0], axes[1] if axes[1:] else None, "rank")
                if max(grid.shape) <= 60:
                    grids.append((str(method), grid, axes[2:]))
        if len(grids) > MAX_GRID_FIGURES:
            self.notes.append(f"Only the first {MAX_GRID_FIGURES} grids have a heat map.")
            del grids[MAX_GRID_FIGURES:]
        names = file_names(f"grid {method}" for method, _, _ in grids)
        return [
            render(
                name,
                f"{method}: rank of each setting by mean error within a problem; 1 is best."
                + (f" Pooled over {', '.join(pooled)}." if pooled else ""),
                (min(10, 4.5 + 0.6 * grid.shape[1]), 1.5 + 0.26 * len(grid)),
                functools.partial(_draw_grid, grid),
            )
            for name, (method, grid, pooled) in zip(names, grids, strict=True)
        ]

    def _problems(self) -> list[Table | Figure]:
        drawn = self.table[self.table["algorithm"].isin(self.styles)]
        groups = list(drawn.groupby(_runs.INSTANCE, sort=False))
        if len(groups) > MAX_PROBLEM_FIGURES:
            self.notes.append(
                f"{MAX_PROBLEM_FIGURES} of the {len(groups):,} problems, spread evenly, have a "
                "figure. plot_convergence and plot_boxes in jaxde.analysis draw the rest."
            )
            picks = np.linspace(0, len(groups) - 1, MAX_PROBLEM_FIGURES).round().astype(int)
            groups = [groups[index] for index in picks]
        names = file_names(f"problem {problem} {dim}D" for (problem, dim), _ in groups)
        records_of, fronts_of = _finder(self.records), _finder(self.fronts)
        recorded_of = {column: _finder(records) for column, records in self.recorded.items()}
        figures: list[Table | Figure] = []
        for name, (key, rows) in zip(names, groups, strict=True):
            title, records = _runs.title(*key), records_of(key)
            if records is not None and records[["fun", "error"]].isna().all(axis=None):
                records = None
            size = (self._width, 0.9 + 0.26 * len(self.styles) if records is None else 3.1)
            draw = functools.partial(self._draw_problem, rows, records)
            figures.append(render(name, title, size, draw))
            if (fronts := fronts_of(key)) is not None:
                caption = f"{title}: the front of each algorithm's run of median hypervolume"
                draw = functools.partial(_front_figures.draw, rows, fronts, self.styles)
                figures.append(render(f"front_of_{name}", caption, (self._width, 4.2), draw))
            recorded = {c: own for c, of in recorded_of.items() if (own := of(key)) is not None}
            if recorded:
                caption = f"{title}: {', '.join(recorded)} along the runs"
                draw = functools.partial(self._draw_recorded, recorded)
                figures.append(render(f"recorded_on_{name}", caption, (self._width, 3.1), draw))
        return figures

    def _draw_problem(
        self, rows: pd.DataFrame, records: pd.DataFrame | None, figure: matplotlib.figure.Figure
    ) -> None:
        """Draw the median and quartiles beside boxes, whose names serve as the legend."""
        label = "IGD+" if self.is_front[rows.index].any() else None
        if records is None:
            ax = figure.subplots()
        else:
            left, ax = figure.subplots(1, 2, width_ratios=[4, 3])
            plots.draw_convergence(left, records, self.styles, 0.5, rows["target"].iloc[0], label)
        solved = rows["target"].notna() & rows["success"] & rows["nfev"].notna()
        if solved.all():
            # Every error ties, so the difference lies in the cost.
            plots.draw_boxes(ax, rows, self.styles, "nfev")
            ax.set_xlabel("evaluations (every run reached the target)")
        else:
            plots.draw_boxes(ax, rows, self.styles, label=label)
        ax.yaxis.tick_right()
        ax.tick_params(axis="y", length=0)

    def _draw_recorded(
        self, recorded: dict[str, pd.DataFrame], figure: matplotlib.figure.Figure
    ) -> None:
        (axes,) = figure.subplots(1, len(recorded), squeeze=False)
        for ax, (name, records) in zip(axes, recorded.items(), strict=True):
            plots.draw_convergence(ax, records, self.styles, 0.5, None, name)
        figure.legend(
            *axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False
        )

    @property
    def _width(self) -> float:
        """Inches enough for the plots beside the longest name."""
        return max(10, 7 + 0.075 * max(map(len, self.styles)))


def _draw_grid(grid: pd.DataFrame, figure: matplotlib.figure.Figure) -> None:
    plots.draw_heatmap(figure.subplots(), grid, "rank")


def _finder(table: pd.DataFrame | None) -> Callable[[Hashable], pd.DataFrame | None]:
    """Gives the rows of a problem in a dimension, if there are any."""
    if table is None:
        return lambda key: None
    places = table.groupby(_runs.INSTANCE).indices
    return lambda key: table.iloc[places[key]] if key in places else None
