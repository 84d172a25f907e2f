"""What a study is to run: its settings, checked and expanded into a grid."""

import dataclasses
import os
from collections.abc import Mapping
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any

import numpy as np

from jaxde._core import checks as check
from jaxde._core.state import UNLIMITED
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.solve.recording import Measures, read_record
from jaxde.study import _fronts, _input
from jaxde.study._algorithms import Variant, describe, read_algorithms
from jaxde.study._importing import imported
from jaxde.study._input import StudyError, inside, precision
from jaxde.study._problems import Case, read_dims, read_problems

_EVALS_PER_DIM = 10_000
_HISTORY = 50
_OF_HISTORIES = ("problem", "dim", "algorithm", "run", "nfev", "fun", "error")


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    """The fields of a `Study`, which documents them, and what they expand to."""

    problems: Any
    algorithms: Any
    _: KW_ONLY
    dims: Any = None
    runs: int = 30
    seed: int = 0
    max_evals: int | None = None
    max_evals_per_dim: int | None = None
    target_error: float | None = None
    xtol: float | None = None
    baseline: str | None = None
    history: int = _HISTORY
    record: Any = None
    dtype: str = "float64"
    title: str | None = None
    folder: str | os.PathLike[str] = "."

    _cases: list[Case] = dataclasses.field(init=False, repr=False)
    _variants: list[Variant] = dataclasses.field(init=False, repr=False)
    _sized: dict[int, list[Optimizer]] = dataclasses.field(init=False, repr=False)
    _measures: Measures = dataclasses.field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._check_settings()
        folder = Path(self.folder).resolve()
        with precision(self.dtype):
            with inside("algorithms"):
                variants = read_algorithms(self.algorithms, folder)
            with inside("record"):
                vars(self).update(_measures=self._read_record(folder))
            dims = read_dims(self.dims)
            with inside("problems"):
                cases = read_problems(self.problems, dims, folder, len(variants))
            vars(self).update(_variants=variants, _cases=cases)
            dims = sorted({case.problem.dim for case in cases})
            vars(self).update(_sized={dim: self._algorithms_for(dim) for dim in dims})
        self._check_fronts()
        if (rows := len(cases) * len(variants) * self.runs) > _input.MAX_ROWS:
            raise StudyError(
                f"The study has {rows:,} runs in all, and the limit is {_input.MAX_ROWS:,}. "
                "Lower runs, or split it into several studies.",
                ("runs",),
            )
        if self.baseline is not None:
            with inside("baseline"):
                vars(self).update(baseline=self._find_baseline())

    def labelled_problems(self) -> dict[tuple[str, int], Problem]:
        """Return every problem of the grid, by its label and its dimension."""
        return {(case.label, case.problem.dim): case.problem for case in self._cases}

    def labelled_algorithms(self, dim: int) -> dict[str, Optimizer]:
        """Return every algorithm of the grid by its label, as it runs in dimension `dim`."""
        return {variant.label: variant.at(dim) for variant in self._variants}

    def _check_settings(self) -> None:
        if self.max_evals is not None and self.max_evals_per_dim is not None:
            raise StudyError("Give max_evals or max_evals_per_dim, not both.", ("max_evals",))
        if isinstance(self.history, bool):
            vars(self).update(history=_HISTORY if self.history else 0)
        checks = {
            "runs": lambda value: check.count("runs", value),
            "seed": lambda value: check.count("seed", value, low=0),
            "max_evals": lambda value: check.count("max_evals", value),
            "max_evals_per_dim": lambda value: check.count("max_evals_per_dim", value),
            "target_error": lambda value: check.number("target_error", value, 0),
            "xtol": lambda value: check.number("xtol", value, 0),
            "history": lambda value: 0 if value == 0 else check.count("history", value, 2, 10_000),
            "dtype": lambda value: check.choice("dtype", _name(value), ("float64", "float32")),
            "title": _input.label,
        }
        optional = {field.name for field in dataclasses.fields(self) if field.default is None}
        for name, checked in checks.items():
            if getattr(self, name) is not None or name not in optional:
                with inside(name):
                    vars(self)[name] = checked(getattr(self, name))

    def _read_record(self, folder: Path) -> Measures:
        record = self.record
        if isinstance(record, Mapping):
            record = {
                name: imported("record", each, folder) if _is_reference(each) else each
                for name, each in record.items()
            }
        measures = read_record(record)
        for name in measures:
            if _input.label(name) in _OF_HISTORIES:
                raise StudyError(
                    f"The histories have a column {name} already. Choose another name."
                )
        if measures and not self.history:
            raise StudyError("record keeps its values in the history, so that cannot be off.")
        return measures

    def _check_fronts(self) -> None:
        case = next((case for case in self._cases if case.problem.n_objectives != 1), None)
        if case is None:
            return
        for variant in self._variants:
            try:
                _fronts.method_for(case.problem, variant.algorithm)
            except ValueError as error:
                place = ("algorithms", variant.method)
                raise StudyError(f"{case.label} has several objectives. {error}", place) from error

    def _budget(self, dim: int) -> int:
        return self.max_evals or (self.max_evals_per_dim or _EVALS_PER_DIM) * dim

    def _algorithms_for(self, dim: int) -> list[Optimizer]:
        with inside("max_evals" if self.max_evals else "max_evals_per_dim"):
            budget = check.count("The budget of a run", self._budget(dim), high=UNLIMITED)
        algorithms = []
        for variant in self._variants:
            try:
                algorithms.append(variant.at(dim))
                algorithms[-1].checked_budget(budget, dim)
            except ValueError as error:
                place = ("algorithms", variant.method)
                raise StudyError(f"In dimension {dim}, {error}", place) from error
        return algorithms

    def _find_baseline(self) -> str:
        name = _input.label(self.baseline)
        labels = [variant.label for variant in self._variants]
        of_method = [v.label for v in self._variants if v.method.casefold() == name.casefold()]
        if name in labels or not of_method:
            return _input.match(name, labels, "one of the algorithms")
        if len(of_method) > 1:
            raise StudyError(f"{name} is a grid. Name one point of it, such as {of_method[0]!r}.")
        return of_method[0]

    def _specification(self) -> dict[str, Any]:
        settings = ["title", "runs", "seed", "max_evals", "max_evals_per_dim", "target_error"]
        settings += ["xtol", "baseline", "history", "dtype"]
        return {name: getattr(self, name) for name in settings} | {
            "record": list(self._measures),
            "problems": [_describe_case(case) for case in self._cases],
            "algorithms": {
                variant.label: describe(variant.algorithm, defaults=True)
                | ({"pop_size_per_dim": size} if (size := variant.pop_size_per_dim) else {})
                for variant in self._variants
            },
        }


def _is_reference(value: object) -> bool:
    return isinstance(value, str) and ":" in value


def _name(dtype: object) -> object:
    return np.dtype(dtype).name if isinstance(dtype, type | np.dtype) else dtype


def _describe_case(case: Case) -> dict[str, Any]:
    problem = case.problem
    pairs = np.column_stack([problem.bounds.flat_lower, problem.bounds.flat_upper])
    return {
        "name": case.label,
        "dim": problem.dim,
        **case.recipe,
        "bounds": (pairs[0] if (pairs == pairs[0]).all() else pairs).tolist(),
        "optimum": problem.optimum,
    }
