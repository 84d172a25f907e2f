"""Signs that the rows of a file are not what they would be read as: runs of one algorithm."""

import re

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
