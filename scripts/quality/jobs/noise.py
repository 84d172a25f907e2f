"""BBOB with noise on the error, judged by the true error at the point that is returned."""

import itertools
from types import ModuleType
from typing import Any

import ioh
import jax
import jax.numpy as jnp
import numpy as np

import jaxde

EVALS_PER_DIM, INSTANCE, SIGMA = 2_000, 2, 2.0
KINDS = "additive", "multiplicative", "heavy-tailed"
CELLS = [
    {"dim": dim, "number": number, "kind": kind}
    for dim, number, kind in itertools.product((5, 20), range(1, 25), KINDS)
]


def noisy(xp: ModuleType, error: Any, normal: Any, kind: Any) -> Any:
    """The error plus a normal number, times a log-normal one, or plus a Cauchy one."""
    first, second = normal
    return xp.stack([error + first, error * xp.exp(first), error + first / second])[kind]


def _objective(x: jax.Array, key: jax.Array, problem: jaxde.Problem, kind: jax.Array) -> jax.Array:
    error = problem.objective(x, *problem.args) + (problem.bias - problem.optimum)
    return noisy(jnp, error, jax.random.normal(key, (2,)), kind)


def default(dim: int, number: int, kind: str, seed: int) -> float:
    problem = jaxde.benchmarks.get(f"bbob/f{number}", dim, instance=INSTANCE)
    result = jaxde.minimize(
        lambda x, key, kind: _objective(x, key, problem, kind),
        [(-5, 5)] * dim,
        args=(np.int32(KINDS.index(kind)),),
        stochastic=True,
        max_evals=EVALS_PER_DIM * dim,
        key=seed,
    )
    return _Function(dim, number, kind, seed).error(np.asarray(result.x))


class _Function:
    def __init__(self, dim: int, number: int, kind: str, seed: int) -> None:
        self._bbob, self._kind = ioh.get_problem(number, INSTANCE, dim), KINDS.index(kind)
        self.rng, self.left = np.random.default_rng(seed), EVALS_PER_DIM * dim

    def error(self, x: np.ndarray) -> Any:
        return np.array(self._bbob(x.tolist())) - self._bbob.optimum.y

    def __call__(self, points: list[np.ndarray]) -> list[float]:
        self.left -= len(points)
        normal = self.rng.normal(size=(2, len(points)))
        return noisy(np, self.error(np.array(points)), normal, self._kind).tolist()


def lra_cma_es(dim: int, number: int, kind: str, seed: int) -> float:
    import cmaes

    function, bounds = _Function(dim, number, kind, seed), np.tile([-5.0, 5.0], (dim, 1))
    search = cmaes.CMA(np.zeros(dim), SIGMA, bounds, seed=seed, lr_adapt=True)
    while function.left >= search.population_size and not search.should_stop():
        points = [search.ask() for _ in range(search.population_size)]
        search.tell(list(zip(points, function(points), strict=True)))
    return function.error(np.clip(search.mean, -5, 5))


def ipop_cma_es(dim: int, number: int, kind: str, seed: int) -> float:
    """Of several starts, it returns the mean of the one whose last values had the least median."""
    import cma

    function, ends = _Function(dim, number, kind, seed), []
    size, start = 4 + int(3 * np.log(dim)), np.zeros(dim)
    while function.left >= size:
        options = {"bounds": [-5, 5], "popsize": size, "seed": seed + len(ends), "verbose": -9}
        search, medians = cma.CMAEvolutionStrategy(start, SIGMA, options), []
        while function.left >= size and not (len(medians) % 5 == 4 and search.stop()):
            points = search.ask()
            search.tell(points, values := function(points))
            medians.append(np.median(values))
        ends.append((np.median(medians[-20:]), search.result.xfavorite))
        size, start = 2 * size, function.rng.uniform(-4, 4, dim)
    return function.error(np.array(min(ends, key=lambda end: end[0])[1]))


PEERS = {"LRA-CMA-ES": lra_cma_es, "IPOP-CMA-ES": ipop_cma_es}
