"""Checks of jaxde's answers on JAX's default device, against NumPy and against the CPU.

Runs on two devices agree at first, and part once rounding has decided a comparison differently.
So their beginnings are compared closely, and their ends as samples.
"""

import contextlib
import dataclasses
import shutil
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from cases import require
from contenders import precision
from fresh import in_new_process

import jaxde
from jaxde.algorithms import REGISTRY

_MEMBERS, _EARLY_EVALS = 30, 120


class Search(NamedTuple):
    """Runs on a rotated bowl, which a ripple of 10 makes into Rastrigin's function."""

    dim: int
    runs: int
    evals: int
    ripple: float = 0

    @property
    def bounds(self) -> jaxde.Bounds:
        limit = np.full(self.dim, 5, precision())
        return jaxde.Bounds(-limit, limit)

    @property
    def args(self) -> tuple[np.ndarray, ...]:
        rng = np.random.default_rng(0)
        rotation = np.linalg.qr(rng.normal(size=(self.dim, self.dim)))[0]
        matrix = np.linspace(1, 2, self.dim)[:, None] * rotation
        arrays = matrix, rng.uniform(-3, 3, self.dim), self.ripple
        return tuple(np.asarray(array, precision()) for array in arrays)

    @property
    def floor(self) -> float:
        """Errors below this are rounding."""
        return self.dim * (1 + 20 * self.ripple) * (100 * float(np.finfo(precision()).eps)) ** 2

    def in_numpy(self, points: np.ndarray) -> np.ndarray:
        matrix, center, ripple = (array.astype(float) for array in self.args)
        z = (np.asarray(points, float) - center) @ matrix.T
        return np.sum(z**2 + 2 * ripple * np.sin(np.pi * z) ** 2, axis=-1)

    def solve(self, name: str, **options: object) -> jaxde.Result:
        kind = jaxde.Auto if name == "auto" else REGISTRY[name]
        options = {"runs": self.runs, "history": [1, _EARLY_EVALS]} | options
        algorithm = kind(_MEMBERS) if issubclass(kind, jaxde.Algorithm) else kind()
        return jaxde.minimize(
            bowl, self.bounds, args=self.args, algorithm=algorithm, max_evals=self.evals, **options
        )


def product(matrix: jax.Array, x: jax.Array) -> jax.Array:
    """As a user writes it. Over a population it is a matrix product, which may get TF32."""
    return matrix @ x


def bowl(x: jax.Array, matrix: jax.Array, center: jax.Array, ripple: jax.Array) -> jax.Array:
    z = product(matrix, x - center)
    return jnp.sum(z**2 + 2 * ripple * jnp.sin(jnp.pi * z) ** 2)


def on_cpu() -> contextlib.AbstractContextManager:
    # Naming the device that is the default anyway would only trace everything again.
    if jax.default_backend() == "cpu":
        return contextlib.nullcontext()
    return jax.default_device(jax.devices("cpu")[0])


def here_and_on_cpu(compute: Callable[[], object]) -> tuple:
    here = jax.device_get(compute())
    with on_cpu():
        return here, jax.device_get(compute())


def require_true(reported: np.ndarray, true: np.ndarray, floor: float) -> None:
    """The values that jaxde reports are those that NumPy finds at the same points."""
    reported, true = np.ravel(reported), np.ravel(true)
    excess = np.abs(reported - true) - 1000 * np.finfo(precision()).eps * np.abs(true)
    worst = np.argmax(excess)
    fault = f"It reports {reported[worst]:.9g} at a point where NumPy finds {true[worst]:.9g}."
    require(excess[worst] <= floor, fault)


def require_as_good(errors: np.ndarray, cpu_errors: np.ndarray, floor: float) -> str:
    medians = (
        f"The median error is {np.median(errors):.2g}, and {np.median(cpu_errors):.2g} on CPU."
    )
    require(np.quantile(errors, 0.25) <= 2 * np.quantile(cpu_errors, 0.75) + floor, medians)
    return medians


def method(name: str, search: Search) -> str:
    ours, theirs = here_and_on_cpu(lambda: search.solve(name))
    require(ours.x.dtype == precision(), f"The search was in {ours.x.dtype}.")
    require(np.all(np.abs(ours.x) <= 5), "A best point is not in the box.")
    require(np.all(ours.nfev <= search.evals), "A run has spent more than its budget.")
    require_true(ours.fun, search.in_numpy(ours.x), search.floor)
    start = np.median(theirs.history.fun[:, 0])
    gap = np.median(np.abs(ours.history.fun - theirs.history.fun).max(axis=1)) / start
    fault = f"After {_EARLY_EVALS} evaluations, the runs differ from the CPU's by {gap:.1g}."
    require(gap <= np.finfo(precision()).eps ** 0.5, fault)
    require(np.median(ours.fun) < start / 5, f"From {start:.2g}, the runs make little progress.")
    return require_as_good(ours.fun, theirs.fun, search.floor)


def integers(search: Search) -> str:
    whole = np.arange(search.dim) % 2 == 0
    matrix, center, ripple = search.args
    center = np.where(whole, center.round(), center)
    options = {"integrality": whole, "runs": search.runs, "max_evals": search.evals}
    ours, theirs = here_and_on_cpu(
        lambda: jaxde.minimize(bowl, search.bounds, args=(matrix, center, ripple), **options)
    )
    require(np.all(ours.x[:, whole] % 1 == 0), "An integer variable is not whole.")
    true = np.sum(((ours.x.astype(float) - center) @ matrix.T) ** 2, axis=1)
    require_true(ours.fun, true, search.floor)
    require(np.median(true) < 1e-3, f"The median error is {np.median(true):.2g}.")
    return require_as_good(ours.fun, theirs.fun, 1e-6)


def front(search: Search) -> str:
    """The distances to two points, whose sum is least on the line between them."""
    ends = np.stack([search.args[1], -search.args[1]])
    options = {"algorithm": jaxde.GDE3(_MEMBERS), "runs": search.runs, "max_evals": search.evals}

    def distances(x: jax.Array) -> jax.Array:
        return jnp.linalg.norm(x[None] - ends, axis=1)

    def detours(found: jaxde.Front) -> np.ndarray:
        true = np.linalg.norm(found.x[..., None, :].astype(float) - ends, axis=-1)
        require_true(found.fun[found.mask], true[found.mask], search.floor)
        return np.mean(true.sum(-1), 1, where=found.mask) / np.linalg.norm(ends[0] - ends[1]) - 1

    fronts = here_and_on_cpu(lambda: jaxde.pareto(distances, search.bounds, **options))
    ours, theirs = map(detours, fronts)
    require(np.median(ours) < 0.2, f"The fronts are {np.median(ours):.0%} off the true one.")
    return require_as_good(ours, theirs, search.floor)


def fit(search: Search) -> str:
    """Least squares with no residual, from Python and under the user's own `vmap`."""
    matrix = np.random.default_rng(0).normal(size=(256, search.dim)).astype(np.float32)
    data = (matrix.astype(float) @ search.args[1]).astype(np.float32)

    def loss(x: jax.Array) -> jax.Array:
        return jnp.mean((product(matrix, x) - data) ** 2)

    def solve(**options: object) -> jax.Array:
        options |= {"algorithm": jaxde.DE(_MEMBERS), "max_evals": 3 * search.evals}
        return jaxde.minimize(loss, search.bounds, **options).x

    mapped = jax.jit(jax.vmap(lambda key: solve(key=key)))
    for points in (solve(runs=search.runs), mapped(np.arange(search.runs))):
        true = np.median(np.mean((np.asarray(points, float) @ matrix.T - data) ** 2, axis=1))
        found = f"NumPy finds a median loss of {true:.1g}."
        # Full float32 reaches about 1e-13, and TF32 about 1e-7.
        require(true < 1e-10, f"{found} The product has lost digits, as it does in TF32.")
    return found


def constraint(search: Search) -> str:
    """The default's nearest point to a target that lies outside many planes."""
    matrix = np.random.default_rng(0).normal(size=(32, search.dim)).astype(np.float32)
    result = jaxde.minimize(
        lambda x: jnp.sum((x - 4) ** 2),
        search.bounds,
        constraints=lambda x: product(matrix, x) - 3,
        runs=search.runs,
        max_evals=search.evals,
    )
    require(np.all(result.violation == 0), "A run has found no feasible point.")
    true = (np.asarray(result.x, float) @ matrix.T - 3).max(axis=1)
    found = f"NumPy finds a violation of at most {max(true.max(), 0):.1g} where jaxde reports 0."
    require(true.max() < 1e-5, f"{found} The product has lost digits, as it does in TF32.")
    require(np.median(true) > -1e-4, "The runs stop short of the planes that hold the optimum.")
    return found


def resuming(name: str, search: Search) -> str:
    def solve(stops: bool = False, **options: object) -> jaxde.Result:
        def callback(result: jaxde.Result) -> bool:
            return stops and bool(np.all(result.nfev > search.evals / 3))

        return jax.device_get(search.solve(name, runs=2, callback=callback, **options))

    whole, stopped = solve(), solve(stops=True, checkpoint="run.npz")
    require(np.all(stopped.nfev < whole.nfev), "The callback has not stopped the runs.")
    shutil.copy("run.npz", "copy.npz")
    resumed = solve(checkpoint="run.npz")
    require(_outcome(resumed) == _outcome(whole), "The resumed runs end elsewhere.")
    with on_cpu():
        moved = solve(checkpoint="copy.npz")
    require(np.all(moved.nfev > stopped.nfev), "The checkpoint does not go on on the CPU.")
    require_true(moved.fun, search.in_numpy(moved.x), search.floor)
    return "The resumed runs end in the same bits, and the CPU can resume them too."


def _outcome(result: jaxde.Result) -> list[bytes]:
    arrays = result.x, result.fun, result.nit, result.state.population
    return [np.asarray(array).tobytes() for array in arrays]


def _outcome_of(name: str, search: Search, x64: bool, device: str | None) -> list[bytes]:
    jax.config.update("jax_enable_x64", x64)
    jax.config.update("jax_default_device", device)
    return _outcome(search.solve(name))


def two_processes(name: str, search: Search) -> str:
    """Each process tunes its kernels anew, and may choose others that round differently."""
    task = name, search, jax.config.jax_enable_x64, jax.default_device.value
    same = _outcome_of(*task) == in_new_process(_outcome_of, *task)
    require(same, "The same key gives other runs in another process.")
    return "The runs end in the same bits."


def host(search: Search) -> str:
    """The default on a NumPy function, and a callback that draws from its key under `jit`."""
    calls, bounds = [], [(-5, 5)] * search.dim

    def simulate(x: np.ndarray) -> float:
        calls.append(x)
        return float(search.in_numpy(x))

    result = jaxde.minimize(jaxde.host_objective(simulate), bounds, max_evals=300)
    require(len(calls) == result.nfev, f"It reports {result.nfev} calls of {len(calls)}.")
    require_true(result.fun, search.in_numpy(result.x), 0)
    require(result.fun < 1e-6, f"The default ends with an error of {result.fun:.2g}.")

    def noisy(x: np.ndarray, key: jax.Array) -> float:
        return float(search.in_numpy(x)) + 1e-3 * float(jax.random.uniform(key))

    @jax.jit
    def solve(key: int) -> jax.Array:
        options = {"algorithm": jaxde.DE(_MEMBERS), "max_evals": 300 * search.dim, "key": key}
        return jaxde.minimize(jaxde.host_objective(noisy), bounds, stochastic=True, **options).x

    error = search.in_numpy(solve(0))
    require(error < 1, f"Under jit, the search ends with an error of {error:.2g}.")
    return f"The errors are {result.fun:.1g} from Python and {error:.1g} under jit."


def study(search: Search) -> str:
    """A study that is made in three sittings, against one that the CPU makes in one."""
    plan = jaxde.Study(
        ["classic/f1", "classic/f5"],
        {"DE": {"kind": "de", "pop_size": _MEMBERS, "F": [0.5, 0.7]}},
        dims=search.dim,
        runs=search.runs,
        max_evals=search.evals,
        dtype=precision().name,
    )
    # The first has both problems in one block, and the others have a grid on one problem.
    dataclasses.replace(plan, runs=1).run("here", progress=False)
    plan.run("here", only="classic/f1", progress=False)
    ours = plan.run("here", progress=False)
    with on_cpu():
        theirs = plan.run("cpu", progress=False)
    require(not ours.missing, f"{ours.missing} runs are missing: {list(ours.failures.message)}")
    x = np.stack(ours.points.x).astype(float)
    ripple = np.where(ours.points.problem == "classic/f5", 20, 0)[:, None]
    require_true(ours.runs.fun, np.sum(x**2 + ripple * np.sin(np.pi * x) ** 2, 1), search.floor)
    for rows in ours.runs.groupby(["problem", "algorithm"]).groups.values():
        require_as_good(ours.runs.error[rows], theirs.runs.error[rows], search.floor)
    return f"All {len(ours.runs)} runs are stored, and are as good as the CPU's."
