import base64
import re
import shutil
import subprocess
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from jaxde.analysis import _contents, report, summarize, write_report
from tests.analysis.samples import AWKWARD_NAMES, runs_of, study, suite_of

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")


@pytest.fixture(scope="module")
def runs_and_page(tmp_path_factory):
    runs, histories = study(AWKWARD_NAMES)
    grid = runs["algorithm"].map(dict(zip(AWKWARD_NAMES[1:], [1, 2, 3, 4], strict=True)))
    runs = runs.assign(method=np.where(grid.isna(), "DE", "<script>"), k=grid)
    page = write_report(
        runs,
        tmp_path_factory.mktemp("report"),
        histories=histories,
        target_error=1e-8,
        title="<script>",
        details={"<script>": "<script>"},
    )
    return runs, page


def headings(page):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", page.read_text("utf-8"))


def test_the_page_needs_no_other_file_and_keeps_names_as_text(runs_and_page):
    text = runs_and_page[1].read_text("utf-8")
    assert "<script" not in text
    links = re.findall(r'(?:src|href)="([^#].*?)"', text)
    assert len(links) == 5  # The ranking, the ECDF, the grid and two problems.
    figures = [base64.b64decode(link.removeprefix("data:image/svg+xml;base64,")) for link in links]
    labels = {label.strip() for label in ElementTree.fromstring(figures[-1]).itertext()}
    assert set(AWKWARD_NAMES) <= labels


def test_the_tables_hold_the_summary_in_full(runs_and_page):
    runs, page = runs_and_page
    written = pd.read_csv(page.parent / "tables/summary.csv")
    expected = summarize(runs, target_error=1e-8)
    np.testing.assert_allclose(written.loc[:, "runs":], expected.loc[:, "runs":], rtol=1e-12)
    stems = ["results", "summary", "baseline", "comparison", "ranks", "posthoc", "speed"]
    names = {f"{stem}.{suffix}" for stem in stems for suffix in ("md", "tex", "csv")}
    assert {path.name for path in page.parent.glob("tables/*")} == {*names, "all.tex"}


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles(runs_and_page, tmp_path):
    command = ["pdflatex", "-interaction=nonstopmode", f"-output-directory={tmp_path}", "all.tex"]
    done = subprocess.run(command, cwd=runs_and_page[1].parent / "tables", capture_output=True)
    assert done.returncode == 0, done.stdout.decode(errors="replace")


@pytest.mark.parametrize(
    ("runs", "middle", "note"),
    [
        (runs_of({"a": [0]}, method="a"), [], "1 algorithm, 1 problem, 1 run."),
        (runs_of({"a": [np.nan], "b": [np.inf]}), ["Against the baseline"], "infeasible: 2."),
        (
            runs_of({"a": [0, -1e-15]}, target_error=1e-8),
            ["Speed"],
            "Errors below 1e-08 count as 0",
        ),
        (runs_of({"a": [np.nan] * 2}, fun=-3, success=[True, False]), ["Speed"], "No error is"),
        (pd.concat([runs_of({"a": [1]}), runs_of({"b": [1]}, "f2")]), [], "There is no ranking"),
    ],
)
def test_thin_results_get_the_sections_they_support(tmp_path, runs, middle, note):
    page = write_report(runs, tmp_path, histories=runs)
    found = [name for name in headings(page) if name != "Speed" or "Speed" in middle]
    assert found == ["Final results", *middle, "Problem by problem"]
    assert note in page.read_text("utf-8")
    assert (tmp_path / "tables/speed.csv").exists() == ("Speed" in middle)


def test_a_large_study_is_cut_on_the_page_and_whole_in_the_files(tmp_path, monkeypatch):
    monkeypatch.setattr(_contents, "MAX_PROBLEM_FIGURES", 1)
    monkeypatch.setattr(report, "_ENTRIES", 100)
    names = [f"m{index}" for index in range(40)]
    page = write_report(suite_of([np.arange(40)] * 3, names), tmp_path, baseline="m39")
    text = page.read_text("utf-8")
    assert "of 120 rows" in text
    assert "1 of the 3 problems" in text
    assert len(pd.read_csv(tmp_path / "tables/summary.csv")) == 120
    (figure,) = tmp_path.glob("figures/*")
    assert re.findall(r">(m\d+)<", figure.read_text("utf-8")) == [*names[:9], "m39"]


def test_a_new_report_replaces_the_old_one_and_nothing_else(tmp_path):
    write_report(runs_of({"a": [1], "b": [2]}), tmp_path)
    (tmp_path / "tables/mine.csv").write_text("kept")
    before = (tmp_path / "report.html").read_bytes()
    with pytest.raises(ValueError, match="baseline 'c'"):
        write_report(runs_of({"a": [1]}), tmp_path, baseline="c")
    assert (tmp_path / "report.html").read_bytes() == before
    write_report(runs_of({"a": [1]}), tmp_path)
    assert {path.stem for path in tmp_path.glob("tables/*.csv")} == {"results", "summary", "mine"}


def test_a_grid_of_mixed_settings_gets_a_heat_map(tmp_path):
    runs = suite_of([[1, 2, 3, 4]], "abcd").assign(
        method="DE", F=[0.5, 0.5, "dither", "dither"], repair=["clip", "wrap"] * 2
    )
    write_report(runs, tmp_path)
    labels = set(ElementTree.parse(tmp_path / "figures/grid_DE.svg").getroot().itertext())
    assert {"F", "0.5", "dither", "repair", "clip", "wrap"} <= labels
