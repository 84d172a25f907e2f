"""Tables for papers: any DataFrame as Markdown, LaTeX, HTML or CSV, and the usual layout."""

import html
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from jaxde._core import checks as check
from jaxde.analysis import _escape, _runs, comparisons, metrics

_MARKS = {"win": "+", "tie": "≈", "loss": "\N{MINUS SIGN}"}
# Objective values share their leading digits, so they need more than errors do.
_FORMATS = {"error": ".2e", "fun": ".5e", "hypervolume": ".4f"}
# About as many characters as fit across a page in small type.
_LATEX_WIDTH = 115


class Best:
    """A table entry to set in bold."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __repr__(self) -> str:
        return self.text


def results_table(
    runs: pd.DataFrame,
    baseline: str | None = None,
    *,
    target_error: float | None = None,
    alpha: float = 0.05,
    measure: str = "error",
) -> pd.DataFrame:
    """Lay the results out as papers do, with the mean ± the standard deviation in each entry.

    Args:
        runs: A table with one row per run.
        baseline: If given, a sign after each entry shows the outcome of the rank-sum test against
            this algorithm, and a last row counts the wins, ties and losses.
        target_error: Errors below this count as 0. The default is the column of that name.
        alpha: The level of significance.
        measure: "hypervolume" shows that column of the runs on several objectives.

    Returns:
        One row per problem and one column per algorithm. `format_table` sets the best mean of each
        row in bold.
    """
    table = _runs.score_runs(runs, target_error, measure=measure)
    comparison = None
    if baseline is not None:
        comparison = comparisons.comparison_of(table, baseline, comparisons.checked_alpha(alpha))
    return errors_layout(metrics.summary_of(table), metrics.per_cell(table, "mean"), comparison)


def errors_layout(
    summary: pd.DataFrame, scores: np.ndarray, comparison: pd.DataFrame | None
) -> pd.DataFrame:
    texts = [
        format(mean, _FORMATS[measure]) + ("" if math.isnan(std) else f" ± {std:.2e}")
        for mean, std, measure in summary[["mean", "std", "measure"]].to_numpy()
    ]
    if comparison is None or comparison.empty:
        return _spread(summary, texts, scores)
    outcomes = summary[_runs.CELL].merge(comparison, how="left")["outcome"]
    texts = [
        f"{text} {_MARKS[outcome]}" if outcome in _MARKS else text
        for text, outcome in zip(texts, outcomes, strict=True)
    ]
    counts = comparisons.win_tie_loss(comparison).to_numpy()
    footer = {name: f"{wins}/{ties}/{losses}" for name, wins, ties, losses in counts}
    wide = _spread(summary, texts, scores)
    wide.loc[len(wide)] = ["w/t/l", "", *(footer.get(name, "") for name in wide.columns[2:])]
    return wide


def speed_layout(summary: pd.DataFrame) -> pd.DataFrame:
    texts = [
        f"{nfc:,.0f} ({rate:.1%})" if math.isfinite(nfc) else f"({rate:.1%})"
        for nfc, rate in zip(summary["nfc"], summary["success_rate"], strict=True)
    ]
    return _spread(summary, [text.replace(".0%", "%") for text in texts], summary["ert"].to_numpy())


def _spread(summary: pd.DataFrame, texts: list[str], scores: np.ndarray) -> pd.DataFrame:
    """Give each algorithm a column, and mark the least score of a row unless all share it."""
    rows = summary.groupby(_runs.INSTANCE, sort=False).ngroup().to_numpy()
    columns, names = summary["algorithm"].factorize()
    by_row = pd.Series(scores).groupby(rows)
    best = (scores == by_row.transform("min")) & (scores < by_row.transform("max"))
    entries = np.full((rows.max() + 1, 2 + len(names)), "", object)
    entries[rows, :2] = summary[_runs.INSTANCE].to_numpy()
    entries[rows, 2 + columns] = [Best(t) if b else t for t, b in zip(texts, best, strict=True)]
    return pd.DataFrame(entries, columns=[*_runs.INSTANCE, *names], dtype=object)


def format_table(table: pd.DataFrame, format: str = "markdown", *, caption: str = "") -> str:
    r"""Write a DataFrame as text, and escape every name in it.

    LaTeX needs the packages booktabs and longtable. A table that is too wide for a page is cut into
    several, which repeat the names at the left. A character that plain LaTeX lacks appears as its
    code, such as (U+4E2D). In CSV, a name that a spreadsheet would run as a formula gets a leading
    apostrophe, which `read_csv` removes again.

    Args:
        table: Any DataFrame. A named index becomes columns.
        format: "markdown", "latex", "html" or "csv". CSV keeps all digits, and the others show
            four.
        caption: The table's caption. CSV has none.

    Returns:
        The text.

    Example:
        >>> import pandas as pd
        >>> print(format_table(pd.DataFrame({"name": ["a|b"], "p": [0.000012345]})), end="")
        | name |         p |
        | :--- | --------: |
        | a\|b | 1.234e-05 |
    """
    format = check.choice("format", format, ["markdown", "latex", "html", "csv"])
    check.instance("table", table, pd.DataFrame, "summarize(runs)")
    if any(name is not None for name in table.index.names):
        table = table.reset_index()
    if table.columns.empty:
        raise ValueError("The table has no columns, so there is nothing to format.")
    if format == "csv":
        return _csv(table)
    return {"markdown": _markdown, "latex": _latex, "html": _html}[format](table, caption)


def _text(value: Any) -> str:
    if value is None or value is pd.NA:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        number = float(value)
        if math.isnan(number):
            return ""
        # Counts of evaluations read best written out.
        return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.4g}"
    return str(value)


def _rows(table: pd.DataFrame, escape: Callable[[str], str], bold: str = "%s") -> list[list[str]]:
    """Return the header and the body as escaped text."""
    return [
        [(bold if isinstance(value, Best) else "%s") % escape(_text(value)) for value in row]
        for row in [tuple(table.columns), *table.itertuples(index=False, name=None)]
    ]


def _numeric(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(dtype) for dtype in table.dtypes]


def _widths(rows: list[list[str]]) -> list[int]:
    return [max(3, *map(len, column)) for column in zip(*rows, strict=True)]


def _csv(table: pd.DataFrame) -> str:
    def guard(value: Any) -> Any:
        return _escape.spreadsheet(str(value)) if isinstance(value, str | Best) else value

    table = table.rename(columns=guard)
    for index, is_numeric in enumerate(_numeric(table)):
        if not is_numeric:
            table.isetitem(index, table.iloc[:, index].map(guard).to_numpy(object))
    return table.to_csv(index=False, lineterminator="\n")


def _markdown(table: pd.DataFrame, caption: str) -> str:
    rows = _rows(table, _escape.markdown, "**%s**")
    layout = list(zip(_widths(rows), _numeric(table), strict=True))
    rows.insert(1, ["-" * (n - 1) + ":" if right else ":" + "-" * (n - 1) for n, right in layout])
    lines = [f"{_escape.markdown(caption)}\n"] if caption else []
    for row in rows:
        pairs = zip(row, layout, strict=True)
        padded = (text.rjust(n) if right else text.ljust(n) for text, (n, right) in pairs)
        lines.append(f"| {' | '.join(padded)} |")
    return "\n".join(lines) + "\n"


def _html(table: pd.DataFrame, caption: str) -> str:
    header, *body = _rows(table, html.escape, "<b>%s</b>")
    header = [name.replace("[", "<wbr>[") for name in header]
    classes = [' class="number"' if right else "" for right in _numeric(table)]

    def line(tag: str, row: list[str]) -> str:
        pairs = zip(classes, row, strict=True)
        return f"<tr>{''.join(f'<{tag}{kind}>{text}</{tag}>' for kind, text in pairs)}</tr>"

    top = f"<caption>{html.escape(caption)}</caption>" if caption else ""
    lines = [f"<table>{top}<thead>{line('th', header)}</thead><tbody>"]
    return "\n".join([*lines, *(line("td", row) for row in body), "</tbody></table>\n"])


def _latex(table: pd.DataFrame, caption: str) -> str:
    rows, numeric = _rows(table, _escape.latex, r"\textbf{%s}"), _numeric(table)
    plain = _rows(table, str)
    # Long names wrap: a header to the width of its column, and any column at 30 characters.
    body = _widths(plain[1:] or plain)
    full = _widths(plain)
    widths = [min(whole, max(22, min(own, 30))) for whole, own in zip(full, body, strict=True)]
    # A column is only narrowed where that saves room.
    widths = [whole if whole - own < 5 else own for whole, own in zip(full, widths, strict=True)]
    kinds = ["r" if right else "l" for right in numeric]
    for index in np.flatnonzero(np.array(widths) < full):
        kinds[index] = f"p{{{widths[index] * 0.6:.1f}em}}"
        for row in rows:
            breakable = row[index].replace("{[}", r"\allowbreak{[}").replace("=", r"=\allowbreak{}")
            row[index] = rf"\raggedright {breakable}"
    lines = [r"\begingroup\footnotesize\setlength{\tabcolsep}{4pt}"]
    for part, block in enumerate(_blocks(widths, _name_columns(table))):
        header, *entries = (" & ".join(row[i] for i in block) + r" \tabularnewline" for row in rows)
        lines.append(rf"\begin{{longtable}}{{{''.join(kinds[i] for i in block)}}}")
        if part:
            # Every longtable takes a number, but the parts are one table.
            lines.insert(-1, r"\addtocounter{table}{-1}")
        if caption:
            text = "(continued)" if part else _escape.latex(caption)
            lines.append(rf"\caption{'[]' if part else ''}{{{text}}} \\")
        head = [r"\toprule", header, r"\midrule"]
        lines += [*head, r"\endfirsthead", *head, r"\endhead"]
        lines += [*entries, r"\bottomrule", r"\end{longtable}"]
    return "\n".join([*lines, "\\endgroup\n"])


def _name_columns(table: pd.DataFrame) -> int:
    """Count the leading columns that say what a row is about."""
    named = [name in (*_runs.CELL, "first", "second") for name in table.columns[:3]]
    return max(1, [*named, False].index(False))


def _blocks(widths: list[int], repeated: int) -> list[list[int]]:
    blocks = [list(range(repeated))]
    for index in range(repeated, len(widths)):
        used = sum(widths[i] + 2 for i in blocks[-1])
        if used + widths[index] > _LATEX_WIDTH and len(blocks[-1]) > repeated:
            blocks.append(list(range(repeated)))
        blocks[-1].append(index)
    return blocks


def latex_document(inputs: list[str]) -> str:
    """Return a document that sets the named files."""
    lines = [
        r"\documentclass{article}",
        r"\usepackage[a4paper,margin=18mm]{geometry}",
        r"\usepackage{booktabs,longtable}",
        r"\setlength{\LTcapwidth}{\textwidth}",
        r"\begin{document}",
        *(rf"\input{{{name}}}" for name in inputs),
        r"\end{document}",
    ]
    return "\n".join(lines) + "\n"
