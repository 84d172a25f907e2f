import csv
import io
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxde.analysis import format_table, results_table
from tests.analysis.samples import AWKWARD_NAMES, runs_of, suite_of

NAMES = pd.DataFrame({AWKWARD_NAMES[1]: AWKWARD_NAMES, "x": -1.5})


def test_results_are_laid_out_as_in_a_paper():
    runs = pd.concat(
        [
            runs_of({"DE": [6, 7, 8, 9, 10], "new": [1, 2, 3, 4, 5]}),
            runs_of({"DE": [2e-9], "new": [1e-9]}, "f2"),
            runs_of({"DE": [1]}, "f3"),
        ]
    )
    text = format_table(results_table(runs, "DE", target_error=1e-8))
    assert [[entry.strip() for entry in row.split("|")[1:-1]] for row in text.splitlines()[2:]] == [
        ["f1", "2", "8.00e+00 ± 1.58e+00", "**3.00e+00 ± 1.58e+00 +**"],
        ["f2", "2", "0.00e+00", "0.00e+00 ≈"],
        ["f3", "2", "1.00e+00", ""],
        ["w/t/l", "", "", "1/1/0"],
    ]


@pytest.mark.parametrize("format", ["markdown", "latex", "html", "csv"])
def test_an_algorithm_may_share_its_name_with_a_column(format):
    table = results_table(runs_of({"problem": [1], "dim": [2]}), "dim")
    assert "2.00e+00" in format_table(table, format)


def test_html_keeps_names_as_text():
    tree = ElementTree.fromstring(format_table(NAMES, "html", caption="<i>"))
    assert [row[0].text for row in tree.find("tbody")] == AWKWARD_NAMES
    assert tree.find("caption").text == "<i>"


def test_a_spreadsheet_finds_no_formula_but_still_negative_numbers():
    header, _, formula, *_ = csv.reader(io.StringIO(format_table(NAMES, "csv")))
    assert [header[0], *formula] == ['\'=HYPERLINK("x")', '\'=HYPERLINK("x")', "-1.5"]


@given(st.text(st.sampled_from("\\{}$&#%^_~|*[]<>\n\0 aé中"), max_size=12))
def test_no_name_changes_the_structure_of_markdown_or_latex(name):
    table = pd.DataFrame({"name": [name], "x": [1]})
    row = re.sub(r"\\.", "", format_table(table).splitlines()[-1])
    assert re.findall(r"[|*<\[]", row) == ["|"] * 3
    row = format_table(table, "latex").splitlines()[-4]
    assert row.isascii()
    assert re.findall(r"[&#%^_~]", re.sub(r"\\[^a-z]", "", row)) == ["&"]


def test_a_wide_latex_table_is_cut_into_parts_that_repeat_the_problem():
    names = [f"method{index}x" for index in range(30)]
    text = format_table(results_table(suite_of([np.arange(30)], names)), "latex")
    parts = text.split(r"\begin{longtable}")[1:]
    assert len(parts) > 1
    assert all("f1 & 2 &" in part for part in parts)
    assert [sum(name in part for part in parts) for name in names] == [1] * 30


def test_a_table_without_columns_is_refused():
    with pytest.raises(ValueError, match="no columns"):
        format_table(pd.DataFrame(), "latex")
