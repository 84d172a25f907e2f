"""Algorithms against a baseline, and results against a setting."""

from collections import defaultdict

import numpy as np
import pandas as pd
from scipy import stats

from jaxde._core import checks as check
from jaxde.analysis import _runs, metrics


def checked_alpha(alpha: float) -> float:
    return check.number("alpha", alpha, 0, 1, open_low=True)


def compare(
    runs: pd.DataFrame,
    baseline: str,
    *,
    target_error: float | None = None,
    alpha: float = 0.05,
    measure: str = "error",
    digits: int | None = None,
    holm: bool = False,
) -> pd.DataFrame:
    """Compare each algorithm with the baseline, on each problem that both of them ran.

    Args:
        runs: A table with one row per run.
        baseline: The name of the algorithm to compare with.
        target_error: Errors below this tie. The default is the column of that name.
        alpha: The level of significance.
        measure: "hypervolume" compares the runs on several objectives by that column.
        digits: If given, results that agree to this many significant digits tie. Runs that end in
            one local minimum then do not differ by their rounding.
        holm: Whether to adjust the p-values by Holm's method, over the problems of each algorithm
            and dimension.

    Returns:
        One row per problem, dimension and algorithm. `p_value` comes from the two-sided Wilcoxon
        rank-sum test on the final errors, and `outcome` is the algorithm's "win", "tie" or "loss".
        `a12` is the chance that one of its runs beats one of the baseline's, with ties counting
        half. `iar` is the baseline's mean error divided by the algorithm's, and `acceleration_rate`
        is the same ratio for the evaluations of successful runs. Above 1 is better for both.

    References:
        Vargha and Delaney (2000) define `a12`, https://doi.org/10.3102/10769986025002101.
    """
    table = _runs.score_runs(runs, target_error, measure=measure)
    if digits is not None:
        rounding = f"{{:.{check.count('digits', digits)}g}}"
        table["score"] = table["score"].map(rounding.format).astype(float)
    return comparison_of(table, baseline, checked_alpha(alpha), check.flag("holm", holm))


def comparison_of(
    table: pd.DataFrame, baseline: str, alpha: float, holm: bool = False
) -> pd.DataFrame:
    pairs = _runs.against(table, baseline)
    own, reference = pairs["cell"].to_numpy(), pairs["reference"].to_numpy()
    scores = [score for (score,) in _runs.cells(table, "score")]
    a12, p_value = _rank_sums([(scores[i], scores[j]) for i, j in zip(reference, own, strict=True)])
    for family in pairs.groupby(["algorithm", "dim"]).indices.values() if holm else ():
        p_value[family] = _holm_adjusted(p_value[family])
    mean, nfc = metrics.floored_means(table), metrics.per_cell(table, "nfc")
    iar = metrics.ratio(mean[reference], mean[own])
    return pairs[_runs.CELL].assign(
        outcome=np.where(p_value < alpha, np.where(a12 > 0.5, "win", "loss"), "tie"),
        p_value=p_value,
        a12=a12,
        iar=np.where(pairs["measure"] == "error", iar, np.nan),
        acceleration_rate=metrics.ratio(nfc[reference], nfc[own]),
    )


def _rank_sums(pairs: list[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    """Return P(first > second) and the p-value; like samples go to SciPy in one call."""
    batches = defaultdict(list)
    for index, (first, second) in enumerate(pairs):
        distinct = len(np.unique(np.concatenate([first, second])))
        if distinct > 1:
            # SciPy's own rule, which it would otherwise apply to a batch as a whole.
            exact = min(len(first), len(second)) <= 8 and distinct == len(first) + len(second)
            batches[len(first), len(second), exact].append(index)
    effect, p_value = np.full(len(pairs), 0.5), np.ones(len(pairs))
    for (n, m, exact), indices in batches.items():
        x, y = (np.array([pairs[index][side] for index in indices]) for side in (0, 1))
        test = stats.mannwhitneyu(x, y, axis=1, method="exact" if exact else "asymptotic")
        effect[indices], p_value[indices] = test.statistic / (n * m), test.pvalue
    return effect, p_value


def _holm_adjusted(p_values: np.ndarray) -> np.ndarray:
    """Adjust p-values for their number, and keep their order."""
    order = np.argsort(p_values)
    adjusted = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return adjusted.clip(max=1)[np.argsort(order)]


def win_tie_loss(comparison: pd.DataFrame) -> pd.DataFrame:
    """Count the problems on which each algorithm wins, ties and loses against the baseline.

    Args:
        comparison: The table that `compare` returned, or some of its rows.

    Returns:
        One row per algorithm, with the columns `wins`, `ties` and `losses`.
    """
    if "outcome" not in comparison:
        raise ValueError("win_tie_loss takes the table that compare(runs, baseline) returns.")
    words = {"wins": "win", "ties": "tie", "losses": "loss"}
    flags = pd.DataFrame({name: comparison["outcome"] == word for name, word in words.items()})
    return flags.groupby(comparison["algorithm"], sort=False).sum().reset_index()


def mean_chance(comparison: pd.DataFrame) -> pd.DataFrame:
    """Average over the problems each algorithm's chance of ending better than the baseline.

    Args:
        comparison: The table that `compare` returned, or some of its rows.

    Returns:
        One row per algorithm, with the mean `a12` and Student's 95% interval over the problems,
        from `a12_low` to `a12_high`.
    """
    if "a12" not in comparison:
        raise ValueError("mean_chance takes the table that compare(runs, baseline) returns.")
    chances = comparison.groupby("algorithm", sort=False)["a12"]
    mean, margin = chances.mean(), chances.sem() * stats.t.ppf(0.975, chances.size() - 1)
    ends = {"a12_low": mean - margin, "a12_high": mean + margin}
    return mean.to_frame().assign(**ends).reset_index()


def signed_rank(
    runs: pd.DataFrame, baseline: str, *, statistic: str = "mean", target_error: float | None = None
) -> pd.DataFrame:
    """Test each algorithm against the baseline across problems, by Wilcoxon's signed-rank test.

    Args:
        runs: A table with one row per run.
        baseline: The name of the algorithm to compare with.
        statistic: Whether each problem contributes its "mean" or its "median" errors.
        target_error: Errors below this tie. The default is the column of that name.

    Returns:
        One row per algorithm, with the test's `p_value`. `r_plus` sums the ranks of the problems on
        which the algorithm is better, and `r_minus` those on which it is worse. Tied problems are
        left out.
    """
    statistic = check.choice("statistic", statistic, ["mean", "median"])
    scores = metrics.by_problem(_runs.score_runs(runs, target_error), statistic)
    return signed_rank_of(scores, _runs.find("baseline", baseline, scores.columns.to_series()))


def signed_rank_of(scores: pd.DataFrame, baseline: str) -> pd.DataFrame:
    rows = []
    for name in scores.columns.drop(baseline):
        theirs, own = scores[[baseline, name]].dropna().to_numpy().T
        gains = theirs[theirs != own] - own[theirs != own]
        # Ranks stand in for the gains, which may be infinite.
        ranks = np.sign(gains) * stats.rankdata(np.abs(gains))
        p_value = stats.wilcoxon(ranks).pvalue if len(ranks) > 1 else 1.0 if len(own) else np.nan
        rows.append((name, len(own), ranks[ranks > 0].sum(), abs(ranks[ranks < 0].sum()), p_value))
    return pd.DataFrame(rows, columns=["algorithm", "problems", "r_plus", "r_minus", "p_value"])


def spearman(
    runs: pd.DataFrame, setting: str, *, target_error: float | None = None
) -> pd.DataFrame:
    """Compute Spearman's rank correlation between a setting and the final error.

    Args:
        runs: A table with one row per run.
        setting: The name of a numeric column, such as "initializer.k".
        target_error: Errors below this tie. The default is the column of that name.

    Returns:
        The correlation `rho` and its `p_value` for each problem, and for each `method` if the table
        has that column. A positive `rho` means that larger settings end worse. It is NaN where the
        setting or the error never varies.
    """
    _runs.require_settings(runs, [setting])
    table = _runs.score_runs(runs, target_error)
    table = table.assign(setting=_runs.numeric(table, setting)).dropna(subset="setting")
    keys = [*_runs.INSTANCE, "method"] if "method" in table else _runs.INSTANCE
    rows = []
    for key, group in table.groupby(keys, sort=False, dropna=False, observed=True):
        x, y = group["setting"], group["score"]
        rho, p_value = stats.spearmanr(x, y) if min(x.nunique(), y.nunique()) > 1 else [np.nan] * 2
        rows.append((*key, len(group), rho, p_value))
    return pd.DataFrame(rows, columns=[*keys, "runs", "rho", "p_value"])
