"""Saving a state, and going on from one.

Format 1 is a NumPy .npz archive without pickles: `format_version`, and one array per leaf of the
state, named by its path, such as `members.x` or `stream.key.0`. The state of a composite or of the
default also has `planned_evals`, the budget for which its sizes were chosen.
"""

import functools
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxde._core import checks as check
from jaxde._core.history import Record
from jaxde._core.members import Members
from jaxde._core.pytree import array_module, is_traced
from jaxde._core.random import Stream
from jaxde._core.settings import search_settings
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator, ShapeEvaluator
from jaxde._problem.problem import Problem
from jaxde._problem.vectors import require_one_length
from jaxde.algorithms import Optimizer
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.solve.evaluated import Reported, charged
from jaxde.solve.host import host_precision
from jaxde.solve.loop import Search, Setup

FORMAT_VERSION = 1


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write a state to a file, so that the run can be continued later.

    Args:
        path: The file, which becomes a NumPy `.npz` archive. An older file is replaced only when
            the new one is complete.
        state: The state to save, such as `result.state`.
    """
    check.instance("state", state, State, "result.state")
    target = Path(path)
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in _named(state).items()}
    if state.planned_evals is not None:
        arrays["planned_evals"] = state.planned_evals
    with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name}.") as folder:
        draft = Path(folder, "state")
        with draft.open("wb") as file:
            np.savez(file, format_version=FORMAT_VERSION, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)


def load_state(path: str | os.PathLike[str], algorithm: Optimizer, problem: Problem) -> State:
    """Read a state that `save_state` wrote.

    Args:
        path: The file.
        algorithm: The algorithm that made the state.
        problem: The problem that it was solving.

    Returns:
        The state, which you can pass to `minimize` or `AskTell` as `state=`.

    Raises:
        ValueError: If the file is damaged, or does not fit this algorithm and problem.
    """
    check.instance("algorithm", algorithm, Optimizer, "jaxde.DE()")
    check.instance("problem", problem, Problem, "jaxde.Problem(objective, bounds)")
    try:
        with open(path, "rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = dict(archive)
        version = int(arrays.pop("format_version"))
        x = arrays["members.x"] if version <= FORMAT_VERSION else np.empty((0, 0))
    except (ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise ValueError(f"{path} is damaged, or is not a state saved by jaxde.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path} has format {version}; upgrade jaxde to read it.")
    planned = int(arrays.pop("planned_evals")) if "planned_evals" in arrays else None
    reported, known = (_pop_points(arrays, name) for name in ("reported", "known"))
    algorithm = algorithm.for_state(x.shape[-2], planned)
    with search_settings(host_precision(problem, x.dtype)):
        plan = algorithm.plan(Context(problem, planned or UNLIMITED))
        template = _fitting_template(str(path), arrays, plan, problem)
    # Without x64, JAX would round the float64 state of a host objective.
    convert = jnp.asarray if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else np.asarray
    with search_settings():
        leaves = [convert(arrays[name]) for name in _named(template)]
    return jax.tree.unflatten(jax.tree.structure(template), leaves).replace(
        planned_evals=planned, reported=reported, known=known
    )


def _pop_points(arrays: dict[str, Any], name: str) -> Reported | None:
    fields = {field: arrays.pop(f"{name}.{field}", None) for field in Reported._fields}
    return None if fields["points"] is None else Reported(**fields)


def blank_state(search: Search, setup: Setup) -> State:
    """The state of a run whose first population is not whole yet. Its `nit` is -1."""
    begin = functools.partial(search.begin, setup, ShapeEvaluator.of(search.problem))
    state = jax.tree.map(lambda a: np.zeros(a.shape, a.dtype), jax.eval_shape(begin).state)
    return state.replace(
        members=state.members.replace(value=np.full_like(state.members.value, np.nan)),
        nit=np.int32(-1),
        max_evals=np.asarray(setup.max_evals, np.int32),
        stream=jax.device_get(Stream.from_key(setup.key)),
        record=state.record and state.record.replace(marks=np.asarray(setup.marks)),
    )


def resumable(
    state: State,
    algorithm: Optimizer,
    plan: Plan,
    problem: Problem,
    max_evals: ArrayLike,
    numbers: Int[Array, " runs"] | None,
) -> State:
    """Check that a state belongs to a plan and a problem, and give it its budget."""
    state = state.replace(known=None)
    if state.reported is not None:
        if state.nit < 0:
            raise ValueError("The state's first population is not whole yet. Go on with AskTell.")
        state = charged(jax.device_get(state.replace(reported=None)), state.reported.evaluated)
    _fitting_template("The state", _named(state), plan, problem)
    shape = np.shape(state.nfev)
    if len(shape) > 1 or (numbers is not None and shape != np.shape(numbers)):
        raise ValueError(f"The state holds runs of shape {shape}, which does not fit runs=.")
    if not is_traced((state, problem, problem.space.box)):
        if getattr(algorithm, "repair", None) != "none":
            _require_inside(state, problem)
        _require_same_values(state, problem)
    budget = array_module(max_evals).full(shape, max_evals, np.int32)
    return state.replace(max_evals=budget, planned_evals=None)


def _require_inside(state: State, problem: Problem) -> None:
    box, members = jax.device_get((problem.space.box, state.members))
    alive = np.arange(state.rows) < np.asarray(state.size)[..., None]
    points = np.vstack([members.x[np.broadcast_to(alive, members.value.shape)], state.best.x])
    # Bounds are rounded to the state's dtype, and not in the same direction by every release.
    slack = 2 * np.spacing(np.maximum(np.abs(box.lower), np.abs(box.upper)))
    inside = (points >= box.lower - slack) & (points <= box.upper + slack)
    if problem.bounded and not inside.all():
        raise ValueError(
            "The state belongs to other bounds: it holds points outside the bounds of coordinate "
            f"{np.argmin(inside.all(axis=0))}. To start from its best point, pass that as x0."
        )


def _require_same_values(state: State, problem: Problem) -> None:
    """Raise if the stored best point has other scores now. A host objective is not called."""
    best, dtype = jax.tree.map(np.asarray, state.best), state.best.x.dtype
    if np.any(np.asarray(state.bias) != np.asarray(problem.bias, dtype)):
        raise ValueError("The state belongs to a problem with another bias.")
    if problem.on_host or problem.stochastic:
        return
    now = _scores_at(problem, best.x.reshape(-1, best.x.shape[-1])[:1])
    if is_traced(now):
        return
    scores = {"value": (best.value, now.value)}
    if problem.constraints:
        scores["violation"] = best.violation, now.violation
    if now.objectives is not None:
        require_one_length(best.objectives.shape[-1], now.objectives.shape[-1])
        for k, column in enumerate(np.asarray(now.objectives).T):
            scores[f"objective {k + 1}"] = best.objectives[..., k], column
    for name, (before, after) in scores.items():
        stored, (exact, *nearby) = before.flat[0], np.asarray(after)
        with np.errstate(invalid="ignore"):
            noise = 100 * np.abs(np.subtract(nearby, exact)).max() + 1e3 * np.finfo(dtype).eps
            if abs(exact - stored) > 1e-3 * abs(stored) + noise:
                raise ValueError(
                    f"The state belongs to another problem: the {name} of its best point was "
                    f"{stored:g}, but is {exact:g} now. To start from its points, pass them as x0."
                )


@jax.jit
def _scores_at(problem: Problem, x: Float[Array, "1 dim"]) -> Members:
    """The scores at a point, and a few roundings to either side of it."""
    evaluate = Evaluator.of(problem)
    factors = 1 + jnp.array([0, 4, -4], x.dtype)[:, None] * jnp.finfo(x.dtype).eps
    points = jnp.concatenate([x, evaluate.box.clip(x * factors[1:])])
    return evaluate(points, 3, Stream.from_key(0).sampler())


def _named(state: State) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(state)
    }


def _fitting_template(source: str, arrays: dict[str, Any], plan: Plan, problem: Problem) -> State:
    """The shapes of one run's state, found without calling the objective. Raise unless they fit."""
    columns = (array.shape[-1] for name, array in arrays.items() if name.endswith(".constraints"))
    limits = next(columns, 1)
    if problem.n_objectives is None:
        stored = arrays.get("members.objectives")
        problem = problem.replace(n_objectives=2 if stored is None else stored.shape[-1])

    def begin() -> State:
        start = Start(Stream.from_key(0), jnp.int32(0), 0.0)
        state = plan.begin(start, ShapeEvaluator(problem, problem.space.box, limits=limits))
        if "record.marks" in arrays:
            slots = np.zeros(np.shape(arrays["record.marks"])[-1])
            state = state.replace(record=Record.start(slots, state.nfev, state.best.value))
        # Polishing adds these counts to the state of any method.
        return state.replace(**{name: state.nfev for name in ("njev", "nhev") if name in arrays})

    template = jax.eval_shape(begin)
    expected = _named(template)
    if different := sorted(arrays.keys() ^ expected.keys()):
        raise ValueError(
            f"{source} belongs to another algorithm or problem: only one of them has "
            f"{different[:6]}."
        )
    leading = np.shape(arrays["nfev"])
    for name, wanted in expected.items():
        found = arrays[name]
        if (found.shape, found.dtype) != (leading + wanted.shape, wanted.dtype):
            raise ValueError(
                f"{source} has {name} as {found.dtype}{list(found.shape)}, but this algorithm, "
                f"problem and precision need {wanted.dtype}{list(leading + wanted.shape)}."
            )
    return template
