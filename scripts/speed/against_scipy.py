"""Compare jaxde.compat.differential_evolution with SciPy's, both with their default settings.

    python scripts/speed/against_scipy.py [--seeds 30] [--dim 10] [--host]

SciPy gets each objective in NumPy, its quickest form there. jaxde gets the same formula in
jax.numpy ("compiled") and, with --host, in NumPy with a conversion that no trace survives.
The exit status is 1 if jaxde is less accurate, or less than 20 times as fast once compiled.
"""

import argparse
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

from jaxde import analysis, compat

# The test is two-sided, so this is 0.01 for being worse.
SOLVED, SIGNIFICANCE, LEAST_SPEEDUP = 1e-8, 0.02, 20


def rosenbrock(x, xp):
    return xp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def rastrigin(x, xp):
    return xp.sum(x**2 - 10 * xp.cos(2 * xp.pi * x) + 10)


def measure(solve, objective, bounds, seeds, clock):
    """The first call's seconds, and the seconds, value and evaluations of a call for each seed."""
    rows = []
    for seed in (0, *range(seeds)):
        began = clock()
        result = solve(objective, bounds, rng=seed)
        rows.append((clock() - began, result.fun, result.nfev))
    return rows[0][0], *np.transpose(rows[1:])


def compare(formula, bounds, seeds, clock, host):
    """Print a row for each way to run, and return whether the compiled one meets the aims."""
    ways = {
        "SciPy": (optimize.differential_evolution, lambda x: formula(x, np)),
        "jaxde, compiled": (compat.differential_evolution, lambda x: formula(x, jnp)),
    }
    if host:
        ways["jaxde, host"] = (compat.differential_evolution, lambda x: float(formula(x, np)))
    seconds, errors, met = {}, {}, {}
    for name, (solve, objective) in ways.items():
        jax.clear_caches()
        first, seconds[name], values, nfev = measure(solve, objective, bounds, seeds, clock)
        # Below the threshold, and among equal local minima, the digits are only rounding.
        errors[name] = np.round(values / SOLVED) * SOLVED
        runs = pd.DataFrame({"reference": errors["SciPy"], name: errors[name]})
        runs = runs.melt(var_name="algorithm", value_name="error").assign(problem="f", dim=1)
        outcome = analysis.compare(runs, "reference", alpha=SIGNIFICANCE)["outcome"].item()
        speedup = seconds["SciPy"].sum() / seconds[name].sum()
        met[name] = speedup >= LEAST_SPEEDUP and outcome != "loss"
        print(
            f"| {formula.__name__} | {name} | {np.sum(values < SOLVED)}/{seeds} "
            f"| {np.median(values):.2g} | {values.mean():.2g} | {outcome} | {nfev.mean():,.0f} "
            f"| {first:.2f} | {seconds[name].mean():.3f} | {speedup:.1f} |",
            flush=True,
        )
    return met["jaxde, compiled"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=30)
    parser.add_argument("--dim", type=int, default=10)
    parser.add_argument("--host", action="store_true", help="also run jaxde on NumPy objectives")
    parser.add_argument("--cpu-time", action="store_true", help="for a machine that is busy")
    options = parser.parse_args()
    clock = time.process_time if options.cpu_time else time.perf_counter
    jax.config.update("jax_enable_compilation_cache", False)

    print(
        "| function | solver | solved | median | mean | test | evaluations | first call, s "
        "| later calls, s | speed-up |"
    )
    print("| --- " * 10 + "|")
    met = [
        compare(formula, [(-limit, limit)] * options.dim, options.seeds, clock, options.host)
        for formula, limit in ((rosenbrock, 5.0), (rastrigin, 5.12))
    ]
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
