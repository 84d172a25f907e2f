"""Timings on JAX's default device. Each is the first thing that its process computes."""

import contextlib
import dataclasses
import platform
import shutil
import statistics
import subprocess
import time
from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
from cases import SkippedError, require
from contenders import PEERS, Outcome, Run, algorithm_for, ours, precision, problem_for
from race import cores, processor
from suites import problem_of
from workloads import Workload

import jaxde
from jaxde import benchmarks, initializers

# Later calls are made until there are this many or they have taken this long.
_REPEATS, _SECONDS_TO_REPEAT = 5, 10
# After a first call that is longer, a second might not end in time.
_LONGEST_TO_REPEAT = 100


def machine() -> dict:
    device = jax.devices()[0]
    versions = {"Python": platform.python_version(), "jaxde": jaxde.__version__}
    for name in ("jax", "jaxlib", "numpy", "evosax", "evox", "torch"):
        with contextlib.suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    if device.platform == "gpu" and shutil.which("nvidia-smi"):
        query = ["nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader", "--id=0"]
        versions["driver"] = subprocess.run(query, capture_output=True, text=True).stdout.strip()
    return {
        "platform": device.platform,
        "card": f"{jax.local_device_count()} x {device.device_kind}",
        "cores": cores(),
        "processor": processor(),
        "versions": versions,
    }


def _timed(run: Run) -> dict:
    """The seconds of the first call and the median of later ones, and the median error."""
    jnp.zeros(1).block_until_ready()  # Starting the device is no part of a call.
    seconds, errors = [], []
    for seed in range(1 + _REPEATS):
        began = time.perf_counter()
        outcome = run(seed)
        seconds.append(outcome.seconds or time.perf_counter() - began)
        errors.extend(np.ravel(outcome.errors).tolist())
        print(f"Call {seed + 1} took {seconds[-1]:.3f} s.", flush=True)
        require(outcome.errors.dtype == precision(), f"It computed in {outcome.errors.dtype}.")
        require(np.isfinite(outcome.errors).all(), "A run has no finite error.")
        if seconds[0] > _LONGEST_TO_REPEAT or sum(seconds[1:]) > _SECONDS_TO_REPEAT:
            break
    later = statistics.median(seconds[1:]) if seconds[1:] else None
    return {"first": seconds[0], "later": later, "error": statistics.median(errors)}


def workload(work: Workload) -> dict:
    return _timed(ours(work))


def peer(name: str, work: Workload) -> dict:
    try:
        run = PEERS[name].build(work)
    except ModuleNotFoundError as error:
        raise SkippedError(f"{error.name} is not installed.") from error
    if name == "EvoX" and jax.default_backend() != "cpu":
        import torch

        if not torch.cuda.is_available():
            raise SkippedError("PyTorch finds no GPU.")
    return _timed(run)


def _tenth(work: Workload) -> Workload:
    return work.with_evals((work.generations // 10 + 1) * work.members)


def shortened(work: Workload) -> dict:
    """A tenth of the generations, since all of them would keep a CPU for minutes."""
    return workload(_tenth(work)) | {"share": _tenth(work).evals / work.evals}


def against_memory(work: Workload) -> dict:
    """Adds the seconds of a generation, and those to read and write the populations once."""
    figures, short = workload(work), _tenth(work)
    if figures["later"] is None:
        return figures
    # The difference leaves out the first population, and the result's way to the host.
    extra = figures["later"] - workload(short)["later"]

    @jax.jit
    def passes(x: jax.Array) -> jax.Array:
        return jax.lax.fori_loop(0, work.generations, lambda _, x: 0.5 * x + 1, x)

    populations, seconds = jnp.zeros(work.runs * work.members * work.dim, precision()), []
    for _ in range(3):
        began = time.perf_counter()
        passes(populations).block_until_ready()
        seconds.append(time.perf_counter() - began)
    generation = extra / (work.generations - short.generations)
    return figures | {"generation": generation, "memory": min(seconds) / work.generations}


def grid(work: Workload, most: int | None) -> dict:
    """W1 from each initializer, as one program."""
    kinds = [initializers.Uniform, *list(initializers.REGISTRY.values())[1:][:most]]
    stack, problem = initializers.stack([kind() for kind in kinds]), problem_for(work)

    def solve(initializer: initializers.Initializer, key: jax.Array) -> jax.Array:
        algorithm = algorithm_for(work, work.method).replace(initializer=initializer)
        return jaxde.minimize(problem, algorithm=algorithm, key=key, max_evals=work.evals).error

    mapped = jax.jit(jax.vmap(jax.vmap(solve, (None, 0)), (0, None)))

    def run(seed: int) -> Outcome:
        errors = np.asarray(mapped(stack, jax.random.split(jax.random.key(seed), work.runs)))
        return Outcome(errors, errors.size * work.evals)

    return _timed(run)


def fits(work: Workload) -> dict:
    """Fits of a exp(-b t) + c to noisy data. The error is a fit's loss over the truth's."""
    count, options = work.runs, {"algorithm": algorithm_for(work, work.method)}
    options["max_evals"] = work.evals
    t, limits = np.linspace(0, 4, 50, dtype=precision()), np.array([[0] * 3, [5] * 3], precision())

    def loss(p: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.sum((p[0] * jnp.exp(-p[1] * t) + p[2] - y) ** 2)

    @jax.jit
    @jax.vmap
    def solve(key: jax.Array, y: jax.Array) -> jax.Array:
        return jaxde.minimize(loss, jaxde.Bounds(*limits), args=(y,), key=key, **options).fun

    def run(seed: int) -> Outcome:
        rng = np.random.default_rng(seed)
        (a, b, c), noise = rng.uniform(0.5, 3, (3, count, 1)), rng.normal(0, 0.05, (count, len(t)))
        y = (a * np.exp(-b * t) + c + noise).astype(precision())
        losses = np.asarray(solve(jax.random.split(jax.random.key(seed), count), y))
        shares = losses / np.sum(noise**2, axis=1).astype(precision())
        require(np.mean(shares < 1.001) >= 0.99, "Many fits are worse than the true parameters.")
        return Outcome(shares, count * work.evals)

    return _timed(run)


def study(work: Workload, most: int | None) -> dict:
    names = [entry.name for entry in benchmarks.catalog("cec2017")[:most]]
    problem_of(names[0], work.dim)
    plan = jaxde.Study(
        names,
        {work.method: algorithm_for(work, work.method)},
        dims=work.dim,
        runs=work.runs,
        max_evals=work.evals,
        dtype=precision().name,
    )

    def run(seed: int) -> Outcome:
        # If the study is stopped, its progress bar in the log shows how far it came.
        results = dataclasses.replace(plan, seed=seed).run(f"study-{seed}")
        require(not results.missing, f"Cells have failed: {list(results.failures.message)}")
        return Outcome(results.runs.error.to_numpy(precision()), int(results.runs.nfev.sum()))

    return _timed(run)
