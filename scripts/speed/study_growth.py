"""How a study's time and memory grow, and what the runner adds to `jaxde.minimize`.

    python scripts/speed/study_growth.py            about three and a half minutes
    python scripts/speed/study_growth.py --scale 0.1    a tenth of the evaluations, to try it

Every figure comes from a process of its own, with JAX's disk cache off, so times include
compiling and exclude imports. Peak memory is that process's resident set.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

import jaxde
from jaxde.study import Study

PROBLEM, DIM, MAX_EVALS = "classic/f5", 30, 100_000
CELLS, RUNS = 4, 30
SECONDS = 60


def algorithms(cells):
    return {f"F={F:.4f}": jaxde.DE(pop_size=100, F=F) for F in np.linspace(0.4, 0.9, cells)}


def measure(cells, runs, max_evals, bare=False):
    """Run one workload in this process: as a study, or as the loop that a user would write."""
    start = time.perf_counter()
    with tempfile.TemporaryDirectory() as directory:
        if bare:
            problem = jaxde.benchmarks.get(PROBLEM, DIM)
            for algorithm in algorithms(cells).values():
                options = {"runs": runs, "max_evals": max_evals, "history": 50}
                jaxde.minimize(problem, algorithm=algorithm, **options).fun.block_until_ready()
        else:
            study = Study(PROBLEM, algorithms(cells), dims=DIM, runs=runs, max_evals=max_evals)
            assert len(study.run(directory).runs) == cells * runs
        seconds = time.perf_counter() - start
        stored = sum(path.stat().st_size for path in Path(directory).rglob("*.parquet"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return {"seconds": seconds, "peak": peak, "stored": stored}


def in_a_process(**workload):
    child = subprocess.run(
        [sys.executable, __file__, "--measure", json.dumps(workload)],
        env=os.environ | {"JAX_ENABLE_X64": "1", "JAX_ENABLE_COMPILATION_CACHE": "false"},
        capture_output=True,
        text=True,
    )
    if child.returncode:
        sys.exit(child.stderr)
    return json.loads(child.stdout)


def main(scale):
    max_evals = round(MAX_EVALS * scale)
    print(f"DE, 100 members, {PROBLEM} at D = {DIM}, {max_evals:,} evaluations a run, float64")
    print("\n| cells | runs a cell | seconds | peak memory, MB | stored, kB a run |")
    print("| ---: | ---: | ---: | ---: | ---: |")
    seconds = {}
    for cells, runs in [(CELLS, RUNS), (CELLS, 10 * RUNS), (10 * CELLS, RUNS)]:
        found = in_a_process(cells=cells, runs=runs, max_evals=max_evals)
        seconds[cells, runs] = found["seconds"]
        print(
            f"| {cells} | {runs} | {found['seconds']:.1f} | {found['peak'] / 1e6:.0f} "
            f"| {found['stored'] / (cells * runs) / 1e3:.2f} |",
            flush=True,
        )

    per_cell = (seconds[10 * CELLS, RUNS] - seconds[CELLS, RUNS]) / (9 * CELLS)
    workload = {"cells": max(1, round(SECONDS * scale / per_cell)), "runs": RUNS}
    bare = in_a_process(**workload, max_evals=max_evals, bare=True)["seconds"]
    study = in_a_process(**workload, max_evals=max_evals)["seconds"]
    print(
        f"\n{workload['cells']} cells of {RUNS} runs: {bare:.1f} s in a loop over minimize, "
        f"{study:.1f} s as a study. The runner's overhead is {study / bare - 1:.1%}."
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the work")
    parser.add_argument("--measure", type=json.loads, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        print(json.dumps(measure(**arguments.measure)))
    else:
        main(arguments.scale)
