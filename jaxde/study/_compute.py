"""Computing one chunk, in this process or on a worker."""

import contextlib
import contextvars
import dataclasses
import json
import operator
import platform
import threading
import traceback
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
import pyarrow as pa

from jaxde._core.settings import search_settings
from jaxde._core.state import State
from jaxde._problem.tracing import release
from jaxde._version import __version__
from jaxde.algorithms import Optimizer
from jaxde.solve import Result, solving
from jaxde.solve.control import Control
from jaxde.solve.engines import usable_devices
from jaxde.solve.request import Runs, checked_runs, with_traced_functions
from jaxde.solve.stopping import stopping_rules
from jaxde.solve.together import solve_together
from jaxde.study import _plan
from jaxde.study._cells import Cell
from jaxde.study._external import External
from jaxde.study._input import precision
from jaxde.study._meter import run_external
from jaxde.study._plan import Chunk
from jaxde.study._rows import Endings, endings_of, measures_of, table_of
from jaxde.study._samples import Samples, Watch

# Set in the threads that compute chunks, for the main thread to end their work.
halt: contextvars.ContextVar[threading.Event] = contextvars.ContextVar("halt")


@dataclasses.dataclass(frozen=True)
class Failure:
    """An exception as text, which always survives the way back from a worker."""

    message: str
    traceback: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        return cls(f"{type(error).__name__}: {error}", "".join(traceback.format_exception(error)))


Outcome: TypeAlias = pa.Table | Failure


def compute(chunk: Chunk, memory_limit: int) -> Outcome:
    """Return a chunk's rows, or why there are none."""
    try:
        cell, watch = chunk.cell, None
        if Watch.suits(cell.problem):
            watch = Watch(cell.problem)
            cell = dataclasses.replace(cell, problem=watch.problem)
        if isinstance(cell.algorithm, External):
            return _table(chunk, run_external(cell, *chunk.runs), watch)
        result = minimize(cell, chunk.runs, batch_size=batch_size(chunk, memory_limit))
        return _table(chunk, endings_of(cell, result), watch)
    except Exception as error:
        return Failure.of(error)


def compute_together(chunks: list[Chunk]) -> list[pa.Table]:
    """Return the rows of chunks that `side_by_side` has joined, from one block."""
    if len(_plan.by_problem(chunks)) == 1:
        return _compute_grid(chunks)
    with precision(chunks[0].cell.dtype), search_settings():
        results = solve_together(requests := list(map(_request, chunks)))
        release(requests)
        return list(map(_rows, chunks, results))


def _compute_grid(chunks: list[Chunk]) -> list[pa.Table]:
    """The cells of one problem share one fused loop."""
    first, algorithms, states = chunks[0], [chunk.cell.algorithm for chunk in chunks], None
    if not _are_alike(algorithms):
        # Each kind of initializer has a program of its own, which ends at the first population.
        begun = [minimize(chunk.cell, first.runs, stop=_at_once).state for chunk in chunks]
        states = jax.tree.map(lambda *arrays: np.stack(arrays), *begun)
        algorithms = list(map(_plan.after_its_start, algorithms))
    structure = jax.tree.structure(algorithms[0])
    leaves = list(zip(*map(jax.tree.leaves, algorithms), strict=True))
    # What all have in common stays concrete, so that it is checked as usual.
    varying = {i: np.stack(leaf) for i, leaf in enumerate(leaves) if np.any(np.diff(leaf, axis=0))}

    def one_cell(key: Any, own: dict[int, Any], state: State | None) -> Result:
        algorithm = jax.tree.unflatten(structure, [own.get(i, x[0]) for i, x in enumerate(leaves)])
        cell = dataclasses.replace(first.cell, key=key, algorithm=algorithm)
        return minimize(cell, first.runs, state=state)

    with precision(first.cell.dtype):
        keys = np.array([chunk.cell.key for chunk in chunks], np.uint32)
        results = jax.device_get(jax.vmap(one_cell)(keys, varying, states))
        return [
            _rows(chunk, jax.tree.map(operator.itemgetter(index), results))
            for index, chunk in enumerate(chunks)
        ]


def _are_alike(algorithms: list[Optimizer]) -> bool:
    return len(set(map(_plan.shape_of, algorithms))) == 1


def _at_once(state: State) -> bool:
    return True


def batch_size(chunk: Chunk, memory_limit: int) -> int:
    """The runs of a chunk that go side by side on each device of this machine."""
    machine = _plan.Machine.here()
    size = _plan.batch_size(chunk.cell, len(chunk.runs), memory_limit, machine)
    return size if machine.is_cpu else min(size, _plan.runs_that_fit_here(chunk.cell))


def minimize(cell: Cell, runs: range, **options: Any) -> Result:
    """Make some runs of a cell, with `batch_size`, `stop` or `state` as for `jaxde.minimize`."""
    control = Control.checked(None, False, None)
    control.in_study, control.halt = True, halt.get(None)
    with precision(cell.dtype):
        unused: dict[str, Any] = dict.fromkeys(("x0", "stop", "state", "batch_size"))
        given = unused | _call(cell, runs) | options
        return solving.solve(cell.problem, cell.algorithm, control, **given)


def _request(chunk: Chunk) -> Runs:
    """A chunk's runs as `minimize` checks and traces them, in the study's precision."""
    cell, call = chunk.cell, _call(chunk.cell, chunk.runs)
    rules = stopping_rules(cell.problem, None, call.pop("target_error"), call.pop("xtol"), None)
    return with_traced_functions(
        checked_runs(cell.problem, cell.algorithm, rules, x0=None, state=None, **call)
    )


def _call(cell: Cell, runs: range) -> dict[str, Any]:
    has_target = cell.problem.n_objectives == 1 and cell.problem.optimum is not None
    return {
        "key": jax.random.wrap_key_data(jnp.asarray(cell.key, np.uint32), impl="threefry2x32"),
        "runs": runs,
        "max_evals": cell.max_evals,
        "target_error": cell.target_error if has_target else None,
        "xtol": cell.xtol,
        "history": cell.history or None,
        "record": measures_of(cell),
    }


def _rows(chunk: Chunk, result: Result) -> pa.Table:
    return _table(chunk, endings_of(chunk.cell, result))


def _table(chunk: Chunk, endings: Endings, watch: Watch | None = None) -> pa.Table:
    cell, metadata = chunk.cell, {"environment": json.dumps(environment())}
    if watch is not None:
        metadata["samples"] = json.dumps(watch.samples()._asdict())
    elif cell.calls_python and not cell.problem.on_host:
        # The function may fail at a point that no run has come to, which must not cost the rows.
        with contextlib.suppress(Exception), precision(cell.dtype):
            samples = Samples.after_a_run(cell.problem, endings.columns["x"][0])
            metadata["samples"] = json.dumps(samples._asdict())
    return table_of(cell, chunk.runs, endings).replace_schema_metadata(metadata)


def environment() -> dict[str, str | int]:
    """The versions and the devices that this process computes with."""
    devices = usable_devices()
    return {
        "jaxde": __version__,
        **{module.__name__: module.__version__ for module in (jax, jaxlib, np, pa)},
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        "device": devices[0].device_kind,
        "devices": len(devices),
    }
