"""The algorithms of a study: tables and grids in, labelled algorithm objects out."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxde._core import checks as check
from jaxde._core.pytree import Node
from jaxde.algorithms import Optimizer
from jaxde.plans import Auto, Chain, auto
from jaxde.study import _input
from jaxde.study._external import External
from jaxde.study._fingerprint import Fingerprint, default_of, is_default, is_ours
from jaxde.study._importing import imported
from jaxde.study._input import StudyError, inside
from jaxde.study._kinds import kind_of, kinds_for

PER_DIM, ADAPTER = "pop_size_per_dim", "adapter"

# One point of a grid: a value, and where it lies on each axis, by dotted path.
Point = tuple[Any, dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Variant:
    """An algorithm at one point of its grid."""

    label: str
    method: str
    axes: dict[str, Any]
    algorithm: Optimizer
    pop_size_per_dim: float | None

    def at(self, dim: int) -> Optimizer:
        """The algorithm for a problem of this dimension."""
        if self.pop_size_per_dim is None:
            return self.algorithm
        return self.algorithm.replace(pop_size=round(self.pop_size_per_dim * dim))


def read_algorithms(entries: Any, folder: Path) -> list[Variant]:
    """Expand a mapping from label to algorithm, or a list of algorithms, into its variants."""
    variants: dict[str, Variant] = {}
    named = isinstance(entries, Mapping)
    for key, entry in entries.items() if named else enumerate(_input.as_list(entries)):
        with inside(key):
            for variant in _variants(key if named else None, entry, folder):
                if variants.setdefault(variant.label, variant) is not variant:
                    raise StudyError(
                        f"Two algorithms are called {variant.label!r}. Give each its own name, "
                        "and each value of a grid once."
                    )
            _input.limit_cells(len(variants))
    if not variants:
        raise StudyError("A study needs at least one algorithm.")
    return list(variants.values())


def _variants(name: Any, entry: Any, folder: Path) -> list[Variant]:
    if callable(entry) and not isinstance(entry, type | Node):
        entry = {ADAPTER: entry}
    if isinstance(entry, Mapping) and _key(entry, ADAPTER) and not _key(entry, "kind"):
        return _external_variants(name, dict(entry), folder)
    table = _nested(entry) if isinstance(entry, Mapping) else {"kind": entry}
    if name is not None and _key(table, "kind") is None:
        # `[algorithms.SHADE]` says its kind already.
        table = {"kind": name, **table} if _key(kinds_for("", None), name) else table
    sizes: list[Point] = [(None, {})]
    if key := _key(table, PER_DIM):
        with inside(key):
            if _key(table, "pop_size"):
                raise StudyError(f"Give pop_size or {PER_DIM}, not both.")
            sizes = [
                (check.number(PER_DIM, size, 0, open_low=True), axes)
                for size, axes in _expand(table.pop(key), PER_DIM, None)
            ]
    _input.limit_cells(_count(table), len(sizes))
    variants = []
    for (algorithm, axes), (size, size_axes) in itertools.product(_expand(table, "", None), sizes):
        check.instance("An algorithm", algorithm, Optimizer, "jaxde.DE()")
        if size is not None and not hasattr(algorithm, "pop_size"):
            raise StudyError(f"{kind_of(algorithm)} has no pop_size of its own.", (PER_DIM,))
        method = _input.label(type(algorithm).__name__ if name is None else name)
        axes = axes | size_axes
        variants.append(Variant(_label(method, axes), method, axes, algorithm, size))
    return variants


def _external_variants(name: Any, table: dict[str, Any], folder: Path) -> list[Variant]:
    """The other keys go to the adapter as they are written, since they are not jaxde's words."""
    with inside(key := _key(table, ADAPTER) or ADAPTER):
        adapter = imported(ADAPTER, table.pop(key), folder)
    method = _input.label(getattr(adapter, "__name__", ADAPTER) if name is None else name)
    grid = {key: _input.as_list(value) for key, value in table.items() if _is_axis(value)}
    _input.limit_cells(*map(len, grid.values()))
    variants = []
    for values in itertools.product(*grid.values()):
        point = dict(zip(grid, values, strict=True))
        axes = {key: _text(describe(value)) for key, value in point.items()}
        algorithm = External(adapter, tuple(sorted((table | point).items())))
        variants.append(Variant(_label(method, axes), method, axes, algorithm, None))
    return variants


def _label(method: str, axes: dict[str, Any]) -> str:
    short = {path.rpartition(".")[2]: value for path, value in axes.items()}
    return _input.with_values(method, short if len(short) == len(axes) else axes)


def _key(table: Mapping[str, Any], name: str) -> str | None:
    return next((key for key in table if _input.squash(key) == _input.squash(name)), None)


def _nested(table: Mapping[str, Any]) -> dict[str, Any]:
    """Read {"initializer.fraction": v} as {"initializer": {"fraction": v}}."""
    result = {key: value for key, value in table.items() if "." not in str(key)}
    for key, value in table.items():
        head, dot, rest = str(key).partition(".")
        if dot:
            part = result.get(head, {})
            result[head] = {**(part if isinstance(part, Mapping) else {"kind": part}), rest: value}
    return result


def _count(value: Any) -> int:
    if isinstance(value, Mapping):
        stages = value.get(_key(value, "stages"))
        others = [item for item in value.values() if item is not stages]
        return math.prod(map(_count, [*others, *(stages if isinstance(stages, list) else [])]))
    if isinstance(value, list):
        return sum(_count(item) if isinstance(item, Mapping) else 1 for item in value)
    return len(value) if _is_axis(value) else 1


def _is_axis(value: Any) -> bool:
    """A tuple is one value, as in F=(0.5, 1.0)."""
    return _input.is_list(value) and not isinstance(value, tuple)


def _expand(value: Any, path: str, current: Any) -> list[Point]:
    """Every value that a setting takes; `current` is what it would be if left out."""
    takes_several = isinstance(current, tuple) and _input.is_list(value)
    if not _is_axis(value) or (takes_several and not any(map(_input.is_list, value))):
        return _expand_one(value, path, current)
    return [
        (built, {path: _axis_value(item, built, path, axes)} | axes)
        for item in _input.as_list(value)
        for built, axes in _expand_one(item, path, current)
    ]


def _expand_one(value: Any, path: str, current: Any) -> list[Point]:
    kinds = kinds_for(path, current)
    if isinstance(value, Mapping):
        return _expand_table(_nested(value), path, current)
    if kinds and path != "F":
        if value is False or (isinstance(value, str) and _input.squash(value) == "none"):
            return [(None, {})]
        if value is True or isinstance(value, str):
            return _expand_table({} if value is True else {"kind": value}, path, current)
    # TOML has no None, which some numeric settings take.
    if isinstance(value, str) and _input.squash(value) == "none" and isinstance(current, int):
        return [(None, {})]
    return [(tuple(value) if isinstance(value, list) else value, {})]


def _expand_table(table: dict[str, Any], path: str, current: Any) -> list[Point]:
    kinds = kinds_for(path, current)
    key = _key(table, "kind")
    if key is None:
        if isinstance(current, Node):
            return _configure(current, table, path)
        if len(kinds) == 1:
            return _configure(next(iter(kinds.values())), table, path)
        if not kinds:
            raise StudyError("This setting takes a value or a list of values, not a table.")
        for word in table:
            if hint := check.suggestion(word, ["kind"]):
                raise StudyError(f"{word!r} is not a setting.{hint}", (word,))
        raise StudyError(f"kind is missing. The choices are: {', '.join(kinds)}.")
    given = table.pop(key)
    with inside(key):
        bases = [_base(kind, kinds) for kind in _input.as_list(given)]
    return [
        (node, ({_join(path, "kind"): kind_of(node)} if _input.is_list(given) else {}) | axes)
        for base in bases
        for node, axes in _configure(base, table, path)
    ]


def _base(kind: Any, kinds: Mapping[str, type]) -> Any:
    if isinstance(kind, Node) or (isinstance(kind, type) and issubclass(kind, Node)):
        return kind
    named = kinds[_input.match(kind, kinds, "a known kind")]
    # A study compares optimizers, so by name Auto gets no more information than the others.
    return Auto(derivatives=False) if named is Auto else named


def _configure(base: Any, table: dict[str, Any], path: str) -> list[Point]:
    """Apply each combination of a table's values to a class, or to a copy of an object."""
    is_class = isinstance(base, type)
    fields = {field.name: field for field in dataclasses.fields(base) if field.init}
    names = [*fields, *([PER_DIM] if not path and "pop_size" in fields else [])]
    settings = _input.known_keys(table, names, f"a setting of {kind_of(base)}")
    choices = []
    for name, field in fields.items():
        if is_class and name not in settings and default_of(field) is dataclasses.MISSING:
            raise StudyError(f"{kind_of(base)} needs the setting {name}.")
    for name, value in settings.items():
        with inside(name):
            if name == "stages" and issubclass(base if is_class else type(base), Chain):
                choices.append(_expand_stages(value, path))
                continue
            current = default_of(fields[name]) if is_class else getattr(base, name)
            choices.append(_expand(value, _join(path, name), current))
    points = []
    for combination in itertools.product(*choices):
        values = {name: value for name, (value, _) in zip(settings, combination, strict=True)}
        axes = _all_axes(combination)
        try:
            points.append((base(**values) if is_class else base.replace(**values), axes))
        except (ValueError, TypeError) as error:
            # The checks start their messages with the name of the argument.
            blamed = tuple(name for name in values if str(error).startswith(f"{name} "))
            raise StudyError(str(error), blamed) from error
    return points


def _expand_stages(stages: object, path: str) -> list[Point]:
    """Every combination of a chain's stages. Unlike other lists, this one is no axis."""
    choices = []
    for index, stage in enumerate(_input.as_list(stages)):
        with inside(index):
            algorithm, share = _read_stage(stage)
            points = _expand(algorithm, _join(path, f"stage{index + 1}"), None)
        choices.append([((built, share), axes) for built, axes in points])
    _input.limit_cells(*map(len, choices))
    return [
        (tuple(stage for stage, _ in combination), _all_axes(combination))
        for combination in itertools.product(*choices)
    ]


def _read_stage(stage: object) -> tuple[object, object]:
    """A stage is a pair, or an algorithm's table with a share, or a table of those two."""
    if isinstance(stage, list | tuple) and len(stage) == 2:
        return stage[0], stage[1]
    if not isinstance(stage, Mapping) or (key := _key(stage, "share")) is None:
        raise StudyError('A stage needs a kind and a share, as in { kind = "de", share = 0.8 }.')
    table = {name: value for name, value in stage.items() if name != key}
    is_wrapped = len(table) == 1 and _key(table, "algorithm")
    return (next(iter(table.values())) if is_wrapped else table), stage[key]


def _all_axes(points: Iterable[Point]) -> dict[str, Any]:
    return {axis: value for _, axes in points for axis, value in axes.items()}


def _join(path: str, name: str) -> str:
    return f"{path}.{name}" if path else name


def _axis_value(given: Any, built: Any, path: str, inner_axes: dict[str, Any]) -> Any:
    """What a table's column shows for one item of a list."""
    if isinstance(given, bool):
        return given
    return _text(describe(built), {axis.removeprefix(f"{path}.") for axis in inner_axes})


def _text(description: Any, omit: Any = ()) -> Any:
    if isinstance(description, list):
        return " ".join(str(_text(item)) for item in description)
    if not isinstance(description, dict):
        return "none" if description is None else description
    rest = {key: _text(value) for key, value in description.items() if key not in {"kind", *omit}}
    return _input.with_values(description["kind"], rest).replace(" (", "(")


def describe(value: Any, *, defaults: bool = False) -> Any:
    """An algorithm's settings as JSON, with or without those left at jaxde's defaults."""
    if isinstance(value, Node):
        return {"kind": kind_of(value)} | {
            field.name: describe(getattr(value, field.name), defaults=defaults)
            for field in dataclasses.fields(value)  # type: ignore[arg-type]
            if defaults or not is_default(type(value), field, getattr(value, field.name))
        }
    if hasattr(value, "dtype") and np.size(value) <= 16 and not isinstance(value, type):
        value = np.asarray(value).tolist()
    if isinstance(value, list | tuple):
        return [describe(item, defaults=defaults) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return str(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__name__", None) or f"{type(value).__name__} {Fingerprint(value)}"


def revisions(algorithm: Optimizer) -> list[str]:
    """The revision of the default's rules, if the algorithm holds it. No setting shows those."""
    parts = jax.tree.leaves(algorithm, is_leaf=lambda node: isinstance(node, Auto))
    return [f"auto {auto.REVISION}"] * any(isinstance(part, Auto) for part in parts)


def user_code(value: Any) -> list[Any]:
    """The classes and functions in an algorithm that are not jaxde's."""
    if isinstance(value, Node):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]  # type: ignore[arg-type]
        return user_code([type(value), *parts])
    if isinstance(value, list | tuple):
        return [code for item in value for code in user_code(item)]
    return [value] if callable(value) and not is_ours(value) else []
