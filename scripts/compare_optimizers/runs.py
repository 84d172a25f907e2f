"""Final errors of runs, kept in a folder so that each run is made once."""

import contextlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import problems
from peers import Optimizer


class Cell(NamedTuple):
    """A suite in one dimension with one budget. Dimension 0 stands for each problem's own."""

    suite: str
    dim: int
    budget: int


def final_error(optimizer: Optimizer, cell: Cell, number: int, seed: int) -> float:
    meter = problems.Meter(problems.load(cell.suite, number, cell.dim), cell.budget)
    with contextlib.suppress(problems.Finished):
        optimizer(meter, 100 * seed + number)
    return meter.error


def final_errors(cache: Path, name: str, optimizer: Optimizer, cell: Cell, runs: int) -> np.ndarray:
    """One row per function and one column per run."""
    columns = []
    for seed in range(runs):
        path = cache / name / f"{cell.suite}_d{cell.dim}_{cell.budget}_run{seed}.txt"
        if not path.exists():
            errors = [final_error(optimizer, cell, n, seed) for n in problems.numbers(cell.suite)]
            path.parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path.with_suffix(".part"), errors)
            path.with_suffix(".part").replace(path)
        columns.append(np.loadtxt(path))
    return np.transpose(columns)
