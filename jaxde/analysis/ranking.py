"""Friedman's ranking of several algorithms over several problems, and its post-hoc tests."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import stats

from jaxde._core import checks as check
from jaxde.analysis import _runs, metrics
from jaxde.analysis.comparisons import checked_alpha

# The procedure visits every partition of the algorithms: 115,975 for ten, 4 million for twelve.
BERGMANN_HOMMEL_LIMIT = 10


@dataclass(frozen=True, eq=False)
class Ranking:
    """The outcome of `friedman`.

    Attributes:
        ranks: Each algorithm's mean rank, best first; 1 is the best possible.
        problems: How many (problem, dimension) pairs were ranked.
        statistic: Friedman's chi-squared, corrected for ties.
        p_value: The chance of ranks this far apart if all algorithms are alike.
        left_out: The (problem, dimension) pairs that some algorithm did not run.
    """

    ranks: pd.Series
    problems: int
    statistic: float
    p_value: float
    left_out: tuple[tuple[str, int], ...]

    def critical_difference(self, alpha: float = 0.05) -> float:
        """Return the gap in mean rank that Nemenyi's test finds significant at level `alpha`."""
        k = len(self.ranks)
        quantile = stats.studentized_range.ppf(1 - checked_alpha(alpha), k, np.inf)
        return float(quantile * _standard_error(k, self.problems) / math.sqrt(2))


def friedman(
    runs: pd.DataFrame, *, statistic: str = "mean", target_error: float | None = None
) -> Ranking:
    """Rank the algorithms on each problem that all of them ran, and apply Friedman's test.

    Args:
        runs: A table with one row per run.
        statistic: Whether to rank by the "mean" or the "median" error.
        target_error: Errors below this tie. The default is the column of that name.

    Returns:
        The mean ranks and the test's result.

    References:
        Demšar (2006), https://jmlr.org/papers/v7/demsar06a.html.
    """
    statistic = check.choice("statistic", statistic, ["mean", "median"])
    return ranking_of(metrics.by_problem(_runs.score_runs(runs, target_error), statistic))


def ranking_of(scores: pd.DataFrame) -> Ranking:
    complete = scores.notna().all(axis=1)
    if scores.shape[1] < 2:
        raise ValueError("A ranking needs at least two algorithms.")
    if not complete.any():
        raise ValueError("A ranking needs a problem that every algorithm ran, and there is none.")
    ranks = scores[complete].rank(axis=1)
    if (ranks.nunique(axis=1) == 1).all():
        statistic, p_value = 0.0, 1.0
    elif ranks.shape[1] == 2:
        # SciPy wants three algorithms; for two, Friedman's test is the sign test.
        wins = (ranks == 1).sum().tolist()
        statistic = (wins[0] - wins[1]) ** 2 / sum(wins)
        p_value = stats.binomtest(wins[0], sum(wins)).pvalue
    else:
        test = stats.friedmanchisquare(*ranks.to_numpy().T)
        statistic, p_value = float(test.statistic), float(test.pvalue)
    means = ranks.mean().sort_values(kind="stable").rename("rank")
    left_out = tuple(scores.index[~complete])
    return Ranking(means, len(ranks), statistic, float(p_value), left_out)


def posthoc(ranks: pd.Series | Mapping[str, float], problems: int) -> pd.DataFrame:
    """Test every pair of algorithms for a difference in mean rank.

    Args:
        ranks: Each algorithm's mean rank, such as the `ranks` that `friedman` gives.
        problems: The number of problems over which the ranks were averaged.

    Returns:
        One row per pair, sorted by the unadjusted `p_value`. The algorithm in `first` has the lower
        rank. The columns `nemenyi`, `holm`, `shaffer` and `bergmann_hommel` hold p-values that are
        adjusted for the number of pairs, and capped at 1. The last is NaN for more than ten
        algorithms. `nemenyi` is the p-value times the number of pairs, which is slightly stricter
        than `Ranking.critical_difference`.

    References:
        García and Herrera (2008), https://jmlr.org/papers/v9/garcia08a.html.

    Example:
        >>> posthoc({"a": 1.4, "b": 2.0, "c": 2.6}, problems=20)["holm"].round(4).tolist()
        [0.0004, 0.1156, 0.1156]
    """
    means = pd.Series(ranks, dtype=float).sort_values(kind="stable")
    k = len(means)
    if k < 2 or not means.between(1, k).all():
        raise ValueError("ranks must be two or more mean ranks, each from 1 to their number.")
    first, second = np.triu_indices(k, 1)
    gaps = means.to_numpy()[second] - means.to_numpy()[first]
    order = np.argsort(-gaps, kind="stable")
    first, second = first[order], second[order]
    z = gaps[order] / _standard_error(k, check.count("problems", problems))
    p = 2 * stats.norm.sf(z)
    remaining = np.arange(len(p), 0, -1)
    possible = _possible_true_counts(k)
    factors = {
        "nemenyi": len(p),
        "holm": remaining,
        "shaffer": possible[np.searchsorted(possible, remaining, side="right") - 1],
        "bergmann_hommel": _largest_exhaustive_sets(k, first, second),
    }
    adjusted = {name: np.maximum.accumulate(t * p).clip(max=1) for name, t in factors.items()}
    pairs = {"first": means.index[first], "second": means.index[second]}
    return pd.DataFrame({**pairs, "z": z, "p_value": p, **adjusted})


def _standard_error(k: int, problems: int) -> float:
    return math.sqrt(k * (k + 1) / (6 * problems))


def _possible_true_counts(k: int) -> np.ndarray:
    """Shaffer's S(k): how many of the pairwise equalities of k algorithms can hold together."""
    # Bit s of sets[n] says that s is in S(n).
    sets = [1]
    for n in range(1, k + 1):
        shifted = (sets[n - j] << math.comb(j, 2) for j in range(1, n + 1))
        sets.append(functools.reduce(int.__or__, shifted))
    return np.flatnonzero([bit == "1" for bit in reversed(f"{sets[k]:b}")])


def _largest_exhaustive_sets(k: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """For each pair, the size of the largest exhaustive set in which it has the least p-value."""
    if k > BERGMANN_HOMMEL_LIMIT:
        return np.full(len(first), np.nan)
    # A row gives each algorithm's group. The next one joins a group or opens a new one.
    groups = np.zeros((1, 1), np.int8)
    for size in range(1, k):
        groups = np.vstack(
            [
                np.insert(groups[groups.max(1) + 1 >= group], size, group, axis=1)
                for group in range(size + 1)
            ]
        )
    equal = groups[:, first] == groups[:, second]
    sizes = np.zeros(len(first))
    np.maximum.at(sizes, equal.argmax(1), equal.sum(1))
    return sizes
