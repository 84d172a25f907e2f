"""BBOB in a few rounds of 512 evaluations, where a smaller batch costs as much as a whole one."""

import itertools

import ioh
import numpy as np

import jaxde

SIZE, INSTANCE, ROUNDS = 512, 2, {10: 50, 30: 200}
CELLS = [{"dim": dim, "number": n} for dim, n in itertools.product(ROUNDS, range(1, 25))]


def _by_rounds(algorithm: jaxde.Optimizer, dim: int, number: int, seed: int) -> float:
    bbob, budget = ioh.get_problem(number, INSTANCE, dim), SIZE * ROUNDS[dim]
    run = jaxde.AskTell([(-5, 5)] * dim, algorithm=algorithm, max_evals=budget, key=seed)
    left = ROUNDS[dim]
    while not run.done and (left := left - -(-len(points := run.ask()) // SIZE)) >= 0:
        run.tell(bbob(np.asarray(points).tolist()))
    return bbob.state.current_best.y - bbob.optimum.y


def default(dim: int, number: int, seed: int) -> float:
    return _by_rounds(jaxde.Auto(parallel=SIZE), dim, number, seed)


def de(dim: int, number: int, seed: int) -> float:
    return _by_rounds(jaxde.DE(SIZE), dim, number, seed)


def scipys_de(dim: int, number: int, seed: int) -> float:
    from scipy.optimize import differential_evolution

    bbob, rng = ioh.get_problem(number, INSTANCE, dim), np.random.default_rng(seed)
    options = {"maxiter": ROUNDS[dim] - 1, "tol": 0, "polish": False, "updating": "deferred"}
    result = differential_evolution(
        lambda columns: np.array(bbob(columns.T.tolist())),
        [(-5, 5)] * dim,
        init=rng.uniform(-5, 5, (SIZE, dim)),
        vectorized=True,
        rng=rng,
        **options,
    )
    return result.fun - bbob.optimum.y


def cma_es(dim: int, number: int, seed: int) -> float:
    import cma

    bbob = ioh.get_problem(number, INSTANCE, dim)
    options = {"bounds": [-5, 5], "popsize": SIZE, "seed": seed, "verbose": -9}
    search = cma.CMAEvolutionStrategy(np.zeros(dim), 2, options)
    for _ in range(ROUNDS[dim]):
        points = search.ask()
        search.tell(points, bbob(np.array(points).tolist()))
        if search.best.f - bbob.optimum.y < 1e-9:
            break
    return search.best.f - bbob.optimum.y


PEERS = {"CMA-ES": cma_es, "DE": de, "SciPy's DE": scipys_de}
