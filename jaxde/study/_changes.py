"""Whether a problem's Python functions still give the numbers that a cell has stored."""

import contextlib
import functools
import itertools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxde._core.noise import differing
from jaxde._problem.constraints import distances, values_at
from jaxde._problem.evaluation import evaluate_on_host
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.study._callbacks import call_compiled
from jaxde.study._samples import POINTS, Samples, Watch
from jaxde.study._store import ChunkFile

# In ranges of the fresh values: what noise rarely does to a sample, and what it never does.
_RARELY, _NEVER = 1, 1e4


class Best(NamedTuple):
    """The stored end of a run."""

    x: list[float]
    fun: float
    violation: float
    history_fun: list[float]


def best_points(files: list[ChunkFile]) -> list[Best]:
    """Those of a cell's first few runs."""
    intact = (file for file in files[:POINTS] if file.is_intact())
    found = []
    for row in (row for file in intact for row in file.read([*Best._fields, "front"]).to_pylist()):
        front = row.pop("front", None)
        if front is None:
            found.append(Best(**row))
        elif front:  # `x` is its first point.
            found.append(Best(row["x"], max(front[0]), 0.0, []))
    return found[:POINTS]


def change(problem: Problem, files: list[ChunkFile]) -> str | None:
    """Say where the functions differ from a cell's files by more than rounding and noise."""
    if not (best := best_points(files)):
        return None
    text = next(file for file in files if file.is_intact()).metadata().get(b"samples")
    # A function may work only on a cluster's workers. A real fault is reported when a run meets it.
    with contextlib.suppress(Exception):
        if text is None or (problem.on_host and not Watch.suits(problem)):
            return _at_best_points(problem, best)
        found = _at_samples(problem, Samples(**json.loads(text)))
        if found or problem.stochastic or not problem.on_host:
            return found
        return _at_best_points(problem, best[:1], spans=_NEVER)
    return None


def scores(problem: Problem, x: list[list[float]], seed: int = 0) -> np.ndarray:
    """The value, or the largest of several, and the violation at each flat point."""
    points = np.array(x, problem.bounds.flat_lower.dtype)
    keys = None
    if problem.stochastic:
        keys = jax.random.split(jax.random.key(seed, impl="threefry2x32"), len(points))
    if problem.on_host:
        value, violation, _ = evaluate_on_host(problem, points, keys)
    else:
        value, violation = call_compiled(_compiled_scores, problem, points, keys)
    violation = np.zeros(len(x)) if violation is None else violation
    value = np.reshape(value, (len(x), -1)).max(axis=1)
    return np.column_stack([value + problem.bias, violation]).astype(float)


@full_precision()
def _compiled_scores(problem: Problem, points: Any, keys: Any) -> Any:
    def violation(flat: jax.Array) -> Any:
        x = problem.bounds.layout.unflatten(flat)
        return sum(distances(each, values_at(each, x)).sum() for each in problem.constraints)

    return problem.values(points, keys), jax.vmap(violation)(points)


def _at_samples(problem: Problem, samples: Samples) -> str | None:
    stored = np.array(samples.outputs)

    def call() -> np.ndarray:
        return np.resize(Samples.at(problem, samples.x, samples.keys).outputs, stored.shape)

    size = np.nan_to_num(np.abs(stored), posinf=0)
    rounding = _precision(problem.bounds.flat_lower.dtype) * size + 1e-14 * size.max(axis=0)
    return _difference(samples.x, stored, call, rounding, "a constraint", spans=_RARELY)


def _at_best_points(problem: Problem, best: list[Best], **room: float) -> str | None:
    x, seeds = [point.x for point in best], itertools.count()
    stored = np.array([(point.fun, point.violation) for point in best])
    # Near a minimum of 0 the last digits are those of terms as large as the run's first value.
    first = [[np.nan_to_num(np.abs(point.history_fun[:1]), posinf=0).sum()] for point in best]
    # A compiled function ran as part of another program, and may round to float32 within.
    dtype = problem.bounds.flat_lower.dtype if problem.on_host else np.float32
    rounding = _precision(dtype) * np.abs(stored) + 1e-14 * np.array(first)
    call = functools.partial(scores, problem, x)
    return _difference(x, stored, lambda: call(next(seeds)), rounding, "the violation", **room)


def _precision(dtype: Any) -> float:
    return float(np.finfo(dtype).eps ** 0.6)


def _difference(
    x: list[list[float]],
    stored: np.ndarray,
    call: Callable[[], np.ndarray],
    rounding: np.ndarray,
    other_columns: str,
    **room: float,
) -> str | None:
    """An output has changed if it differs at most points, or at one by far more than any noise."""
    rounds: list[np.ndarray] = []

    def recorded() -> np.ndarray:
        rounds.append(call())
        return rounds[-1]

    differs, now = ~np.ma.getmaskarray(differing(stored, recorded, rounding, **room)), rounds[-1]
    with np.errstate(all="ignore"):
        # A call that fails now and then is as noisy as can be.
        noise = np.ptp(np.nan_to_num(rounds, nan=np.finfo(float).max), axis=0).max(axis=0)
        is_clear = (noise == 0) | (np.abs(now - stored) > _NEVER * noise)
    for row, column in np.argwhere(differs & (is_clear | (differs.mean(axis=0) > 0.5))):
        # Earlier releases made a cell's next id from this sentence, so it must stay as it is.
        what, place = other_columns if column else "the objective", (row, column)
        return f"at the stored point {x[row]}, {what} was {stored[place]} and is {now[place]}."
    return None
