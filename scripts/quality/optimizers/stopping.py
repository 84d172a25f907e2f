"""What the default saves and loses by stopping early. A study cannot show it: it has a budget."""

from collections.abc import Iterator
from pathlib import Path

import nist
import numpy as np

import jaxde

# The rule was chosen on instance 1, with the keys 0 and 1.
INSTANCE, FIRST_KEY, SOLVED = 3, 100, 1e-8
COLUMNS = ["problems", "derivatives", "runs", "stop in a third", "solved", "by the whole budget"]

Case = tuple[jaxde.Problem, float]


def bbob(dim: int) -> Iterator[Case]:
    """Each function, with the value that solves it."""
    for entry in jaxde.benchmarks.catalog("bbob"):
        problem = jaxde.benchmarks.get(entry.name, dim, instance=INSTANCE)
        yield problem, problem.optimum + SOLVED


def fits(folder: Path) -> Iterator[Case]:
    """Each fit, with the value that solves it."""
    for problem in map(nist.problem, sorted(folder.glob("*.dat"))):
        yield problem, problem.optimum * (1 + nist.TOLERANCE)


def row(name: str, cases: Iterator[Case], derivatives: bool, runs: int) -> list:
    """A row of the table that has the `COLUMNS`."""
    outcomes = []
    for problem, target in cases:
        for key in range(FIRST_KEY, FIRST_KEY + runs):
            options = {"algorithm": jaxde.Auto(derivatives=derivatives), "key": key}
            result = jaxde.minimize(problem, **options)
            budget = int(result.state.max_evals)
            whole = jaxde.minimize(problem, max_evals=budget, target=target, **options)
            outcomes.append([True, result.nfev <= budget / 3, result.fun <= target, whole.success])
    return [name, "yes" if derivatives else "no", *np.sum(outcomes, axis=0)]
