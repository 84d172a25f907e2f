"""Compare jaxde.pareto with pymoo and pygmo on ZDT, DTLZ and problems with constraints.

    python scripts/compare_fronts.py quality FOLDER [--runs 30] [--peer-runs 30]
    python scripts/compare_fronts.py constrained FOLDER [--runs 30] [--peer-runs 30]
    python scripts/compare_fronts.py speed [--problems zdt/1 dtlz/2]

Every optimizer has its default settings and 100 members, in float64. ZDT (two objectives) and DTLZ
(three) get 25,000 evaluations.

`quality` prints the median hypervolumes, and jaxde's wins and losses by the rank-sum test at the
5% level. The objectives are scaled so that the true front spans [0, 1], and the reference point is
1.1 in each. pymoo takes seconds per run, so its fronts are kept in FOLDER and are not made again.

`constrained` does the same against NSGA-II on pymoo's constrained problems, which both call, with
20,000 evaluations. The best points of all runs of both stand in for the true front.

`speed` prints the time of a single run, without compiling, as wall-clock and as CPU time.
"""

import argparse
import functools
import time
from collections.abc import Callable
from pathlib import Path

import jax
import moocore
import numpy as np
import pandas as pd
import pygmo
import pymoo.optimize
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem
from scipy import stats

import jaxde
from jaxde import analysis, benchmarks

# ZDT5 is left out: its variables are bits, which the peers' default operators do not handle.
PROBLEMS = [f"zdt/{n}" for n in (1, 2, 3, 4, 6)] + [f"dtlz/{n}" for n in range(1, 8)]
PYMOO = {"pymoo NSGA-II": NSGA2, "pymoo GDE3": GDE3}
MEMBERS, MAX_EVALS, MAX_EVALS_IF_CONSTRAINED = 100, 25_000, 20_000
# The default's settings were chosen on the first list.
TUNING = ["osy", "tnk", "welded_beam", "carside", "ctp2", "mw3", "mw5"]
CONFIRMING = ["bnh", "srn", "truss2d", "ctp1", "ctp6", "mw1", "mw7", "mw11", "c2dtlz2"]


def run_pymoo(peer: str, name: str, seed: int) -> np.ndarray:
    problem, algorithm = get_problem(name.replace("/", "")), PYMOO[peer](pop_size=MEMBERS)
    budget = MAX_EVALS_IF_CONSTRAINED if problem.has_constraints() else MAX_EVALS
    front = pymoo.optimize.minimize(problem, algorithm, ("n_eval", budget), seed=seed).F
    return np.empty((0, problem.n_obj)) if front is None else front


def from_pymoo(name: str) -> jaxde.Problem:
    """One of pymoo's problems, whose functions get a whole population in one callback."""
    problem = get_problem(name)

    def output(kind: str, length: int) -> Callable[[jax.Array], jax.Array]:
        def call(x: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore"):
                values = problem.evaluate(
                    np.reshape(x, (-1, problem.n_var)), return_values_of=[kind]
                )
            return values.reshape(*x.shape[:-1], length)

        shape = jax.ShapeDtypeStruct((length,), np.float64)
        return lambda x: jax.pure_callback(
            lambda x: call(np.asarray(x)), shape, x, vmap_method="expand_dims"
        )

    return jaxde.Problem(
        output("F", problem.n_obj),
        jaxde.Bounds(problem.xl, problem.xu),
        constraints=output("G", problem.n_ieq_constr),
    )


def run_pygmo(name: str, seed: int) -> np.ndarray:
    suite, number = name.split("/")
    problem = getattr(pygmo, suite)(int(number), benchmarks.get(name).dim)
    algorithm = pygmo.algorithm(pygmo.nsga2(gen=MAX_EVALS // MEMBERS - 1, seed=seed))
    return algorithm.evolve(pygmo.population(problem, MEMBERS, seed=seed)).get_f()


def run_jaxde(name: str, seed: int) -> np.ndarray:
    return np.asarray(jaxde.pareto(benchmarks.get(name), key=seed, max_evals=MAX_EVALS).fun)


def stored_front(folder: Path, peer: str, name: str, seed: int) -> np.ndarray:
    path = folder / f"{PYMOO[peer].__name__}-{name.replace('/', '')}-{seed}.npy"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        np.save(path.with_suffix(".part.npy"), run_pymoo(peer, name, seed))
        path.with_suffix(".part.npy").replace(path)
    return np.load(path)


def scaled_hypervolume(name: str, front: object) -> float | np.ndarray:
    truth = benchmarks.pareto_front(name)
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    return analysis.hypervolume(front, low + 1.1 * span) / span.prod()


def outcome(ours: np.ndarray, theirs: list[float]) -> str:
    test = stats.mannwhitneyu(ours, theirs)
    if not test.pvalue < 0.05:
        return "tie"
    return "win" if test.statistic > len(ours) * len(theirs) / 2 else "loss"


def quality(options: argparse.Namespace) -> None:
    rows = {}
    for name in options.problems:
        front = jaxde.pareto(benchmarks.get(name), max_evals=MAX_EVALS, runs=options.runs)
        ours = np.asarray(scaled_hypervolume(name, front))
        rows[name] = {"jaxde": f"{np.median(ours):.4f}"}
        for peer in PYMOO:
            fronts = (stored_front(options.folder, peer, name, s) for s in range(options.peer_runs))
            theirs = [scaled_hypervolume(name, values) for values in fronts]
            rows[name][peer] = f"{np.median(theirs):.4f} {outcome(ours, theirs):4}"
    table = pd.DataFrame(rows).T
    print(table.to_string())
    for peer in PYMOO:
        counts = [table[peer].str.contains(word).sum() for word in ("win", "tie", "loss")]
        print("Against {}: {} wins, {} ties, {} losses.".format(peer, *counts))


def constrained(options: argparse.Namespace) -> None:
    rows = {}
    for name in options.problems:
        problem, fronts = from_pymoo(name), []
        for seed in range(options.runs):
            front = jaxde.pareto(problem, key=seed, max_evals=MAX_EVALS_IF_CONSTRAINED)
            fronts.append(np.asarray(front.fun)[np.asarray(front.mask)])
        for seed in range(options.peer_runs):
            fronts.append(stored_front(options.folder, "pymoo NSGA-II", name, seed))
        best = moocore.filter_dominated(np.vstack(fronts))
        low, span = best.min(axis=0), np.ptp(best, axis=0)
        volumes = [analysis.hypervolume(front, low + 1.1 * span) / span.prod() for front in fronts]
        ours, theirs = np.array(volumes[: options.runs]), volumes[options.runs :]
        medians, worst = (np.median(ours), np.median(theirs)), (ours.min(), min(theirs))
        rows[name] = [*medians, medians[0] / medians[1], *worst, outcome(ours, theirs)]
    columns = ["jaxde", "NSGA-II", "ratio", "jaxde's worst", "NSGA-II's worst", "outcome"]
    print(pd.DataFrame(rows, columns).T.to_string(float_format="{:.4f}".format))


def seconds(run: Callable[[int], object], repeats: int) -> np.ndarray:
    """The median wall-clock time and CPU time of a run."""
    times = []
    for seed in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        run(seed)
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return np.median(times, axis=0)


def speed(options: argparse.Namespace) -> None:
    rows = {}
    for name in options.problems:
        run_jaxde(name, 0)
        ours = seconds(functools.partial(run_jaxde, name), 7)
        rows[name, "jaxde"] = [*ours, 1, 1]
        peers = {peer: (functools.partial(run_pymoo, peer, name), 1) for peer in PYMOO}
        peers["pygmo NSGA-II"] = functools.partial(run_pygmo, name), 3
        for peer, (run, repeats) in peers.items():
            theirs = seconds(run, repeats)
            rows[name, peer] = [*theirs, *(theirs / ours)]
    columns = ["wall-clock s", "CPU s", "times slower, wall-clock", "times slower, CPU"]
    print(pd.DataFrame(rows, columns).T.round(3).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    commands = parser.add_subparsers(required=True)
    for command, choices, problems in (
        (quality, PROBLEMS, PROBLEMS),
        (constrained, None, TUNING + CONFIRMING),
        (speed, PROBLEMS, ["zdt/1", "zdt/4", "dtlz/1", "dtlz/2"]),
    ):
        subparser = commands.add_parser(command.__name__)
        subparser.add_argument("--problems", nargs="+", choices=choices, default=problems)
        subparser.set_defaults(command=command)
        if command is not speed:
            subparser.add_argument("folder", type=Path)
            subparser.add_argument("--runs", type=int, default=30)
            subparser.add_argument("--peer-runs", type=int, default=30)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    options.command(options)


if __name__ == "__main__":
    main()
