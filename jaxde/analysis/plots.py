"""Plots of results. Each draws on `ax`, or on new axes, and returns the axes."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colors
from matplotlib.axes import Axes

from jaxde._core import checks as check
from jaxde.analysis import _curves, _runs, _scales, metrics, style
from jaxde.analysis.ranking import Ranking


def plot_convergence(
    histories: pd.DataFrame,
    problem: str | None = None,
    dim: int | None = None,
    *,
    band: float = 0.5,
    target_error: float | None = None,
    recorded: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each algorithm's median error against the number of evaluations, on one problem.

    Args:
        histories: A table with one row per point of a convergence curve.
        problem: The name of the problem. It may be left out if the table has only one.
        dim: Its dimension. It may be left out if the problem has only one.
        band: The central share of the runs to shade. 0.5 shades between the quartiles.
        target_error: Errors below this are drawn at it.
        recorded: A column to draw in place of the error, such as "diversity".
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    band = check.number("band", band, 0, 1)
    if target_error is not None:
        target_error = check.number("target_error", target_error, 0)
    records = _curves.prepare(histories, recorded)
    styles = style.line_styles(records["algorithm"].unique())
    records = _runs.select_problem(records, problem, dim)
    ax = draw_convergence(style.axes(ax), records, styles, band, target_error, recorded)
    ax.legend(frameon=False, fontsize="small")
    return _titled(ax, records)


def draw_convergence(
    ax: Axes,
    records: pd.DataFrame,
    styles: dict[str, dict],
    band: float,
    target: float | None,
    label: str | None = None,
) -> Axes:
    measure = _curves.measure(records)
    curves = {
        str(name): _curves.quantile_curves(group, measure, (0.5 - band / 2, 0.5, 0.5 + band / 2))
        for name, group in records.groupby("algorithm", sort=False)
    }
    values = np.concatenate([quantiles.ravel() for _, quantiles in curves.values()])
    floor = _scales.floor_for(values, measure, target)
    for name, (nfev, quantiles) in curves.items():
        low, median, high = quantiles if floor is None else np.maximum(quantiles, floor)
        marker = "o" if len(nfev) == 1 else None
        ax.plot(nfev, median, label=style.literal(name), marker=marker, **styles[name])
        ax.fill_between(nfev, low, high, color=styles[name]["color"], alpha=0.18, linewidth=0)
    ax.ticklabel_format(axis="x", scilimits=(0, 5))
    ylabel = _scales.scale(ax, "y", values, measure, floor, label)
    return style.finish(ax, xlabel="evaluations", ylabel=ylabel)


def plot_boxes(
    runs: pd.DataFrame,
    problem: str | None = None,
    dim: int | None = None,
    *,
    target_error: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the final errors on one problem as boxes, with whiskers to the best and the worst.

    Failed runs cannot be drawn, so their number follows the algorithm's name.

    Args:
        runs: A table with one row per run.
        problem: The name of the problem. It may be left out if the table has only one.
        dim: Its dimension. It may be left out if the problem has only one.
        target_error: Errors below this are drawn at it. The default is the column of that name.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    table = _runs.score_runs(runs, target_error)
    styles = style.line_styles(table["algorithm"].unique())
    table = _runs.select_problem(table, problem, dim)
    ax = style.axes(ax, max(2.5, 1.2 + 0.35 * table["algorithm"].nunique()))
    return _titled(draw_boxes(ax, table, styles), table)


def draw_boxes(
    ax: Axes,
    table: pd.DataFrame,
    styles: dict[str, dict],
    by: str = "value",
    label: str | None = None,
) -> Axes:
    values, measure = table[by].to_numpy(), table["measure"].iloc[0]
    floor = _scales.floor_for(values, measure, table["target"].iloc[0]) if by == "value" else None
    labels = []
    for row, (name, group) in enumerate(table.groupby("algorithm", sort=False)):
        finite = group[by][np.isfinite(group[by])].clip(lower=floor)
        failed = len(group) - len(finite) if by == "value" else 0
        labels.append(style.literal(name) + (f" ({failed} failed)" if failed else ""))
        if len(finite):
            best, low, median, high, worst = np.quantile(finite, [0, 0.25, 0.5, 0.75, 1])
            color = styles[str(name)]["color"]
            ax.plot([best, worst], [row, row], color=color, linewidth=1, marker="|")
            ax.fill_between([low, high], row - 0.28, row + 0.28, color=color, alpha=0.4, lw=0)
            ax.plot([median] * 2, [row - 0.28, row + 0.28], color=color, linewidth=2.5)
    ax.set_yticks(range(len(labels)), labels)
    ax.locator_params(axis="x", nbins=5)
    xlabel = _scales.scale(ax, "x", values, measure, floor, label)
    return style.finish(ax, xlabel=f"final {xlabel}", ylim=(len(labels) - 0.4, -0.6))


def plot_ecdf(
    histories: pd.DataFrame, *, targets: Sequence[float] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the share of targets that the runs have reached, against evaluations per variable.

    Only problems that have a known optimum and that every algorithm ran are counted. Each has the
    same weight. A target counts from the first record that shows it.

    Args:
        histories: A table with one row per point of a convergence curve.
        targets: The errors to reach. By default there are 51, from 1e2 to 1e-8.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    levels = _curves.default_targets(None) if targets is None else np.ravel(targets).astype(float)
    if not levels.size or not np.isfinite(levels).all():
        raise ValueError(f"targets must be one or more finite errors, not {targets!r}.")
    records = _curves.comparable(_curves.prepare(histories))
    if records.empty:
        raise ValueError("An ECDF needs a problem with a known optimum that every algorithm ran.")
    ax = draw_ecdf(
        style.axes(ax), records, style.line_styles(records["algorithm"].unique()), levels
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def draw_ecdf(
    ax: Axes, records: pd.DataFrame, styles: dict[str, dict], targets: np.ndarray
) -> Axes:
    budgets = records["nfev"].clip(lower=1) / records["dim"]
    grid = np.geomspace(min(budgets.min(), budgets.max() / 10), budgets.max(), _curves.POINTS)
    for name, group in records.groupby("algorithm", sort=False):
        shares = _curves.runtime_ecdf(group, targets, grid)
        ax.step(grid, shares, where="post", label=style.literal(name), **styles[str(name)])
    ax.set_xscale("log")
    style.plain_log_ticks(ax.xaxis)
    ylabel = "share of targets reached"
    return style.finish(ax, xlabel="evaluations / dimension", ylabel=ylabel, ylim=(-0.02, 1.02))


def plot_critical_difference(
    ranking: Ranking, *, alpha: float = 0.05, ax: Axes | None = None
) -> Axes:
    """Draw the algorithms' mean ranks, and join those that do not differ significantly.

    Args:
        ranking: The result of `friedman`.
        alpha: The level of Nemenyi's test, which decides where the bars go.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.

    References:
        Demšar (2006), https://jmlr.org/papers/v7/demsar06a.html.
    """
    check.instance("ranking", ranking, Ranking, "friedman(runs)")
    ranks, difference = ranking.ranks.to_numpy(), ranking.critical_difference(alpha)
    k, half = len(ranks), (len(ranks) + 1) // 2
    reach = np.searchsorted(ranks, ranks + difference) - 1
    bars = [(i, j) for i, j in enumerate(reach) if j > i and (i == 0 or j > reach[i - 1])]
    top = 0.9 + 0.4 * len(bars)
    ax = style.axes(ax, 1.2 + 0.28 * (top + half))
    for index, (name, rank) in enumerate(zip(ranking.ranks.index, ranks, strict=True)):
        left = index < half
        depth, edge = top + (index if left else k - 1 - index), 1 if left else k
        ax.plot([rank, rank, edge], [0, depth, depth], color="0.35", linewidth=0.9, clip_on=False)
        ax.annotate(
            f"{style.literal(name)} ({rank:.2f})",
            (edge, depth),
            (-5 if left else 5, 0),
            textcoords="offset points",
            ha="right" if left else "left",
            va="center",
            annotation_clip=False,
        )
    for level, (first, last) in enumerate(bars):
        y = 0.5 + 0.4 * level
        ax.plot(ranks[[first, last]], [y, y], "o-", color="black", lw=3, ms=3, clip_on=False)
    ax.set(xlim=(1, k), ylim=(top + half - 0.5, 0), yticks=[])
    ax.set_xticks(range(1, k + 1, -(-k // 12)))
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.set_xlabel(f"mean rank; critical difference {difference:.2f} at level {alpha:g}")
    ax.spines[["left", "right", "bottom"]].set_visible(False)
    return ax


def plot_heatmap(
    runs: pd.DataFrame,
    x: str = "algorithm",
    y: str | None = None,
    *,
    statistic: str = "rank",
    target_error: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Colour a grid of two columns, such as "F" and "CR", by a statistic. Brighter is better.

    Runs that share a square are pooled, and runs without a value for `x` or `y` are left out.

    Args:
        runs: A table with one row per run.
        x: The column for the horizontal axis.
        y: The column for the vertical axis. By default each row is a problem.
        statistic: "rank" ranks the squares by mean error within each problem, and averages over the
            problems. "mean", "median", "success_rate", "nfc" and "ert" allow only one problem per
            square.
        target_error: Errors below this tie. The default is the column of that name.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    statistic = check.choice("statistic", statistic, ["rank", *metrics.STATISTICS])
    _runs.require_settings(runs, [x] if y is None else [x, y])
    grid = heatmap_grid(_runs.score_runs(runs, target_error), x, y, statistic)
    return draw_heatmap(style.axes(ax, max(3, 1.8 + 0.3 * len(grid))), grid, statistic)


def heatmap_grid(table: pd.DataFrame, x: str, y: str | None, statistic: str) -> pd.DataFrame:
    table = table.dropna(subset=[x] if y is None else [x, y])
    if table.empty:
        raise ValueError(f"No run has a value for {x!r}" + (f" and {y!r}." if y else "."))
    problems = table["problem"] + ", D = " + table["dim"].astype(str)
    rows, row_names = _levels(problems if y is None else table[y])
    columns, column_names = _levels(table[x])
    table = table.assign(row=rows, column=columns)
    table["cell"] = table.groupby([*_runs.INSTANCE, "row", "column"], sort=False).ngroup()
    table = table.sort_values("cell", kind="stable")
    squares = table.drop_duplicates("cell")
    if statistic == "rank":
        squares = squares.assign(value=metrics.per_cell(table, "mean"))
        squares["value"] = squares.groupby(_runs.INSTANCE)["value"].rank()
    elif squares.duplicated(["row", "column"]).any():
        raise ValueError(
            f"The {statistic} of different problems cannot share a square. Select one problem "
            "and dimension, or use statistic='rank'."
        )
    else:
        squares = squares.assign(value=metrics.per_cell(table, statistic, "value"))
    grid = squares.groupby(["row", "column"])["value"].mean().unstack()
    grid.index, grid.columns = row_names.rename(y), column_names.rename(x)
    return grid


def _levels(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    codes, names = column.factorize(sort=pd.api.types.is_numeric_dtype(column))
    return codes, pd.Index([f"{name:g}" if isinstance(name, float) else name for name in names])


def draw_heatmap(ax: Axes, grid: pd.DataFrame, statistic: str) -> Axes:
    values = grid.to_numpy(float)
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    norm = colors.Normalize(*((finite.min(), finite.max()) if finite.size else (0, 1)))
    wide = positive.size and positive.max() > 100 * positive.min() > -finite.min()
    if wide and statistic not in ("rank", "success_rate"):
        norm = colors.LogNorm(positive.min(), positive.max())
    shown = np.ma.masked_invalid(np.clip(values, norm.vmin, None))
    cmap = "viridis" if statistic == "success_rate" else "viridis_r"
    mesh = ax.pcolormesh(shown, norm=norm, cmap=cmap, edgecolors="white", linewidth=0.5)
    label = "mean rank" if statistic == "rank" else statistic.replace("_", " ")
    ax.figure.colorbar(mesh, ax=ax, label=label)
    if values.shape[1] <= 12 and values.size <= 400:
        shades = mesh.to_rgba(shown)
        for row, column in np.argwhere(~np.isnan(values)):
            value = values[row, column]
            dark = np.isfinite(value) and shades[row, column, 1] < 0.6
            look = {"color": "white" if dark else "black", "size": "small", "in_layout": False}
            ax.text(
                column + 0.5, row + 0.5, style.short_number(value), look, ha="center", va="center"
            )
    names = [style.literal(name) for name in grid.columns]
    crowded = max(map(len, names)) * len(names) > 50
    slant = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"} if crowded else {}
    ax.set_xticks(np.arange(len(names)) + 0.5, names, minor=False, **slant)
    ax.set_yticks(np.arange(len(grid)) + 0.5, [style.literal(name) for name in grid.index])
    ax.set(xlabel=style.literal(grid.columns.name), ylabel=style.literal(grid.index.name or ""))
    ax.set_ylim(len(grid), 0)
    return ax


def _titled(ax: Axes, table: pd.DataFrame) -> Axes:
    ax.set_title(style.literal(_runs.title(table["problem"].iloc[0], table["dim"].iloc[0])))
    return ax
