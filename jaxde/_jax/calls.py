"""An operation that stands for a call of another program, which is compiled on its own.

A call maps rows to rows. Under `vmap`, the rows of all lanes go into one call.
"""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching
from jax.typing import ArrayLike
from jaxtyping import PyTree

CALL = Primitive("call_out")
CALL.multiple_results = True


class InseparableError(Exception):
    """Two programs are joined too closely to be compiled apart."""


def call_out(
    task: Hashable, row_types: PyTree, count: ArrayLike, rows: list[jax.Array], room: int = 0
) -> PyTree:
    """Stand for what `task` makes of the first `count` rows of some arrays.

    Args:
        task: Tells whoever serves the call what to compute.
        row_types: The shapes and dtypes of the result for one row.
        count: How many of the rows matter.
        rows: The arrays.
        room: If given, the rows are padded to this number, or to it times a power of two. Calls
            of different sizes then share a program.
    """
    types, structure = jax.tree.flatten(row_types)
    each = tuple((leaf.shape, leaf.dtype) for leaf in types)
    count = jnp.asarray(count, jnp.int32)
    return jax.tree.unflatten(structure, CALL.bind(count, *rows, task=task, each=each, room=room))


def holds_call(eqn: JaxprEqn) -> bool:
    """Whether an operation is a call, or has one within it."""
    inner = (each for jaxpr in jaxprs_in_params(eqn.params) for each in jaxpr.eqns)
    return eqn.primitive is CALL or any(map(holds_call, inner))


@CALL.def_abstract_eval
def _result_types(count: Any, *rows: Any, each: Any, **_: Any) -> list[jax.core.ShapedArray]:
    return [jax.core.ShapedArray((rows[0].shape[0], *shape), dtype) for shape, dtype in each]


def _for_all_lanes(inputs: Any, axes: Any, **params: Any) -> tuple[list[jax.Array], list[int]]:
    """The lanes take turns row by row, so that the rows that matter still come first."""
    lanes = next(a.shape[axis] for a, axis in zip(inputs, axes, strict=True) if axis is not None)

    def merged(array: jax.Array, axis: int | None) -> jax.Array:
        if axis is None:
            return jnp.repeat(array, lanes, axis=0)
        array = jnp.moveaxis(array, axis, 1)
        return array.reshape(len(array) * lanes, *array.shape[2:])

    results = CALL.bind(inputs[0].max() * lanes, *map(merged, inputs[1:], axes[1:]), **params)
    split = [each.reshape(len(each) // lanes, lanes, *each.shape[1:]) for each in results]
    return [each.swapaxes(0, 1) for each in split], [0] * len(split)


def _refuse(*_: Any, **__: Any) -> Any:
    raise InseparableError


batching.primitive_batchers[CALL] = _for_all_lanes
ad.primitive_jvps[CALL] = _refuse
