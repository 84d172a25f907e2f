"""A study's report: one HTML page that needs no other file, and its tables and figures."""

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path

import jinja2
import pandas as pd

from jaxde import __version__
from jaxde.analysis import tables
from jaxde.analysis._contents import Contents, Table

# The page shows this many entries of a table. The files hold them all.
_ENTRIES = 6000
_COLUMNS = 32
_SUFFIXES = {"markdown": "md", "latex": "tex", "csv": "csv"}


def write_report(
    runs: pd.DataFrame,
    directory: str | os.PathLike[str],
    *,
    histories: pd.DataFrame | None = None,
    fronts: pd.DataFrame | None = None,
    baseline: str | None = None,
    target_error: float | None = None,
    title: str = "Study report",
    details: Mapping[str, str] | None = None,
) -> Path:
    """Write a report of statistics and figures, as `report.html`, `tables/` and `figures/`.

    Tests are at the level 0.05. The page says what it leaves out of a large study. It shows at most
    6,000 entries and 32 columns of a table, whose files hold everything. It draws at most 30
    problems, 6 grids, 10 algorithms and 3 recorded quantities, and tests all pairs of at most 30
    algorithms. To typeset the tables, run `pdflatex all.tex` twice in `tables/`.

    Args:
        runs: A table with one row per run.
        directory: The folder, which is created if needed. An earlier report in it is replaced.
        histories: The convergence curves. If given, the report draws them and the share of targets
            reached. It also draws any further numeric column, such as "diversity".
        fronts: A study's `fronts`. If given, the report draws each algorithm's median front.
        baseline: The algorithm that the others are tested against. The default is the first.
        target_error: Errors below this count as 0. The default is the column of that name.
        title: The heading of the page.
        details: Facts to list at the end, such as the seed and the versions.

    Returns:
        The path of `report.html`.
    """
    contents = Contents(runs, histories, fronts, baseline, target_error)
    sections = contents.sections()
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.tests["table"] = lambda item: isinstance(item, Table)
    template = resources.files(__package__).joinpath("report.html.jinja").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title,
        overview=contents.overview(),
        notes=contents.notes,
        sections=sections,
        details=details or {},
        version=__version__,
        excerpt=_excerpt,
        format_table=tables.format_table,
    )

    files, inputs = {}, []
    for item in (item for items in sections.values() for item in items):
        if isinstance(item, Table):
            inputs.append(item.name)
            for format, suffix in _SUFFIXES.items():
                text = tables.format_table(item.frame, format, caption=item.caption)
                files[f"tables/{item.name}.{suffix}"] = text
        else:
            files[f"figures/{item.name}.svg"] = item.svg
    files["tables/all.tex"] = tables.latex_document(inputs)
    _replace(Path(directory), {**files, "report.html": page})
    return Path(directory, "report.html")


def _excerpt(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[: _ENTRIES // min(frame.shape[1], _COLUMNS), :_COLUMNS]


def _replace(directory: Path, files: dict[str, str]) -> None:
    """Write the files, and remove those of an earlier report that this one does not have."""
    listing = directory / ".report-files"
    earlier = set(listing.read_text("utf-8").split()) if listing.exists() else set()
    for name, text in {**files, listing.name: "\n".join(files)}.items():
        path = directory / name
        path.parent.mkdir(parents=True, exist_ok=True)
        # Excel takes a CSV for UTF-8 only if it starts with a byte-order mark.
        marked = path.suffix == ".csv" and not text.isascii()
        path.write_text(text, "utf-8-sig" if marked else "utf-8", newline="\n")
    for path in [*directory.glob("tables/*"), *directory.glob("figures/*")]:
        if path.relative_to(directory).as_posix() in earlier - set(files):
            path.unlink()
