"""Constraints, and how far a point is from meeting them."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.tree_util import Partial

from jaxde._core import checks as check
from jaxde._core.pytree import Node, array_module, is_traced
from jaxde._problem.callables import as_partial, held_args, host_part, release_constants
from jaxde._problem.key_order import KeyOrder
from jaxde._problem.labels import Labels, aligned, labels_of
from jaxde._problem.outputs import Numbers, constraint_values, real_array

EQUALITY_TOLERANCE = 1e-4


class _Finite(NamedTuple):
    """Which limits are finite, in flat order. A traced limit counts as finite."""

    lower: tuple[bool, ...]
    upper: tuple[bool, ...]


class Constraint(Node):
    """`lower <= function(x, *args) <= upper`, for a scalar or each entry of an array.

    Attributes:
        function: Takes one point, and returns a number or an array of numbers.
        lower: One limit for all entries, or one per entry.
        upper: Likewise.
        tolerance: Where the limits are equal, the equality counts as met within this distance.
        args: Data for the function. As with the objective's, new arrays and numbers do not
            recompile.
    """

    function: Callable[..., Any]
    lower: Any = -np.inf
    upper: Any = 0.0
    tolerance: Any = EQUALITY_TOLERANCE
    _: dataclasses.KW_ONLY
    args: tuple[Any, ...] = ()
    # The limits are traced, but the number of margins must be known before compiling.
    _finite: _Finite = dataclasses.field(
        default=_Finite((), ()), init=False, repr=False, compare=False, metadata={"static": True}
    )
    _key_order: KeyOrder = dataclasses.field(
        default=KeyOrder(), init=False, repr=False, compare=False, metadata={"static": True}
    )
    _labels: Labels = dataclasses.field(
        default=(), init=False, repr=False, compare=False, metadata={"static": True}
    )
    # If it is `joined`, the shape of each part's values.
    _parts: tuple[tuple[int, ...], ...] = dataclasses.field(
        default=(), init=False, repr=False, compare=False, metadata={"static": True}
    )

    def __post_init__(self) -> None:
        function = as_partial("A constraint", self.function)
        args = self.args if type(self.args) is tuple else (self.args,)
        labels = self._labels or labels_of(self.lower, self.upper)
        lower = _limit("A constraint's lower limit", self.lower, labels)
        upper = _limit("A constraint's upper limit", self.upper, labels)
        if lower.size > 1 and upper.size > 1:
            if _without_ones(lower.shape) == _without_ones(upper.shape):
                lower = lower.reshape(upper.shape)
            elif not (_spreads(lower.shape, upper.shape) or _spreads(upper.shape, lower.shape)):
                raise ValueError(
                    f"A constraint's limits have different shapes, {lower.shape} and {upper.shape}."
                )
        if not is_traced((lower, upper)) and not np.all(lower <= upper):
            raise ValueError(f"A constraint needs lower <= upper, not {lower}, {upper}.")
        self._set(
            function=function,
            lower=lower.astype(float),
            upper=upper.astype(float),
            tolerance=check.number("tolerance", self.tolerance, 0),
            args=args if host_part(function) else held_args(args),
            _key_order=KeyOrder.of(args),
            _finite=_Finite(_finite(lower), _finite(upper)),
            _labels=labels,
            _parts=self._parts,
        )

    def replace(self, **changes: Any) -> Self:
        """Return a checked copy with some fields changed."""
        changes.setdefault("args", arguments_at(self, None)[1:])
        node = super().replace(**changes)
        same_limits = not changes.keys() & {"lower", "upper"}
        return node.unchecked(_finite=self._finite) if same_limits else node

    def violation(self, x: Any) -> Any:
        """The summed distance of `function(x, *args)` from its limits; infinite where it is NaN."""
        return distances(self, values_at(self, x)).sum()


def equality(
    function: Callable[..., Any], tolerance: float = EQUALITY_TOLERANCE, *, args: Any = ()
) -> Constraint:
    """The constraint `|function(x, *args)| <= tolerance`.

    Args:
        function: Takes one point, and returns a number or an array of numbers.
        tolerance: How far from zero each number may be.
        args: Data for the function.

    Returns:
        A `Constraint` whose limits are both zero.
    """
    return Constraint(function, 0.0, 0.0, tolerance, args=args)


def arguments_at(constraint: Constraint, x: Any) -> tuple[Any, ...]:
    """What a constraint's function is called with."""
    on_host = host_part(constraint.function)  # type: ignore[arg-type]
    args = constraint.args if on_host else release_constants(constraint.args)
    return x, *constraint._key_order.restored(args)


def values_at(constraint: Constraint, x: Any) -> Numbers:
    """Call a constraint's function at one point."""
    return constraint_converter(constraint)(constraint.function(*arguments_at(constraint, x)))


def constraint_converter(constraint: Constraint) -> Callable[[object], Numbers]:
    """What turns the output of a constraint's function into numbers, in the order of its limits."""
    return functools.partial(constraint_values, labels=constraint._labels)


def distances(constraint: Constraint, values: Numbers) -> Numbers:
    """How far each of a constraint's values is beyond its limits; infinite where it is NaN."""
    xp = array_module((values, constraint))
    values, lower, upper = _aligned(constraint, values)
    # Subtract only what is out of range: an infinite limit minus itself would be NaN.
    below = xp.where(values < lower, lower, 0.0) - xp.where(values < lower, values, 0.0)
    above = xp.where(values > upper, values, 0.0) - xp.where(values > upper, upper, 0.0)
    return xp.where(xp.isnan(values), xp.inf, below + above)


def margins(constraint: Constraint, values: Numbers) -> Numbers:
    """One number g per finite limit, which is met where g <= 0: lower limits first, then upper.

    An equality has both, each with the tolerance. A value that is NaN gives infinity.
    """
    xp = array_module((values, constraint))
    values, lower, upper = _aligned(constraint, values)
    sides = (
        (-1.0, lower, constraint.lower, constraint._finite.lower),
        (1.0, upper, constraint.upper, constraint._finite.upper),
    )
    parts, limited = [], []
    for sign, limit, stated, finite in sides:
        chosen = _like(np.reshape(finite, np.shape(stated)), values.shape)
        entries = np.flatnonzero(np.broadcast_to(chosen, values.shape))
        value, limit = (
            values.ravel()[entries],
            xp.broadcast_to(limit, values.shape).ravel()[entries],
        )
        # A traced limit may turn out to be infinite, and is then met everywhere.
        unlimited = sign * limit == np.inf
        margin = xp.where(unlimited, -1.0, sign * (value - xp.where(unlimited, 0.0, limit)))
        parts.append(xp.where(xp.isnan(value), xp.inf, margin))
        limited.append(entries)
    if not constraint._parts:
        return xp.concatenate(parts)
    # Stored states have the columns of one part after another.
    owners = np.searchsorted(_ends(constraint), np.concatenate(limited), side="right")
    return xp.concatenate(parts)[np.argsort(owners, kind="stable")]


def joined(
    parts: Sequence[Constraint], shapes: Sequence[tuple[int, ...]], function: Partial
) -> Constraint:
    """One constraint in place of several, whose `function` gives all their values as a vector."""

    def entries(arrays: Iterable[Any]) -> Numbers:
        pairs = [(_like(array, shape), shape) for array, shape in zip(arrays, shapes, strict=True)]
        flat = [array_module(pair[0]).broadcast_to(*pair).ravel() for pair in pairs]
        return array_module(flat).concatenate(flat)

    def finite(side: str) -> tuple[bool, ...]:
        pairs = ((getattr(each._finite, side), np.shape(getattr(each, side))) for each in parts)
        return tuple(entries(np.reshape(*pair) for pair in pairs).tolist())

    numbers = {
        name: entries(real_array(f"{name} must be", getattr(each, name)) for each in parts)
        for name in ("lower", "upper", "tolerance")
    }
    return Constraint(function).unchecked(
        **numbers, _finite=_Finite(finite("lower"), finite("upper")), _parts=tuple(shapes)
    )


def by_part(constraint: Constraint, amounts: Numbers) -> list[Numbers]:
    """Split an array that has a constraint's values as its last axes, if that is `joined`."""
    if not constraint._parts:
        return [amounts]
    pieces = array_module(amounts).split(amounts, _ends(constraint)[:-1], axis=-1)
    pairs = zip(pieces, constraint._parts, strict=True)
    return [piece.reshape(amounts.shape[:-1] + shape) for piece, shape in pairs]


def _ends(constraint: Constraint) -> np.ndarray:
    return np.cumsum([math.prod(shape) for shape in constraint._parts])


def _limit(name: str, given: Any, labels: Labels) -> Numbers:
    return real_array(f"{name} must be", aligned(name, given, labels))


def _aligned(constraint: Constraint, values: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """The values, and the limits with their tolerance, in shapes that pair them one to one."""
    xp = array_module((values, constraint))
    values, lower, upper = (
        xp.asarray(array, float) for array in (values, constraint.lower, constraint.upper)
    )
    if xp is np and values.size == 1 and np.isnan(values).all():
        # A simulator that failed may return one NaN in place of all its values.
        values = np.full(np.broadcast_shapes(lower.shape, upper.shape), np.nan)
    lower, upper = _like(lower, values.shape), _like(upper, values.shape)
    slack = xp.where(lower == upper, constraint.tolerance, 0.0)
    return values, lower - slack, upper + slack


def _like(limit: Numbers, shape: tuple[int, ...]) -> Numbers:
    """Pair a column with a row of the same length, which NumPy would cross with it."""
    if limit.size == 1:
        return limit.reshape(())
    if _without_ones(limit.shape) == _without_ones(shape):
        return limit.reshape(shape)
    if _spreads(limit.shape, shape):
        return limit
    raise ValueError(
        f"A constraint returned shape {shape}, but its limits have shape {limit.shape}. "
        "Give one limit for all values, or one per value."
    )


def _without_ones(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(length for length in shape if length != 1)


def _spreads(shape: tuple[int, ...], over: tuple[int, ...]) -> bool:
    """Whether broadcasting the first shape against the second leaves the second as it is."""
    pairs = zip(reversed(shape), reversed(over), strict=False)
    return len(shape) <= len(over) and all(mine in (1, theirs) for mine, theirs in pairs)


def _finite(limit: Numbers) -> tuple[bool, ...]:
    return (True,) * limit.size if is_traced(limit) else tuple(np.isfinite(limit).ravel().tolist())


def as_constraints(constraints: Any) -> tuple[Constraint, ...]:
    """Read one constraint or several: functions g(x) <= 0, `Constraint`s, or SciPy's objects."""
    if constraints is None:
        return ()
    several = constraints if isinstance(constraints, list | tuple) else [constraints]
    return tuple([_as_constraint(constraint) for constraint in several])


def _as_constraint(constraint: Any) -> Constraint:
    if isinstance(constraint, Constraint):
        return constraint
    if isinstance(constraint, dict):
        raise TypeError(
            "A constraint cannot be a dict. Give a function g with g(x) <= 0 where x is feasible, "
            "jaxde.equality(h), or one of SciPy's constraint objects."
        )
    if not hasattr(constraint, "lb"):
        return Constraint(constraint)
    if np.any(getattr(constraint, "keep_feasible", False)):
        message = "keep_feasible has no effect: infeasible points are evaluated too."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if hasattr(constraint, "fun"):
        function = constraint.fun
    elif hasattr(constraint, "A"):
        matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
        function = Partial(_linear, np.asarray(matrix, float))
    else:
        function = _identity
    return Constraint(function, constraint.lb, constraint.ub)


def _linear(matrix: Any, x: Any) -> Any:
    if getattr(x, "shape", None) != matrix.shape[1:]:
        given = jax.tree.map(np.shape, x)
        raise ValueError(
            f"A LinearConstraint's matrix of shape {matrix.shape} needs x to be a vector of shape "
            f"{matrix.shape[1:]}, but the bounds give {given}."
        )
    return (matrix * x[None, :]).sum(axis=-1)


def _identity(x: Any) -> Any:
    return x
