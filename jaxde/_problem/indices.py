"""Finding an index past the last variable, which JAX would clamp without a word.

The traced program is walked once. Index arithmetic on constants is repeated in NumPy, so nothing
is compiled. An index that depends on the variables, or on a tracer, cannot be checked.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

_LARGEST_CONSTANT = 2**16


class _Overrun(NamedTuple):
    """A read out of range. It is `partial` if it is one of several, which may be in range."""

    position: int
    length: int
    partial: bool


class _Fact(NamedTuple):
    """What is known about one value of the program.

    Attributes:
        constant: The value itself, if it is a small array of integers or booleans.
        from_x: Whether it depends on the variables.
        overrun: A read out of range that it depends on.
        counts: Whether it depends on the pass of a loop.
    """

    constant: np.ndarray | None = None
    from_x: bool = False
    overrun: _Overrun | None = None
    counts: bool = False


def check_indices(role: str, program: ClosedJaxpr, data: Sequence[Any], variables: int) -> None:
    """Raise if a result depends on a read beyond the variables, or an array computed from them.

    Args:
        role: What to call the function in the message.
        program: Its trace.
        data: The values of its first inputs. The other inputs are the variables.
        variables: How many there are.
    """
    inputs = [*map(_constant, data), *[_Fact(from_x=True)] * (len(program.in_avals) - len(data))]
    for fact in _walk(program, inputs):
        if fact.overrun is not None:
            raise IndexError(
                f"The {role} reads index {fact.overrun.position} of an array of length "
                f"{fact.overrun.length}, and the bounds give {variables} "
                f"variable{'s' * (variables != 1)}. JAX would read the nearest entry instead. "
                "Add the missing bounds, or correct the index."
            )


def _walk(program: ClosedJaxpr | Jaxpr, inputs: Sequence[_Fact]) -> list[_Fact]:
    # From JAX 0.12 on, the two classes are one.
    jaxpr, consts = getattr(program, "jaxpr", program), getattr(program, "consts", ())
    facts = dict(zip(jaxpr.invars, inputs, strict=True))
    facts |= zip(jaxpr.constvars, map(_constant, consts), strict=False)

    def read(atom: Any) -> _Fact:
        return _constant(atom.val) if isinstance(atom, Literal) else facts.get(atom, _Fact())

    for equation in jaxpr.eqns:
        outputs = _apply(equation, [read(atom) for atom in equation.invars])
        facts |= zip(equation.outvars, outputs, strict=True)
    return [read(atom) for atom in jaxpr.outvars]


def _constant(value: Any) -> _Fact:
    if isinstance(value, float | jax.core.Tracer) or not _is_index(jax.typeof(value)):
        return _Fact()
    return _Fact(np.asarray(value))


def _is_index(aval: Any) -> bool:
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "biu" and aval.size <= _LARGEST_CONSTANT


def _apply(equation: JaxprEqn, inputs: list[_Fact]) -> list[_Fact]:
    name, params = equation.primitive.name, equation.params
    if name == "scan" and (counts_of_inputs := _scan_inputs(params)):
        return _scan(equation, inputs, *counts_of_inputs)
    if name in ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2"):
        return _walk(params.get("jaxpr") or params["call_jaxpr"], inputs)
    constants, counts = [fact.constant for fact in inputs], any(fact.counts for fact in inputs)
    if name in _ARITHMETIC and all(constant is not None for constant in constants):
        aval: Any = equation.outvars[0].aval
        if _is_index(aval):
            with np.errstate(all="ignore"):
                value = np.asarray(_ARITHMETIC[name](*constants, **params)).astype(aval.dtype)
            return [_Fact(np.broadcast_to(value, aval.shape), counts=counts)]
    overrun = next((fact.overrun for fact in inputs if fact.overrun), None)
    if name in ("dynamic_slice", "gather") and inputs[0].from_x:
        overrun = overrun or _overrun(equation, inputs[1:])
    elif overrun and overrun.partial and name in ("select_n", "cond") and not inputs[0].from_x:
        # It may be discarded on purpose, as in `where(i + 1 < n, x[i + 1], 0)`.
        overrun = None
    return [_Fact(None, any(fact.from_x for fact in inputs), overrun)] * len(equation.outvars)


def _overrun(equation: JaxprEqn, starts: list[_Fact]) -> _Overrun | None:
    """A constant index of a read that is out of range, as the user wrote it."""
    params, shape = equation.params, equation.invars[0].aval.shape  # type: ignore[attr-defined]
    by_axis = list(enumerate(start.constant for start in starts))
    if equation.primitive.name == "gather":
        numbers, modes = params["dimension_numbers"], jax.lax.GatherScatterMode
        # vmap turns x[i] into a clipping gather too, but one that collapses no axis.
        asked_to_clip = params["mode"] == modes.CLIP and numbers.collapsed_slice_dims
        table = starts[0].constant
        if table is None or asked_to_clip or params["mode"] == modes.FILL_OR_DROP:
            return None
        by_axis = [(axis, table[..., i]) for i, axis in enumerate(numbers.start_index_map)]
    for axis, start in by_axis:
        if start is not None and params["slice_sizes"][axis] == 1:
            length, partial = shape[axis], start.size > 1 or any(fact.counts for fact in starts)
            if np.any(start >= length):
                return _Overrun(int(start.max()), length, partial)
            if np.any(start < 0):
                return _Overrun(int(start.min()) - length, length, partial)
    return None


def _scan_inputs(params: dict[str, Any]) -> tuple[int, int] | None:
    """How many of a loop's inputs are constant and carried; None if JAX says so in a new way."""
    if "num_carry" in params:  # JAX 0.10
        return params["num_consts"], params["num_carry"]
    if hasattr(params.get("ft_in"), "unpack"):
        constant, carried, _ = params["ft_in"].unpack()
        return len(constant), len(carried)
    return None


def _scan(equation: JaxprEqn, inputs: list[_Fact], first: int, carried: int) -> list[_Fact]:
    """Walk a loop's last pass, in which its counter has gone furthest."""
    params = equation.params
    body, passes = params["jaxpr"].jaxpr, params["length"]
    stacked, from_x = first + carried, any(fact.from_x for fact in inputs)
    if passes == 0:
        return [_Fact(from_x=from_x)] * len(equation.outvars)
    # The variables that the body increments, each with its result and its step.
    increments = {
        each.invars[0]: (each.outvars[0], each.invars[1].val)
        for each in body.eqns
        if each.primitive.name == "add" and [type(a) is Literal for a in each.invars] == [0, 1]
    }
    last = inputs[:first]
    for index, fact in enumerate(inputs[first:], first):
        result, step = increments.get(body.invars[index], (None, 0))
        value = None
        if fact.constant is not None and index >= stacked:
            value = np.asarray(fact.constant[-1])
        elif fact.constant is not None and result is body.outvars[index - first]:
            value = np.asarray(fact.constant + (passes - 1) * step)
        last.append(fact._replace(constant=value, counts=True))
    return [_Fact(None, from_x, fact.overrun) for fact in _walk(params["jaxpr"], last)]


def _along(array: np.ndarray, shape: Sequence[int], axes: Sequence[int]) -> np.ndarray:
    return np.expand_dims(array, [axis for axis in range(len(shape)) if axis not in axes])


def _elementwise(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *arrays, **params: function(*arrays)


_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": _elementwise(np.add),
    "sub": _elementwise(np.subtract),
    "mul": _elementwise(np.multiply),
    "lt": _elementwise(np.less),
    "le": _elementwise(np.less_equal),
    "gt": _elementwise(np.greater),
    "ge": _elementwise(np.greater_equal),
    "eq": _elementwise(np.equal),
    "ne": _elementwise(np.not_equal),
    "convert_element_type": _elementwise(np.asarray),
    "select_n": _elementwise(lambda which, *cases: np.choose(which.astype(int), cases)),
    "concatenate": lambda *arrays, **p: np.concatenate(arrays, p["dimension"]),
    "broadcast_in_dim": lambda array, **p: _along(array, p["shape"], p["broadcast_dimensions"]),
    "iota": lambda **p: _along(np.arange(p["shape"][p["dimension"]]), p["shape"], [p["dimension"]]),
}
