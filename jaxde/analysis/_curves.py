"""The numbers behind the plots that need histories."""

import numpy as np
import pandas as pd

from jaxde._core import checks as check
from jaxde.analysis import _runs

POINTS = 200


def recorded_columns(histories: pd.DataFrame) -> list[str]:
    """Return the numeric columns that `record` has added."""
    others = histories.drop(columns=[*_runs.CELL, "run", "nfev", "fun", "error"], errors="ignore")
    return list(others.select_dtypes("number").dropna(axis=1, how="all"))


def prepare(histories: pd.DataFrame, recorded: str | None = None) -> pd.DataFrame:
    """Return the records run by run in order of evaluations; `trace` numbers the runs.

    A `recorded` column takes the place of the value, and is drawn like an error unless it is ever
    negative. Algorithms that lack it are left out.
    """
    _runs.require_columns(histories, [*_runs.CELL, "run", "nfev"], "histories")
    table = histories[[*_runs.CELL, "run"]].assign(
        **{name: _runs.numeric(histories, name) for name in ("nfev", "fun", "error")}
    )
    if recorded is not None:
        _runs.require_columns(histories, [recorded], "histories")
        values = _runs.numeric(histories, recorded)
        table = table.assign(fun=values, error=np.nan if (values < 0).any() else values)
        table = table[(table.groupby(_runs.CELL)["fun"].transform("count") > 0).to_numpy()]
        _runs.require_columns(table, [], f"The column {recorded!r}")
    table = table.astype({"problem": str, "algorithm": str}).dropna(subset="nfev")
    if table.empty:
        raise ValueError("histories has no evaluation counts in 'nfev'.")
    table["trace"] = table.groupby([*_runs.CELL, "run"], sort=False).ngroup()
    return table.iloc[np.lexsort((table["nfev"], table["trace"]))].reset_index(drop=True)


def measure(records: pd.DataFrame) -> str:
    """Return the column to draw: "error", unless some record has a value and no error."""
    unknown = records["error"].isna()
    return "fun" if unknown.all() or (unknown & np.isfinite(records["fun"])).any() else "error"


def quantile_curves(
    records: pd.DataFrame, column: str, quantiles: tuple[float, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return evaluation counts and the quantiles over runs there; a run keeps its last value."""
    nfev, values = records["nfev"].to_numpy(), records[column].to_numpy()
    starts = np.flatnonzero(np.diff(records["trace"], prepend=-1))
    ends = [*starts[1:], len(records)]
    grid = np.unique(nfev[nfev >= nfev[starts].max()])
    grid = grid[np.unique(np.linspace(0, len(grid) - 1, POINTS).round().astype(int))]
    spans = zip(starts, ends, strict=True)
    position = np.array([np.interp(grid, nfev[a:b], np.arange(a, b)) for a, b in spans])
    before, after = values[np.floor(position).astype(int)], values[np.ceil(position).astype(int)]
    # Between records a run follows a straight line, on a log axis where it can have one.
    with np.errstate(all="ignore"):
        geometric = before * (after / before) ** (position % 1)
        linear = before + (after - before) * (position % 1)
    return grid, _quantiles(np.where((before > 0) & (after > 0), geometric, linear), quantiles)


def _quantiles(values: np.ndarray, quantiles: tuple[float, ...]) -> np.ndarray:
    """Quantiles over axis 0 with failed runs last; NaN where a quantile reaches them."""
    ordered = np.sort(np.where(np.isfinite(values), values, np.nan), axis=0)
    position = np.array(quantiles) * (len(values) - 1)
    below, above = ordered[np.floor(position).astype(int)], ordered[np.ceil(position).astype(int)]
    return below + ((above - below).T * (position % 1)).T


def comparable(records: pd.DataFrame) -> pd.DataFrame:
    """Keep the problems with a known optimum that every algorithm ran."""
    groups = records.groupby(_runs.INSTANCE, sort=False)
    shared = groups["algorithm"].transform("nunique") == records["algorithm"].nunique()
    return records[shared & (groups["error"].transform("count") > 0)]


def default_targets(target_error: float | None) -> np.ndarray:
    """COCO's 51 targets from 1e2 to 1e-8, or from 1e2 down to the study's own."""
    last = check.number("target_error", target_error, 0) if target_error else 1e-8
    return np.geomspace(max(1e2, last), last, 51)


def runtime_ecdf(records: pd.DataFrame, targets: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """The share of (run, target) pairs solved within `grid` evaluations per dimension.

    Problems weigh alike whatever their number of runs.
    """
    error = records["error"].where(np.isfinite(records["error"]), np.inf)
    best = error.groupby(records["trace"]).cummin()
    solved = pd.Series(len(targets) - np.searchsorted(np.sort(targets), best), records.index)
    newly = solved - solved.groupby(records["trace"]).shift(fill_value=0)
    problems = records.groupby(_runs.INSTANCE, sort=False)
    weights = newly / problems["trace"].transform("nunique") / problems.ngroups / len(targets)
    slots = np.searchsorted(grid, records["nfev"] / records["dim"])
    return np.bincount(slots, weights, len(grid))[: len(grid)].cumsum()
