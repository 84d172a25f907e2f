"""Computing sums over millions of rows a block of rows at a time.

A derivative keeps every array of the function in memory, and a Hessian keeps each once per
variable. In blocks these arrays are small and stay in the cache, which is faster too.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxde._jax import programs

LEAST_ROWS = 2**18
# An accelerator launches its kernels again for each block, so there are not too many.
_LEAST_BLOCK, _MOST_BLOCKS = 2**15, 128

_NAMES = (
    "abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp complex conj "
    "convert_element_type copy cos cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt "
    "imag integer_pow is_finite le lgamma log log1p logistic lt max min mul ne neg not or pow real "
    "rem round rsqrt select_n sign sin sinh sqrt square stop_gradient sub tan tanh xor"
)
_ENTRY_BY_ENTRY = frozenset(_NAMES.split())
_REDUCTIONS = frozenset({"reduce_sum", "reduce_max", "reduce_min", "reduce_prod"})


class _Value(NamedTuple):
    """An array of the trace. The compiler drops `whole` if only its blocks are used.

    Attributes:
        varies: Whether it depends on the function's argument.
        equation: The operation that made it from `inputs`, if any did.
    """

    whole: Any
    varies: bool
    equation: JaxprEqn | None = None
    inputs: Sequence["_Value"] = ()


class _NeedsWholeError(Exception):
    """A long array that varies comes from an operation that may mix its rows."""


def in_blocks(function: Callable[[jax.Array], Any], x: jax.Array) -> Any:
    """`function(x)`, with long sums that need little memory, also in derivatives by `x`."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(x)
    outputs = _evaluate(closed, [_Value(x, True)])
    return jax.tree.unflatten(
        jax.tree.structure(shapes), [jnp.asarray(each.whole) for each in outputs]
    )


def _evaluate(closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
    jaxpr, constants = closed.jaxpr, [_Value(each, False) for each in closed.consts]
    known = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*constants, *arguments), strict=True))

    def read(atom: Any) -> _Value:
        return _Value(atom.val, False) if isinstance(atom, Literal) else known[atom]

    for eqn in jaxpr.eqns:
        inputs = list(map(read, eqn.invars))
        if eqn.primitive.name == "jit":
            outputs = _evaluate(eqn.params["jaxpr"], inputs)
        else:
            varies = any(each.varies for each in inputs)
            arrays = (varies and _summed(eqn, inputs)) or programs.apply(
                eqn, *(each.whole for each in inputs)
            )
            outputs = [_Value(array, varies, eqn, inputs) for array in arrays]
        known.update(zip(eqn.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _summed(eqn: JaxprEqn, inputs: Sequence[_Value]) -> list[jax.Array] | None:
    """The output of a sum or a product over a long axis, if it can be made block by block."""
    if eqn.primitive.name == "reduce_sum":
        candidates = [(axis,) for axis in eqn.params["axes"]]
    elif eqn.primitive.name == "dot_general":
        candidates = list(zip(*eqn.params["dimension_numbers"][0], strict=True))
    else:
        return None
    shape = jnp.shape(inputs[0].whole)
    if not (long := [axes for axes in candidates if shape[axes[0]] >= LEAST_ROWS]):
        return None
    axes, length = long[0], shape[long[0][0]]
    size = max(_LEAST_BLOCK, -(-length // _MOST_BLOCKS))

    @jax.checkpoint
    def part(first: jax.Array) -> jax.Array:
        # The last block overlaps the one before it.
        start = jnp.minimum(first, length - size)
        block, parts = _Block(start, size), []
        for value, axis in zip(inputs, axes, strict=True):
            rows = block.of(value, axis)
            is_new = jax.lax.broadcasted_iota(first.dtype, rows.shape, axis) >= first - start
            parts.append(jnp.where(is_new, rows, jnp.zeros_like(rows)))
        return programs.apply(eqn, *parts)[0]

    try:
        parts = jax.lax.map(part, jnp.arange(0, length, size))
    except (_NeedsWholeError, RecursionError):  # The latter is a chain of hundreds of operations.
        return None
    return [parts.sum(axis=0, dtype=parts.dtype)]


class _Block:
    """Some rows of the long arrays, each computed from the same rows of its inputs."""

    def __init__(self, start: jax.Array, size: int) -> None:
        self._start, self._size = start, size
        self._known: dict[tuple[int, int], jax.Array] = {}

    def of(self, value: _Value, axis: int | None) -> Any:
        if axis is None:
            return value.whole
        if (name := (id(value), axis)) not in self._known:
            self._known[name] = self._computed(value, axis)
        return self._known[name]

    def _computed(self, value: _Value, axis: int) -> jax.Array:
        eqn = value.equation
        if eqn is None or (axes := _input_axes(eqn, axis)) is None:
            if value.varies:
                raise _NeedsWholeError
            return jax.lax.dynamic_slice_in_dim(value.whole, self._start, self._size, axis)
        # These parameters hold the length of the axis.
        params = dict(eqn.params)
        for name in params.keys() & {"shape", "limit_indices"}:
            params[name] = (*params[name][:axis], self._size, *params[name][axis + 1 :])
        return programs.apply(eqn.replace(params=params), *map(self.of, value.inputs, axes))[0]


def _input_axes(eqn: JaxprEqn, axis: int) -> list[int | None] | None:
    """For each input the axis that becomes this one of the output; None if rows may be mixed."""
    name, params = eqn.primitive.name, eqn.params
    shapes: Any = [getattr(atom.aval, "shape", ()) for atom in (*eqn.invars, eqn.outvars[0])]
    length = shapes.pop()[axis]

    def without(dropped: Sequence[int], shape: Sequence[int]) -> list[int]:
        return [each for each in range(len(shape)) if each not in dropped]

    if name in _ENTRY_BY_ENTRY:
        return [axis if shape and shape[axis] == length else None for shape in shapes]
    if name == "broadcast_in_dim":
        places = enumerate(params["broadcast_dimensions"])
        return [next((i for i, to in places if to == axis and shapes[0][i] == length), None)]
    if name in _REDUCTIONS or name == "squeeze":
        return [without(params["dimensions" if name == "squeeze" else "axes"], shapes[0])[axis]]
    if name == "transpose":
        return [params["permutation"][axis]]
    if name == "slice" and shapes[0][axis] == length:
        return [axis]
    if name == "concatenate" and params["dimension"] != axis:
        return [axis] * len(shapes)
    if name == "dot_general":
        (left, right), batch = params["dimension_numbers"]
        sources: list[Any] = list(zip(*batch, strict=True))
        sources += [(each, None) for each in without((*left, *batch[0]), shapes[0])]
        sources += [(None, each) for each in without((*right, *batch[1]), shapes[1])]
        return list(sources[axis])
    return None
