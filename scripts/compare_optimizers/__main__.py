"""Compare the default algorithm with other optimizers. docs/quality.md holds the results.

    python scripts/compare_optimizers peers --cache FOLDER
    python scripts/compare_optimizers real --cache FOLDER
    python scripts/compare_optimizers published RUNS.csv RDE26 cec2017 30 300000 --cache FOLDER
    python scripts/compare_optimizers nist FOLDER_OF_DAT_FILES
    python scripts/compare_optimizers derivatives
    python scripts/compare_optimizers stopping --dims 2 5 10 --nist FOLDER_OF_DAT_FILES

`peers` prints the chance that a run of `Auto(derivatives=False)` ends better than a peer's run on
the same function, and `real` does so on CEC-2011's engineering problems, or on CEC-2006 with a
penalty for its constraints. `published` counts its significant wins and losses against published
runs, from a CSV with the columns algorithm, dim, function and error. `nist` counts the fits that
`Auto()` solves, and `derivatives` compares it with `Auto(derivatives=False)` on jaxde's own BBOB.
`stopping` compares runs that may stop early with runs that spend the whole budget.
Finished runs stay in the cache; delete its folder "jaxde" after changing the library.
"""

import argparse
import csv
import functools
import itertools
from pathlib import Path

import jax
import nist
import numpy as np
import problems
import stopping
from peers import PEERS
from runs import Cell, final_errors
from scipy import stats

import jaxde

SUITES, DIMS, EVALS_PER_DIM = ["bbob", "cec2017"], [10, 30], [100, 1_000, 10_000]
# lq-CMA-ES takes seconds per run, and is meant for small budgets.
ONLY_FOR, SLOW_RUNS = {"lq-CMA-ES": (10, 1_000)}, 3


def auto(meter: problems.Meter, seed: int) -> None:
    objective = jaxde.host_objective(lambda points: meter(points.tolist()))
    options = {"algorithm": jaxde.Auto(derivatives=False), "max_evals": meter.left, "key": seed}
    jaxde.minimize(objective, meter.problem.bounds, batched=True, **options)


@np.vectorize
def rounded(error: float) -> float:
    """Six digits, so that runs which end in the same local minimum tie."""
    return 0.0 if abs(error) <= problems.SOLVED else float(f"{error:.6g}")


def chance(ours: np.ndarray, theirs: np.ndarray) -> float:
    """Over all functions and pairs of runs, the share in which ours is better; ties count half."""
    ahead = np.sign(rounded(theirs)[:, None, :] - rounded(ours)[:, :, None])
    return float(ahead.mean() + 1) / 2


def compare(cell: Cell, options: argparse.Namespace) -> str:
    """The end of a table's row: the numbers of runs, and the chance against each peer."""
    ours = final_errors(options.cache, "jaxde", auto, cell, options.runs)
    peer_runs = options.peer_runs or options.runs
    entries = [f"{options.runs} and {peer_runs}"]
    for name, peer in PEERS.items():
        if ONLY_FOR.get(name, cell[1:]) == cell[1:]:
            runs = min(peer_runs, SLOW_RUNS) if name in ONLY_FOR else peer_runs
            entries.append(
                f"{chance(ours, final_errors(options.cache, name, peer, cell, runs)):.2f}"
            )
        else:
            entries.append("")
    return " | ".join(entries)


def against_peers(options: argparse.Namespace) -> None:
    print(f"| evaluations per variable | suite | D | runs | {' | '.join(PEERS)} |")
    print("| --- " * (len(PEERS) + 4) + "|")
    for per_dim in options.evals_per_dim:
        for suite, dim in ((suite, dim) for suite in options.suites for dim in options.dims):
            row = compare(Cell(suite, dim, per_dim * dim), options)
            print(f"| {per_dim:,} | {suite} | {dim} | {row} |", flush=True)


def on_real_problems(options: argparse.Namespace) -> None:
    print(f"| suite | evaluations | runs | {' | '.join(PEERS)} |")
    print("| --- " * (len(PEERS) + 3) + "|")
    for suite, budget in ((suite, budget) for suite in options.suites for budget in options.evals):
        print(f"| {suite} | {budget:,} | {compare(Cell(suite, 0, budget), options)} |", flush=True)


def against_published(options: argparse.Namespace) -> None:
    cell = Cell(options.suite, options.dim, options.budget)
    with options.csv.open() as file:
        rows = [row for row in csv.DictReader(file) if row["algorithm"] == options.algorithm]
    rows = [row for row in rows if int(row["dim"]) == cell.dim]
    errors, outcomes, chances = (
        final_errors(options.cache, "jaxde", auto, cell, options.runs),
        [],
        [],
    )
    for number, ours in zip(problems.numbers(cell.suite), errors, strict=True):
        theirs = np.array([float(row["error"]) for row in rows if int(row["function"]) == number])
        chances.append(chance(ours[None], theirs[None]))
        differs = stats.mannwhitneyu(rounded(ours), rounded(theirs)).pvalue < 0.05
        outcomes.append(("win" if chances[-1] > 0.5 else "loss") if differs else "tie")
        print(
            f"F{number}: medians {np.median(ours):.4g} and {np.median(theirs):.4g}, {outcomes[-1]}"
        )
    counts = ", ".join(f"{kind}: {outcomes.count(kind)}" for kind in ("win", "tie", "loss"))
    print(f"{counts}, chance of ending better: {np.mean(chances):.2f}")


def on_nist(options: argparse.Namespace) -> None:
    paths, total = sorted(options.folder.glob("*.dat")), 0
    for path in paths:
        total += (solved := nist.solved_runs(path, jaxde.Auto(), options.runs))
        print(f"{path.stem}: {solved} of {options.runs}", flush=True)
    print(f"In all: {total} of {len(paths) * options.runs}")


def with_derivatives(options: argparse.Namespace) -> None:
    print("| evaluations per variable | D | chance of ending better | wins | losses |")
    print("| --- " * 5 + "|")
    for per_dim, dim in itertools.product(options.evals_per_dim, options.dims):
        chances, differing = [], {"wins": [], "losses": []}
        for number in problems.numbers("bbob"):
            problem = jaxde.benchmarks.get(f"bbob/f{number}", dim)
            solve = functools.partial(jaxde.minimize, problem, max_evals=per_dim * dim)
            exact, black_box = (
                np.asarray(solve(algorithm=method, runs=options.runs).fun - problem.optimum)
                for method in (jaxde.Auto(), jaxde.Auto(derivatives=False))
            )
            chances.append(chance(exact[None], black_box[None]))
            if stats.mannwhitneyu(rounded(exact), rounded(black_box)).pvalue < 0.05:
                differing["wins" if chances[-1] > 0.5 else "losses"].append(f"f{number}")
            jax.clear_caches()
        names = " | ".join(", ".join(names) or "none" for names in differing.values())
        print(f"| {per_dim:,} | {dim} | {np.mean(chances):.2f} | {names} |", flush=True)


def without_a_budget(options: argparse.Namespace) -> None:
    print(f"{stopping.HEADER}\n{'| --- ' * 6}|")
    for dim, derivatives in itertools.product(options.dims, (True, False)):
        cases = stopping.bbob(dim)
        print(stopping.row(f"BBOB, D = {dim}", cases, derivatives, options.runs), flush=True)
        jax.clear_caches()
    if options.nist:
        print(stopping.row("NIST", stopping.fits(options.nist), True, options.runs))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    parts = {
        "peers": against_peers,
        "real": on_real_problems,
        "published": against_published,
        "nist": on_nist,
        "derivatives": with_derivatives,
        "stopping": without_a_budget,
    }
    every = list(map(commands.add_parser, parts))
    peers, real, published, fits, derivatives, early = every
    for command, run in zip(every, parts.values(), strict=True):
        command.add_argument("--runs", type=int, default=5, help="runs per function")
        command.set_defaults(run=run)
    for command in (peers, real, published):
        command.add_argument("--cache", type=Path, required=True)
    for command in (peers, real):
        command.add_argument(
            "--peer-runs", type=int, help="if the peers are to make another number"
        )
    real.add_argument("--evals", nargs="+", type=int, default=[10_000])
    real.add_argument("--suites", nargs="+", choices=["cec2011", "cec2006"], default=["cec2011"])
    peers.add_argument("--suites", nargs="+", default=SUITES)
    for command in (peers, derivatives):
        command.add_argument("--dims", nargs="+", type=int, default=DIMS)
        command.add_argument("--evals-per-dim", nargs="+", type=int, default=EVALS_PER_DIM)
    for name, kind in {
        "csv": Path,
        "algorithm": str,
        "suite": str,
        "dim": int,
        "budget": int,
    }.items():
        published.add_argument(name, type=kind)
    fits.add_argument("folder", type=Path)
    early.add_argument("--dims", nargs="*", type=int, default=[2, 5, 10])
    early.add_argument("--nist", type=Path, help="the folder of NIST's files")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.run(options)


if __name__ == "__main__":
    main()
