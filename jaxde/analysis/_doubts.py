"""Signs that the rows of a file are not what they would be read as: runs of one algorithm."""

import re
from collections.abc import Hashable, Sequence

from jaxde.analysis import _numbers

_STATISTIC = (
    r"(?:sub|grand )?totals?|means?|averages?|avg|median|overall|summary|std|st ?dev|sd|variance|"
    r"(?:std|standard) dev(?:iation)?|count|ranks?|w t l|p value|"
    r"mittelwert|summe|gesamt(?:ergebnis)?|moyenne|somme|promedio|m[eé]dia|totale|平均值?|合[计計]"
)
# A problem or an algorithm may really have one of these names, but it then has several runs.
_MAYBE_STATISTIC = r"sums?|best|worst|min|max|minimum|maximum|all"
_QUALIFIER = r"of|over|all|the|errors?|values?|runs|problems|functions|geometric|arithmetic"
_SUMMARY = re.compile(
    rf"(?:(?:{_QUALIFIER}) )*(?:{_STATISTIC})(?: (?:{_STATISTIC}|{_QUALIFIER}))*",
)

_SETTING = re.compile(r"pop(ulation)?(size)?|np|cr|budget|max(evals|fes|nfev|iter)|nvars?")
_RECORD = re.compile(
    r"(\w*time|second|sec|ms|elapsed|duration|date|timestamp|started|finished|seed|instance|"
    r"rep|repetition|index|uuid|host|hostname|machine|node|worker|job|file|path|status|message|"
    r"reason|termination|converged|note|comment|x|solution|nit|iter|iteration|generation|restart)s?"
)


def is_summary(name: str, others: set[str], *, alone: bool) -> bool:
    """Whether a name labels a statistic of other rows, such as "Mean" or Excel's "f1 Total".

    Args:
        name: The entry.
        others: All entries of its column.
        alone: Whether no other row has the same problem, dim and algorithm.
    """
    first, _, last = name.rpartition(" ")
    label = last if alone and first and first in others else name
    words = " ".join(re.findall(r"[^\W_]+", label.lower()))
    return bool(_SUMMARY.fullmatch(words) or (alone and re.fullmatch(_MAYBE_STATISTIC, words)))


def tells_runs_apart(
    heading: str, entries: Sequence[str], cells: Sequence[Hashable]
) -> tuple[int, int] | None:
    """Two rows of one cell that a column marks as different experiments, or None.

    What is recorded about each run, such as its time, differs from row to row too. But it is a
    number that seldom repeats, or its heading says what it is.

    Args:
        heading: The column's name.
        entries: Its text in each row.
        cells: The problem, dim and algorithm of each row.
    """
    words = re.findall(r"[^\W\d_]+", heading.lower())
    is_setting = bool(_SETTING.fullmatch("".join(words)))
    if not is_setting and any(_RECORD.fullmatch(word) for word in words):
        return None
    rows: dict[Hashable, dict[str, list[int]]] = {}
    for row, (cell, entry) in enumerate(zip(cells, entries, strict=True)):
        if entry:
            rows.setdefault(cell, {}).setdefault(entry, []).append(row)
    varied = [list(groups.values()) for groups in rows.values() if len(groups) > 1]
    if not varied:
        return None
    repeats = all(len(group) > 1 for groups in varied for group in groups)
    is_label = any(_is_label(entries[group[0]]) for groups in varied for group in groups)
    return (varied[0][0][0], varied[0][1][0]) if is_setting or repeats or is_label else None


def _is_label(entry: str) -> bool:
    return entry[0].isalpha() and _numbers.parse(entry, ".") is None
