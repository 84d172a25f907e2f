"""Finding the runs in a file of results, whichever way it is laid out."""

import csv
import dataclasses
import io
import re
from collections.abc import Collection, Iterator

import numpy as np

from jaxde._core import checks as check
from jaxde._core.text import read_text
from jaxde.analysis import _numbers
from jaxde.analysis._doubts import is_summary

SYNONYMS = {
    "problem": ["function", "func"],
    "dim": ["d", "dimension", "dimensions", "dims"],
    "algorithm": ["optimizer", "optimiser", "solver"],
    "run": ["trial"],
    "fun": ["fitness", "value"],
    "error": [],
    "nfev": ["nfc", "evals", "evaluations", "fes"],
    "success": [],
    "violation": [],
    "target_error": [],
}
_DELIMITERS = ",;\t|"
_HEADER_WITHIN = 50
_RUN_COLUMN = re.compile(r"(run|trial|seed|r)?[_#.]*(\d+)")
_CEC_2022_ROWS = 17

Row = tuple[int, list[str]]


@dataclasses.dataclass(frozen=True)
class Sheet:
    """The text of each known column with one entry per run, and the line that each run is on.

    `others` has the text of the remaining columns, by heading.
    """

    columns: dict[str, list[str]]
    lines: list[int]
    delimiter: str
    others: dict[str, list[str]] = dataclasses.field(default_factory=dict)


def read_sheet(
    path: str, given: Collection[str], measure: str | None, decimal: str | None
) -> Sheet:
    """Read a file. It need not have the columns that the caller has `given`."""
    lines = ["" if line.startswith("```") else line for line in read_text(path).split("\n")]
    candidates = [
        (len(_columns(header)) + bool(_run_columns(header)), -index, delimiter)
        for index, line in enumerate(lines[:_HEADER_WITHIN])
        for delimiter in _DELIMITERS
        for header in [_fields(line, delimiter)]
    ]
    known, negated, delimiter = max(candidates, key=lambda candidate: candidate[:2])
    if not known:
        return _checkpoints(lines, path, given, measure or "error", decimal)
    start = -negated
    header, place = _fields(lines[start], delimiter), f"{path}, line {start + 1}"
    positions = _columns(header)
    runs = {} if positions.keys() & {"error", "fun", "run"} else _run_columns(header)
    _check_header(header, positions, {*given, *(["error"] if runs else [])}, place)
    rows = _rows(lines, start, delimiter, max(positions.values(), default=0), path)

    def others(each_run: list[list[str]]) -> dict[str, list[str]]:
        unread = (i for i in range(len(header)) if i not in runs and i not in positions.values())
        return {header[i]: [row[i] if i < len(row) else "" for row in each_run] for i in unread}

    if not runs:
        if measure is not None and measure not in positions:
            raise ValueError(f"{place}: measure={measure!r}, but there is no such column.")
        columns = {name: [row[index] for _, row in rows] for name, index in positions.items()}
        return Sheet(columns, [line for line, _ in rows], delimiter, others([r for _, r in rows]))
    for line, row in rows:
        if is_summary(name := next(filter(None, row)), set(), alone=True):
            raise ValueError(
                f"{path}, line {line}: {name!r} looks like a summary. Delete that row."
            )
    # A row with fewer runs than the others leaves its last fields empty.
    found = [(line, row, i) for line, row in rows for i in runs if i < len(row) and row[i]]
    if not found:
        raise ValueError(f"{path} has a header but no runs.")
    columns = {name: [row[index] for _, row, _ in found] for name, index in positions.items()}
    columns["run"] = [str(runs[index]) for _, _, index in found]
    columns[measure or "error"] = [row[index] for _, row, index in found]
    return Sheet(
        columns, [line for line, _, _ in found], delimiter, others([r for _, r, _ in found])
    )


def _run_columns(header: list[str]) -> dict[int, int]:
    """The run that each column holds. Bare numbers must count up: 10, 30, 50 are no runs."""
    matches = {i: m for i, name in enumerate(header) if (m := _RUN_COLUMN.fullmatch(_key(name)))}
    if named := {index: int(match[2]) for index, match in matches.items() if match[1]}:
        return named
    bare = {index: int(match[2]) for index, match in matches.items()}
    counts_up = list(bare.values()) in (list(range(len(bare))), list(range(1, len(bare) + 1)))
    return bare if counts_up and len(bare) > 1 else {}


def _checkpoints(
    lines: list[str], path: str, given: Collection[str], measure: str, decimal: str | None
) -> Sheet:
    """Read the last row of a matrix of checkpoints by runs."""
    filled = [(number, line) for number, line in enumerate(lines, 1) if re.search(r"\w", line)]
    while filled and re.search(r"[^\W\deE]", re.sub("(?i)nan|inf", "", filled[0][1])):
        del filled[0]  # A title.
    sample = filled[0][1].strip() if filled else ""
    marks = ";\t|," if ", " in sample else ";\t| ,"
    delimiter = next((mark for mark in marks if mark in sample), ",")
    rows = [(number, list(filter(None, _fields(line, delimiter)))) for number, line in filled]
    if not rows or not {"problem", "dim"} <= set(given):
        raise ValueError(
            f"{path}, line 1: expected a header with the columns problem, dim, and error or fun, "
            "separated by commas, semicolons or tabs. A file with no header, one column per run "
            "and one row per checkpoint is read if you give problem= and dim=."
        )
    fields = [(f"{path}, line {number}", field) for number, row in rows for field in row]
    mark = decimal or _numbers.decimal_mark(fields, delimiter)
    for place, field in fields:
        if _numbers.parse(field, mark) is None:
            raise ValueError(f"{place}: {field!r} is not a number with the decimal mark {mark!r}.")
    for number, row in rows:
        if len(row) != len(rows[0][1]):
            raise ValueError(
                f"{path}, line {number}: the first row has {len(rows[0][1])} runs, this {len(row)}."
            )
    values = np.array([[_numbers.parse(field, mark) for field in row] for _, row in rows], float)
    columns = {}
    # Since 2022, the last row holds the number of evaluations that each run took.
    if len(rows) == _CEC_2022_ROWS and np.all((values[-1] >= 1) & (values[-1] % 1 == 0)):
        columns["nfev"], values = [f"{count:.0f}" for count in values[-1]], values[:-1]
    # An error below 1e-8 is written as 0 or as 1e-8, so it may seem to rise.
    rises = np.flatnonzero((np.diff(values, axis=0) > 1e-8).any(axis=1))
    if rises.size:
        raise ValueError(
            f"{path}, line {rows[rises[0] + 1][0]}: a value is higher than the one above it, so "
            "the rows are not the checkpoints of the same runs. Add a header."
        )
    number, last = rows[len(values) - 1]
    return Sheet({measure: last, **columns}, [number] * len(last), delimiter)


def _rows(lines: list[str], start: int, delimiter: str, last_needed: int, path: str) -> list[Row]:
    """The rows below the header, which is `lines[start]`."""
    header = _fields(lines[start], delimiter)
    width = max(index for index, name in enumerate(header) if name) + 1
    rows = []
    for line, row in _records("\n".join(lines[start + 1 :]), delimiter, start + 1, path):
        filled = [index for index, field in enumerate(row) if field]
        is_comment = len(filled) < 3 and bool(filled) and row[filled[0]].startswith("#")
        if not filled or is_comment or row == header:
            continue
        if filled[-1] >= width or len(row) <= last_needed:
            hint = " Quote numbers that hold a comma." if filled[-1] >= width else ""
            raise ValueError(
                f"{path}, line {line}: the header has {width} fields, this row {len(row)}."
                + (hint if delimiter == "," else "")
            )
        rows.append((line, row))
    if not rows:
        raise ValueError(f"{path} has a header but no runs.")
    return rows


def _records(text: str, delimiter: str, offset: int, path: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = offset + 1
    try:
        for row in reader:
            yield line, [_trimmed(field) for field in row]
            line = offset + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"{path}, line {line}: {error}. Is a quote left open?") from None


def _fields(line: str, delimiter: str) -> list[str]:
    row = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    return [_trimmed(field) for field in row]


def _trimmed(field: str) -> str:
    return re.sub("[\u00a0\u202f]", " ", re.sub("[\ufeff\u200b]", "", field)).strip()


def _key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.lstrip("# ").casefold())


def _columns(header: list[str]) -> dict[str, int]:
    """Find each known column; its own name wins over a synonym."""
    keys = [_key(name) for name in header]
    return {
        column: keys.index(present[0])
        for column, synonyms in SYNONYMS.items()
        if (present := [name for name in (column, *synonyms) if name in keys])
    }


def _check_header(
    header: list[str], positions: dict[str, int], given: set[str], place: str
) -> None:
    keys = [_key(name) for name in header]
    for column, index in positions.items():
        rivals = [column] if keys[index] == column else SYNONYMS[column]
        if sum(key in rivals for key in keys) > 1:
            raise ValueError(f"{place}: two columns could be {column!r}. Rename one.")
    absent = [column for column in SYNONYMS if column not in positions]
    for index, name in enumerate(header):
        hint = check.suggestion(keys[index], absent)
        # Ignoring "algoritm" or "sucess" would change the result without a word.
        if index not in positions.values() and any(_slip(keys[index], word) for word in absent):
            raise ValueError(f"{place}: unknown column {name!r}.{hint}")
    for wanted in (["problem"], ["dim"], ["error", "fun"]):
        if not set(wanted) & {*positions, *given}:
            found = ", ".join(repr(name) for name in header if name)
            hint = "" if wanted[1:] else f" If it is the same for all runs, give {wanted[0]}=."
            names = " or ".join(map(repr, wanted))
            raise ValueError(f"{place}: no column {names} among {found}.{hint}")


def _slip(key: str, word: str) -> bool:
    """Whether the key is the word with a letter added, dropped or changed, or two swapped."""

    def shortened(text: str) -> set[str]:
        return {text, *(text[:index] + text[index + 1 :] for index in range(len(text)))}

    return len(word) > 3 and bool(shortened(key) & shortened(word))
