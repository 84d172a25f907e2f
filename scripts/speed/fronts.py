"""Time one run of jaxde.pareto, pymoo and pygmo, without compiling.

    python scripts/speed/fronts.py [--problems zdt/1 dtlz/2]

Each has its default settings, 100 members and 25,000 evaluations of its own code for the problem.
"""

import argparse
import functools
import time
from collections.abc import Callable

import numpy as np
import pandas as pd
import pygmo
import pymoo.optimize
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.problems import get_problem

import jaxde
from jaxde import benchmarks

MEMBERS, MAX_EVALS = 100, 25_000


def run_jaxde(name: str, seed: int) -> None:
    np.asarray(jaxde.pareto(benchmarks.get(name), key=seed, max_evals=MAX_EVALS).fun)


def run_pymoo(method: type, name: str, seed: int) -> None:
    problem = get_problem(name.replace("/", ""))
    pymoo.optimize.minimize(problem, method(pop_size=MEMBERS), ("n_eval", MAX_EVALS), seed=seed)


def run_pygmo(name: str, seed: int) -> None:
    suite, number = name.split("/")
    problem = getattr(pygmo, suite)(int(number), benchmarks.get(name).dim)
    algorithm = pygmo.algorithm(pygmo.nsga2(gen=MAX_EVALS // MEMBERS - 1, seed=seed))
    algorithm.evolve(pygmo.population(problem, MEMBERS, seed=seed))


# Each with its number of repeats.
PEERS = {
    "pymoo NSGA-II": (functools.partial(run_pymoo, NSGA2), 1),
    "pymoo GDE3": (functools.partial(run_pymoo, GDE3), 1),
    "pygmo NSGA-II": (run_pygmo, 3),
}


def seconds(run: Callable[[str, int], None], name: str, repeats: int) -> np.ndarray:
    """The median wall-clock time and CPU time of a run."""
    times = []
    for seed in range(repeats):
        start = np.array([time.perf_counter(), time.process_time()])
        run(name, seed)
        times.append(np.array([time.perf_counter(), time.process_time()]) - start)
    return np.median(times, axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", default=["zdt/1", "zdt/4", "dtlz/1", "dtlz/2"])
    rows = {}
    for name in parser.parse_args().problems:
        run_jaxde(name, 0)
        ours = seconds(run_jaxde, name, 7)
        rows[name, "jaxde"] = [*ours, 1, 1]
        for peer, (run, repeats) in PEERS.items():
            theirs = seconds(run, name, repeats)
            rows[name, peer] = [*theirs, *(theirs / ours)]
    columns = ["wall-clock s", "CPU s", "times slower, wall-clock", "times slower, CPU"]
    print(pd.DataFrame(rows, columns).T.round(3).to_string())


if __name__ == "__main__":
    main()
