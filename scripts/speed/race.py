"""Timing contenders side by side."""

import contextlib
import os
import platform
import re
import statistics
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from contenders import PEERS, Outcome, Run, ours
from workloads import Workload

import jaxde
from jaxde import benchmarks

HEADER = "workload | contender | ns per evaluation | jaxde is faster by | bar | median error"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def processor() -> str:
    with contextlib.suppress(OSError, TypeError):
        return re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())[1]
    return platform.processor() or platform.machine()


def interleaved(runs: dict[str, Run], repeats: int) -> dict[str, tuple[float, float]]:
    """The median ns an evaluation and median error of each, after a call that compiles."""
    times: dict[str, list[float]] = {name: [] for name in runs}
    errors: dict[str, list[float]] = {name: [] for name in runs}
    for seed in range(repeats + 1):
        for name, run in runs.items():
            began = time.perf_counter()
            outcome = run(seed)
            times[name].append((outcome.seconds or time.perf_counter() - began) / outcome.evals)
            errors[name].extend(np.ravel(outcome.errors))
    return {
        name: (1e9 * statistics.median(times[name][1:]), statistics.median(errors[name]))
        for name in runs
    }


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"


def race(work: Workload, peers: list[str], repeats: int, full: bool) -> Iterator[str]:
    """The rows of one workload."""
    runs, notes = {"jaxde": ours(work)}, {}
    for name in [name for name in peers if work.method in PEERS[name].methods]:
        peer, its_work = PEERS[name], work
        if peer.share < 1 and not full:
            generations = max(1, round(peer.share * work.generations))
            its_work = work.with_evals((generations + 1) * work.members)
            same = np.median(ours(its_work)(0).errors)
            notes[name] = f" after {generations} generations (jaxde: {same:.3g})"
        try:
            if run := peer.build(its_work):
                runs[name] = run
        except (ImportError, FileNotFoundError) as error:
            yield f"{work.name} | {name} | not installed: {error} | | |"
    if work.name == "W4":
        runs["CentroidODE"] = ours(work, "centroid_ode")

    measured = interleaved(runs, repeats)
    for name, (ns, error) in measured.items():
        if name in PEERS and PEERS[name].one_core:
            ns /= min(cores(), work.runs)
        ratio, bar = ns / measured["jaxde"][0], ""
        if name in work.bars:
            bar = f"{work.bars[name]:.3g}: {verdict(ratio >= work.bars[name])}"
        elif name == "CentroidODE":
            bar = f"at most 2.5: {verdict(ratio <= 2.5)}"
        shown = "" if name == "jaxde" else f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}"
        ended = f"{error:.3g}{notes.get(name, '')}"
        yield f"{work.label} | {name} | {ns:,.0f} | {shown} | {bar} | {ended}"


def stragglers(repeats: int) -> Iterator[str]:
    """W7: most runs reach the target early, and a few spend the whole budget."""
    problem, unfinished = benchmarks.get("classic/f6"), []

    def solve(seed: int, **stopping: float) -> Outcome:
        result = jaxde.minimize(problem, algorithm=jaxde.DE(100), key=seed, runs=1000, **stopping)
        unfinished.append(int(np.sum(np.asarray(result.nfev) == 1_000_000)))
        return Outcome(np.asarray(result.error), int(np.asarray(result.nfev).sum()))

    measured = interleaved(
        {
            "fixed": lambda seed: solve(seed, max_evals=100_000),
            "target": lambda seed: solve(seed, max_evals=1_000_000, target_error=1e-8),
        },
        repeats,
    )
    (fixed, fixed_error), (target, error) = measured.values()
    bar = f"at most 1.5: {verdict(target <= 1.5 * fixed)}"
    yield f"W7 | jaxde, 100,000 evaluations each | {fixed:,.0f} | | | {fixed_error:.3g}"
    yield (
        f"W7 | jaxde to 1e-8; {unfinished[-1]} runs spend 1,000,000 | {target:,.0f} | "
        f"{target / fixed:.3g} | {bar} | {error:.3g}"
    )
