"""A rough count of a program's work, read from its trace, for choices that must not be timed."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, jaxprs_in_params

# A multiply-add in a matrix product is much cheaper than an elementwise operation.
_MATRIX_SPEED = 8
_DECOMPOSITIONS = {"cholesky", "eig", "eigh", "lu", "qr", "geqrf", "svd", "triangular_solve"}


class Cost(NamedTuple):
    """What one call of a program costs. Both are infinite if the trace cannot tell.

    That is so for a loop of unknown length, and for a call of Python or other foreign code.

    Attributes:
        operations: How many operations run.
        elements: How many array elements they compute.
    """

    operations: float
    elements: float


_UNKNOWN = Cost(math.inf, math.inf)


def cost(trace: ClosedJaxpr | Jaxpr) -> Cost:
    """The cost of a traced program, in which every branch counts."""
    parts = [part for eqn in getattr(trace, "jaxpr", trace).eqns for part in _parts(eqn)]
    return Cost(sum(part.operations for part in parts), sum(part.elements for part in parts))


def least_costs(trace: ClosedJaxpr | Jaxpr) -> Iterator[Cost]:
    """The costs of a program's operations, if each loop of unknown length makes one pass."""
    jaxpr: Any = getattr(trace, "jaxpr", trace)
    for eqn in jaxpr.eqns:
        known = cost(jaxpr.replace(eqns=[eqn]))
        if math.isfinite(known.elements):
            yield known
        elif "callback" in eqn.primitive.name:
            yield Cost(1, math.inf)
        # A branch that calls Python mostly reports an error, and is not taken.
        elif eqn.primitive.name != "cond":
            for inner in jaxprs_in_params(eqn.params):
                yield from least_costs(inner)


def largest_array(trace: ClosedJaxpr | Jaxpr) -> int:
    """The bytes of the largest array that a traced program computes."""
    largest = 0
    for eqn in getattr(trace, "jaxpr", trace).eqns:
        arrays: Any = (each.aval for each in eqn.outvars if hasattr(each.aval, "dtype"))
        sizes = (math.prod(array.shape) * array.dtype.itemsize for array in arrays)
        largest = max(largest, 0, *sizes, *map(largest_array, jaxprs_in_params(eqn.params)))
    return largest


def _parts(eqn: JaxprEqn) -> Iterator[Cost]:
    name = eqn.primitive.name
    if eqn.effects or name in ("while", "ffi_call", "pallas_call") or "callback" in name:
        yield _UNKNOWN
    elif eqn.params.get("branches_platforms"):
        # They all compute the same, and the last is the one for any platform.
        yield cost(eqn.params["branches"][-1])
    elif inner := list(jaxprs_in_params(eqn.params)):
        passes = max(eqn.params["length"], 1) if name == "scan" else 1
        yield from (
            Cost(passes * part.operations, passes * part.elements) for part in map(cost, inner)
        )
        if name not in ("scan", "jit", "cond"):
            yield Cost(1, _elements(eqn))
    else:
        yield Cost(1, _elements(eqn))


def _elements(eqn: JaxprEqn) -> float:
    inputs, outputs = (
        [getattr(atom.aval, "shape", ()) for atom in atoms] for atoms in (eqn.invars, eqn.outvars)
    )
    largest = max(map(math.prod, inputs + outputs), default=0)
    name = eqn.primitive.name
    if name == "dot_general":
        (contracted, _), _ = eqn.params["dimension_numbers"]
        depth = math.prod(inputs[0][axis] for axis in contracted)
        return max(largest, math.prod(outputs[0]) * depth / _MATRIX_SPEED)
    if name == "conv_general_dilated":
        features = inputs[1][eqn.params["dimension_numbers"].rhs_spec[0]]
        return math.prod(outputs[0]) * math.prod(inputs[1]) / features / _MATRIX_SPEED
    if name in _DECOMPOSITIONS:
        return largest * max(inputs[0][-2:], default=1)
    return largest
