"""What a cell's runs amount to: summary statistics and their bootstrap intervals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from jaxde._core import checks as check
from jaxde.analysis import _runs


def _mean(value: np.ndarray, success: np.ndarray, nfev: np.ndarray) -> np.ndarray:
    # A sum of equal numbers rounds, and that must not break a tie between unequal run counts.
    low = value.min(-1)
    return np.where(low == value.max(-1), low, value.mean(-1))


def _nfc(value: np.ndarray, success: np.ndarray, nfev: np.ndarray) -> np.ndarray:
    return np.where(success, nfev, 0).sum(-1) / success.sum(-1)


# Each reduces the last axis, so that one definition serves a sample and its resamples.
STATISTICS: dict[str, Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]] = {
    "mean": _mean,
    "median": lambda value, success, nfev: np.median(value, -1),
    "success_rate": lambda value, success, nfev: success.mean(-1),
    "nfc": _nfc,
    "ert": lambda value, success, nfev: nfev.sum(-1) / success.sum(-1),
}


def per_cell(table: pd.DataFrame, statistic: str, column: str = "score") -> np.ndarray:
    """Return a statistic for each cell of a prepared table, with solved runs at 0."""
    return _per_cell(_runs.zeroed(table), statistic, column)


def floored_means(table: pd.DataFrame) -> np.ndarray:
    """Return each cell's mean with solved runs at the target, which keeps a ratio finite."""
    return _per_cell(table, "mean", "score")


def _per_cell(table: pd.DataFrame, statistic: str, column: str) -> np.ndarray:
    reduce = STATISTICS[statistic]
    with np.errstate(all="ignore"):
        return np.array([reduce(*cell) for cell in _runs.cells(table, column, "success", "nfev")])


def by_problem(table: pd.DataFrame, statistic: str) -> pd.DataFrame:
    """Return a statistic of the scores by problem (rows) and algorithm, NaN if not run."""
    keys = _runs.cell_keys(table).assign(score=per_cell(table, statistic))
    wide = keys.pivot(index=_runs.INSTANCE, columns="algorithm", values="score")
    rows = pd.MultiIndex.from_frame(keys[_runs.INSTANCE].drop_duplicates())
    return wide.reindex(index=rows, columns=keys["algorithm"].unique())


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Divide, with 0 / 0 = 1: two methods that both reach the optimum are equally good."""
    with np.errstate(all="ignore"):
        return np.where((numerator == 0) & (denominator == 0), 1.0, numerator / denominator)


def summarize(
    runs: pd.DataFrame, *, target_error: float | None = None, measure: str = "error"
) -> pd.DataFrame:
    """Describe the runs of each algorithm on each problem.

    A run that ended with NaN, with infinity or outside the constraints is counted in `failed`, and
    is taken as infinitely bad. An error that has reached the target counts as 0. For the errors as
    they are, pass `target_error=0`.

    Args:
        runs: A table with one row per run.
        target_error: A run succeeded if its error is at most this. The default is the column of
            that name.
        measure: "hypervolume" describes that column of the runs on several objectives.

    Returns:
        One row per problem, dimension and algorithm. `mean`, `std` (with n - 1), `best`, `median`
        and `worst` describe the column that `measure` names, which is "error", or "fun" where the
        optimum is unknown. `nfc` is the mean number of evaluations of the successful runs, and
        `ert` is the number of all evaluations divided by the number of successes.

    Example:
        >>> import pandas as pd
        >>> runs = pd.DataFrame(
        ...     {"problem": "f1", "dim": 2, "algorithm": "DE", "error": [0, 3], "nfev": [100, 500]}
        ... )
        >>> summarize(runs, target_error=1e-8)[["mean", "success_rate", "nfc", "ert"]]
           mean  success_rate    nfc    ert
        0   1.5           0.5  100.0  600.0
    """
    return summary_of(_runs.score_runs(runs, target_error, measure=measure))


def summary_of(table: pd.DataFrame) -> pd.DataFrame:
    values, keys = _runs.zeroed(table).groupby("cell")["value"], _runs.cell_keys(table)
    is_less_better = keys["measure"] != "hypervolume"
    return keys.assign(
        runs=values.size(),
        failed=table["value"].eq(np.inf).groupby(table["cell"]).sum(),
        mean=per_cell(table, "mean", "value"),
        std=values.std().where(values.max() < np.inf),
        best=values.min().where(is_less_better, values.max()),
        median=per_cell(table, "median", "value"),
        worst=values.max().where(is_less_better, values.min()),
        **{name: per_cell(table, name) for name in ("success_rate", "nfc", "ert")},
    )


def bootstrap(
    runs: pd.DataFrame,
    statistic: str = "mean",
    *,
    baseline: str | None = None,
    pooled: bool = False,
    target_error: float | None = None,
    confidence: float = 0.95,
    resamples: int = 2000,
    seed: int = 0,
) -> pd.DataFrame:
    """Estimate a statistic, with a confidence interval that comes from resampling the runs.

    Args:
        runs: A table with one row per run.
        statistic: "mean", "median", "success_rate", "nfc" or "ert".
        baseline: If given, estimate this algorithm's statistic divided by each other's. "nfc" then
            gives the acceleration rate, and "mean" gives the improved accuracy rate.
        pooled: Whether to take the geometric mean of that ratio, over the problems on which it is
            finite and positive. The runs are resampled within each problem.
        target_error: Errors below this tie. The default is the column of that name.
        confidence: The level of the interval.
        resamples: The number of resamples.
        seed: The seed of the resampling.

    Returns:
        The `estimate` and its percentile interval, from `low` to `high`, for each problem,
        dimension and algorithm. A single run has no interval. If pooled, there is one row per
        algorithm, and `problems` counts the problems in the mean.
    """
    reduce = STATISTICS[check.choice("statistic", statistic, STATISTICS)]
    tail = (1 - check.number("confidence", confidence, 0, 1, open_low=True)) / 2
    resamples = check.count("resamples", resamples)
    if check.flag("pooled", pooled) and baseline is None:
        raise ValueError("pooled=True averages ratios, so it needs a baseline.")
    table = _runs.score_runs(runs, target_error)
    keys = _runs.cell_keys(table) if baseline is None else _runs.against(table, baseline)
    generator = np.random.default_rng(check.count("seed", seed, 0))

    # Column 0 holds the estimate and the rest its resamples.
    draws = np.full((table["cell"].nunique(), 1 + resamples), np.nan)
    table, column = (_runs.zeroed(table), "value") if baseline is None else (table, "score")
    with np.errstate(all="ignore"):
        for row, cell in zip(draws, _runs.cells(table, column, "success", "nfev"), strict=True):
            row[0] = reduce(*cell)
            if (size := len(cell[0])) > 1:
                picks = generator.integers(size, size=(resamples, size))
                row[1:] = reduce(*(array[picks] for array in cell))
    if baseline is not None:
        draws = ratio(draws[keys["reference"]], draws[keys["cell"]])
        if reduce in (STATISTICS["mean"], STATISTICS["median"]):
            # A ratio of raw values changes with any constant added to the objective.
            draws[keys["measure"] == "fun"] = np.nan
    if pooled:
        keys, draws = _geometric_means(keys["algorithm"], draws)
    else:
        keys = keys[_runs.CELL]
    bounds = np.array([_interval(row[1:], tail) for row in draws]).reshape(-1, 2)
    return keys.assign(estimate=draws[:, 0], low=bounds[:, 0], high=bounds[:, 1])


def _geometric_means(algorithms: pd.Series, ratios: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    names = algorithms.unique()
    with np.errstate(all="ignore"):
        logs = np.log(ratios)
        groups = [logs[(algorithms == name) & np.isfinite(logs[:, 0])] for name in names]
        means = np.exp([group.sum(0) / len(group) for group in groups])
    keys = pd.DataFrame({"algorithm": names, "problems": [len(group) for group in groups]})
    return keys, means.reshape(-1, ratios.shape[1])


def _interval(draws: np.ndarray, tail: float) -> np.ndarray:
    # A resample without a success has no NFC. Not interpolating keeps an infinite ERT infinite.
    defined = draws[~np.isnan(draws)]
    if not defined.size:
        return np.full(2, np.nan)
    return np.quantile(defined, [tail, 1 - tail], method="inverted_cdf")
