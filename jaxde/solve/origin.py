"""What a state belongs to, written down so that a later call can be compared with it."""

import contextlib
import dataclasses
import enum
import functools
import inspect
import os
import zlib
from collections.abc import Iterator, Mapping
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core.pytree import Constant, Node
from jaxde._problem.callables import HostFunction, host_part
from jaxde._problem.kinds import ChoiceKind
from jaxde._problem.problem import Problem
from jaxde._problem.residuals import FitProblem
from jaxde.algorithms import Optimizer
from jaxde.solve.host import ELSEWHERE

Facts = dict[str, str]
_LONGEST, _MOST_ITEMS = 60, 1000
# What such an object does shows only in the function's values.
_OPAQUE = "an object"
GOAL = "the goal"
# The names of the facts that decide whether stored values are still right.
_OF_VALUES = (
    GOAL,
    "the variables",
    "the options",
    "integrality",
    "stochastic",
    "args",
    "the fit",
    "constraint",
    "the number of",
)


@dataclasses.dataclass
class Origin:
    """Short texts by name. Only the names that two origins share are compared.

    Attributes:
        facts: What must not change, such as "the bounds" and "algorithm.F".
        hints: The code and the variables of host functions. If they differ, only a call can tell.
        probes: Numbers that the functions gave, for a checkpoint to check them by.
    """

    facts: Facts
    hints: Facts = dataclasses.field(default_factory=dict)
    probes: dict[str, Any] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, algorithm: Optimizer) -> Self:
        """The origin of a run."""
        facts = dict(_problem_facts(problem)) | dict(_settings("algorithm", algorithm))
        return cls(facts, dict(_hints(problem)) if problem.on_host else {})

    def add(self, **options: Any) -> None:
        """Record further options that must stay the same."""
        self.facts |= {name: _text(value) for name, value in options.items()}

    def leave_out_what_has_changed(self, problem: Problem) -> None:
        """Forget what a host problem's own calls have written to, such as a log in `args`."""
        if problem.on_host:
            now = dict(_problem_facts(problem)) | dict(_hints(problem))
            self.facts = {name: t for name, t in self.facts.items() if now.get(name, t) == t}
            self.hints = {name: t for name, t in self.hints.items() if now.get(name) == t}

    def difference(self, now: "Origin", *, only_of_values: bool = False) -> str | None:
        """Say what has changed, if anything has."""
        for name, before in self.facts.items():
            counts = not only_of_values or name.startswith(_OF_VALUES)
            if counts and (after := now.facts.get(name, before)) != before:
                is_legible = "#" not in before + after
                return f"{name} changed" + f" from {before} to {after}" * is_legible
        return None

    def vouches_for(self, now: "Origin") -> bool:
        """Whether the host functions have the same code and variables as then."""
        return bool(self.hints) and self.hints.items() <= now.hints.items()


def _problem_facts(problem: Problem) -> Iterator[tuple[str, str]]:
    bounds, layout = problem.bounds, problem.bounds.layout
    variables = jax.tree.leaves_with_path(layout.arrange(np.zeros(problem.dim)))
    names = [f"{jax.tree_util.keystr(path)}{np.shape(leaf)}" for path, leaf in variables]
    yield "the variables", _text([names, [type(kind).__name__ for kind in layout.kinds]])
    for (path, _), kind in zip(variables, layout.kinds, strict=False):
        if isinstance(kind, ChoiceKind):
            yield f"the options of x{jax.tree_util.keystr(path)}", _text(kind.options)
    yield "the bounds", _text(np.array([bounds.flat_lower, bounds.flat_upper]).T)
    yield "the variables on a log scale", _text(_rows(bounds.log))
    yield "integrality", _text(_rows(problem.integrality))
    if host_part(problem.objective) is ELSEWHERE:  # AskTell does not know the functions.
        return
    yield from (("bounded", _text(problem.bounded)), ("stochastic", _text(problem.stochastic)))
    yield from _arguments("args", problem.args)
    if isinstance(problem, FitProblem):
        for name in ("sigma", "loss", "f_scale"):
            yield f"the fit's {name}", _text(getattr(problem.misfit, name))
    yield "the number of constraints", str(len(problem.constraints))
    for number, each in enumerate(problem.constraints):
        yield f"constraint {number}'s limits", _text([each.lower, each.upper])
        yield f"constraint {number}'s tolerance", _text(each.tolerance)
        yield from _arguments(f"constraint {number}'s args", each.args)


def _rows(mask: Any) -> list[int]:
    return [] if mask is None else np.flatnonzero(mask).tolist()


def _arguments(name: str, args: tuple[Any, ...]) -> Iterator[tuple[str, str]]:
    yield f"{name}'s length", str(len(args))
    for number, given in enumerate(args):
        entries = [*given.items()] if isinstance(given, dict) else [(None, given)]
        for key, value in entries:
            yield f"{name}[{number}]" + f"[{key!r}]" * (key is not None), _text(value)


def _settings(name: str, value: Any) -> Iterator[tuple[str, str]]:
    if isinstance(value, Node):
        yield name, type(value).__name__
        for field in dataclasses.fields(value):  # type: ignore[arg-type]
            if not field.name.startswith("_"):
                yield from _settings(f"{name}.{field.name}", getattr(value, field.name))
    elif isinstance(value, tuple | list):
        yield name, f"{len(value)} parts"
        for number, part in enumerate(value):
            yield from _settings(f"{name}[{number}]", part)
    else:
        yield name, _text(value)


def _hints(problem: Problem) -> Iterator[tuple[str, str]]:
    functions = [problem.objective, *(each.function for each in problem.constraints)]
    for number, function in enumerate(functions):
        parts: dict[str, Any] = {"bound": []}
        while isinstance(function, functools.partial | HostFunction | Constant):
            if isinstance(function, functools.partial):
                parts["bound"] += [function.args, function.keywords]
            wrapped = ("func", "function", "value")
            function = next(getattr(function, name) for name in wrapped if hasattr(function, name))
        yield from (
            (f"{number} {name}", _text(value))
            for name, value in (parts | _parts_of(function)).items()
        )


def _parts_of(function: Any) -> dict[str, Any]:
    """A function's code, and the variables and attributes that it can read directly."""
    owner = function.__self__ if inspect.ismethod(function) else function
    parts = {"type": type(owner).__name__, **getattr(owner, "__dict__", {})}
    plain = function if inspect.isroutine(function) else type(function).__call__
    with contextlib.suppress(TypeError, ValueError):  # It is not written in Python.
        variables = inspect.getclosurevars(plain)
        parts |= {**variables.globals, **variables.nonlocals, "defaults": plain.__defaults__}
    return parts | {"code": plain}


def _text(value: Any) -> str:
    """A text that is the same for equal data in any process. A long one becomes a digest."""
    try:
        text = _in_full(value, depth=0)
    except Exception:  # An array may have been deleted, and an object may do anything when asked.
        text = _OPAQUE
    return text if len(text) <= _LONGEST else _digest(text.encode(errors="backslashreplace"))


def _in_full(value: Any, depth: int) -> str:
    value = value.value if isinstance(value, Constant) else value
    if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        value = jax.random.key_data(value)
    if value is None or isinstance(value, bool | str | bytes):
        return repr(value)
    if isinstance(value, int | float):  # 1 and 1.0 are the same argument.
        return repr(int(value) if abs(value) < np.inf and value == int(value) else float(value))
    if depth > 8:  # It may hold itself.
        return "..."
    if isinstance(value, np.ndarray | np.generic | jax.Array) or hasattr(value, "to_numpy"):
        array = np.asarray(value)
        if array.size > 16 and array.dtype.kind != "O":
            return _digest(array.ravel().view(np.uint8).data) + f"{array.dtype}{array.shape}"
        return _in_full(array.tolist(), depth + 1)
    if inspect.isroutine(value) or inspect.iscode(value):
        code = getattr(value, "__code__", value)
        parts = (getattr(code, name, None) for name in ("co_code", "co_consts", "co_names"))
        return _in_full([*parts, getattr(value, "__name__", None)], depth + 1)
    if isinstance(value, Mapping) and len(value) <= _MOST_ITEMS:
        return _in_full(sorted(_in_full(item, depth + 1) for item in [*value.items()]), depth + 1)
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    if isinstance(value, tuple | list) and len(value) > _MOST_ITEMS:
        with contextlib.suppress(TypeError, ValueError):
            return _in_full(np.array(value, float), depth)
        value = [len(value), *value[:: len(value) // _MOST_ITEMS]]
    if isinstance(value, tuple | list):
        return f"[{', '.join(_in_full(item, depth + 1) for item in value)}]"
    if isinstance(value, type | enum.Enum | os.PathLike | range | complex):
        return getattr(value, "__name__", None) or str(value)
    return _OPAQUE


def _digest(data: bytes | memoryview) -> str:
    """It guards against accidents only, and is quick on gigabytes."""
    return f"#{zlib.crc32(data):08x}"
