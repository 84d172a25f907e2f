"""Running many small traces as one program, in which like operations are one vector operation.

XLA's time to compile grows with the number of operations, and hardly with their sizes. The
grouping by depth is that of Looks et al. (2017), Deep learning with dynamic computation graphs,
https://arxiv.org/abs/1702.02181.
"""

import collections
import functools
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxde._jax import programs

# Fewer operations than this cost less apart than it costs to gather their inputs.
_LEAST_GROUP = 4
# Operations on large arrays form smaller groups, so that they need little more memory than apart.
_MOST_ELEMENTS = 2**16


class Call(NamedTuple):
    """A trace that gives one array, with its program and its inputs."""

    trace: programs.Trace
    program: programs.Program
    inputs: Sequence[Any]


class _Value(NamedTuple):
    """An array, or one row of the result of a group."""

    array: Any
    row: int | None = None


class _Step(NamedTuple):
    """An operation, and the values of its trace's variables so far."""

    equation: JaxprEqn
    values: dict[Any, _Value]


def flat_outputs(calls: Sequence[Call]) -> jax.Array:
    """The entries of all the calls' outputs, in order, as one vector of floats."""
    known = [_first_values(call) for call in calls]
    for groups in _turns(calls, known):
        for steps in groups:
            _run(steps)
        _merge_results([step for steps in groups for step in steps])
    outputs = [call.trace.jaxpr.outvars[0] for call in calls]
    alike = collections.defaultdict(list)
    for number, output in enumerate(outputs):
        alike[output.aval].append(number)
    parts, owners = [], []
    for aval, numbers in alike.items():
        rows = _stacked([_read(outputs[number], known[number]) for number in numbers], aval)
        parts.append(jnp.ravel(rows).astype(float))
        owners.append(np.repeat(numbers, _size(aval)))
    return _take(jnp.concatenate(parts), np.argsort(np.concatenate(owners), kind="stable"))


def _first_values(call: Call) -> dict[Any, _Value]:
    jaxpr, values = call.trace.jaxpr, {}
    pairs = zip((*jaxpr.constvars, *jaxpr.invars), (*call.trace.consts, *call.inputs), strict=True)
    for variable, value in pairs:
        aval: Any = variable.aval
        if _is_constant(value, aval) and not aval.shape:
            # JAX would write a scalar into the program, and so compile again for another.
            values[variable] = _Value(np.array([value], aval.dtype), 0)
        else:
            is_typed = isinstance(value, jax.Array)
            values[variable] = _Value(value if is_typed else np.asarray(value, aval.dtype))
    return values


def _is_constant(value: Any, aval: Any) -> bool:
    return isinstance(aval.dtype, np.dtype) and not isinstance(value, jax.core.Tracer)


def _read(atom: Any, values: dict[Any, _Value]) -> _Value:
    is_literal = isinstance(atom, Literal)
    return _Value(np.asarray(atom.val, atom.aval.dtype)) if is_literal else values[atom]


def _turns(calls: Sequence[Call], known: list[dict[Any, _Value]]) -> list[list[list[_Step]]]:
    """For each turn, groups of like operations that need only the results of earlier turns.

    Traces of one formula go in step, which shows what they all share. The others go by depth.
    """
    numbers: dict[Hashable, int] = {}
    formulas = [
        tuple(numbers.setdefault(kind, len(numbers)) for kind in _kinds(call)) for call in calls
    ]
    counts = collections.Counter(formulas)
    groups: dict[Hashable, dict[int, list[_Step]]] = collections.defaultdict(dict)
    for number, (call, formula, values) in enumerate(zip(calls, formulas, known, strict=True)):
        equations = call.trace.jaxpr.eqns
        family: int | None = number if call.program.calls_python else formulas.index(formula)
        turns: Sequence[int] = range(len(equations))
        if counts[formula] < _LEAST_GROUP and not call.program.calls_python:
            family, turns = None, list(_depths(equations))
        for turn, kind, equation in zip(turns, formula, equations, strict=True):
            groups[family, turn].setdefault(kind, []).append(_Step(equation, values))
    # An operation comes after one of the turn before, so the turns were added in order.
    return [list(by_kind.values()) for by_kind in groups.values()]


def _kinds(call: Call) -> Iterator[Hashable]:
    """What must be equal for operations to run as one. A slice may begin anywhere."""
    for equation, settings in zip(call.trace.jaxpr.eqns, call.program.settings, strict=True):
        types = (atom.aval for atom in (*equation.invars, *equation.outvars))
        yield equation.primitive, None if _is_window(equation) else settings, *types


def _is_window(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "slice" and set(equation.params["strides"] or ()) <= {1}


def _depths(equations: Sequence[JaxprEqn]) -> Iterator[int]:
    depths: dict[Any, int] = {}
    for equation in equations:
        inputs = (depths.get(atom, 0) for atom in equation.invars if not isinstance(atom, Literal))
        depth = max(inputs, default=0)
        depths |= dict.fromkeys(equation.outvars, depth + 1)
        yield depth


def _run(steps: Sequence[_Step]) -> None:
    """Run like operations, and note their results."""
    first = steps[0].equation
    rows = [[_read(atom, step.values) for atom in step.equation.invars] for step in steps]
    columns = list(zip(*rows, strict=True))
    types: list[Any] = [atom.aval for atom in first.invars]
    function: Callable[..., list[Any]] = functools.partial(programs.apply, first)
    starts = [step.equation.params["start_indices"] for step in steps if _is_window(first)]
    if len(set(starts)) > 1:
        columns.append(tuple(_Value(np.array(start, np.int32)) for start in starts))
        types.append(jax.typeof(columns[-1][0].array))
        function = functools.partial(_window, first.outvars[0].aval)
    axes = [None if _are_same(column) else 0 for column in columns]
    if 0 in axes:
        varied = [aval for aval, axis in zip(types, axes, strict=True) if axis == 0]
        largest = max(map(_size, (*varied, *(each.aval for each in first.outvars))))
        most = _MOST_ELEMENTS // max(largest, 1)
        most = most if min(most, len(steps)) >= _LEAST_GROUP else 1
        if len(steps) > most:
            for start in range(0, len(steps), most):
                _run(steps[start : start + most])
            return
        function = jax.vmap(function, tuple(axes))
    inputs = zip(columns, types, axes, strict=True)
    results = function(*(_stacked(c, t) if axis == 0 else _whole(c[0]) for c, t, axis in inputs))
    for row, step in enumerate(steps):
        values = (_Value(result, row if 0 in axes else None) for result in results)
        step.values.update(zip(step.equation.outvars, values, strict=True))


def _merge_results(steps: Sequence[_Step]) -> None:
    """Put a turn's rows in one array, so that one kernel computes them and few gather them."""
    alike = collections.defaultdict(list)
    for equation, values in steps:
        for variable in equation.outvars:
            if values[variable].row is not None:
                alike[variable.aval].append((values, variable))
    for aval, places in alike.items():
        if len(places) * _size(aval) <= _MOST_ELEMENTS:
            merged = _stacked([values[variable] for values, variable in places], aval)
            for row, (values, variable) in enumerate(places):
                values[variable] = _Value(merged, row)


def _window(aval: Any, array: jax.Array, start: jax.Array) -> list[jax.Array]:
    return [jax.lax.dynamic_slice(array, list(start), aval.shape, allow_negative_indices=False)]


def _size(aval: Any) -> int:
    return math.prod(getattr(aval, "shape", ()))


def _are_same(values: Sequence[_Value]) -> bool:
    first = values[0]
    return all(row == first.row and programs.is_same(array, first.array) for array, row in values)


def _whole(value: _Value) -> Any:
    if value.row is None:
        return value.array
    return jax.lax.index_in_dim(value.array, value.row, keepdims=False)


def _stacked(values: Sequence[_Value], aval: Any) -> Any:
    """Some values as the rows of one array. Constants are stacked in NumPy, to one constant."""
    constants = [np.asarray(a)[() if i is None else i] for a, i in values if _is_constant(a, aval)]
    blocks: list[Any] = [np.array(constants, aval.dtype)] if constants else []
    starts: dict[int, int] = {}
    rows, unused, length = [], itertools.count(), len(constants)
    for array, row in values:
        if _is_constant(array, aval):
            rows.append(next(unused))
            continue
        if id(array) not in starts:
            blocks.append(jax.lax.expand_dims(array, [0]) if row is None else array)
            starts[id(array)], length = length, length + len(blocks[-1])
        rows.append(starts[id(array)] + (row or 0))
    return _take(blocks[0] if len(blocks) == 1 else jax.lax.concatenate(blocks, 0), np.array(rows))


def _take(array: Any, rows: np.ndarray) -> Any:
    if np.array_equal(rows, np.arange(len(array))):
        return array
    return array.at[rows.astype(np.int32)].get(
        mode="promise_in_bounds", wrap_negative_indices=False
    )
