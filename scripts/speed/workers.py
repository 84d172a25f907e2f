"""How busy 8 workers stay, and how soon they reach a target, when evaluation times vary 100-fold.

    python scripts/speed/workers.py [runs]

The objective sleeps for a time that is log-uniform between 4 and 400 ms, so it needs no cores.
"""

import random
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import jaxde

WORKERS, DIM, TARGET = 8, 5, 1e-2
ALGORITHMS = {"Auto": jaxde.Auto(), "SHADE(20)": jaxde.SHADE(20)}


def measure(algorithm, asynchronous, key, seconds=0.004):
    sleeps = []

    def simulate(x):
        began = time.monotonic()
        time.sleep(seconds * 100 ** random.random())
        sleeps.append(time.monotonic() - began)
        return np.sum(np.arange(1, DIM + 1) * (x - 2) ** 2)

    with ThreadPoolExecutor(WORKERS) as executor:
        objective = jaxde.host_objective(simulate, executor, asynchronous=asynchronous)
        began = time.monotonic()
        result = jaxde.minimize(
            objective, [(-5, 5)] * DIM, algorithm=algorithm, key=key, target=TARGET, max_evals=5000
        )
        elapsed = time.monotonic() - began
    assert result.success
    return elapsed, sum(sleeps) / (WORKERS * elapsed), result.nfev


if __name__ == "__main__":
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 5
    print("algorithm   asynchronous   seconds   busy   evaluations   (medians, after compiling)")
    for name, algorithm in ALGORITHMS.items():
        for asynchronous in (False, True):
            measure(algorithm, asynchronous, runs, seconds=1e-5)
            rows = [measure(algorithm, asynchronous, key) for key in range(runs)]
            seconds, busy, evaluations = np.median(rows, axis=0)
            print(f"{name:12}{asynchronous!s:15}{seconds:7.1f}{busy:7.0%}{evaluations:14.0f}")
