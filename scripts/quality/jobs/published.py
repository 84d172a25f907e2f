"""Set the default, as a black box on 1,000 variables, beside the mean errors of two winners.

    python scripts/quality/jobs/published.py cec2008 | lsgo

The second needs the organisers' package `cec2013lsgo`, which builds with Cython and a C++ compiler
under `pip install --no-build-isolation`, and writes files into the working folder.
"""

import argparse

import jax
import numpy as np

import jaxde

# Tseng and Chen (2008), https://doi.org/10.1109/CEC.2008.4631210, after 500,000 evaluations.
MTS = {1: 1.36e-3, 4: 283.0, 5: 9.48e-8, 6: 7.20e-4}
# LaTorre, Muelas and Pena (2013), https://doi.org/10.1109/CEC.2013.6557901, after 120,000.
MOS = [2.71e7, 2.64e3, 7.85, 3.47e10, 6.96e6, 3.11e5, 3.46e8, 3.72e14, 4.29e8, 1.16e6, 3.13e9]
MOS += [1.16e4, 8.37e9, 4.61e10, 1.45e7]


def cec2008(number: int, seed: int) -> float:
    problem = jaxde.benchmarks.get(f"cec2008/f{number}", 1000)
    options = {"max_evals": 500_000, "target_error": 1e-9, "key": seed}
    return jaxde.minimize(problem, algorithm=jaxde.Auto(derivatives=False), **options).error


def lsgo(number: int, seed: int) -> float:
    from cec2013lsgo.cec2013 import Benchmark

    suite = Benchmark()
    function, info = suite.get_function(number), suite.get_info(number)
    objective = jaxde.host_objective(lambda points: [*map(function, points)])
    bounds = [(info["lower"], info["upper"])] * info["dimension"]
    return jaxde.minimize(objective, bounds, batched=True, max_evals=120_000, key=seed).fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=["cec2008", "lsgo"])
    parser.add_argument("--runs", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    run, theirs = (lsgo, dict(enumerate(MOS, 1))) if options.suite == "lsgo" else (cec2008, MTS)
    for number, published in theirs.items():
        own = np.mean([run(number, seed) for seed in range(options.runs)])
        print(f"F{number:<3} default {own:9.2e}   published {published:9.2e}", flush=True)


if __name__ == "__main__":
    main()
