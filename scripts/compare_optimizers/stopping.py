"""What the default saves and loses by stopping early, when it is given no budget."""

from collections.abc import Iterator
from pathlib import Path

import nist
import numpy as np
import problems

import jaxde

# The rule was chosen on instance 1, with the keys 0 and 1.
INSTANCE, FIRST_KEY = 3, 100
HEADER = "| problems | derivatives | runs | stop within a third | solved | by the whole budget |"

Case = tuple[jaxde.Problem, float]


def bbob(dim: int) -> Iterator[Case]:
    """Each function, with the value that solves it."""
    for number in problems.numbers("bbob"):
        problem = jaxde.benchmarks.get(f"bbob/f{number}", dim, instance=INSTANCE)
        yield problem, problem.optimum + problems.SOLVED


def fits(folder: Path) -> Iterator[Case]:
    """Each fit, with the value that solves it."""
    for bounds, args, least in map(nist.read, sorted(folder.glob("*.dat"))):
        problem = jaxde.Problem(nist.squares(len(bounds)), bounds, args=args)
        yield problem, least * (1 + nist.TOLERANCE)


def row(name: str, cases: Iterator[Case], derivatives: bool, runs: int) -> str:
    """A row of the table under `HEADER`."""
    outcomes = []
    for problem, target in cases:
        for key in range(FIRST_KEY, FIRST_KEY + runs):
            options = {"algorithm": jaxde.Auto(derivatives=derivatives), "key": key}
            result = jaxde.minimize(problem, **options)
            budget = int(result.state.max_evals)
            whole = jaxde.minimize(problem, max_evals=budget, target=target, **options)
            outcomes.append([True, result.nfev <= budget / 3, result.fun <= target, whole.success])
    counts = " | ".join(map(str, np.sum(outcomes, axis=0)))
    return f"| {name} | {'yes' if derivatives else 'no'} | {counts} |"
