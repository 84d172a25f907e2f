"""Adapters for other people's implementations of methods that jaxde has too."""

import numpy as np

from jaxde.study import Meter


def minion(objective: Meter, bounds: np.ndarray, max_evals: int, seed: int, name: str) -> None:
    """A method of minionpy with its defaults, but without its stop at convergence."""
    import minionpy

    def values(points: list[list[float]]) -> list[float]:
        return objective(points).tolist()

    pairs, options = list(map(tuple, bounds.tolist())), {"x_tol": -1.0}
    getattr(minionpy, name)(
        values, pairs, maxevals=max_evals, seed=seed, options=options
    ).optimize()


def pygmo_pso(
    objective: Meter, bounds: np.ndarray, max_evals: int, seed: int, size: int, topology: int
) -> None:
    """pygmo's `pso_gen` with its default coefficients."""
    import pygmo

    # pygmo copies a problem's attributes, so the objective must not be one.
    class Metered:
        def fitness(self, x: np.ndarray) -> list[float]:
            return [objective(x)]

        def batch_fitness(self, flat: np.ndarray) -> np.ndarray:
            return objective(flat.reshape(-1, len(bounds)))

        def get_bounds(self) -> tuple[np.ndarray, ...]:
            return tuple(bounds.T)

    method = pygmo.pso_gen(max_evals // size - 1, neighb_type=topology, seed=seed)
    method.set_bfe(pygmo.bfe(pygmo.member_bfe()))
    # The same seed in both places would make the first velocities repeat the first positions.
    pygmo.algorithm(method).evolve(pygmo.population(Metered(), size, seed=seed + 1))
