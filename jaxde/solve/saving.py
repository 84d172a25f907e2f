"""Writing a state to a file, and reading it back.

Format 1 is a NumPy .npz archive without pickles: `format_version`, and one array per leaf of the
state, named by its path, such as `members.x` or `stream.key.0`. The state of a composite or of the
default also has `planned_evals`, the budget for which its sizes were chosen.

The archive may also hold `origin`, JSON that says what the state belongs to. Its comment, if it
has one, is a checksum of all the bytes before it.
"""

import dataclasses
import io
import json
import os
import zipfile
import zlib
from pathlib import Path
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core import checks as check
from jaxde._core.belief import Belief
from jaxde._core.files import sole_writer, write_whole
from jaxde._core.history import Record
from jaxde._core.pytree import named
from jaxde._core.random import Stream
from jaxde._core.settings import search_settings
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import ShapeEvaluator
from jaxde._problem.precision import narrowed
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.solve.devices import host_device
from jaxde.solve.evaluated import Reported
from jaxde.solve.migrations import optimizer_for, with_slopes, with_stages
from jaxde.solve.origin import Origin

FORMAT_VERSION = 1
_ORIGIN, _MARK, _RECORDED = "origin", b"crc32 ", "record.recorded."


def save_state(path: str | os.PathLike[str], state: State) -> None:
    """Write a state to a file, so that the run can be continued later.

    Args:
        path: The file, which becomes a NumPy `.npz` archive. An older file is replaced only when
            the new one is complete.
        state: The state to save, such as `result.state`.
    """
    check.instance("state", state, State, "result.state")
    with sole_writer(Path(path)):
        write_state(Path(path), state, state._origin)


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
    file = Saved.read(Path(path))
    state = file.state(algorithm, problem)
    if file.origin is not None:
        # A default's state may also go on under the method that the default builds on.
        either = algorithm, optimizer_for(algorithm, state.rows, state.planned_evals)
        changes = [file.origin.difference(Origin.of(problem, each)) for each in either]
        if all(changes):
            raise ValueError(f"{path} belongs to another algorithm or problem: {changes[0]}.")
    return state


def write_state(path: Path, state: State, origin: Origin | None) -> None:
    """Replace a file whose lock is held."""
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in named(state).items()}
    if state.planned_evals is not None:
        arrays["planned_evals"] = state.planned_evals
    if origin is not None:
        arrays[_ORIGIN] = json.dumps(dataclasses.asdict(origin)).encode()
    np.savez(buffer := io.BytesIO(), format_version=FORMAT_VERSION, **arrays)
    with zipfile.ZipFile(buffer, "a") as archive:
        archive.comment = _MARK + bytes(8)
    data = buffer.getvalue()[:-8]
    write_whole(path, data + _checksum(data))


def _checksum(data: bytes) -> bytes:
    return b"%08x" % zlib.crc32(data)


@dataclasses.dataclass(frozen=True)
class Saved:
    """What a file holds."""

    path: Path
    arrays: dict[str, Any]
    origin: Origin | None

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read a file, or raise if it is damaged."""
        data = path.read_bytes()
        try:
            if data[:-8].endswith(_MARK) and data[-8:] != _checksum(data[:-8]):
                raise ValueError("The checksum differs.")
            with np.load(io.BytesIO(data), allow_pickle=False) as archive:
                arrays = dict(archive)
            if (version := int(arrays.pop("format_version"))) <= FORMAT_VERSION:
                if arrays["members.x"].ndim < 2:
                    raise ValueError("It has no population.")
                text = arrays.pop(_ORIGIN, None)
                origin = None if text is None else Origin(**json.loads(text.item()))
                return cls(path, with_stages(arrays), origin)
        # The bytes are in memory, so whatever a reader raises comes from what they hold.
        except Exception as error:
            raise ValueError(f"{path} is damaged, or is not a state saved by jaxde.") from error
        raise ValueError(f"{path} has format {version}; upgrade jaxde to read it.")

    def state(self, algorithm: Optimizer, problem: Problem) -> State:
        """The state, or raise if its arrays do not fit this algorithm and problem."""
        arrays, x = dict(self.arrays), self.arrays["members.x"]
        planned = int(arrays.pop("planned_evals")) if "planned_evals" in arrays else None
        reported, known = (_pop_points(arrays, name) for name in ("reported", "known"))
        algorithm = optimizer_for(algorithm, x.shape[-2], planned)
        problem = problem.unchecked(bounds=narrowed(problem.bounds, x.dtype))
        arrays = with_slopes(arrays, problem.space)
        device = host_device() if problem.on_host else None
        with search_settings(x.dtype == np.float64 or None, device):
            plan = algorithm.plan(Context(problem, planned or UNLIMITED, stored=arrays))
            template = fitting_template(str(self.path), arrays, plan, problem)
        # Without x64, JAX would round a float64 state.
        convert = jnp.asarray if jax.dtypes.canonicalize_dtype(x.dtype) == x.dtype else np.asarray
        with search_settings(device=device):
            leaves = [convert(arrays[name]) for name in named(template)]
        state = jax.tree.unflatten(jax.tree.structure(template), leaves)
        state = state.replace(planned_evals=planned, reported=reported, known=known)
        return state.with_origin(self.origin)


def _pop_points(arrays: dict[str, Any], name: str) -> Reported | None:
    fields = {field: arrays.pop(f"{name}.{field}", None) for field in Reported._fields}
    return None if fields["points"] is None else Reported(**fields)


def fitting_template(source: str, arrays: dict[str, Any], plan: Plan, problem: Problem) -> State:
    """The shapes of one run's state, found without calling the objective. Raise unless they fit."""
    # The user has chosen the names and shapes of what is recorded.
    recorded = {name: array for name, array in arrays.items() if name.startswith(_RECORDED)}
    columns = (
        array.shape[-1]
        for name, array in arrays.items()
        if name.endswith(".constraints") and name not in recorded
    )
    limits, leading = next(columns, 1), np.shape(arrays.get("nfev", 0))
    if problem.n_objectives is None:
        stored = arrays.get("members.objectives")
        problem = problem.replace(n_objectives=2 if stored is None else stored.shape[-1])

    def begin() -> State:
        start = Start(Stream.from_key(0), jnp.int32(0), 0.0)
        state = plan.begin(start, ShapeEvaluator(problem, problem.space.box, limits=limits))
        if "record.marks" in arrays:
            slots = np.zeros(np.shape(arrays["record.marks"])[-1])
            record, axis = Record.start(slots, state.nfev, state.best.value), len(leading)
            kept = {
                name.removeprefix(_RECORDED): jnp.zeros(array.shape[axis:], array.dtype)
                for name, array in recorded.items()
            }
            state = state.replace(record=record.replace(recorded=kept))
        if "belief.samples" in arrays:
            state = state.replace(belief=Belief.none(state.best))
        # Polishing adds these counts to the state of any method.
        return state.replace(**{name: state.nfev for name in ("njev", "nhev") if name in arrays})

    template = jax.eval_shape(begin)
    expected = named(template)
    if different := sorted(arrays.keys() ^ expected.keys()):
        raise ValueError(
            f"{source} belongs to another algorithm or problem: only one of them has "
            f"{different[:6]}."
        )
    for name, wanted in expected.items():
        found = arrays[name]
        if (found.shape, found.dtype) != (leading + wanted.shape, wanted.dtype):
            raise ValueError(
                f"{source} has {name} as {found.dtype}{list(found.shape)}, but this algorithm, "
                f"problem and precision need {wanted.dtype}{list(leading + wanted.shape)}."
            )
    return template
