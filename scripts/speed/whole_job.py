"""Whole jobs in new processes, compiling included."""

import tempfile
import time
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from contenders import minionpy
from fresh import in_new_process
from race import cores, verdict
from workloads import Workload

import jaxde

STUDY_HEADER = "CEC-2017 study | seconds | jaxde is faster by | bar | median error"
NEW_PROBLEM_HEADER = "method | first call, s | again | new formula | new length | disk cache"
_METHODS, _DIM, _RUNS = ("jso", "lshade", "lsrtde"), 10, 25


def _our_study(functions: list[str]) -> tuple[float, float]:
    jax.config.update("jax_enable_compilation_cache", False)
    with tempfile.TemporaryDirectory() as folder:
        began = time.perf_counter()
        algorithms = [jaxde.algorithms.REGISTRY[name]() for name in _METHODS]
        study = jaxde.Study(functions, algorithms, dims=_DIM, runs=_RUNS)
        errors = study.run(folder, progress=False).runs["error"]
        return time.perf_counter() - began, errors.median()


def _their_study(functions: list[str], seeds: range) -> tuple[float, list[float]]:
    began, errors = time.perf_counter(), []
    for function in functions:
        for method in _METHODS:
            run = minionpy(Workload("", function, _RUNS, None, _DIM, 10_000 * _DIM, {}, method))
            errors += [run(seed).errors for seed in seeds]
    return time.perf_counter() - began, errors


def study(functions: list[str] | None, full: bool) -> Iterator[str]:
    """jSO, L-SHADE and L-SRTDE. minionpy is credited with every core."""
    functions = functions or [problem.name for problem in jaxde.benchmarks.suite("cec2017", _DIM)]
    runs = _RUNS if full else 4
    # The machine's speed may drift, so half of the peer's runs come before ours.
    before, errors = in_new_process(_their_study, functions, range(runs // 2))
    seconds, error = in_new_process(_our_study, functions)
    yield f"jaxde | {seconds:.0f} | | | {error:.3g}"
    after, more_errors = in_new_process(_their_study, functions, range(runs // 2, runs))
    theirs, error = (before + after) * _RUNS / runs / cores(), np.median(errors + more_errors)
    judged = f"{theirs / seconds:.2f} | 1.5: {verdict(theirs >= 1.5 * seconds)}"
    yield f"minionpy, from {runs} of the {_RUNS} runs | {theirs:.0f} | {judged} | {error:.3g}"


def _misfit(x, t, y):
    return jnp.sum((jnp.cos(t[:, None] * x).sum(axis=1) - y) ** 2)


def _with_a_penalty(x, t, y):
    return _misfit(x, t, y) + 0.01 * jnp.sum(jnp.tanh(x) ** 2)


def _seconds(method: str, calls: list[tuple], cache: str | None) -> list[float]:
    """Fit 10 frequencies with the default budget. A call is a formula and a length of data."""
    if cache is None:
        jax.config.update("jax_enable_compilation_cache", False)
    else:
        jax.config.update("jax_compilation_cache_dir", cache)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    jax.devices()
    seconds, algorithm = [], None if method == "auto" else jaxde.algorithms.REGISTRY[method]()
    for formula, length in calls:
        t = np.linspace(0, 1, length)
        began, data = time.perf_counter(), (t, np.cos(np.outer(t, np.arange(_DIM))).sum(axis=1))
        float(jaxde.minimize(formula, [(0, 10)] * _DIM, args=data, algorithm=algorithm).fun)
        seconds.append(time.perf_counter() - began)
    return seconds


def new_problem(methods: list[str], repeats: int) -> Iterator[str]:
    """Calls on further problems with as many variables, over the first call."""
    first, formula, length = (_misfit, 12), (_with_a_penalty, 12), (_misfit, 13)
    for method in methods:
        rounds = []
        for _ in range(repeats):
            seconds = in_new_process(_seconds, method, [first, first, formula, length], None)
            with tempfile.TemporaryDirectory() as cache:
                in_new_process(_seconds, method, [first], cache)
                rounds.append(seconds + in_new_process(_seconds, method, [formula], cache))
        base, again, *later = np.median(rounds, axis=0)
        shares = zip(np.divide(later, base), (0.2, 0.2, 0.5), strict=True)
        cells = (f"{share:.2f}; {bar}: {verdict(share <= bar)}" for share, bar in shares)
        yield f"{method} | {base:.2f} | {again / base:.2f} | {' | '.join(cells)}"
