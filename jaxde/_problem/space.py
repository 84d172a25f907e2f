"""The map between the box that algorithms search and the user's variables."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from jaxde._core.box import Box
from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._problem.bounds import Bounds
from jaxde._problem.outputs import Numbers
from jaxde._problem.precision import check_resolution

Points = TypeVar("Points", bound=Numbers)

# Where a bound is missing, in multiples of the variable's scale: how far from x0 most first points
# lie, how far the others reach, and where the search ends, so that its numbers stay finite.
_NEAR, _FAR, _HORIZON = 2.0, 3e4, 1e12
# On a log scale, the factor within which most first points lie, and its power for the others.
_NEAR_FACTOR, _FAR_POWER = 10.0, 5.0
# A tiny x0 may stand for zero, so the others reach at least this far.
_LEAST_FAR = 10.0


class Space(Node):
    """Search coordinates: logarithms, reals that round to integers, and scores.

    An integer's range grows by a half at each end, so that every allowed value has an equal share.
    The highest of a choice's scores picks its option, so no option lies between two others. A
    permutation lists its items by rising score: these are Bean's random keys (1994,
    https://doi.org/10.1287/ijoc.6.2.154).

    Attributes:
        bounds: The limits, and the layout of the variables.
        integrality: Which coordinates decode to whole numbers, or None. Those of a `Choice` or a
            `Permutation` are among them.
        bounded: Whether the search must stay in the box.
    """

    bounds: Bounds
    integrality: Any = None
    bounded: bool = static(default=True)

    def __post_init__(self) -> None:
        if self.integrality is None:
            self._set(integrality=self.bounds.layout.discrete)

    @property
    def dtype(self) -> np.dtype:
        """The dtype of the search, under JAX's present setting."""
        return jax.dtypes.canonicalize_dtype(self.bounds.flat_lower.dtype)

    @property
    def is_plain(self) -> bool:
        """Whether the search coordinates are the variables themselves."""
        return self.bounds.log is None and self.integrality is None and not self.bounds.layout.kinds

    @property
    def box(self) -> Box:
        """The limits of the search coordinates."""
        box = self._box_of(*self.allowed_range(self.dtype))
        if not self.bounds.is_open:
            return box
        start = self._box_of(*self.start_range(self.dtype))
        reach = jnp.maximum(_FAR / _NEAR, _LEAST_FAR / start.width)
        if self.bounds.log is not None:
            reach = jnp.where(self.bounds.log, _FAR_POWER, reach)
        is_open = jnp.isinf(jnp.asarray(self.bounds.flat_upper - self.bounds.flat_lower))
        return box.replace(start=start, reach=jnp.where(is_open, reach, 1).astype(box.dtype))

    def _box_of(self, lower: Numbers, upper: Numbers) -> Box:
        lower, upper = jnp.asarray(lower, self.dtype), jnp.asarray(upper, self.dtype)
        if self.integrality is not None:
            margin = jnp.where(self.integrality, 0.5, 0).astype(lower.dtype)
            lower, upper = lower - margin, upper + margin
        return Box(self._logarithms(lower), self._logarithms(upper), self.bounded)

    def check_precision(self) -> None:
        """Raise if the dtype now in effect cannot resolve the bounds or an integer's range."""
        if not is_traced(self.bounds):
            known = self.integrality is not None and not is_traced(self.integrality)
            whole = np.asarray(self.integrality) if known else np.zeros(self.bounds.dim, bool)
            bounds = self.bounds
            if bounds.is_open:
                lower, upper = self.unchecked(integrality=whole).start_range(float)
                bounds = bounds.unchecked(flat_lower=lower, flat_upper=upper)
            check_resolution(bounds, whole, self.dtype)

    def encode(self, x: Points) -> Points:
        """From flat values of the variables to search coordinates."""
        z = self._logarithms(x)
        for where in self.bounds.layout.permutations:
            z = _put(z, where, _order(x[..., where]))
        return z

    def decode(self, z: Points) -> Points:
        """From search coordinates, of shape (..., dim), to flat values of the variables."""
        if self.is_plain:
            return z
        xp, x = array_module((self, z)), z
        for mask, convert in ((self.bounds.log, _exp), (self.integrality, xp.round)):
            if mask is not None:
                chosen = xp.broadcast_to(mask, z.shape)
                converted = convert(xp.where(chosen, x, 0))
                if self.bounded:
                    limits = (xp.broadcast_to(end, z.shape) for end in self.allowed_range(z.dtype))
                    converted = xp.clip(converted, *limits).astype(z.dtype)
                x = xp.where(chosen, converted, x)
        for where in self.bounds.layout.permutations:
            x = _put(x, where, _order(z[..., where]))
        if (columns := self.bounds.layout.option_columns) is not None:
            # All choices at once, which compiles much faster than one by one.
            scores, first = np.unique(columns, return_index=True)
            choice, option = np.divmod(first, columns.shape[1])
            winners = z[..., columns].argmax(axis=-1)[..., choice]
            x = _put(x, scores, (winners == xp.broadcast_to(option, winners.shape)).astype(z.dtype))
        branches = self.bounds.layout.branches
        return x if branches is None else branches.settled(x)

    def located(self, name: str, rows: Any) -> Any:
        """Check flat points that a user gives, and return them in search coordinates."""
        bounds = self.bounds
        rows = rows.astype(self.dtype if is_traced(rows) else bounds.flat_lower.dtype)
        if not is_traced((self, rows)):
            if not (finite := np.isfinite(rows).all(axis=0)).all():
                variable = bounds.layout.describe(int(finite.argmin()))
                raise ValueError(f"{name} must be finite, but holds NaN or infinity in {variable}.")
            inside = (bounds.flat_lower <= rows) & (rows <= bounds.flat_upper)
            bounds.require(inside.all(axis=0) | (not self.bounded), f"must contain {name}")
        return self.encode(rows)

    def seeds(self, x0: Any, size: int) -> Any:
        """Check a starting point or population, and return it as rows of search coordinates."""
        bounds = self.bounds
        if x0 is None:
            if bounds.is_open:
                raise bounds.missing_start()
            return None
        rows = bounds.layout.flatten("x0", x0).reshape(-1, bounds.dim)
        if len(rows) > size:
            raise ValueError(f"x0 has {len(rows)} points, but the population has only {size}.")
        return self.located("x0", rows)

    def _logarithms(self, x: Points) -> Points:
        if self.bounds.log is None:
            return x
        xp = array_module((self, x))
        log = xp.broadcast_to(self.bounds.log, x.shape)
        return xp.where(log, xp.log(xp.where(log, x, 1)), x)

    def allowed_range(self, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        """The least and the greatest value that each coordinate decodes to."""
        lower, upper = self.bounds.limits_in(dtype)
        if self.bounds.is_open:
            xp, (point, scale), info = array_module(self), self._guess(), np.finfo(dtype)
            most: Any = float(info.max) / 8
            if self.integrality is not None:
                most = xp.where(self.integrality, 2.0**info.nmant, most)
            horizon = _HORIZON * xp.minimum(xp.maximum(scale, 1), most / _HORIZON)
            horizon = xp.maximum(horizon, xp.abs(point) + _NEAR * scale).astype(lower.dtype)
            lower = xp.where(lower == -np.inf, -horizon, lower)
            upper = xp.where(upper == np.inf, horizon, upper)
        return self._whole_within(lower, upper)

    def start_range(self, dtype: DTypeLike) -> tuple[Numbers, Numbers]:
        """`allowed_range`, cut down to the surroundings of `x0` where a bound is missing."""
        lower, upper = self.allowed_range(dtype)
        if not self.bounds.is_open:
            return lower, upper
        xp, (point, scale) = array_module(self), self._guess()
        low, high = point - _NEAR * scale, point + _NEAR * scale
        if (log := self.bounds.log) is not None:
            low = xp.where(log, point / _NEAR_FACTOR, low)
            high = xp.where(log, point * _NEAR_FACTOR, high)
        is_open = xp.isinf(self.bounds.flat_upper - self.bounds.flat_lower)
        return self._whole_within(
            xp.where(is_open, xp.maximum(low, lower), lower).astype(lower.dtype),
            xp.where(is_open, xp.minimum(high, upper), upper).astype(lower.dtype),
        )

    def ranges_at(self, x: Numbers) -> Numbers:
        """The range of each variable. It grows with one that is log-scaled or lacks a bound."""
        xp = array_module((self, x))
        lower, upper = (xp.broadcast_to(end, x.shape) for end in self.start_range(x.dtype))
        ranges = xp.maximum(upper, x) - xp.minimum(lower, x)
        if self.bounds.log is not None:
            log = xp.broadcast_to(self.bounds.log, x.shape)
            ranges = xp.where(log, x * (self._logarithms(upper) - self._logarithms(lower)), ranges)
        return ranges

    def _guess(self) -> tuple[Numbers, Numbers]:
        xp, bounds = array_module(self), self.bounds
        assert bounds.guess is not None
        point = xp.clip(bounds.guess.point, bounds.flat_lower, bounds.flat_upper)
        if self.integrality is None:
            return point, bounds.guess.scale
        return point, xp.maximum(bounds.guess.scale, xp.where(self.integrality, 1, 0))

    def _whole_within(self, lower: Numbers, upper: Numbers) -> tuple[Numbers, Numbers]:
        if self.integrality is None:
            return lower, upper
        xp = array_module(self)
        whole = self.integrality
        return xp.where(whole, xp.ceil(lower), lower), xp.where(whole, xp.floor(upper), upper)


def _exp(z: Numbers) -> Numbers:
    """XLA's exponential even for NumPy input, so that a result is the point that was evaluated."""
    if is_traced(z):
        return jnp.exp(z)
    with jax.enable_x64(z.dtype == np.float64), jax.ensure_compile_time_eval():
        return np.asarray(jnp.exp(z))


def _order(scores: Numbers) -> Numbers:
    """The items by rising score. Of a permutation, it gives scores that decode to it."""
    return array_module(scores).argsort(scores, axis=-1, stable=True).astype(scores.dtype)


def _put(array: Numbers, where: slice | np.ndarray, part: Numbers) -> Any:
    if is_traced((array, part)):
        return jnp.asarray(array).at[..., where].set(part)
    copy = np.array(array)
    copy[..., where] = part
    return copy
