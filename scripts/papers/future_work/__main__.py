"""Answer the questions that the four papers leave open. docs/papers/future.md holds the results.

    python scripts/papers/future_work RUNS
    python scripts/papers/future_work RUNS --only pso cmaes

Each study file beside this script is audited, and most of them again with a larger budget. The runs
stay in the folder RUNS, so the command can be resumed. It writes its tables to RUNS/tables.
"""

import argparse
import dataclasses
from pathlib import Path

import pandas as pd

import jaxde
from jaxde import analysis

HERE = Path(__file__).parent
STUDIES = sorted(path.stem for path in HERE.glob("*.toml"))
LONGER = {name: {"max_evals_per_dim": 3000} for name in ("starts", "pso", "cmaes", "jde", "shade")}
LONGER["gde3"] = {"max_evals": 25_000}

Tables = dict[str, pd.DataFrame]


def budgets(name: str) -> dict[str, jaxde.Study]:
    study = jaxde.Study.from_file(HERE / f"{name}.toml")
    longer = {"long": dataclasses.replace(study, **LONGER[name])} if name in LONGER else {}
    return {"short": study, **longer}


def joined(parts: Tables) -> pd.DataFrame:
    return pd.concat(parts, names=["budget"]).reset_index("budget")


def audited(name: str, folder: Path, spreads: tuple[float, ...] = (0.5, 1)) -> Tables:
    """The gains on each problem and over all of them. Long runs get only the widest spread."""
    audits = {
        budget: jaxde.audit(
            study, folder / f"{name}-{budget}", spreads=spreads if budget == "short" else [1]
        )
        for budget, study in budgets(name).items()
    }
    return {
        name: joined({budget: audit.gains for budget, audit in audits.items()}),
        f"{name}-overall": joined({budget: audit.overall for budget, audit in audits.items()}),
    }


def compared(study: jaxde.Study, folder: Path) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The chance of beating the baseline, on each problem as it stands and over all of them."""
    runs = study.run(folder).runs
    comparison = analysis.compare(runs, study.baseline or runs["algorithm"].iloc[0])
    return comparison, analysis.win_tie_loss(comparison).merge(analysis.mean_chance(comparison))


def tables_of(name: str, folder: Path) -> Tables:
    # Most of this suite's optima lie on a bound, where they cannot be moved.
    if name == "constrained":
        each, overall = compared(budgets(name)["short"], folder / name)
        return {name: each, f"{name}-overall": overall}
    if name != "gde3":
        return audited(name, folder)
    in_place = {
        budget: compared(study, folder / f"{name}-in-place-{budget}")[1]
        for budget, study in budgets(name).items()
    }
    return audited(name, folder, (1,)) | {f"{name}-in-place": joined(in_place)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("runs", type=Path, metavar="RUNS")
    parser.add_argument("--only", nargs="+", choices=STUDIES, default=STUDIES)
    options = parser.parse_args()
    (options.runs / "tables").mkdir(parents=True, exist_ok=True)
    for name in options.only:
        tables = tables_of(name, options.runs)
        for stem, table in tables.items():
            table.to_csv(options.runs / "tables" / f"{stem}.csv", index=False, float_format="%.4g")
        print(name, tables[f"{name}-overall"].to_string(index=False), sep="\n", flush=True)


if __name__ == "__main__":
    main()
