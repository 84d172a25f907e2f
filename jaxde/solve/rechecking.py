"""Whether stored values still belong to a problem's functions, judged by calling them."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxde._core.members import Members
from jaxde._core.noise import differing
from jaxde._core.random import Stream
from jaxde._core.settings import Settings
from jaxde._core.state import State
from jaxde._problem.evaluation import Scores, evaluate_on_host
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import require_one_length
from jaxde.solve.checkpoint import Checkpoint
from jaxde.solve.evaluated import Evaluated
from jaxde.solve.kept import kept_jit
from jaxde.solve.origin import Origin
from jaxde.solve.request import Runs

_PROBES, _NEARBY = 8, 3


def require_same_problem(
    runs: Runs, state: State | None, now: Origin, files: Checkpoint | None, settings: Settings
) -> None:
    """Raise unless the values in a state or a checkpoint belong to the problem of these runs.

    Args:
        runs: The runs, with their functions traced.
        state: What they go on from, as it was given or read.
        now: Their origin. A compiled problem's probes are added to it, for a checkpoint.
        files: Their checkpoint.
        settings: What to apply to get those under which host functions are called.
    """
    problem, before = runs.search.problem, None if state is None else state._origin
    best, change = None if runs.resumed is None else _best_of(runs.resumed), None
    if not problem.on_host:
        if files is not None or (best is not None and not problem.stochastic):
            change = _compiled_change(problem, best, now.probes if files else {})
    # A checkpoint is taken up unasked, perhaps long after the files that a function reads changed.
    elif files is not None or before is None or not before.vouches_for(now):
        stored = [runs.reported.evaluated.take(slice(1))] if runs.reported else []
        stored += [entries[0] for entries in files.entries.values()] if files else []
        if first := now.probes.get("first"):
            stored = [Evaluated.from_lists(first)]
        if known := [*filter(None, [best]), *stored[:1]]:
            change = _host_change(problem, known, settings)
    if before is not None:
        change = change or before.difference(now, only_of_values=True)
    if change and files is not None and (files.saved is not None or files.entries):
        raise files.refusal(change)
    if change:
        raise ValueError(
            f"The state belongs to another problem: {change}. To start from its points, pass them "
            "as x0."
        )


def _best_of(state: State) -> Evaluated | None:
    """The best point of a state's first run, if it has a value."""
    best = jax.tree.map(lambda array: np.asarray(array)[None], state.best)
    best = jax.tree.map(lambda array: array[:, 0], best) if np.ndim(state.nfev) else best
    value = best.value if best.objectives is None else best.objectives
    return None if np.isnan(value).any() else Evaluated(best.x, Scores(value, best.violation))


def _compiled_change(
    problem: Problem, best: Evaluated | None, probes: dict[str, Any]
) -> str | None:
    """Say where a traced problem no longer gives what is stored, and fill in missing `probes`."""
    x = np.zeros((1, problem.dim), problem.space.dtype) if best is None else best.points
    compiled = kept_jit(_scores_at, problem)

    def table() -> np.ndarray:
        members = jax.device_get(compiled(problem, x))
        return _columns(Scores(members.scores, members.violation, members.constraints))

    first, eps = table(), np.finfo(x.dtype).eps
    count = problem.n_objectives or compiled.eval_shape(problem, x).objectives.shape[-1]
    sizes = np.where(np.isfinite(first), np.abs(first), 0)[_NEARBY:]
    if best is not None and not problem.stochastic:
        require_one_length(best.scores.value.size, count)
        (stored,) = _columns(best.scores)
        # Near a value of 0, the last digits are those of terms as large as its usual values.
        usual = np.append(
            sizes.min(axis=0)[:count], np.median(sizes[:, count:]) if problem.constraints else []
        )
        with np.errstate(invalid="ignore"):
            jitter = np.nan_to_num(np.abs(first[1:_NEARBY] - first[0]).max(axis=0)[: len(stored)])
        rounding = 100 * jitter + eps**0.6 * np.abs(stored) + eps**0.8 * usual
        now = differing(stored, lambda: table()[0, : len(stored)], rounding)
        if change := _described(stored, now, count, "its best point"):
            return change
    if (
        stored := np.array(probes.setdefault("box", first[_NEARBY:].tolist()))
    ).shape != sizes.shape:
        return "its functions return another number of values"
    rounding = eps**0.6 * (sizes + np.median(sizes, axis=0))
    pairs = zip(stored, differing(stored, lambda: table()[_NEARBY:], rounding), strict=True)
    changes = (_described(before, now, count, "a point in the box") for before, now in pairs)
    return next(filter(None, changes), None)


def _host_change(problem: Problem, known: list[Evaluated], settings: Settings) -> str | None:
    """Say where a host problem no longer gives what is stored. These calls count in no budget."""
    eps, draws = np.finfo(problem.space.dtype).eps, itertools.count()
    values = np.concatenate([np.abs(each.scores.value).ravel() for each in known])
    usual = np.max(values, where=np.isfinite(values), initial=0)
    for points, scores, _ in known:
        (stored,), x = _columns(scores), problem.space.decode(points.astype(problem.space.dtype))

        def call(x: np.ndarray = x, stored: np.ndarray = stored) -> np.ndarray:
            keys = jax.random.split(jax.random.key(next(draws)), 1) if problem.stochastic else None
            with settings.applied():
                (now,) = _columns(evaluate_on_host(problem, x, keys))
            return np.append(now, np.full(len(stored), np.nan))[: len(stored)]

        # An evaluation that failed then may well work now.
        if not np.isnan(stored).any():
            now = differing(stored, call, eps**0.6 * np.abs(stored) + eps * usual)
            if change := _described(stored, now, scores.value.size, "a stored point"):
                return change
    return None


def _columns(scores: Scores) -> Float[np.ndarray, "n columns"]:
    """For each point its objectives, its violation, and its constraints' margins."""
    rows = len(scores.value)
    return np.hstack([np.reshape(part, (rows, -1)) for part in scores if part is not None]).astype(
        float
    )


def _described(stored: np.ndarray, now: np.ndarray, objectives: int, where: str) -> str | None:
    for column in np.flatnonzero(~np.ma.getmaskarray(now)):
        name = "value" if objectives == 1 else f"objective {column + 1}"
        if column >= objectives:
            name = "violation" if column == objectives else "margin of a constraint"
        before, after = stored[column], now[column]
        digits = 6 if f"{before:g}" != f"{after:g}" else 17
        return f"the {name} of {where} was {before:.{digits}g}, but is {after:.{digits}g} now"
    return None


def _scores_at(problem: Problem, x: Float[Array, "1 dim"]) -> Members:
    """The scores at a point, a few roundings to either side of it, and all over the box."""
    evaluate = Evaluator.of(problem).replace(with_constraints=True)
    factors = 1 + jnp.array([4, -4], x.dtype)[:, None] * jnp.finfo(x.dtype).eps
    rng = Stream.from_key(0).sampler()
    # NumPy promises that the numbers of this generator never change.
    unit = jnp.asarray(np.random.RandomState(0).rand(_PROBES, problem.dim), x.dtype)
    points = jnp.concatenate([x, evaluate.box.clip(x * factors), evaluate.box.at(unit)])
    return evaluate(points, len(points), rng)
