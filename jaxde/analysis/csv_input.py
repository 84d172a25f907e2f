"""Reads other optimizers' results from CSV files, as people save them."""

import dataclasses
import math
import os
import re
import unicodedata
from collections.abc import Collection, Iterator
from pathlib import Path

import pandas as pd

from jaxde._core import checks as check
from jaxde.analysis import _doubts, _escape, _numbers, _runs
from jaxde.analysis._layouts import SYNONYMS, Sheet, read_sheet

_TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "1", "1.0", "wahr", "vrai", "verdadero"], True),
    **dict.fromkeys(["false", "f", "no", "n", "0", "0.0", "falsch", "faux", "falso"], False),
}
_NAMES = ("problem", "algorithm")
_LEAST_COUNT = {"dim": 1, "run": 0, "nfev": 0}


def read_csv(
    path: str | os.PathLike[str],
    *,
    algorithm: str | None = None,
    problem: str | None = None,
    dim: int | None = None,
    suite: str | None = None,
    measure: str | None = None,
    decimal: str | None = None,
    ignore: Collection[str] = (),
) -> pd.DataFrame:
    """Read another optimizer's results, so that `pandas.concat` can join them to a study's runs.

    The file may have one of three layouts.

    - One row per run, with the columns `problem`, `dim`, and `error` or `fun`. The columns
      `algorithm`, `run`, `nfev`, `success`, `violation` and `target_error` are optional.
    - One row per problem and one column per run, with names such as "Run 1".
    - The result file of a CEC entry for one problem. It has no header, one column per run, and
      one row per checkpoint. The last checkpoint is read. The 17th row of a CEC-2022 file is
      taken as `nfev`.

    Headings may be in any letter case, and common synonyms such as "function", "D", "solver",
    "trial", "fitness" and "FEs" are understood. Fields may be separated by commas, semicolons, tabs
    or vertical bars, below any title lines. An empty or "NA" result is a failed run, but in a
    column per run, an empty field is a run that was not made.

    These are errors: a row that sums up others, such as "Mean"; an ambiguous number, such as the
    count "100.000"; and an unknown column that splits the runs of an algorithm into groups.

    Args:
        path: The file, in UTF-8. Its delimiter and decimal mark are detected.
        algorithm: The name for a file without that column; by default the file's own.
        problem: The problem of a file without that column.
        dim: The dimension of a file without that column.
        suite: The suite of numbered problems. With "cec2017", "5" and "F5" become "cec2017/f5".
        measure: What the columns of runs hold: "error", which is the default, or "fun".
        decimal: "." or ",", for a file that leaves it open, as one with only "1,234" does.
        ignore: The headings of unknown columns that may differ between runs of one algorithm.

    Returns:
        A table with one row per run.
    """
    if decimal is not None:
        decimal = check.choice("decimal", decimal, ".,")
    if measure is not None:
        measure = check.choice("measure", measure, ("error", "fun"))
    stated = {"problem": problem, "dim": None if dim is None else check.count("dim", dim)}
    given = {name: value for name, value in stated.items() if value is not None}
    sheet = read_sheet(str(path), given, measure, decimal)
    sheet = _with_methods(sheet, {ignore} if isinstance(ignore, str) else set(ignore))
    if algorithm is not None and "algorithm" in sheet.columns:
        raise ValueError(f"{path} has a column of algorithms, so algorithm= cannot name them.")

    def entries(column: str) -> Iterator[tuple[str, str]]:
        places = (f"{path}, line {line}, column {column!r}" for line in sheet.lines)
        return zip(places, sheet.columns[column], strict=True)

    numeric = [column for column in sheet.columns if column not in (*_NAMES, "success")]
    if decimal is None:
        decimal = _numbers.decimal_mark(
            (entry for column in numeric for entry in entries(column)), sheet.delimiter
        )
        counts = [column for column in numeric if column in _LEAST_COUNT]
        _numbers.require_clear_counts(
            (entry for column in counts for entry in entries(column)), decimal
        )
    table = pd.DataFrame(
        {name: [_value(name, *entry, decimal) for entry in entries(name)] for name in sheet.columns}
    )
    for name, value in given.items():
        if name in table and (table[name] != value).any():
            raise ValueError(f"{path} has a column {name!r} that disagrees with {name}={value!r}.")
        table[name] = value
    if suite is not None:
        numbers = table["problem"].str.extract(r"(?i)^f?0*(\d+)$", expand=False)
        table["problem"] = table["problem"].where(numbers.isna(), f"{suite}/f" + numbers)
    if "algorithm" not in table:
        table["algorithm"] = algorithm or Path(path).stem
    _require_one_spelling(path, sheet, table)
    _require_runs(path, sheet, table)
    if "run" not in table:
        table["run"] = table.groupby(_runs.CELL).cumcount()
    repeated = table.duplicated([*_runs.CELL, "run"])
    if repeated.any():
        raise ValueError(
            f"{path}, line {sheet.lines[int(repeated.argmax())]}: an earlier line has the same "
            "problem, dim, algorithm and run."
        )
    for column in ("fun", "error", "nfev"):
        if column not in table:
            table[column] = math.nan
    if "success" not in table:
        table["success"] = (table[["fun", "error"]].abs() < math.inf).any(axis=1)
    return table[[column for column in SYNONYMS if column in table]]


def _require_one_spelling(path: object, sheet: Sheet, table: pd.DataFrame) -> None:
    """Refuse a problem that one algorithm's runs spell in two ways, which would split them."""
    spellings: dict[tuple[str, str], str] = {}
    for line, name, algorithm in zip(sheet.lines, table.problem, table.algorithm, strict=True):
        # Full-width letters, a terminal's colours, letter case and a final period do not count.
        plain = re.sub(r"\x1b\[[\d;]*m", "", unicodedata.normalize("NFKC", str(name)))
        first = spellings.setdefault((plain.casefold().rstrip("."), algorithm), name)
        if first != name:
            raise ValueError(
                f"{path}, line {line}: the problem {name!r} is {first!r} on an earlier line. "
                "Spell them alike, or give them clearly different names."
            )


def _with_methods(sheet: Sheet, ignored: set[str]) -> Sheet:
    """Drop the ignored columns, and take one that names several methods for the algorithms."""
    columns = dict(sheet.columns)
    others = {heading: each for heading, each in sheet.others.items() if heading not in ignored}
    for heading, entries in others.items():
        if heading.lower() in ("method", "algo", "alg") and len(set(entries)) > 1:
            columns.setdefault("algorithm", entries)
    return dataclasses.replace(sheet, columns=columns, others=others)


def _require_runs(path: object, sheet: Sheet, table: pd.DataFrame) -> None:
    """Refuse a row that sums up other rows, and runs that only an unknown column tells apart."""
    alone = ~table.duplicated(_runs.CELL, keep=False)
    labels = [sheet.columns[name] for name in _NAMES if name in sheet.columns]
    # The label of a summary may also stand below the row numbers or the seeds.
    labels += [each for each in sheet.others.values() if each[0].isdigit()]
    for entries in labels:
        names = set(entries)
        for line, name, is_alone in zip(sheet.lines, entries, alone, strict=True):
            if len(names) > 1 and _doubts.is_summary(name, names, alone=is_alone):
                raise ValueError(
                    f"{path}, line {line}: {name!r} looks like a summary. Delete that row."
                )
    cells = table.groupby(_runs.CELL).ngroup().tolist()
    for heading, entries in sheet.others.items():
        if rows := _doubts.tells_runs_apart(heading, entries, cells):
            first, second = rows
            raise ValueError(
                f"{path}, lines {sheet.lines[first]} and {sheet.lines[second]}: these would count "
                f"as runs of one algorithm on one problem, but the column {heading!r} has "
                f"{entries[first]!r} and {entries[second]!r}. Rename it to 'algorithm', 'problem' "
                "or 'dim', or add it to those names. If the runs do belong together, delete the "
                f"column or read the file with ignore=[{heading!r}]."
            )


def _value(column: str, place: str, text: str, decimal: str) -> str | float:
    if column in _NAMES:
        if not text:
            raise ValueError(f"{place}: the name is empty.")
        return unicodedata.normalize("NFC", _escape.from_spreadsheet(text))
    if column == "success":
        if text.lower() not in _TRUTH:
            raise ValueError(f"{place}: expected true or false, not {text!r}.")
        return _TRUTH[text.lower()]
    number = _numbers.parse(text, decimal)
    if number is None:
        other = _numbers.parse(text, "," if decimal == "." else ".") is not None
        hint = f" The file's decimal mark is {decimal!r}." if other else ""
        raise ValueError(f"{place}: {text!r} is not a number.{hint}")
    if column not in _LEAST_COUNT or (column == "nfev" and math.isnan(number)):
        return number
    if not (number.is_integer() and _LEAST_COUNT[column] <= number < 2**63):
        least = _LEAST_COUNT[column]
        raise ValueError(f"{place}: expected a whole number from {least} up, not {text!r}.")
    return int(number)
