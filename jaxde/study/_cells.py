"""A cell is one algorithm on one problem. This is what identifies it, and what it runs.

A cell's `key` seeds its runs and depends on what they are: the seed, the problem's name and
the algorithm's settings. Its `id` names its stored rows and depends on all that could change them.
Both are part of the stored format: the same study must give the same ones in every release.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._jax.callbacks import calls_back
from jaxde._jax.programs import arrays_in
from jaxde._problem.constraints import Constraint, arguments_at
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import call_afresh, with_stand_ins
from jaxde.algorithms import Optimizer
from jaxde.algorithms.plan import Context
from jaxde.solve.recording import Measures
from jaxde.study._algorithms import describe, revisions, user_code
from jaxde.study._external import External
from jaxde.study._fingerprint import Fingerprint, digest
from jaxde.study._fronts import method_for
from jaxde.study._input import precision
from jaxde.study._problems import SOURCES, Case
from jaxde.study._resuming import Folder, Identity
from jaxde.study._specification import Specification
from jaxde.study._store import Store

_ALGORITHM = "algorithm."


@dataclasses.dataclass(frozen=True)
class Cell:
    """All that is needed to compute a cell's runs, here or on a worker.

    Attributes:
        calls_python: Whether the problem is on the host, or takes values from a callback.
        record: The functions of the state to keep in the history.
        front: Points of the problem's true front, against which the runs' fronts are measured.
    """

    id: str
    key: tuple[int, int]
    problem: Problem
    algorithm: Optimizer
    max_evals: int
    target_error: float | None
    history: int
    dtype: str
    xtol: float | None = None
    calls_python: bool = False
    record: Measures = dataclasses.field(default_factory=dict)
    front: np.ndarray | None = None

    @property
    def runs_python(self) -> bool:
        """Whether a run calls the user's Python code, which may not be safe in threads."""
        return self.calls_python or isinstance(self.algorithm, External)


def build_cells(
    study: Specification, store: Store | None = None
) -> tuple[dict[str, Cell], list[dict[str, Any]]]:
    """Return the distinct cells by id, and the manifest's record of every cell of the grid.

    With a `store`, the ids are those under which it holds rows that are still right.
    """
    grid = [each for case in study._cases for each in _cells_of(case, study)]
    if store is not None and store.directory.is_dir():
        folder = Folder(
            store, store.read_manifest()["cells"] if store.manifest_path.exists() else []
        )
        # Only now, with every id known, may the user's functions be called.
        with precision(study.dtype):
            for cell, record, identify in grid:
                record.update(folder.find(record, cell.problem, cell.calls_python, identify))
    cells = {record["id"]: dataclasses.replace(cell, id=record["id"]) for cell, record, _ in grid}
    return cells, [record for _, record, _ in grid]


def _cells_of(case: Case, study: Specification) -> Iterator[tuple[Cell, dict[str, Any], Any]]:
    bounds = case.problem.bounds
    bounds.require_finite()
    problem = case.problem.replace(
        bounds=bounds.unchecked(  # This keeps the rounding inward from the limits as written.
            flat_lower=np.asarray(bounds.flat_lower, study.dtype),
            flat_upper=np.asarray(bounds.flat_upper, study.dtype),
        )
    )
    is_benchmark = "benchmark" in case.recipe
    content, calls_python = (case.recipe, False) if is_benchmark else _content(problem, study.dtype)
    options = {key: value for key, value in case.recipe.items() if key not in SOURCES}
    protocol: dict[str, Any] = {
        "max_evals": study._budget(problem.dim),
        "target_error": study.target_error,
        "history": study.history,
        "dtype": study.dtype,
    }
    if study.xtol is not None:  # A setting at its default must not change stored ids.
        protocol["xtol"] = study.xtol
    measuring: dict[str, Any] = {}
    if study._measures:
        measuring["record"] = {name: str(Fingerprint(f)) for name, f in study._measures.items()}
    if case.front is not None:
        # Rounded, since the last digits of a sampled front may differ between machines.
        measuring["front"] = str(Fingerprint(case.front.round(9).astype(np.float32) + 0))
    for variant, given in zip(study._variants, study._sized[problem.dim], strict=True):
        algorithm = method_for(problem, given)
        stream = {
            "seed": study.seed,
            "problem": [problem.name or case.label, problem.dim, options],
            "algorithm": describe(algorithm),
        }
        bits = digest(stream)
        key = (int(bits[:8], 16), int(bits[8:], 16))
        settings = [stream, protocol | measuring]
        identify = functools.partial(_identity, settings, content or problem, algorithm)
        cell_id, variables = identify(frozenset())
        record = {
            "id": cell_id,
            "problem": case.label,
            "dim": problem.dim,
            "algorithm": variant.label,
            "method": variant.method,
            "axes": variant.axes,
            "pop_size": _first_size(algorithm, problem, protocol["max_evals"]),
            "max_evals": protocol["max_evals"],
            "target_error": None if problem.optimum is None else study.target_error,
            "key": key,
        }
        if problem.n_objectives != 1:
            record["n_objectives"] = problem.n_objectives
        if variables:
            record |= {"code": identify(frozenset(variables)).id, "variables": variables}
        cell = Cell(cell_id, key, problem, algorithm, **protocol, calls_python=calls_python)
        yield dataclasses.replace(cell, record=study._measures, front=case.front), record, identify


def _identity(
    settings: list[Any], content: Any, algorithm: Any, ignoring: frozenset[str]
) -> Identity:
    """`content` is a JSON value that stands for the problem, or else the problem itself."""
    in_algorithm = {name.removeprefix(_ALGORITHM) for name in ignoring if _ALGORITHM in name}
    prints = [(_ALGORITHM, Fingerprint(f, ignoring=in_algorithm)) for f in user_code(algorithm)]
    code = [str(each) for _, each in prints] + revisions(algorithm)
    if isinstance(content, Problem):
        prints.append(("", Fingerprint(content, ignoring=ignoring)))
        content = str(prints[-1][1])
    variables: dict[str, str] = {}
    for prefix, each in prints:
        for name, values in each.variables.items():
            variables[prefix + name] = str(Fingerprint(variables.get(prefix + name), values))
    return Identity(digest([*settings, content, code]), variables)


def _content(problem: Problem, dtype: str) -> tuple[Any, bool]:
    """Digests of a problem's data and of its traced program, and whether it calls Python.

    The digests are None if it cannot be traced.
    """
    data = Fingerprint(problem, follow_code=False)
    if not data.has_foreign_code:
        return str(data), problem.on_host
    if problem.on_host:
        return None, True

    def evaluate(problem: Problem, points: jax.Array) -> Any:
        # With one stand-in for all functions, an array that they share stays one constant.
        functions = (problem.objective, *(each.function for each in problem.constraints))
        return with_stand_ins(lambda *_: outputs(problem, points), functions)

    def outputs(problem: Problem, points: jax.Array) -> Any:
        keys = jax.random.split(jax.random.key(0), len(points)) if problem.stochastic else None
        x = problem.bounds.layout.unflatten(points[0])
        return problem.values(points, keys), [_violation(each, x) for each in problem.constraints]

    # `minimize` searches in float32 what it cannot trace in float64.
    for each in dict.fromkeys([dtype, "float32"]):
        # Any error comes again when the cell runs, and is reported there.
        with contextlib.suppress(Exception), precision(each):
            traced = jax.jit(evaluate).trace(problem, jax.ShapeDtypeStruct((2, problem.dim), each))
            text = traced.lower(lowering_platforms=("cpu",)).as_text()
            break
    else:
        return None, False
    # Unlike a jaxpr, the text is the same in every process. It holds the constants too, apart from
    # the large ones that newer versions of JAX pass as marked arguments.
    apart = [str(Fingerprint(*arrays_in(traced.jaxpr)))] if "jax.const" in text else []
    return [str(data), digest(text), *apart], calls_back(traced.jaxpr)


def _violation(constraint: Constraint, x: Any) -> jax.Array:
    """The formula that stored ids were made with. Only its trace is used, so it must not change."""
    output = jnp.asarray(call_afresh(constraint.function, *arguments_at(constraint, x)), float)
    slack = jnp.where(constraint.lower == constraint.upper, constraint.tolerance, 0.0)
    lower, upper = constraint.lower - slack, constraint.upper + slack
    below = jnp.where(output < lower, lower, 0.0) - jnp.where(output < lower, output, 0.0)
    above = jnp.where(output > upper, output, 0.0) - jnp.where(output > upper, upper, 0.0)
    return jnp.sum(jnp.where(jnp.isnan(output), jnp.inf, below + above))


def _first_size(algorithm: Optimizer, problem: Problem, max_evals: int) -> int | None:
    """The number of members at the start, which some methods choose by the budget."""
    if isinstance(algorithm, External):
        return None
    planned = algorithm.planned_evals(max_evals, problem.dim)
    if planned is None:
        return algorithm.population_size(problem.dim)
    return algorithm.plan(Context(problem, planned)).first_size
