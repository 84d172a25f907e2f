"""Run the CIDE paper's experiments with 100 and 1,000 variables at a fraction of their cost.

    python scripts/papers/cide_large.py d100 cide
    python scripts/papers/cide_large.py d1000 cide --functions 1 5 --runs 2

Six members mostly stall within a few thousand evaluations. So a run ends here once its population
has shrunk to a point, and with 1,000 variables only the populations of 6 members are run.
docs/papers/cide.md shows how little the early end changes.
"""

import argparse
from pathlib import Path

from jaxde import papers

# With 1,000 variables, rounding errors in the values keep the members further apart.
XTOL = {"d100": 1e-12, "d1000": 1e-8}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("experiment", choices=XTOL)
    parser.add_argument("folder", type=Path, help="a folder as `jaxde reproduce cide` writes it")
    parser.add_argument("--functions", nargs="+", type=int)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--evals-per-dim", type=int, default=10_000)
    options = parser.parse_args()
    name = options.experiment
    [experiment] = papers.select(
        "cide", "full", name, functions=options.functions, runs=options.runs
    )
    algorithms = experiment.settings["algorithms"]
    if name == "d1000":
        algorithms = {label: each for label, each in algorithms.items() if each["pop_size"] == 6}
    settings = {"algorithms": algorithms, "xtol": XTOL[name]}
    settings["max_evals_per_dim"] = options.evals_per_dim
    experiment.but(settings=settings).run(options.folder / name)
    print(papers.reproduce("cide", options.folder, scale="full", compute=False))


if __name__ == "__main__":
    main()
