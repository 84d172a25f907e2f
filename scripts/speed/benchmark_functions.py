"""Evaluations a second of each function, beside ioh (BBOB, D = 40) and minionpy (CEC-2017, D = 30).

    python scripts/speed/benchmark_functions.py [--points 1000] [--repeats 7] [--cpu-time]

Each side gets one batch of float64 points a call, in the form it takes fastest, and the best of
the repeats counts. Building and compiling are left out. The peers use one core; to hold jaxde to
one too, run this under `taskset -c 0`. The exit status is 1 if a geometric mean is below 5.
"""

import argparse
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import ioh
import jax
import minionpy
import numpy as np

from jaxde import Problem, benchmarks

REQUIRED_RATIO = 5
PEERS: dict[str, tuple[str, int, Callable[[int, int], Any]]] = {
    "bbob": ("ioh", 40, lambda number, dim: ioh.get_problem(number, 1, dim)),
    "cec2017": ("minionpy", 30, minionpy.CEC2017Functions),
}


@jax.jit
def evaluate(problem: Problem, points: jax.Array) -> jax.Array:
    return problem(points)


def evaluate_now(problem: Problem, points: jax.Array) -> np.ndarray:
    return np.asarray(evaluate(problem, points))


def best_seconds(call: Callable[[], Any], options: argparse.Namespace) -> float:
    """The time of one call, from the best of several spells of at least 10 ms."""
    clock = time.process_time if options.cpu_time else time.perf_counter
    times = []
    for _ in range(options.repeats):
        start, calls = clock(), 0
        while clock() - start < 0.01:
            call()
            calls += 1
        times.append((clock() - start) / calls)
    return min(times)


def compare(suite: str, options: argparse.Namespace) -> float:
    """Print a row a function, and return the geometric mean of the ratios."""
    peer_name, dim, make_peer = PEERS[suite]
    print(f"\n{f'{suite}, D = {dim}':<16}{'jaxde /s':>14}{f'{peer_name} /s':>14}{'ratio':>8}")
    ratios = []
    for number, problem in enumerate(benchmarks.suite(suite, dim), 1):
        box = problem.bounds
        points = np.random.default_rng(number).uniform(box.lower, box.upper, (options.points, dim))
        ours = partial(evaluate_now, *jax.device_put((problem, points)))
        theirs = partial(make_peer(number, dim), points.tolist())
        np.testing.assert_allclose(ours(), theirs(), rtol=1e-9, atol=1e-9, err_msg=problem.name)
        own, peer = (options.points / best_seconds(call, options) for call in (ours, theirs))
        ratios.append(own / peer)
        print(f"{problem.name:<16}{own:>14,.0f}{peer:>14,.0f}{ratios[-1]:>8.1f}", flush=True)
    mean = statistics.geometric_mean(ratios)
    print(f"{'geometric mean':<44}{mean:>8.1f}")
    return mean


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--points", type=int, default=1000, help="points in a batch")
    parser.add_argument("--repeats", type=int, default=7, help="timings of each function")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args()
    if min(options.points, options.repeats) < 1:
        parser.error("--points and --repeats must be at least 1")
    jax.config.update("jax_enable_x64", True)
    means = [compare(suite, options) for suite in PEERS]
    start = time.perf_counter()
    benchmarks.get("bbob/f15", dim=1000)
    print(f"\nBuilding bbob/f15 at D = 1,000 takes {time.perf_counter() - start:.1f} s.")
    return 0 if min(means) >= REQUIRED_RATIO else 1


if __name__ == "__main__":
    sys.exit(main())
