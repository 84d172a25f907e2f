"""pymoo's methods for several objectives, as an adapter for studies."""

import numpy as np
from pymoo.algorithms.moo.gde3 import GDE3
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from jaxde.study import Meter

METHODS = {"NSGA-II": NSGA2, "GDE3": GDE3}


def run(objective: Meter, bounds: np.ndarray, max_evals: int, seed: int, name: str) -> np.ndarray:
    is_constrained = bool(objective.problem.constraints)

    class Metered(Problem):
        def _evaluate(self, x: np.ndarray, out: dict) -> None:
            out["F"] = objective(x)
            if is_constrained:  # These methods read only the summed violation.
                out["G"] = np.maximum(objective.constraints(x), 0).sum(axis=1)

    sizes = len(bounds), objective.problem.n_objectives, int(is_constrained)
    problem = Metered(*sizes, xl=bounds[:, 0], xu=bounds[:, 1])
    result = minimize(problem, METHODS[name](pop_size=100), ("n_eval", max_evals), seed=seed)
    return result.pop.get("X")
