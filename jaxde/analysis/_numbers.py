"""Numbers as people and spreadsheets write them."""

import re
from collections.abc import Iterable

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "\N{EN DASH}", "\N{EM DASH}"}
_SPACES = r"\s'_\N{RIGHT SINGLE QUOTATION MARK}"
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_OTHER = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    group = f"[{_OTHER[decimal]}{_SPACES}]"
    whole = rf"(?:\d*|[1-9]\d{{0,2}}(?:{group}\d{{2,3}})*{group}\d{{3}}(?![^{decimal}]))"
    return re.compile(rf"[+-]?(?:(?=[{decimal}]?\d){whole}(?:[{decimal}]\d*)?(?:e[+-]?\d+)?|inf)")


_PATTERNS = {decimal: _pattern(decimal) for decimal in _OTHER}


def parse(text: str, decimal: str) -> float | None:
    """Return the number, NaN for a missing one, or None if the text is no number with this mark."""
    text = text.translate(_FULL_WIDTH).lower().removeprefix("'")
    if text in _MISSING:
        return float("nan")
    text = text.replace("\N{MINUS SIGN}", "-").replace("infinity", "inf").replace("∞", "inf")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(f"[{_OTHER[decimal]}{_SPACES}]", "", text).replace(decimal, "."))


def decimal_mark(entries: Iterable[tuple[str, str]], delimiter: str) -> str:
    """Work out the decimal mark from (place, text) pairs, or say where they leave it open."""
    doubtful = None
    for place, text in entries:
        if "." not in text and "," not in text:
            continue
        readings = [mark for mark in _OTHER if parse(text, mark) is not None]
        if len(readings) == 1:
            return readings[0]
        # A file with commas between its fields has no use for points between thousands.
        if readings and not (delimiter == "," and "." in text):
            doubtful = doubtful or (place, text)
    if doubtful:
        place, text = doubtful
        raise ValueError(
            f"{place}: {text!r} could be {parse(text, '.'):g} or {parse(text, ','):g}. Write "
            "it with more digits or without the separator, or read the file with decimal='.' "
            "or decimal=','."
        )
    return "."


def require_clear_counts(entries: Iterable[tuple[str, str]], decimal: str) -> None:
    """Refuse a count such as "100.000", unless another count shows that they all have decimals.

    The other numbers of the file cannot settle it, since a count has no need of a decimal mark.
    """
    marked = [
        (place, text, parse(text, _OTHER[decimal]))
        for place, text in entries
        if decimal in text and "e" not in text.lower() and parse(text, decimal) is not None
    ]
    if marked and all(grouped is not None for _, _, grouped in marked):
        place, text, grouped = marked[0]
        raise ValueError(
            f"{place}: {text!r} could be {parse(text, decimal):g} or {grouped:.0f}. Write counts "
            "without a separator."
        )
