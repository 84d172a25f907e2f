"""Compare the default with its peers under noise, in many variables and in wide batches.

    python scripts/quality/jobs noise | large | wide

It prints the chance that a run of the default ends better than a peer's, where a tie counts half.
A study cannot make these runs, because it scores neither a true error under noise nor rounds.
Each run's error is kept in a folder. Delete the default's part of it after changing jaxde.
"""

import argparse
import importlib
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
import pandas as pd

from jaxde import analysis

SOLVED = 1e-8


def errors(folder: Path, solver: Callable[..., float], cell: dict, runs: int) -> list[float]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / "_".join(map(str, [*cell.values(), run])) for run in range(runs)]
    for run, path in enumerate(paths):
        if not path.exists():
            path.write_text(repr(float(solver(**cell, seed=100 * run + cell["number"]))))
    return [float(path.read_text()) for path in paths]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["noise", "large", "wide"])
    parser.add_argument("--runs", type=int, default=1, help="runs for each function")
    parser.add_argument("--where", default="dim > 0", help='such as "dim == 5 and number < 9"')
    parser.add_argument("--folder", type=Path, default=Path("build/jobs"))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    job, folder = importlib.import_module(options.job), options.folder / options.job
    cells = pd.DataFrame(job.CELLS).query(options.where).rename(index=str)
    runs = [
        {"problem": problem, "dim": cell["dim"], "algorithm": name, "run": run, "error": error}
        for problem, cell in cells.to_dict("index").items()
        for name, solver in ({"default": job.default} | job.PEERS).items()
        for run, error in enumerate(errors(folder / name, solver, cell, options.runs))
    ]
    table = analysis.compare(pd.DataFrame(runs), "default", target_error=SOLVED, digits=6)
    table = table.join(cells.drop(columns="dim"), on="problem").assign(chance=1 - table.a12)
    table["functions"] = np.where(table.number % 2, "odd, tuned on", "even")
    for groups in (["dim"], *(["dim", each] for each in ("functions", "kind") if each in table)):
        print(table.pivot_table("chance", groups, "algorithm").round(2), end="\n\n")


if __name__ == "__main__":
    main()
