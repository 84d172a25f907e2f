"""Generations in the library's compiled loop, for functions that a trace can stand for."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxde._core.pytree import Node
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.bounds import Bounds
from jaxde._problem.indices import check_indices
from jaxde._problem.problem import Problem
from jaxde._problem.tracing import Traced, traced_function
from jaxde.algorithms.plan import Context
from jaxde.compat._algorithm import SciPyDE
from jaxde.compat._cube import Cube
from jaxde.compat._functions import Functions
from jaxde.compat._population import Tolerance
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run, Search
from jaxde.solve.stopping import Status, StoppingRules

Rows = Float[np.ndarray, "n dim"]
Values = Float[np.ndarray, " n"]


class Compiled(Node):
    """The objective and, if there are constraints, their summed violation."""

    value: Partial
    violation: Partial | None = None

    @classmethod
    def of(cls, functions: Functions, dim: int) -> "Compiled | None":
        """Trace the functions; None if they need concrete numbers or call back into Python."""
        wanted = [
            functions.traced_value,
            *[functions.traced_violation] * bool(functions.constraints),
        ]
        with warnings.catch_warnings(action="ignore"):
            traced = [traced_function(f, jax.ShapeDtypeStruct((dim,), float)) for f in wanted]
        for role, f in zip(("objective", "constraint"), traced, strict=False):
            if isinstance(f.func, Traced):
                check_indices(role, f.func.trace.closed, f.args[0], dim, f.func.trace.code)
        usable = all(
            isinstance(f.func, Traced) and not f.func.trace.program.calls_python for f in traced
        )
        return cls(*jax.device_put(traced)) if usable else None

    def values(self, x: Rows) -> Values:
        """The objective at each row."""
        return _at_rows(self.value, x)

    def violations(self, x: Rows) -> Values:
        """The summed violation at each row."""
        return _at_rows(self.violation, x) if self.violation else np.zeros(len(x))

    def advance(
        self,
        algorithm: SciPyDE,
        cube: Cube,
        tolerance: Tolerance,
        state: State,
        steps: int,
        in_bursts: bool,
    ) -> Run:
        """Make up to `steps` generations. The status is STOPPED if they have converged."""
        problem = Problem(
            lambda unit: self._feasible_value(cube.decode(unit, jnp)),
            Bounds(np.zeros(cube.dim), np.ones(cube.dim)),
            constraints=self.violation and (lambda unit: self._violation(cube.decode(unit, jnp))),
        )
        rules = StoppingRules(stop=lambda state: tolerance.is_met(state.members.value, jnp))
        search = Search(algorithm.plan(Context(problem, UNLIMITED)), problem, rules)
        run = Run(state, jnp.int32(Status.RUNNING), jnp.int32(0))
        return search.advance(run, 0, steps, in_bursts)

    def _violation(self, x: Float[Array, " dim"]) -> Float[Array, ""]:
        return jnp.zeros(()) if self.violation is None else self.violation(x)

    def _feasible_value(self, x: Float[Array, " dim"]) -> Float[Array, ""]:
        return jnp.where(self._violation(x) > 0, jnp.inf, self.value(x))


def agree(traced: Values, plain: Values, usual: Values) -> bool:
    """Whether only rounding, perhaps in float32, parts them. `usual` are the function's values."""
    usual = np.unique(usual[np.isfinite(usual)])
    spread, step = (np.ptp(usual), np.median(np.diff(usual))) if len(usual) > 1 else (np.inf, 1e-4)
    # An offset must not hide a difference, and near a minimum of 0 only the usual size is a guide.
    slack = 1e-5 * np.fmin(np.abs(plain), spread) + 1e-8 * step
    return bool(np.isclose(traced, plain, 1e-13, np.nan_to_num(slack), equal_nan=True).all())


def _at_rows(function: Partial, x: Rows) -> Values:
    call = kept_jit(_call, function)
    return np.array([call(function, point) for point in x], float)


def _call(function: Partial, x: Float[Array, " dim"]) -> Float[Array, ""]:
    return function(x)
