"""Copy the summaries and figures that the docs show from a folder of finished runs.

    python scripts/papers/publish.py RUNS

RUNS holds any of these folders: cide, ar, center and code from `jaxde reproduce --scale full`,
audit-methods and audit-micro from `jaxde audit`, and future from `scripts/papers/future_work`.
The pages' text is not changed.
"""

import argparse
import shutil
from pathlib import Path

import pandas as pd

from jaxde.papers import reproduce

DOCS = Path(__file__).resolve().parents[2] / "docs" / "papers"


def publish_results(runs: Path) -> None:
    (DOCS / runs.name).mkdir(exist_ok=True)
    for path in [*runs.glob("tables/*.csv"), *runs.glob("figures/*.png")]:
        shutil.copyfile(path, DOCS / runs.name / path.name)


def publish_audit(name: str, runs: Path) -> None:
    (DOCS / "audit").mkdir(exist_ok=True)
    shutil.copyfile(runs / "audit-error.png", DOCS / "audit" / f"{name}.png")
    for suffix in ("", "-overall"):
        table = pd.read_csv(runs / f"audit{suffix}.csv")
        table.to_csv(DOCS / "audit" / f"{name}{suffix}.csv", index=False, float_format="%.6g")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, metavar="RUNS")
    runs = parser.parse_args().runs
    for paper in ("cide", "ar", "center", "code"):
        if (runs / paper).is_dir():
            reproduce(paper, runs / paper, scale="full", compute=False)
            publish_results(runs / paper)
    if (runs / "future").is_dir():
        publish_results(runs / "future")
    for name in ("methods", "micro"):
        if (runs / f"audit-{name}").is_dir():
            publish_audit(name, runs / f"audit-{name}")


if __name__ == "__main__":
    main()
