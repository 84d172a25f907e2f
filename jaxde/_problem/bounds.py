"""The range of every variable."""

import dataclasses
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._problem.labels import by_name, is_pandas
from jaxde._problem.layout import Layout, as_arrays
from jaxde._problem.outputs import Numbers
from jaxde._problem.pairs import USAGE, filled, limits_of_pairs
from jaxde._problem.variables import coordinates_of, holds_variables, is_variable


class Guess(NamedTuple):
    """For each coordinate, where the search starts and how large the variable seems to be."""

    point: Numbers
    scale: Numbers


class Bounds(Node):
    """Lower and upper limits, as arrays or as pytrees of arrays.

    The objective receives points with the structure of `lower`. A variable whose limits are
    equal is fixed. A pandas Series is a vector, to whose labels other Series are matched.
    Arrays of float32 make the search float32.

    Args:
        lower: The least value of each variable. One number stands for all of them. None or
            infinity means that there is no limit, and the search then needs `x0`.
        upper: The greatest value, likewise.
        log: Which variables to search on a logarithmic scale: one boolean, or one per variable.

    Example:
        >>> bounds = Bounds({"rate": 1e-6, "w": [-1, -1]}, {"rate": 1.0, "w": [1, 1]})
        >>> bounds.dim
        3
    """

    flat_lower: Any
    flat_upper: Any
    log: Any
    layout: Layout = static()
    # What to add to each limit, once rounded to float32, to bring it back inside the range. It
    # must travel along, since jit rounds the limits before any traced code can see them.
    _inset: Any = dataclasses.field(default=None, init=False, repr=False, compare=False)
    # It is None if every limit is finite.
    guess: Guess | None = dataclasses.field(default=None, init=False, repr=False, compare=False)

    def __init__(self, lower: Any, upper: Any, *, log: Any = False) -> None:
        lower, upper = filled(lower, upper)
        if holds_variables((lower, upper)):
            raise TypeError("Pass named variables in place of bounds, without jaxde.Bounds.")
        arrays = as_arrays(lower, "lower"), as_arrays(upper, "upper")
        layout = max(map(Layout.of, arrays), key=_detail).of_limits(lower, upper)
        _require_real("The limits", arrays)
        self._fill(layout, lower, upper, log, _float_dtype(arrays))

    def _fill(self, layout: Layout, lower: Any, upper: Any, log: Any, dtype: DTypeLike) -> None:
        if layout.size == 0:
            raise ValueError(f"Bounds needs at least one number to vary, but got {lower!r}.")
        lower, upper = layout.spread("lower", lower), layout.spread("upper", upper)
        self._set(
            flat_lower=lower.astype(dtype),
            flat_upper=upper.astype(dtype),
            log=None if log is False else layout.mask("log", log),
            layout=layout,
        )
        self.__post_init__()
        if dtype == np.float32:  # Beside a float32 array, a Python float has just been rounded.
            self._set(_inset=_float32_inset(lower, upper))

    def __post_init__(self) -> None:
        inset = _float32_inset(self.flat_lower, self.flat_upper)
        self._set(_inset=inset.astype(self.flat_lower.dtype), guess=None)
        limits = self.flat_lower, self.flat_upper
        if any(not is_traced(limit) and np.isinf(limit).any() for limit in limits):
            self._set(guess=Guess(np.zeros(self.dim), np.ones(self.dim)))
        if is_traced(self):
            return
        lower, upper = np.asarray(self.flat_lower), np.asarray(self.flat_upper)
        with np.errstate(over="ignore", invalid="ignore"):
            is_open = (lower == -np.inf) | (upper == np.inf)
            self.require((lower < np.inf) & (upper > -np.inf), "must hold a finite number")
            self.require(is_open | np.isfinite(upper - lower), "must have a finite distance")
        self.require(lower <= upper, "must be in the order (min, max)")
        if self.log is not None:
            self.require(~np.asarray(self.log) | (lower > 0), "must be positive on a log scale")

    @property
    def is_open(self) -> bool:
        """Whether a limit is missing."""
        return self.guess is not None

    def missing_start(self) -> ValueError:
        """The error for a search that has neither all limits nor a point to start from."""
        ends = (end for end in (self.flat_lower, self.flat_upper) if not is_traced(end))
        places = [int(place) for end in ends for place in np.flatnonzero(np.isinf(end)) % self.dim]
        name = "a variable"
        if places:
            name = f"coordinate {min(places)}, {self.layout.describe(min(places))},"
        return ValueError(
            f"The bounds of {name} are not finite, so the search needs a guess to start from. "
            "Give x0=, also when going on from a state, or give finite bounds."
        )

    def require_finite(self) -> None:
        """Raise if a limit is missing, for uses that have no `x0`."""
        if self.is_open:
            self.require(np.isfinite(self.flat_upper - self.flat_lower), "must be finite")

    def require(self, valid: Any, rule: str, advice: str = "") -> None:
        """Raise an error that names the first coordinate where `valid` is false."""
        if not np.all(valid):
            where = tuple(np.argwhere(~np.asarray(valid))[0])
            limits = ", ".join(_shortest(end[where]) for end in (self.flat_lower, self.flat_upper))
            name = f"coordinate {where[-1]}, {self.layout.describe(where[-1])},"
            shown = "but they are" if rule.startswith("must") else "as they are"
            raise ValueError(f"The bounds of {name} {rule}, {shown} ({limits}). {advice}".strip())

    def limits_in(self, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        """The flat limits for a search in this dtype. In float32 they are rounded inward."""
        if np.dtype(dtype) != np.float32:
            return self.flat_lower, self.flat_upper
        xp, inset = array_module(self), self._inset.astype(dtype)
        lower, upper = xp.asarray(self.flat_lower, dtype), xp.asarray(self.flat_upper, dtype)
        return lower + inset[..., 0, :], upper + inset[..., 1, :]

    @property
    def lower(self) -> Any:
        """The lower limits, in the user's structure."""
        return self.layout.arrange(self.flat_lower)

    @property
    def upper(self) -> Any:
        """The upper limits, in the user's structure."""
        return self.layout.arrange(self.flat_upper)

    @property
    def dim(self) -> int:
        """The number of coordinates: one per number, option of a choice, or permuted item."""
        return self.layout.size

    def __repr__(self) -> str:
        return f"Bounds(lower={self.flat_lower!r}, upper={self.flat_upper!r})"


def as_bounds(bounds: Any) -> Bounds:
    """Read `Bounds`, `scipy.optimize.Bounds`, one (min, max) pair per variable, or named ones."""
    if isinstance(bounds, Bounds):
        return bounds
    if hasattr(bounds, "lb") and hasattr(bounds, "ub") and not is_pandas(bounds):
        ends = bounds.lb, bounds.ub
        return Bounds(*(end if is_pandas(end) else np.atleast_1d(end) for end in ends))
    if bounds is None:
        raise ValueError(
            "bounds is missing: every coordinate needs a range, unless minimize gets a guess to "
            f"start from. Give x0=, or as bounds {USAGE}."
        )
    if isinstance(bounds, zip):
        bounds = list(bounds)
    if is_pandas(bounds) and bounds.ndim == 1 and holds_variables(bounds.tolist()):
        bounds = by_name("bounds", bounds)
    if holds_variables(bounds):
        return _from_variables(bounds)
    return Bounds(*limits_of_pairs(bounds))


def bounds_like(x0: Any, lower: Any, upper: Any, log: Any = False) -> Bounds:
    """The same limits for every number in a point."""
    arrays = as_arrays(x0, "x0")
    _require_real("x0", arrays)
    if (layout := Layout.of(arrays).of_limits(x0)).size == 0:
        raise ValueError(f"x0 needs at least one number to vary, but it is {x0!r}.")
    bounds = object.__new__(Bounds)
    bounds._fill(layout, *filled(lower, upper), log, _float_dtype((lower, upper)))
    return bounds


def _require_real(name: str, arrays: Any) -> None:
    for leaf in jax.tree.leaves(arrays):
        is_complex = hasattr(leaf, "dtype") and np.iscomplexobj(leaf)
        is_plain = isinstance(leaf, int | float | np.generic)
        if is_complex or (isinstance(leaf, numbers.Number) and not is_plain):
            raise TypeError(f"{name} must be ints, floats or arrays of them, not {leaf!r}.")


def _from_variables(tree: Any) -> Bounds:
    named, treedef = jax.tree.flatten_with_path(tree, is_leaf=is_variable)
    parts = [coordinates_of(leaf, f"bounds{jax.tree_util.keystr(path)}") for path, leaf in named]
    layout = Layout(
        treedef,
        tuple(part and part.shape for part in parts),
        tuple(None if part else leaf for part, (_, leaf) in zip(parts, named, strict=True)),
        tuple(part and part.kind for part in parts),
    ).written_as(tree, is_variable, [part.labels if part else () for part in parts])
    lower, upper, log = (
        jax.tree.unflatten(treedef, [getattr(part, name, False) for part in parts])
        for name in ("lower", "upper", "log")
    )
    bounds = object.__new__(Bounds)
    has_log = any(map(np.any, jax.tree.leaves(log)))
    bounds._fill(layout, lower, upper, has_log and log, _float_dtype(tree))
    return bounds


def _float32_inset(lower: Any, upper: Any) -> np.ndarray:
    """One step inward for each limit that float32 rounds outward; shape (..., 2, dim)."""
    steps = []
    with np.errstate(all="ignore"):
        for limit, inward in ((lower, np.float32(1)), (upper, np.float32(-1))):
            exact = np.zeros(np.shape(limit)) if is_traced(limit) else np.asarray(limit, float)
            near, tiny = exact.astype(np.float32), np.finfo(np.float32).tiny
            # XLA takes numbers below `tiny` for zero.
            near = np.where(np.abs(near) < tiny, np.float32(0), near)
            step = np.maximum(np.abs(np.nextafter(near, inward * np.inf) - near), tiny)
            outside = np.isfinite(step) & (inward * (exact - near) > 0)
            steps.append(np.where(outside, inward * step, np.float32(0)))
        if not is_traced((lower, upper)):
            # A range that holds no float32 at all, such as a fixed 0.1, gets the nearest one.
            holds_one = np.float32(lower) + steps[0] <= np.float32(upper) + steps[1]
            steps = [np.where(holds_one, step, np.float32(0)) for step in steps]
    return np.stack(np.broadcast_arrays(*steps), axis=-2)


def _shortest(limit: Any) -> str:
    """Six digits, or as many as it takes to show the number."""
    number, short = np.asarray(limit)[()], f"{limit:g}"
    return short if number.dtype.type(short) == number else str(number)


def _detail(layout: Layout) -> tuple[int, int]:
    return layout.treedef.num_nodes, layout.size


def _float_dtype(limits: Any) -> Any:
    """float32 if the arrays among the limits ask for it, else the widest float."""
    floats = {
        np.dtype(leaf.dtype).itemsize
        for leaf in jax.tree.leaves(limits)
        if hasattr(leaf, "dtype")
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    }
    if floats and max(floats) <= 4:
        return np.float32
    return float if is_traced(limits) else np.float64
