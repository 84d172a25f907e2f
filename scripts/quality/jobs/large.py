"""BBOB in hundreds of variables as a black box, with 150 evaluations for each."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np

import jaxde

EVALS_PER_DIM, INSTANCE = 150, 2
CELLS = [{"dim": 200, "number": number} for number in range(1, 25)]
CELLS += [{"dim": 1000, "number": number} for number in range(3, 25, 3)]


class _Spent(Exception):
    pass


@functools.lru_cache(1)
def _problem(dim: int, number: int) -> jaxde.Problem:
    return jaxde.benchmarks.get(f"bbob/f{number}", dim, instance=INSTANCE)


_errors = jax.jit(lambda problem, points: problem(points) - problem.optimum)


class _Meter:
    def __init__(self, dim: int, number: int) -> None:
        self._problem = jax.device_put(_problem(dim, number))
        self.dim, self.left, self.error = dim, EVALS_PER_DIM * dim, np.inf
        self._compiled = functools.cache(self._compile)

    def _compile(self, shape: tuple[int, ...]) -> Callable[[np.ndarray], jax.Array]:
        leaves, structure = jax.tree.flatten(self._problem)
        compiled = jax.jit(lambda x, *leaves: _errors(jax.tree.unflatten(structure, leaves), x))
        return lambda points: compiled(points, *leaves)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        errors = np.asarray(self._compiled(points.shape)(np.clip(points, -5, 5)))
        self.error = min(self.error, errors[: self.left].min())
        self.left -= len(points)
        if self.left <= 0 or self.error < 1e-9:
            raise _Spent
        return errors


def _metered(search: Callable[[_Meter, int], None]) -> Callable[..., float]:
    def final_error(dim: int, number: int, seed: int) -> float:
        meter = _Meter(dim, number)
        with contextlib.suppress(_Spent):
            search(meter, seed)
        return meter.error

    return final_error


def default(dim: int, number: int, seed: int) -> float:
    problem, black_box = _problem(dim, number), jaxde.Auto(derivatives=False)
    options = {"max_evals": EVALS_PER_DIM * dim, "target_error": 1e-9, "key": seed}
    return jaxde.minimize(problem, algorithm=black_box, **options).fun - problem.optimum


def _with_penalty(meter: _Meter, points: np.ndarray) -> np.ndarray:
    return meter(points) + np.sum(np.maximum(np.abs(points) - 5, 0) ** 2, axis=1)


def diagonal_cma_es(meter: _Meter, seed: int) -> None:
    import cma

    options = {"CMA_diagonal": True, "seed": seed, "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(meter.dim), 2, options)
    while True:
        points = search.ask()
        search.tell(points, _with_penalty(meter, np.array(points)).tolist())


def cr_fm_nes(meter: _Meter, seed: int) -> None:
    from fcmaes.crfmnes import CRFMNES

    size, rng = 2 * (2 + int(1.5 * np.log(meter.dim))), np.random.default_rng(seed)
    search = CRFMNES(meter.dim, None, np.zeros(meter.dim), 2.0, size, rg=rng)
    while True:
        search.tell(_with_penalty(meter, np.array(search.ask())))


def l_bfgs_b(meter: _Meter, seed: int) -> None:
    """On forward differences, from the centre and then from uniform points."""
    from scipy.optimize import minimize

    def with_slopes(x: np.ndarray) -> tuple[float, np.ndarray]:
        steps = np.where(x > 0, -1e-7, 1e-7)
        values = meter(np.vstack([x, x + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    rng, start, bounds = np.random.default_rng(seed), np.zeros(meter.dim), [(-5, 5)] * meter.dim
    while True:
        minimize(with_slopes, start, method="L-BFGS-B", jac=True, bounds=bounds, tol=0)
        start = rng.uniform(-4, 4, meter.dim)


def mts_ls1(meter: _Meter, seed: int) -> None:
    """Tseng and Chen (2008), with a step for each coordinate as in SHADE-ILS."""
    rng, x, steps = np.random.default_rng(seed), np.zeros(meter.dim), np.full(meter.dim, 2.0)
    best = meter(x[None])[0]
    while True:
        for j in rng.permutation(meter.dim):
            for step in (-steps[j], steps[j] / 2):
                trial = x.copy()
                trial[j] = np.clip(x[j] + step, -5, 5)
                if (value := meter(trial[None])[0]) < best:
                    x, best = trial, value
                    break
            else:
                steps[j] = steps[j] / 2 if steps[j] > 1e-15 else 4


PEERS = {
    "diagonal CMA-ES": _metered(diagonal_cma_es),
    "CR-FM-NES": _metered(cr_fm_nes),
    "L-BFGS-B": _metered(l_bfgs_b),
    "MTS-LS1": _metered(mts_ls1),
}
