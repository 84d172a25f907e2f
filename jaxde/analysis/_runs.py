"""Checks a table of runs and settles, once, what is compared and what ties."""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from jaxde._core import checks as check

INSTANCE = ["problem", "dim"]
CELL = [*INSTANCE, "algorithm"]
DERIVED = ("measure", "value", "target", "score", "cell")
_ROUNDING = 1e-6


def require_columns(table: pd.DataFrame, columns: Iterable[str], name: str = "runs") -> None:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"{name} must be a pandas DataFrame, not {type(table).__name__}.")
    for column in columns:
        if column not in table:
            hint = check.suggestion(column, map(str, table.columns))
            raise ValueError(f"{name} has no column {column!r}.{hint}")
    if table.empty:
        raise ValueError(f"{name} has no rows.")


def require_settings(runs: pd.DataFrame, columns: list[str]) -> None:
    require_columns(runs, columns)
    for column in columns:
        if column in DERIVED:
            raise ValueError(f"The analysis uses the name {column!r} itself. Rename that column.")


def score_runs(
    runs: pd.DataFrame, target_error: float | None = None, *, measure: str = "error"
) -> pd.DataFrame:
    """Apply the rules that every analysis shares, as the start of an analysis of your own.

    Without a target, errors below zero tie, and the column `success` says which runs succeeded. An
    error far below zero causes a warning that the stated optimum is too high. Letter case is
    ignored in the names of problems and baselines, unless it tells two names apart.

    Args:
        runs: One row per run.
        target_error: Errors below it tie. The default is the runs' column of that name.
        measure: "hypervolume" keeps the runs on several objectives, and scores them by minus their
            hypervolume.

    Returns:
        The runs in table order, with more columns. `measure` is "error", or "fun" where the
        optimum is unknown. `value` is that column, and is infinite for a failed run. `score` is
        the value raised to `target`, so that solved runs tie. `cell` numbers the groups of equal
        problem, dim and algorithm.
    """
    require_columns(runs, CELL)
    if check.choice("measure", measure, ("error", "hypervolume")) == "hypervolume":
        return _scored_fronts(runs)
    if "fun" not in runs and "error" not in runs:
        raise ValueError("runs needs a column 'error' or 'fun'.")
    table = _with_names(runs.reset_index(drop=True))
    instance = table.groupby(INSTANCE).ngroup()
    fun = numeric(table, "fun")
    error = _completed_errors(table, fun, instance)
    known = error.notna().groupby(instance).transform("any")
    value = error.where(known, fun)
    value = value.where(np.isfinite(value) & ~(numeric(table, "violation") > 0), np.inf)

    if target_error is None:
        target = numeric(table, "target_error").groupby(instance).transform("max").where(known)
    else:
        target = pd.Series(check.number("target_error", target_error, 0), table.index)
        target = target.where(known)
    # A search for a front does not stop at a target.
    target = target.where(numeric(table, "hypervolume").groupby(instance).transform("count") == 0)
    stated = numeric(table, "success").fillna(1).astype(bool) & np.isfinite(value)
    table = table.assign(
        measure=np.where(known, "error", "fun"),
        value=value,
        target=target,
        # An error below zero is rounding, not an achievement.
        score=value.where(~known, np.maximum(value, target.fillna(0))),
        success=stated.where(target.isna(), value <= target),
        nfev=numeric(table, "nfev"),
    )
    if caveat := below_optimum(table):
        warnings.warn(caveat, stacklevel=3)
    order = np.lexsort(
        (table["algorithm"].factorize()[0], table["dim"], table["problem"].factorize()[0])
    )
    table = table.iloc[order].reset_index(drop=True)
    return table.assign(cell=table.groupby(CELL, sort=False).ngroup())


def _scored_fronts(runs: pd.DataFrame) -> pd.DataFrame:
    require_columns(runs, ["hypervolume"])
    fronts = runs[runs["hypervolume"].notna()]
    table = score_runs(fronts.assign(fun=-fronts["hypervolume"], error=np.nan, violation=0))
    return table.assign(measure="hypervolume", value=table["hypervolume"])


def zeroed(table: pd.DataFrame) -> pd.DataFrame:
    """Count an error that has reached the target as 0, as the CEC competitions do."""
    is_solved = table["value"] <= table["target"]
    return table.assign(**{name: table[name].mask(is_solved, 0) for name in ("value", "score")})


def below_optimum(table: pd.DataFrame) -> str | None:
    """Say which scored runs have errors too far below zero to be rounding, if any do."""
    rounding = _ROUNDING * numeric(table, "fun").abs().fillna(1).clip(lower=1)
    below = table[(table["measure"] == "error") & (table["value"] < -rounding)]
    if below.empty:
        return None
    lowest = below.sort_values("value").iloc[0]
    return (
        f"{len(below):,} of the runs went below the stated optimum, by up to "
        f"{-lowest['value']:.3g} on {title(lowest['problem'], lowest['dim'])}. Negative errors "
        "all tie, so correct the optimum, or drop the column 'error' to compare 'fun'."
    )


def numeric(table: pd.DataFrame, column: str) -> pd.Series:
    """Return a column as floats, all NaN if it is absent."""
    if column not in table:
        return pd.Series(np.nan, table.index)
    try:
        return pd.Series(table[column].to_numpy(float, na_value=np.nan), table.index)
    except (TypeError, ValueError) as error:
        raise ValueError(f"Column {column!r} must hold numbers: {error}.") from None


def _with_names(table: pd.DataFrame) -> pd.DataFrame:
    for column in CELL:
        if table[column].isna().any():
            raise ValueError(f"Column {column!r} is empty in row {table[column].isna().argmax()}.")
    table = table.assign(
        problem=table["problem"].astype(str),
        dim=numeric(table, "dim").astype(int),
        algorithm=table["algorithm"].astype(str),
    )
    # "BBOB/F1" from another tool is our "bbob/f1", unless one algorithm ran both spellings.
    pairs = table[["problem", "algorithm"]].drop_duplicates()
    pairs["folded"] = pairs["problem"].str.casefold()
    distinct = pairs.loc[pairs.duplicated(["folded", "algorithm"]), "folded"]
    pairs = pairs[~pairs["folded"].isin(distinct)]
    first = pairs.groupby("folded")["problem"].transform("first")
    respelt = {old: new for old, new in zip(pairs["problem"], first, strict=True) if old != new}
    if respelt:
        table["problem"] = table["problem"].replace(respelt)
    if "run" in table:
        repeated = table[table.duplicated([*CELL, "run"]) & table["run"].notna()]
        if len(repeated):
            row = repeated.iloc[0]
            raise ValueError(
                f"Run {row['run']} of {row['algorithm']!r} on {title(row['problem'], row['dim'])} "
                "appears twice. Give each algorithm its own name and each run its own number."
            )
    return table


def _completed_errors(table: pd.DataFrame, fun: pd.Series, instance: pd.Series) -> pd.Series:
    """Fill in the errors of runs that only give `fun`, from the optimum that other runs imply."""
    error = numeric(table, "error")
    lacking = error.isna() & np.isfinite(fun) & error.notna().groupby(instance).transform("any")
    if not lacking.any():
        return error
    both = np.isfinite(fun) & np.isfinite(error)
    # The smallest error loses the fewest digits in the subtraction.
    closest = error[both].abs().groupby(instance[both]).idxmin()
    optimum = instance.map(closest.map(fun - error))
    if optimum[lacking].isna().any():
        row = table[lacking & optimum.isna()].iloc[0]
        raise ValueError(
            f"On {title(row['problem'], row['dim'])}, {row['algorithm']!r} gives only 'fun' and "
            "others only 'error', so they cannot be compared. Give the same column for all."
        )
    return error.where(~lacking, fun - optimum)


def cells(table: pd.DataFrame, *columns: str) -> Iterator[tuple[np.ndarray, ...]]:
    """Yield the columns of a scored table, one cell at a time."""
    starts = np.flatnonzero(np.diff(table["cell"])) + 1
    return zip(*(np.split(table[name].to_numpy(), starts) for name in columns), strict=True)


def cell_keys(table: pd.DataFrame) -> pd.DataFrame:
    """Return one row per cell, indexed by its number."""
    return table.drop_duplicates("cell")[[*CELL, "measure"]].reset_index(drop=True)


def against(table: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """Return the cells that the baseline can be compared with; `reference` is its cell."""
    keys = cell_keys(table).reset_index(names="cell")
    is_baseline = keys["algorithm"] == find("baseline", baseline, keys["algorithm"])
    references = keys.loc[is_baseline, [*INSTANCE, "cell"]].rename(columns={"cell": "reference"})
    return keys[~is_baseline].merge(references, on=INSTANCE)


def find(what: str, name: str, column: pd.Series) -> str:
    """Return the name as the table spells it. Case only counts where it tells two names apart."""
    names = list(column.unique())
    if name in names:
        return name
    matches = [other for other in names if other.casefold() == str(name).casefold()]
    if len(matches) == 1:
        return matches[0]
    listed = ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")
    raise ValueError(f"The {what} {name!r} is not among {listed}.{check.suggestion(name, names)}")


def select_problem(
    table: pd.DataFrame, problem: str | None = None, dim: int | None = None
) -> pd.DataFrame:
    """Return the rows of one problem in one dimension, or raise an error that lists the choices.

    Args:
        table: Any table with the columns `problem` and `dim`.
        problem: Its name, in any letter case. It may be left out if the table has only one.
        dim: Its dimension. It may be left out if the problem has only one.

    Returns:
        The selected rows.
    """
    if problem is not None:
        table = table[table["problem"] == find("problem", problem, table["problem"])]
    if table["problem"].nunique() > 1:
        raise ValueError(f"Choose a problem, such as problem={table['problem'].iloc[0]!r}.")
    dims = sorted(table["dim"].unique().tolist())
    if dim is None and len(dims) == 1:
        return table
    if dim not in dims:
        raise ValueError(f"Choose dim= from {dims}" + ("." if dim is None else f", not {dim!r}."))
    return table[table["dim"] == dim]


def title(problem: object, dim: object) -> str:
    return f"{problem}, D = {dim}"
