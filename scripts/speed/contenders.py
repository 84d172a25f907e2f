"""Each library on a workload, used as well as its docs allow.

A contender is built from a workload and returns `run(seed) -> Outcome`, or None if the library
cannot do that workload.
"""

import functools
import math
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from workloads import CR, LIMIT, SIGMA, F, Workload

import jaxde
from jaxde import benchmarks


class Outcome(NamedTuple):
    errors: np.ndarray
    evals: int
    seconds: float | None = None  # if the contender keeps its own time


Run = Callable[[int], Outcome]


def formula(name: str, xp, axis: int = -1) -> Callable:
    """The objective as a user of that array library would write it."""
    if name == "sphere":
        return lambda x: (x**2).sum(axis)
    if name == "rosenbrock":
        return lambda x: (100 * (x[..., 1:] - x[..., :-1] ** 2) ** 2 + (1 - x[..., :-1]) ** 2).sum(
            -1
        )
    return lambda x: (x**2 + 10 - 10 * xp.cos(2 * math.pi * x)).sum(axis)


SPHERE = formula("sphere", jnp)


def algorithm_for(work: Workload, method: str) -> jaxde.algorithms.Optimizer:
    if method in ("auto", "black-box"):
        return jaxde.Auto(derivatives=method == "auto")
    if method == "cmaes":
        return jaxde.CMAES(work.members, sigma=SIGMA)
    kind = jaxde.algorithms.REGISTRY[method]
    if issubclass(kind, jaxde.DE):
        return kind(work.members, F, CR)
    return kind(work.members) if issubclass(kind, jaxde.Algorithm) else kind()


def precision() -> np.dtype:
    """What JAX's x64 setting asks for. jaxde and EvoX are told to follow it."""
    return jax.dtypes.canonicalize_dtype(float)


def problem_for(work: Workload) -> jaxde.Problem:
    if work.function in ("sphere", "rosenbrock"):
        objective = formula(work.function, jnp)
        problem = jaxde.Problem(objective, [(-LIMIT, LIMIT)] * work.dim, optimum=0)
    else:
        name = "classic/f5" if work.function == "rastrigin" else work.function
        problem = benchmarks.get(name, work.dim)
    limits = np.array([problem.bounds.lower, problem.bounds.upper], precision())
    return problem.replace(bounds=jaxde.Bounds(*limits))


def ours(work: Workload, method: str | None = None) -> Run:
    problem, algorithm = problem_for(work), algorithm_for(work, method or work.method)
    solve = functools.partial(jaxde.minimize, problem, algorithm=algorithm, max_evals=work.evals)
    mapped = jax.jit(jax.vmap(lambda key: solve(key=key)))

    def run(seed: int) -> Outcome:
        if work.own_vmap:
            result = mapped(jax.random.split(jax.random.key(seed), work.runs))
        else:
            result = solve(key=seed, runs=work.runs if work.runs > 1 else None)
        return Outcome(np.asarray(result.error), int(np.asarray(result.nfev).sum()))

    return run


def evosax_parts(work: Workload) -> tuple[Callable, Callable]:
    """`init(key)` and `step(state, key)` of one run."""
    from evosax.algorithms import DifferentialEvolution

    objective = formula(work.function, jnp)
    de = DifferentialEvolution(work.members, jnp.zeros(work.dim))
    params = de.default_params.replace(elitism=False, crossover_rate=CR, differential_weight=F)

    def init(key):
        x = jax.random.uniform(key, (work.members, work.dim), minval=-LIMIT, maxval=LIMIT)
        return de.init(key, x, objective(x), params)

    def step(state, key):
        x, state = de.ask(key, state, params)
        x = jnp.clip(x, -LIMIT, LIMIT)
        return de.tell(key, x, objective(x), state, params)[0], None

    return init, step


def evosax_cmaes(work: Workload) -> Run:
    from evosax.algorithms import CMA_ES

    objective, strategy = formula(work.function, jnp), CMA_ES(work.members, jnp.zeros(work.dim))
    params = strategy.default_params.replace(std_init=SIGMA * 2 * LIMIT)

    def step(state, key):
        x, state = strategy.ask(key, state, params)
        return strategy.tell(key, x, objective(x), state, params)[0], None

    def solve(key):
        keys = jax.random.split(key, work.generations + 2)
        mean = jax.random.uniform(keys[0], (work.dim,), minval=-LIMIT, maxval=LIMIT)
        return jax.lax.scan(step, strategy.init(keys[0], mean, params), keys[1:])[0].best_fitness

    return _mapped_over_keys(solve, work.runs, work.evals)


def evosax(work: Workload) -> Run:
    if work.method == "cmaes":
        return evosax_cmaes(work)
    init, step = evosax_parts(work)

    def solve(key):
        keys = jax.random.split(key, work.generations + 1)
        return jax.lax.scan(step, init(keys[0]), keys[1:])[0].fitness.min()

    return _mapped_over_keys(solve, work.runs, work.evals)


def mutax(work: Workload) -> Run | None:
    from mutax import differential_evolution

    # Its population is a multiple of the dimension: 90 members stand in for 100.
    if not (multiple := round(work.members / work.dim)):
        return None

    def solve(key):
        return differential_evolution(
            formula(work.function, jnp),
            jnp.array([(-LIMIT, LIMIT)] * work.dim),
            key=key,
            popsize=multiple,
            **_scipy_settings(work),
        ).fun

    return _mapped_over_keys(solve, work.runs, multiple * work.dim * (work.generations + 1))


def scipy(work: Workload) -> Run:
    from scipy.optimize import differential_evolution

    def solve(seed: int) -> tuple[float, int]:
        rng = np.random.default_rng(seed)
        result = differential_evolution(
            formula(work.function, np, axis=0),
            [(-LIMIT, LIMIT)] * work.dim,
            init=rng.uniform(-LIMIT, LIMIT, (work.members, work.dim)),
            vectorized=True,
            rng=rng,
            **_scipy_settings(work),
        )
        return result.fun, (result.nit + 1) * work.members

    return _one_by_one(solve)


def pygmo(work: Workload) -> Run | None:
    import pygmo as pg

    # It has no sphere in C++, and one in Python would not be pygmo at its best.
    if work.function != "rastrigin":
        return None

    def solve(seed: int) -> tuple[float, int]:
        rand_1_bin = pg.de(work.generations, F, CR, variant=7, ftol=0, xtol=0, seed=seed)
        population = pg.population(pg.rastrigin(work.dim), work.members, seed=seed)
        population = pg.algorithm(rand_1_bin).evolve(population)
        return population.champion_f[0], population.problem.get_fevals()

    return _one_by_one(solve)


def fcmaes(work: Workload) -> Run:
    """Its C++ optimizers by ask and tell, so that NumPy evaluates a whole batch at once."""
    from fcmaes.cmaescpp import ACMA_C
    from fcmaes.decpp import DE_C
    from scipy.optimize import Bounds

    objective, limit = formula(work.function, np), np.full(work.dim, LIMIT)

    def solve(seed: int) -> tuple[float, int]:
        shared = {"popsize": work.members, "rg": np.random.default_rng(seed)}
        if work.method == "cmaes":
            # Its step is a share of half the side.
            search = ACMA_C(work.dim, Bounds(-limit, limit), input_sigma=2 * SIGMA, **shared)
        else:
            search = DE_C(work.dim, Bounds(-limit, limit), f=F, cr=CR, **shared)
        best = math.inf
        for _ in range(work.generations + 1):
            search.tell(values := objective(search.ask()))
            best = min(best, values.min())
        return best, work.evals

    return _one_by_one(solve)


def pycma(work: Workload) -> Run:
    import cma

    objective = formula(work.function, np)

    def solve(seed: int) -> tuple[float, int]:
        mean = np.random.default_rng(seed).uniform(-LIMIT, LIMIT, work.dim)
        options = {"popsize": work.members, "seed": seed, "verbose": -9}
        search = cma.CMAEvolutionStrategy(mean, SIGMA * 2 * LIMIT, options)
        for _ in range(work.generations + 1):
            points = search.ask()
            search.tell(points, objective(np.array(points)).tolist())
        return search.result.fbest, work.evals

    return _one_by_one(solve)


def minionpy(work: Workload) -> Run:
    import minionpy as minion

    options = {"x_tol": -1.0}
    if work.method == "de":
        kind, limit, optimum = minion.Differential_Evolution, LIMIT, 0
        options |= {
            "population_size": work.members,
            "mutation_rate": F,
            "crossover_rate": CR,
            "mutation_strategy": "rand1bin",
            "bound_strategy": "clip",
        }

        def objective(points):
            return formula(work.function, np)(np.array(points)).tolist()
    else:
        kinds = {"jso": minion.jSO, "lshade": minion.LSHADE, "lsrtde": minion.LSRTDE}
        kind = kinds.get(work.method, minion.ARRDE)
        number = work.function.removeprefix("cec2017/f")
        objective, limit = minion.CEC2017Functions(int(number), work.dim), 100.0
        optimum = 100 * int(number)

    def solve(seed: int) -> tuple[float, int]:
        bounds = [(-limit, limit)] * work.dim
        result = kind(objective, bounds, maxevals=work.evals, seed=seed, options=options).optimize()
        return result.fun - optimum, result.nfev

    return _one_by_one(solve)


def evox(work: Workload) -> Run:
    import torch
    from evox.algorithms import DE
    from evox.core import Problem, compile, use_state, vmap
    from evox.workflows import StdWorkflow

    torch.set_default_dtype(getattr(torch, precision().name))
    on_gpu = jax.default_backend() == "gpu" and torch.cuda.is_available()
    torch.set_default_device("cuda" if on_gpu else "cpu")
    objective, limit = formula(work.function, torch), torch.full((work.dim,), LIMIT)

    class Objective(Problem):
        def evaluate(self, x):
            return objective(x)

    def workflow():
        de = DE(work.members, -limit, limit, differential_weight=F, cross_probability=CR)
        flow = StdWorkflow(de, Objective())
        flow.init_step()
        return flow

    step = compile(vmap(use_state(workflow().step), randomness="different"), fullgraph=True)

    def run(seed: int) -> Outcome:
        torch.manual_seed(seed)
        parameters, buffers = torch.func.stack_module_state([workflow() for _ in range(work.runs)])
        state = {name: value.detach() for name, value in (parameters | buffers).items()}
        # Its runs are set up one by one in Python, which is not counted against it.
        began = time.perf_counter()
        for _ in range(work.generations):
            state = step(state)
        errors = state["algorithm.fit"].amin(1).cpu().numpy()
        return Outcome(errors, work.runs * work.evals, time.perf_counter() - began)

    return run


def c_loop(work: Workload) -> Run:
    def run(seed: int) -> Outcome:
        sizes = [work.runs, work.members, work.dim, work.generations, seed]
        output = subprocess.check_output([_c_program()[0], work.function, *map(str, sizes)])
        seconds, *errors = map(float, output.split())
        return Outcome(np.array(errors), work.runs * work.evals, seconds)

    _c_program()
    return run


@functools.cache
def _c_program() -> tuple[Path, tempfile.TemporaryDirectory]:
    """The program, and the folder that must outlive it."""
    folder = tempfile.TemporaryDirectory()
    program, source = Path(folder.name, "de"), Path(__file__).with_name("de.c")
    flags = ["-O3", "-march=native", "-ffast-math"]
    subprocess.run(["cc", *flags, source, "-o", program, "-lm"], check=True)
    return program, folder


def _scipy_settings(work: Workload) -> dict:
    return {
        "strategy": "rand1bin",
        "maxiter": work.generations,
        "mutation": F,
        "recombination": CR,
        "tol": 0,
        "polish": False,
        "updating": "deferred",
    }


def _mapped_over_keys(solve: Callable, runs: int, evals_a_run: int) -> Run:
    mapped = jax.jit(jax.vmap(solve))

    def run(seed: int) -> Outcome:
        errors = mapped(jax.random.split(jax.random.key(seed), runs))
        return Outcome(np.asarray(errors), runs * evals_a_run)

    return run


def _one_by_one(solve: Callable[[int], tuple[float, int]]) -> Run:
    """Runs of these libraries are independent calls, so one run a repeat shows their speed."""

    def run(seed: int) -> Outcome:
        error, evals = solve(seed + 1)
        return Outcome(np.array([error]), evals)

    return run


class Peer(NamedTuple):
    build: Callable[[Workload], Run | None]
    one_core: bool
    # A peer this slow makes only a share of the generations, unless --full is given.
    share: float = 1.0
    methods: tuple[str, ...] = ("de",)


PEERS = {
    "C": Peer(c_loop, one_core=True),
    "pygmo": Peer(pygmo, one_core=True),
    "minionpy": Peer(minionpy, one_core=True, methods=("de", "jso", "lsrtde", "auto", "black-box")),
    "fcmaes": Peer(fcmaes, one_core=True, methods=("de", "cmaes")),
    "pycma": Peer(pycma, one_core=True, methods=("cmaes",)),
    "SciPy": Peer(scipy, one_core=True),
    "EvoX": Peer(evox, one_core=False),
    "evosax": Peer(evosax, one_core=False, share=0.05, methods=("de", "cmaes")),
    "mutax": Peer(mutax, one_core=False, share=0.05),
}
