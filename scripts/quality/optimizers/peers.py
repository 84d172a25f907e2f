"""Adapters for other optimizers, each with its own default settings."""

import numpy as np

from jaxde.study import Meter


def minion(objective: Meter, bounds: np.ndarray, max_evals: int, seed: int, name: str) -> None:
    import minionpy

    def values(points: list[list[float]]) -> list[float]:
        return objective(points).tolist()

    pairs = list(map(tuple, bounds.tolist()))
    try:
        minionpy.Minimizer(values, pairs, algo=name, maxevals=max_evals, seed=seed).optimize()
    except RuntimeError:  # RDEx can fail after a last generation that exceeds its budget.
        if objective.nfev < max_evals:
            raise


def biteopt(objective: Meter, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    from fcmaes import bitecpp
    from scipy.optimize import Bounds

    generator = np.random.default_rng(seed)
    bitecpp.minimize(objective, Bounds(*bounds.T), max_evaluations=max_evals, rg=generator)


def lq_cma_es(objective: Meter, bounds: np.ndarray, max_evals: int, seed: int) -> None:
    """From the centre with a step of a fifth of the side, as its author runs it on BBOB."""
    import cma

    low, high = bounds.T
    options = {"bounds": [0, 1], "seed": seed, "verbose": -9, "verb_log": 0}

    def in_unit_cube(u: np.ndarray) -> float:
        return float(objective(np.clip(low + u * (high - low), low, high)))

    cma.fmin_lq_surr2(in_unit_cube, np.full(len(low), 0.5), 0.2, options, restarts=9)
