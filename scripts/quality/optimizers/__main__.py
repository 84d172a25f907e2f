"""Compare the default algorithm with other optimizers. docs/quality.md holds the results.

    python scripts/quality/optimizers peers --cache FOLDER
    python scripts/quality/optimizers real --cache FOLDER
    python scripts/quality/optimizers published RUNS.csv RDE26 cec2017 30 300000 --cache FOLDER
    python scripts/quality/optimizers derivatives --cache FOLDER
    python scripts/quality/optimizers nist FOLDER_OF_DAT_FILES --cache FOLDER
    python scripts/quality/optimizers stopping --dims 2 5 10 --nist FOLDER_OF_DAT_FILES

The first three run the study peers.toml on other suites, dimensions and budgets. `peers` prints the
chance that a run of `Auto(derivatives=False)` ends better than a peer's run on the same function,
and `real` does so on CEC-2011's engineering problems, or on CEC-2006 with a penalty for its
constraints. `published` counts its significant wins and losses against published runs, from a CSV
with the columns algorithm, dim, function and error.

`derivatives` runs derivatives.toml, and `nist` counts the fits that `Auto()` solves. `stopping`
compares runs that may stop early with runs that spend the whole budget.

The cache holds ordinary study folders, so every command resumes.
"""

import argparse
import dataclasses
import itertools
import sys
from pathlib import Path
from typing import Any

import jax
import native
import nist
import pandas as pd
import stopping

import jaxde
from jaxde import analysis

HERE = Path(__file__).parent
SUITES, DIMS, EVALS_PER_DIM = ["bbob", "cec2017"], [10, 30], [100, 1_000, 10_000]
# lq-CMA-ES takes seconds per run, and is meant for small budgets.
SLOW, SLOW_DIM_AND_BUDGET, SLOW_RUNS = "lq-CMA-ES", (10, 1_000), 3
# Runs that end in the same local minimum agree to so many digits.
DIGITS = 6


def all_runs(study: jaxde.Study, folder: Path) -> pd.DataFrame:
    results = study.run(folder)
    if results.missing:
        sys.exit(f"{results.missing:,} runs are missing in {folder}.")
    return results.runs


def runs_on(suite: str, dim: int, budget: int, counts: dict[str, int], cache: Path) -> pd.DataFrame:
    """So many runs of each of peers.toml's algorithms. Dimension 0 is each problem's own."""
    study, tables = jaxde.Study.from_file(HERE / "peers.toml"), []
    listed = [entry for entry in study.problems if f"{suite}/" in str(entry)]
    changes: dict[str, Any] = {
        "problems": native.suite(suite, dim) if suite in native.NUMBERS else listed or [suite],
        "dims": dim or None,
        "max_evals": budget,
        "max_evals_per_dim": None,
    }
    for name, runs in counts.items():
        algorithms = {name: study.algorithms[name]}
        own = dataclasses.replace(study, algorithms=algorithms, runs=runs, **changes)
        tables.append(all_runs(own, cache / f"{suite}-d{dim}-{budget}" / name))
    return pd.concat(tables)


def chances(suite: str, dim: int, budget: int, options: argparse.Namespace) -> dict[str, Any]:
    """A table's row, with the default's chance against each peer."""
    peer_runs = options.peer_runs or options.runs
    peers = options.peers or list(jaxde.Study.from_file(HERE / "peers.toml").algorithms)[1:]
    counts = dict.fromkeys(peers, peer_runs)
    if counts.pop(SLOW, None) and (dim, budget) == SLOW_DIM_AND_BUDGET:
        counts[SLOW] = min(peer_runs, SLOW_RUNS)
    runs = runs_on(suite, dim, budget, {"Auto": options.runs, **counts}, options.cache)
    theirs = analysis.mean_chance(analysis.compare(runs, "Auto", digits=DIGITS))
    row = {"suite": suite, "D": dim or "", "evaluations": budget}
    row["runs"] = f"{options.runs} and {peer_runs}"
    return row | {name: f"{1 - a12:.2f}" for name, a12 in theirs[["algorithm", "a12"]].to_numpy()}


def against_peers(options: argparse.Namespace) -> pd.DataFrame:
    grid = itertools.product(options.evals_per_dim, options.suites, options.dims)
    return pd.DataFrame(chances(suite, dim, per_dim * dim, options) for per_dim, suite, dim in grid)


def on_real_problems(options: argparse.Namespace) -> pd.DataFrame:
    grid = itertools.product(options.suites, options.evals)
    return pd.DataFrame(chances(suite, 0, budget, options) for suite, budget in grid)


def outcomes(runs: pd.DataFrame, baseline: str) -> pd.DataFrame:
    """The chance of ending better than the baseline, and the problems that are won and lost."""
    comparison = analysis.compare(runs, baseline, digits=DIGITS)
    named = comparison.groupby("outcome")["problem"].agg(", ".join)
    totals = analysis.win_tie_loss(comparison).merge(analysis.mean_chance(comparison))
    return totals.assign(won=named.get("win", "none"), lost=named.get("loss", "none"))


def against_published(options: argparse.Namespace) -> pd.DataFrame:
    theirs = analysis.read_csv(options.csv, suite=options.suite)
    theirs = theirs[(theirs["algorithm"] == options.algorithm) & (theirs["dim"] == options.dim)]
    if theirs.empty:
        sys.exit(f"{options.csv} has no runs of {options.algorithm} at D = {options.dim}.")
    counts = {"Auto": options.runs}
    ours = runs_on(options.suite, options.dim, options.budget, counts, options.cache)
    return outcomes(pd.concat([ours, theirs]), options.algorithm)


def with_derivatives(options: argparse.Namespace) -> pd.DataFrame:
    study, rows = jaxde.Study.from_file(HERE / "derivatives.toml"), {}
    for per_dim, dim in itertools.product(options.evals_per_dim, options.dims):
        own = dataclasses.replace(study, dims=dim, max_evals_per_dim=per_dim, runs=options.runs)
        runs = all_runs(own, options.cache / f"derivatives-d{dim}-{per_dim * dim}")
        rows[per_dim, dim] = outcomes(runs, "without").set_index("algorithm")
    return pd.concat(rows, names=["evaluations per variable", "D"])


def on_nist(options: argparse.Namespace) -> pd.DataFrame:
    solved = {}
    for path in sorted(options.folder.glob("*.dat")):
        problem = nist.problem(path)
        settings = {"runs": options.runs, "target_error": nist.TOLERANCE * problem.optimum}
        study = jaxde.Study({path.stem: problem}, [jaxde.Auto()], history=False, **settings)
        solved[path.stem] = all_runs(study, options.cache / "nist" / path.stem)["success"].sum()
    solved["in all"] = sum(solved.values())
    return pd.Series(solved, name="solved runs").rename_axis("fit").to_frame()


def without_a_budget(options: argparse.Namespace) -> pd.DataFrame:
    jax.config.update("jax_enable_x64", True)
    rows = []
    for dim, derivatives in itertools.product(options.dims, (True, False)):
        rows.append(stopping.row(f"BBOB, D = {dim}", stopping.bbob(dim), derivatives, options.runs))
        jax.clear_caches()
    if options.nist:
        rows.append(stopping.row("NIST", stopping.fits(options.nist), True, options.runs))
    return pd.DataFrame(rows, columns=stopping.COLUMNS)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    parts = {
        "peers": against_peers,
        "real": on_real_problems,
        "published": against_published,
        "derivatives": with_derivatives,
        "nist": on_nist,
        "stopping": without_a_budget,
    }
    every = list(map(commands.add_parser, parts))
    peers, real, published, derivatives, fits, early = every
    for command, run in zip(every, parts.values(), strict=True):
        command.add_argument("--runs", type=int, default=5, help="runs per function")
        command.set_defaults(run=run)
        if command is not early:
            command.add_argument("--cache", type=Path, default=Path("results/quality"))
    for command in (peers, real):
        command.add_argument("--peers", nargs="+", help="only these of peers.toml")
        command.add_argument("--peer-runs", type=int, help="if they are to make another number")
    real.add_argument("--evals", nargs="+", type=int, default=[10_000])
    real.add_argument("--suites", nargs="+", choices=["cec2011", "cec2006"], default=["cec2011"])
    peers.add_argument("--suites", nargs="+", default=SUITES)
    for command in (peers, derivatives):
        command.add_argument("--dims", nargs="+", type=int, default=DIMS)
        command.add_argument("--evals-per-dim", nargs="+", type=int, default=EVALS_PER_DIM)
    kinds = {"csv": Path, "algorithm": str, "suite": str, "dim": int, "budget": int}
    for name, kind in kinds.items():
        published.add_argument(name, type=kind)
    fits.add_argument("folder", type=Path)
    early.add_argument("--dims", nargs="*", type=int, default=[2, 5, 10])
    early.add_argument("--nist", type=Path, help="the folder of NIST's files")
    options = parser.parse_args()
    print(analysis.format_table(options.run(options)), end="")


if __name__ == "__main__":
    main()
