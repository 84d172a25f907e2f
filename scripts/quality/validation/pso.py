"""Run pso.toml, and test whether jaxde's PSO differs from pygmo's with the same neighbours.

    python scripts/quality/validation/pso.py

The exit status is 1 if their final values differ significantly in any case (two-sided Mann-Whitney
tests, Holm's correction over the cases, level 0.05).
"""

import argparse
import dataclasses
import sys
from pathlib import Path

import jaxde
from jaxde import analysis


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cache", type=Path, default=Path("results/pso"))
    parser.add_argument("--runs", type=int, help="runs per case")
    options = parser.parse_args()
    study = jaxde.Study.from_file(Path(__file__).with_suffix(".toml"))
    results = dataclasses.replace(study, runs=options.runs or study.runs).run(options.cache)
    parts = results.runs["algorithm"].str.partition(", ")
    cases = results.runs.assign(
        algorithm=parts[0], problem=results.runs["problem"] + ", " + parts[2]
    )
    comparison = analysis.compare(cases, "pygmo", holm=True)
    print(analysis.format_table(comparison[["problem", "a12", "p_value", "outcome"]]), end="")
    return int(results.missing > 0 or (comparison["outcome"] != "tie").any())


if __name__ == "__main__":
    sys.exit(main())
