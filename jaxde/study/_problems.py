"""The problems of a study: names, tables and objects in, labelled problems out."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxde import benchmarks
from jaxde._core import checks as check
from jaxde._problem.callables import host_objective
from jaxde._problem.problem import Problem
from jaxde.study import _input
from jaxde.study._fingerprint import digest
from jaxde.study._fronts import read_front, true_front
from jaxde.study._importing import imported
from jaxde.study._input import StudyError, inside

SOURCES = ("benchmark", "objective", "data_dir")
_COMMON = ("name", "dims", "bounds", "shift", "rotate", "noise", "seed", "n_objectives", "front")
_BENCHMARK = ("benchmark", "instance", "data_dir")
_OBJECTIVE = ("objective", "args", "optimum", "integrality", "host", "batched", "stochastic")
_AXES = ("instance", "shift", "rotate", "noise", "seed")
_NEUTRAL = {"instance": 1, "shift": None, "rotate": False, "noise": 0.0, "seed": 0}
# Beyond these, building a problem takes gigabytes before any memory limit is known.
_MOST_DIMS, _MOST_DIMS_TO_ROTATE = 10**7, 20_000


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem in one dimension, under its label.

    Attributes:
        recipe: The table that it was built from, as JSON; empty for a `Problem` object.
        front: Points of its true front, if it has several objectives and they are known.
    """

    label: str
    problem: Problem
    recipe: dict[str, Any]
    front: np.ndarray | None


# A case is built only once the size of the whole grid is known to be within the limit.
Builder = Callable[[], Case]


def read_dims(dims: Any) -> list[int] | None:
    """Check one dimension or a list of them."""
    if dims is None:
        return None
    with inside("dims"):
        checked = (check.count("A dimension", d, high=_MOST_DIMS) for d in _input.as_list(dims))
        return list(dict.fromkeys(checked))


def read_problems(entries: Any, dims: list[int] | None, folder: Path, variants: int) -> list[Case]:
    """Build the problems of a list, or of a mapping from label to problem.

    Modules and data are looked for in `folder`. Each case will be run with `variants` algorithms.
    """
    builders: list[tuple[str | int, Builder]] = []
    named = isinstance(entries, Mapping)
    if named and {"benchmark", "objective"} & set(map(_input.squash, entries)):
        entries, named = [entries], False
    for key, entry in entries.items() if named else enumerate(_input.as_list(entries)):
        with inside(key):
            name = _input.label(key) if named else None
            for item in _input.as_list(entry):
                for builder in _builders(item, name, dims, folder):
                    builders.append((key, builder))
                    _input.limit_cells(len(builders), variants)
    cases: dict[tuple[str, int], Case] = {}
    for key, builder in builders:
        with inside(key):
            case = builder()
            if cases.setdefault((case.label, case.problem.dim), case) is not case:
                raise StudyError(
                    f"Two problems of dimension {case.problem.dim} are called {case.label!r}. "
                    "List each once, and give different problems different names."
                )
    if not cases:
        raise StudyError("A study needs at least one problem.")
    return list(cases.values())


def _builders(entry: Any, name: str | None, dims: Any, folder: Path) -> Iterator[Builder]:
    if isinstance(entry, Problem):
        function = getattr(entry.objective.func, "function", entry.objective.func)  # type: ignore[attr-defined]
        label = name or entry.name or getattr(function, "__name__", "objective").strip("<>")
        yield functools.partial(Case, _input.label(label), entry, {}, true_front(entry))
        return
    if not isinstance(entry, str | Mapping):
        raise StudyError(
            "A problem must be a benchmark's name such as 'classic/f1', a suite such as 'bbob', "
            f"a table, or a jaxde.Problem(objective, bounds); not {entry!r}."
        )
    table = _read_table({"benchmark": entry} if isinstance(entry, str) else entry)
    name = _input.label(table.pop("name")) if "name" in table else name
    dims = read_dims(table.pop("dims", None)) or dims
    if "objective" in table and np.ndim(table.get("bounds", 0)) != 1:
        dims = None  # The bounds say how many variables there are.
    axes = [axis for axis in _AXES if _input.is_list(table.get(axis))]
    values = []
    for axis in axes:
        with inside(axis):
            values.append(_input.as_list(table[axis]))
    for (source, dim, in_suite), *point in itertools.product(_sources(table, dims), *values):
        where = dict(zip(axes, point, strict=True))
        settings = table | source | where
        yield functools.partial(_build, settings, dim, folder, name, in_suite, where)


def _read_table(entry: Mapping[str, Any]) -> dict[str, Any]:
    entry = {("dims" if _input.squash(key) == "dim" else key): v for key, v in entry.items()}
    table = _input.known_keys(entry, _COMMON + _BENCHMARK + _OBJECTIVE, "a setting of a problem")
    if ("benchmark" in table) == ("objective" in table):
        raise StudyError(
            'A problem needs either benchmark = "suite/function" or objective = "module:function".'
        )
    own, other = (_BENCHMARK, _OBJECTIVE) if "benchmark" in table else (_OBJECTIVE, _BENCHMARK)
    for key in table:
        if key in other:
            raise StudyError(f"{key} goes with {other[0]}, not with {own[0]}.", (key,))
    if "bounds" in table:
        with inside("bounds"):
            table["bounds"] = _read_bounds(table["bounds"])
    return table


def _read_bounds(bounds: Any) -> list[Any]:
    array = np.array(bounds, dtype=object)
    if array.ndim not in (1, 2) or array.shape[-1] != 2:
        raise StudyError(
            f"bounds must be [min, max] for all variables or one such pair each, not {bounds!r}."
        )
    limits = [check.number("A bound", limit) for limit in array.ravel()]
    return list(np.reshape(limits, array.shape).tolist())


def _sources(table: dict[str, Any], dims: Any) -> Iterator[tuple[dict[str, str], Any, bool]]:
    """Each function that a table names, in each dimension, and whether it is one of several."""
    if "objective" in table:
        yield from (({}, dim, False) for dim in dims or [None])
        return
    for name in _input.as_list(table["benchmark"]):
        if not isinstance(name, str):
            raise StudyError(f"benchmark must be a name, not {name!r}.", ("benchmark",))
        suite = [entry for entry in benchmarks.catalog() if entry.suite == name.strip().lower()]
        if not suite:
            several = _input.is_list(table["benchmark"])
            yield from (({"benchmark": name}, dim, several) for dim in dims or [None])
        for entry, dim in itertools.product(suite, dims or [None]):
            # Functions that lack the dimension are left out, unless all do: then `get` says so.
            if dim is None or dim in entry.dims or not any(dim in each.dims for each in suite):
                yield {"benchmark": entry.name}, dim, True


def _build(
    table: dict[str, Any],
    dim: int | None,
    folder: Path,
    name: str | None,
    one_of_several: bool,
    axes: dict[str, Any],
) -> Case:
    recipe = {key: _read_option(key, table[key]) for key in _AXES if key in table}
    recipe = {key: value for key, value in recipe.items() if value != _NEUTRAL[key]}
    if "bounds" in table:
        recipe["bounds"] = table["bounds"]
    if "n_objectives" in table:
        with inside("n_objectives"):
            recipe["n_objectives"] = check.count("n_objectives", table["n_objectives"])
    if "benchmark" in table:
        problem = _benchmark(table, dim, folder)
        source = {"benchmark": problem.name}
        if "data_dir" in table:
            source["data_dir"] = str(table["data_dir"])
    else:
        problem = _objective(table, dim, folder)
        source = {"objective": table["objective"]} if isinstance(table["objective"], str) else {}
    if name is None:
        shown = {key: axes.get(key, value) for key, value in recipe.items()} | axes
        if "objective" in table:
            shown.pop("bounds", None)
        elif np.ndim(shown.get("bounds", 0)) == 2:
            shown["bounds"] = digest(shown["bounds"])[:6]
        label = _input.with_values(problem.name or "objective", dict(sorted(shown.items())))
    else:
        label = _input.with_values(f"{name} {problem.name}" if one_of_several else name, axes)
    with inside("front"):
        front = read_front(table["front"], problem) if "front" in table else true_front(problem)
    return Case(label, _transformed(problem, recipe), source | recipe, front)


def _read_option(key: str, value: Any) -> Any:
    with inside(key):
        if key == "shift":
            if isinstance(value, bool):
                return 1.0 if value else None
            return check.number(key, value, 0, 1)
        if key == "rotate":
            return check.flag(key, value)
        if key == "noise":
            return check.number(key, value, 0)
        return check.count(key, value, low=_NEUTRAL[key], high=2**31 - 1)  # type: ignore[arg-type]


def _transformed(problem: Problem, recipe: dict[str, Any]) -> Problem:
    seed = recipe.get("seed", 0)
    if "rotate" in recipe:
        with inside("rotate"):
            check.count("With a rotation, dims", problem.dim, high=_MOST_DIMS_TO_ROTATE)
            problem = benchmarks.rotated(problem, seed)
    if "shift" in recipe:
        with inside("shift"):
            problem = benchmarks.shifted(problem, seed, spread=recipe["shift"])
    if "noise" in recipe:
        with inside("noise"):
            problem = benchmarks.noisy(problem, recipe["noise"])
    return problem


def _benchmark(table: dict[str, Any], dim: int | None, folder: Path) -> Problem:
    with inside("data_dir"):
        data_dir = folder / Path(table["data_dir"]).expanduser() if "data_dir" in table else None
    options = {key: table[key] for key in ("instance", "n_objectives") if key in table}
    problem = benchmarks.get(table["benchmark"], dim, data_dir=data_dir, **options)
    return _boxed(problem, table)


def _boxed(problem: Problem, table: dict[str, Any]) -> Problem:
    if "bounds" not in table:
        return problem
    with inside("bounds"):
        lower, upper = np.transpose(table["bounds"])
        return benchmarks.with_bounds(problem, lower, upper).replace(name=problem.name)


def _objective(table: dict[str, Any], dim: int | None, folder: Path) -> Problem:
    with inside("objective"):
        found = imported("objective", given := table["objective"], folder)
    name = given.partition(":")[2].strip() if isinstance(given, str) else ""
    options = {key: table[key] for key in (*_OBJECTIVE[1:], "n_objectives") if key in table}
    if isinstance(found, Problem):
        for key in options:
            raise StudyError(f"{name or 'It'} is a Problem already, so set {key} there.", (key,))
        return _boxed(found.replace(name=found.name or name), table)
    if "bounds" not in table:
        raise StudyError("An objective needs bounds: [min, max], or one such pair per variable.")
    bounds = table["bounds"]
    if np.ndim(bounds) == 1:
        if dim is None:
            raise StudyError("One pair of bounds needs dims, to say how many variables there are.")
        bounds = np.tile(bounds, (dim, 1))
    if check.flag("host", options.pop("host", False)):
        found = host_objective(found)
    with inside("args"):
        args = _input.as_list(options.pop("args")) if options.get("args", []) != [] else []
        options["args"] = tuple(np.asarray(arg) if isinstance(arg, list) else arg for arg in args)
    return Problem(found, bounds, name=name, **options)
