"""Search every benchmark function for a value below its stated optimum.

    python scripts/checks/optima.py [SUITE ...] [--dim 10] [--max-evals 50000]

Half of the DE runs start anywhere in the box and half start close to the optimum, where rounding
matters most. With --shifted the optimum is first moved, which exposes what lies outside each
function's own box. The exit status is 1 if a run ends below the optimum by more than rounding.
"""

import argparse
import sys

import jax
import numpy as np

import jaxde
from jaxde import benchmarks

ROUNDING = 1e-14


def least_errors(problem: jaxde.Problem, max_evals: int) -> list[float]:
    """The least error from the whole box, and from a thousandth of it around the optimum."""
    reach = 5e-4 * (problem.bounds.upper - problem.bounds.lower)
    nearby = jaxde.Bounds(problem.optimum_x - reach, problem.optimum_x + reach)
    algorithm = jaxde.DE(pop_size=40, F=0.6)
    results = (
        jaxde.minimize(variant, algorithm=algorithm, runs=4, max_evals=max_evals)
        for variant in (problem, problem.replace(bounds=nearby))
    )
    return [float(np.min(result.error)) for result in results]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("suites", nargs="*", help="default: all")
    parser.add_argument("--dim", type=int, default=10, help="for the functions that have it")
    parser.add_argument("--max-evals", type=int, default=50_000)
    parser.add_argument("--shifted", action="store_true")
    options = parser.parse_args()
    try:
        entries = [
            entry for suite in options.suites or [None] for entry in benchmarks.catalog(suite)
        ]
    except ValueError as error:
        parser.error(str(error))
    jax.config.update("jax_enable_x64", True)
    checked = failures = 0
    for entry in entries:
        problem = benchmarks.get(entry.name, options.dim if options.dim in entry.dims else None)
        if problem.optimum is None:
            continue
        if options.shifted:
            problem = benchmarks.shifted(problem, key=0)
        wide, near = least_errors(problem, options.max_evals)
        passed = wide >= -ROUNDING and near >= -ROUNDING
        print(f"{entry.name:<14}{wide:>11.2e}{near:>11.2e}{'' if passed else '  FAIL'}", flush=True)
        checked, failures = checked + 1, failures + (not passed)
    print(f"{checked - failures} of {checked} functions stay at or above their optimum.")
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
