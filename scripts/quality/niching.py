"""Score `jaxde.minima` on the CEC-2013 niching suite, under the competition's rules.

The search gets each problem's box and budget, and values only. It prints a Markdown table of peak
ratios, averaged over the runs and over the accuracies from 1e-1 to 1e-5.
"""

import argparse

import numpy as np

import jaxde
from jaxde import benchmarks
from jaxde.benchmarks._niching import ROWS

ACCURACIES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5)


def peak_ratios(number: int, runs: int, key: int) -> np.ndarray:
    """One row per run, and one column per accuracy."""
    name, budget = f"niching/f{number}", ROWS[number - 1].budget
    problem = benchmarks.get(name).replace(optimum=None, optimum_x=None, traits=())
    found = jaxde.minima(problem, max_evals=budget, runs=runs, key=key, progress=False)
    assert np.all(found.nfev <= budget)
    # The empty rows hold NaN, which never counts.
    return np.array([[benchmarks.peak_ratio(name, x, a) for a in ACCURACIES] for x in found.x])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", type=int, default=range(1, len(ROWS) + 1))
    parser.add_argument("--runs", type=int, default=50)
    parser.add_argument("--key", type=int, default=2013)
    options = parser.parse_args()

    print("| problem | D | peak ratio | at 1e-5 |\n| --- | --- | --- | --- |")
    tables = []
    for number in options.problems:
        tables.append(table := peak_ratios(number, options.runs, options.key))
        dim = ROWS[number - 1].dim
        print(f"| {number} | {dim} | {table.mean():.3f} | {table[:, -1].mean():.3f} |", flush=True)
    means = np.mean(tables, axis=2)
    variance = means.var(axis=1, ddof=1).sum() / options.runs if options.runs > 1 else np.nan
    error = np.sqrt(variance) / len(tables)
    print(f"\nThe mean is {means.mean():.4f}, with a standard error of {error:.4f}.")


if __name__ == "__main__":
    main()
