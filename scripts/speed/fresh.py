"""What needs a new process: the first call, the import, and peak memory."""

import dataclasses
import multiprocessing
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator

import jax
from contenders import evosax, ours
from race import interleaved, verdict
from workloads import WORKLOADS, Workload

import jaxde

FIRST_CALL_HEADER = "first call | seconds | ratio | bar"
SCALING_HEADER = "runs x members x dimensions | ns per evaluation | ns per coordinate | peak MB"


def in_new_process(function: Callable, *args: object):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def _compile_seconds(method: str, whole_budget: bool) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    jax.devices()
    work = WORKLOADS[0].with_evals(200)
    if method == "evosax":
        run = evosax(work)
    elif method == "auto":
        run = ours(dataclasses.replace(work, runs=1, evals=30_000), method)
    else:
        # The method's own population, since the stages of a shrinking one depend on it.
        members = jaxde.algorithms.REGISTRY[method]().population_size(work.dim)
        evals = 10_000 * work.dim if whole_budget else max(3 * members, 200)
        run = ours(dataclasses.replace(work, members=members, evals=evals), method)
    seconds = []
    for seed in range(2):
        began = time.perf_counter()
        run(seed)
        seconds.append(time.perf_counter() - began)
    return seconds[0] - seconds[1]


def first_call(methods: list[str], repeats: int, whole_budget: bool) -> Iterator[str]:
    """Tracing and compiling on W1's problem: the first call less the second."""
    rounds = [
        [in_new_process(_compile_seconds, name, whole_budget) for name in methods]
        for _ in range(repeats)
    ]
    seconds = dict(zip(methods, map(statistics.median, zip(*rounds, strict=True)), strict=True))
    for method, taken in seconds.items():
        base, bar = ("evosax", 0.2) if method == "de" else ("de", 2)
        if method == "evosax" or base not in seconds:
            yield f"{method} | {taken:.2f} | |"
            continue
        ratio = taken / seconds[base]
        judged = "" if method == "auto" else f"{bar}: {verdict(ratio <= bar)}"
        yield f"{method} | {taken:.2f} | {ratio:.2f} of {base}'s | {judged}"


def import_time() -> Iterator[str]:
    """What `import jaxde` adds to `import jax`."""
    code = "from time import perf_counter as t; a = t(); import jax; b = t(); import jaxde; "
    command = [sys.executable, "-c", code + "print(b - a, t() - b)"]
    pairs = [map(float, subprocess.check_output(command).split()) for _ in range(9)]
    base, added = map(statistics.median, zip(*pairs, strict=True))
    bar = f"20%: {verdict(added < 0.2 * base)}"
    yield f"`import jaxde` | {added:.3f} | {added / base:.0%} of `import jax` | {bar}"


def _time_and_memory(work: Workload, repeats: int) -> tuple[float, float]:
    jax.config.update("jax_enable_x64", True)
    ns, _ = interleaved({"jaxde": ours(work)}, repeats)["jaxde"]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return ns, peak / (2**20 if sys.platform == "darwin" else 2**10)


def scaling(repeats: int) -> Iterator[str]:
    """W1, and W1 with ten times the runs, the members and the dimensions."""
    base = WORKLOADS[0]
    for change in ({}, {"runs": 300}, {"members": 1000, "evals": 1_001_000}, {"dim": 300}):
        work = dataclasses.replace(base, **change)
        ns, peak = in_new_process(_time_and_memory, work, repeats)
        shape = f"{work.runs} x {work.members:,} x {work.dim}"
        yield f"{shape} | {ns:,.0f} | {ns / work.dim:.2f} | {peak:,.0f}"
