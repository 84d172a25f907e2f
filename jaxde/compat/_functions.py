"""The user's objective and constraints, called the way SciPy calls them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, sparse

from jaxde._core.settings import Settings
from jaxde._problem.outputs import real_array
from jaxde.compat._side_effects import snapshot
from jaxde.compat._workers import Spread


@dataclasses.dataclass
class Functions:
    """Evaluates rows of points from Python, and counts the calls of the objective.

    Attributes:
        arrived: The values by the bytes of their points, since the caller last cleared it.
    """

    func: Callable[..., Any]
    args: tuple[Any, ...]
    constraints: tuple[Any, ...]
    vectorized: bool
    spread: Spread | None
    calls: int = 0
    arrived: dict[bytes, float] = dataclasses.field(default_factory=dict)
    _need_jax: set[int] = dataclasses.field(default_factory=set)

    def snapshot(self) -> bytes | None:
        """A digest of all that the functions can reach; see `snapshot`."""
        parts = [(getattr(c, "fun", None), c.lb, c.ub) for c in self.constraints]
        return snapshot(self.func, self.args, parts)

    def call(self, function: Callable[..., Any], x: Any, *args: Any) -> Any:
        """Pass a NumPy array, unless the function has shown that it only works on JAX's."""
        if id(function) not in self._need_jax:
            try:
                return function(x, *args)
            except (AttributeError, jax.errors.TracerArrayConversionError) as error:
                # NumPy's arrays have no `.at`, and take no traced index.
                unrelated = isinstance(error, AttributeError) and error.name != "at"
                if unrelated or not isinstance(x, np.ndarray):
                    raise
            self._need_jax.add(id(function))
        return function(jnp.asarray(x), *args)

    def values(self, x: np.ndarray, *, here: bool = False) -> np.ndarray:
        """The objective at each row; `here` keeps the calls from the workers."""
        # The objective may overwrite its point.
        values, names = np.empty(len(x)), [point.tobytes() for point in x]

        def keep(row: int, output: Any) -> None:
            values[row] = self.arrived[names[row]] = _scalar(output)
            self.calls += 1

        if self.vectorized and len(x):
            values[:] = _real(self.call(self.func, x.T, *self.args), len(x), vectorized=True)
            self.arrived.update(zip(names, values, strict=True))
            self.calls += 1
        elif here or self.spread is None:
            for row, point in enumerate(x):
                keep(row, self.call(self.func, point, *self.args))
        elif len(x):
            self.spread(_Task(self.func, self.args, Settings.current()), x, keep)
        return values

    def violations(self, x: np.ndarray) -> np.ndarray:
        """The summed violation at each row."""
        if not self.constraints:
            return np.zeros(len(x))
        if self.vectorized:
            return np.concatenate(self._excesses(x.T, np)).sum(axis=0)
        return np.array([sum(excess.sum() for excess in self._excesses(row, np)) for row in x])

    def excesses(self, point: np.ndarray) -> list[np.ndarray]:
        """For each constraint, how far each component is beyond its limits at one point."""
        return [excess[:, 0] for excess in self._excesses(self._alone(point), np)]

    def traced_value(self, point: jax.Array) -> jax.Array:
        """The objective at one traced point."""
        return _real(self.func(self._alone(point), *self.args), 1)[0]

    def traced_violation(self, point: jax.Array) -> jax.Array:
        """The summed violation at one traced point."""
        return jnp.concatenate(self._excesses(self._alone(point), jnp)).sum()

    def _alone(self, point: Any) -> Any:
        return point[:, None] if self.vectorized else point

    def _excesses(self, x: Any, xp: Any) -> list[Any]:
        return [_excess(c, self._output(c, x, xp), x.shape, xp) for c in self.constraints]

    def _output(self, constraint: Any, x: Any, xp: Any) -> Any:
        if isinstance(constraint, optimize.NonlinearConstraint):
            output = real_array("A constraint must return", self.call(constraint.fun, x.copy()))
            return xp.asarray(output, float)
        if isinstance(constraint, optimize.Bounds):
            return x
        if sparse.issparse(constraint.A):
            return constraint.A @ x if xp is np else xp.asarray(constraint.A.toarray()) @ x
        return xp.asarray(constraint.A) @ x


@dataclasses.dataclass
class _Task:
    """The objective with its arguments, for another thread or process."""

    func: Callable[..., Any]
    args: tuple[Any, ...]
    settings: Settings

    def __call__(self, x: np.ndarray) -> float:
        with self.settings.applied():
            return _scalar(self.func(x, *self.args))


def _scalar(output: Any) -> float:
    return output if isinstance(output, float) else float(_real(output, 1)[0])


def _real(output: Any, size: int, vectorized: bool = False) -> Any:
    if output is None:
        raise TypeError("func must return real numbers, not None.")
    array = real_array("func must return", output)
    if array.size != size:
        wanted = "a scalar"
        if vectorized:
            wanted = f"shape ({size},), one value per column of x, since it is vectorized"
        raise RuntimeError(f"func must return {wanted}, not shape {array.shape}.")
    return array.astype(float).reshape(size)


def _excess(constraint: Any, output: Any, x_shape: tuple[int, ...], xp: Any) -> Any:
    """Shape (components, points), for x of shape (dim,) or (dim, points). NaN is infinitely far."""
    points = 1 if len(x_shape) == 1 else x_shape[1]
    lower, upper = (np.reshape(limit, (-1, 1)) for limit in (constraint.lb, constraint.ub))
    has_columns = points == 1 or output.shape[-1:] == (points,)
    if not has_columns or {len(lower), len(upper)} - {1, output.size // points}:
        raise RuntimeError(
            f"A constraint returned shape {output.shape} for x of shape {x_shape}, with limits of "
            f"length {max(len(lower), len(upper))}. It must return (M,) for M limits, or (M, S) "
            "for x of shape (N, S) if vectorized."
        )
    output = output.reshape(-1, points)
    nearest = xp.minimum(xp.maximum(output, lower), upper)
    # Subtract only what is out of range: an infinite limit minus itself would be NaN.
    distance = xp.abs(xp.subtract(*(xp.where(output == nearest, 0, a) for a in (output, nearest))))
    return xp.where(xp.isnan(output), xp.inf, distance)
