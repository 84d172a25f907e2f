"""Run cec2017.toml, and compare DE variants with their authors' published runs or with minionpy.

    python scripts/quality/validation/cec2017.py AUTHORS_RUNS.csv --cache FOLDER

jSO, L-SRTDE and RDE26 are compared with their authors' runs. The CSV files have the columns
algorithm, dim, function and error, with rows for "jSO", "L-SRTDE" and "RDE26". L-SHADE and ARRDE
are compared with minionpy and need no file.

The cache holds ordinary study folders, so the script resumes. The exit status is 1 if a method is
significantly worse on more than one function of a dimension (two-sided Mann-Whitney tests, Holm's
correction over the functions, level 0.05).
"""

import argparse
import dataclasses
import itertools
import sys
from pathlib import Path

import pandas as pd

import jaxde
from jaxde import analysis

# Another algorithm of the study, or else a name in the CSV files.
REFERENCES = {
    "jso": "jSO",
    "lsrtde": "L-SRTDE",
    "lshade": "minionpy-lshade",
    "rde26": "RDE26",
    "arrde": "minionpy-arrde",
    "arrde-invariant": "minionpy-arrde",
}
# The authors published runs at D = 30 only.
UNPUBLISHED = {("rde26", 10)}
# The authors' own code does not reproduce these published runs.
LEFT_OUT = {"lsrtde": ["cec2017/f29", "cec2017/f30"]}
# The published runs are rounded; without the same rounding, equal local optima would not tie.
DIGITS = 6


def runs_of(name: str, dim: int, study: jaxde.Study, options: argparse.Namespace) -> pd.DataFrame:
    if name not in study.algorithms:
        for path in options.authors_runs:
            runs = analysis.read_csv(path, suite="cec2017")
            if len(own := runs[(runs["algorithm"] == name) & (runs["dim"] == dim)]):
                return own.assign(algorithm="the authors")
        sys.exit(f"No CSV has runs of {name} at D = {dim}.")
    own = dataclasses.replace(study, algorithms={name: study.algorithms[name]}, dims=dim)
    results = own.run(options.cache / f"{name}-d{dim}", only=options.problems)
    if len(results.failures):
        sys.exit(f"Some runs of {name} have failed.")
    return results.runs


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("authors_runs", type=Path, nargs="*")
    parser.add_argument("--cache", type=Path, required=True)
    parser.add_argument("--algorithms", nargs="+", choices=REFERENCES, default=list(REFERENCES))
    parser.add_argument("--runs", type=int, help="runs per function")
    parser.add_argument("--dims", nargs="+", type=int, choices=[10, 30], default=[10, 30])
    parser.add_argument("--problems", nargs="+", help="compute only these, such as cec2017/f5")
    options = parser.parse_args()
    study = jaxde.Study.from_file(Path(__file__).with_suffix(".toml"))
    study, passed = dataclasses.replace(study, runs=options.runs or study.runs), True
    for name, dim in itertools.product(options.algorithms, options.dims):
        if (name, dim) in UNPUBLISHED:
            continue
        theirs, ours = (runs_of(each, dim, study, options) for each in (REFERENCES[name], name))
        runs = pd.concat([ours, theirs[theirs["problem"].isin(ours["problem"])]])
        runs = runs[~runs["problem"].isin(LEFT_OUT.get(name, []))]
        table = analysis.compare(runs, theirs["algorithm"].iloc[0], digits=DIGITS, holm=True)
        shown = analysis.results_table(runs).merge(table[["problem", "p_value", "outcome"]])
        print(analysis.format_table(shown, caption=f"{name}, D = {dim}"))
        totals = analysis.win_tie_loss(table)
        print(analysis.format_table(totals), flush=True)
        passed &= totals["losses"].item() <= 1
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
