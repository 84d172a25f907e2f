"""Compare the default with its peers under noise, in many variables and in wide batches.

    python scripts/quality/jobs noise | large | wide

It prints the chance that a run of the default ends better than a peer's, where a tie counts half.
Each run's error is kept in a folder. Delete the default's part of it after changing jaxde.
"""

import argparse
import importlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from scipy.stats import mannwhitneyu

SOLVED = 1e-8


def errors(folder: Path, solver: Callable[..., float], cell: dict, runs: int) -> list[float]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "_".join(map(str, [*cell.values(), run])) for run in range(runs)]
    for run, path in enumerate(paths):
        if not path.exists():
            path.write_text(repr(float(solver(**cell, seed=100 * run + cell["number"]))))
    return [max(float(path.read_text()), SOLVED) for path in paths]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["noise", "large", "wide"])
    parser.add_argument("--runs", type=int, default=1, help="runs for each function")
    parser.add_argument("--where", default="dim > 0", help='such as "dim == 5 and number < 9"')
    parser.add_argument("--folder", type=Path, default=Path("build/jobs"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    job, folder = importlib.import_module(options.job), options.folder / options.job
    cells, rows = pd.DataFrame(job.CELLS).query(options.where), []
    for cell in cells.to_dict("records"):
        own = errors(folder / "default", job.default, cell, options.runs)
        for name, peer in job.PEERS.items():
            other = errors(folder / name, peer, cell, options.runs)
            chance = mannwhitneyu(other, own).statistic / options.runs**2
            rows.append(cell | {"peer": name, "chance": chance})
    table = pd.DataFrame(rows)
    table["functions"] = np.where(table.number % 2, "odd, tuned on", "even")
    for groups in (["dim"], *(["dim", each] for each in ("functions", "kind") if each in table)):
        print(table.pivot_table("chance", groups, "peer").round(2), end="\n\n")


if __name__ == "__main__":
    main()
