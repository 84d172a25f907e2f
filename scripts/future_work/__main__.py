"""Answer the questions that the four papers leave open. docs/papers/future.md holds the results.

    python scripts/future_work RUNS
    python scripts/future_work RUNS --only pso cmaes

Each study file beside this script is audited, and most of them again with a larger budget. The runs
stay in the folder RUNS, so the command can be resumed. It writes its tables to RUNS/tables.
"""

import argparse
import dataclasses
from pathlib import Path

import pandas as pd
from scipy import stats

import jaxde
from jaxde import analysis

HERE = Path(__file__).parent
STUDIES = sorted(path.stem for path in HERE.glob("*.toml"))
LONGER, LONG_EVALS_PER_DIM = {"starts", "pso", "cmaes", "jde", "shade"}, 3000
# Most of this suite's optima lie on a bound, where they cannot be moved.
IN_PLACE = "constrained"


def audited(name: str, folder: Path) -> dict[str, pd.DataFrame]:
    """The gains on each problem and over all of them, at each budget."""
    studies = {"short": jaxde.Study.from_file(HERE / f"{name}.toml")}
    if name in LONGER:
        studies["long"] = dataclasses.replace(
            studies["short"], max_evals_per_dim=LONG_EVALS_PER_DIM
        )
    audits = {
        budget: jaxde.audit(
            study, folder / f"{name}-{budget}", spreads=[0.5, 1] if budget == "short" else [1]
        )
        for budget, study in studies.items()
    }

    def joined(table: str) -> pd.DataFrame:
        parts = {budget: getattr(audit, table) for budget, audit in audits.items()}
        return pd.concat(parts, names=["budget"]).reset_index("budget")

    return {name: joined("gains"), f"{name}-overall": joined("overall")}


def in_place(name: str, folder: Path) -> dict[str, pd.DataFrame]:
    """The chance of beating the baseline, with Student's interval over the problems."""
    results = jaxde.Study.from_file(HERE / f"{name}.toml").run(folder / name)
    comparison = analysis.compare(results.runs, results.baseline)
    overall = analysis.win_tie_loss(comparison).set_index("algorithm")
    for algorithm, chances in comparison.groupby("algorithm")["a12"]:
        interval = stats.t.interval(0.95, len(chances) - 1, chances.mean(), chances.sem())
        overall.loc[algorithm, ["a12", "a12_low", "a12_high"]] = chances.mean(), *interval
    return {name: comparison, f"{name}-overall": overall.reset_index()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, metavar="RUNS")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    (options.runs / "tables").mkdir(parents=True, exist_ok=True)
    for name in options.only:
        tables = (in_place if name == IN_PLACE else audited)(name, options.runs)
        for stem, table in tables.items():
            table.to_csv(options.runs / "tables" / f"{stem}.csv", index=False, float_format="%.4g")
        print(name, tables[f"{name}-overall"].to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
