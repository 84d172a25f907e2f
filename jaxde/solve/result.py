"""What `minimize` returns."""

from typing import Any

import jax
import numpy as np

from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._core.state import State
from jaxde._problem.layout import Layout
from jaxde._problem.problem import Problem
from jaxde._problem.violations import Violations, describe
from jaxde.solve.loop import Run
from jaxde.solve.stopping import Status, StoppingRules


class History(Node):
    """The best value along a run.

    Each record comes from the first generation that reached its evaluation count. Records beyond
    the end of the run repeat its final values.

    Attributes:
        nfev: The number of evaluations at each record.
        fun: The best value until then.
        error: That value minus the optimal one, or NaN if the optimum is not known.
    """

    nfev: jax.Array
    fun: jax.Array
    error: jax.Array


class Result(Node):
    """The outcome of a run. With `runs=`, every field gains a leading axis.

    The best point is `x`, and `status` and `message` say why the run stopped.

    Attributes:
        fun: The best value, including the problem's `bias`.
        error: `fun` minus the optimal value, or NaN if that is not known. It is computed without
            the bias, so a large bias does not round it.
        violation: The total amount by which `x` breaks the constraints. It is 0 if `x` meets them.
        violations: For each constraint, in the order given, how far each of its values lies beyond
            its limits. It is None without constraints, in a callback, for `AskTell`, and for a host
            objective under `jit` or `vmap`.
        nfev: The number of evaluations, including those of the initializer and of any polishing.
        nit: The number of generations.
        njev: The number of gradients and Jacobians that JAX computed. `nfev` includes their cost.
        nhev: The number of Hessians that JAX computed. `nfev` includes their cost too.
        success: With a target, whether it was reached. Without one, whether the run found a point
            that has a finite value and meets the constraints. A run that was interrupted, or that
            rounding has limited, has no success.
        history: A `History` if you asked for one, and otherwise None.
        state: The last `State`, which holds the population. Pass it to `minimize` to continue.
    """

    fun: jax.Array
    error: jax.Array
    violation: jax.Array
    nfev: jax.Array
    nit: jax.Array
    success: jax.Array
    history: History | None
    state: State
    _x: jax.Array
    _status: jax.Array
    _layout: Layout = static()
    violations: Violations | None = None

    @property
    def x(self) -> Any:
        """The best point, in the structure of the bounds."""
        return self._layout.unflatten(self._x)

    @property
    def njev(self) -> jax.Array:
        """The number of gradients and Jacobians."""
        return 0 * self.nfev if self.state.njev is None else self.state.njev

    @property
    def nhev(self) -> jax.Array:
        """The number of Hessians."""
        return 0 * self.nfev if self.state.nhev is None else self.state.nhev

    @property
    def status(self) -> Any:
        """Why the run stopped: a `Status`, or its integer codes if batched or traced."""
        single = not is_traced(self._status) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def message(self) -> Any:
        """The status as a sentence, and any violated constraints; a list of them if batched."""
        codes, violations = np.asarray(self._status), jax.device_get(self.violations or ())
        messages = np.empty(codes.shape, object)
        for run in np.ndindex(codes.shape):
            violated = describe(tuple(amounts[run] for amounts in violations))
            messages[run] = Status(int(codes[run])).message + violated
        return messages.tolist()

    def __repr__(self) -> str:
        names = ("x", "fun", "error", "violation", "nfev", "nit", "success")
        shown = {name: getattr(self, name) for name in names} | {"status": repr(self.status)}
        return "Result(\n" + "".join(f"  {name}={shown[name]},\n" for name in shown) + ")"


def make_result(problem: Problem, rules: StoppingRules, run: Run) -> Result:
    """Report a run, or runs with a leading axis, in the user's terms."""
    xp = array_module((run, problem.optimum, problem.bias))
    state, best = run.state, run.state.best
    optimum = np.nan if problem.optimum is None else problem.optimum
    floor = xp.asarray(optimum - problem.bias).astype(best.value.dtype)
    violation = xp.zeros_like(best.value) if best.violation is None else best.violation
    finite, feasible = xp.isfinite(best.value), violation == 0

    ran_out = (run.status == Status.MAX_EVALS) | (run.status == Status.CONVERGED)
    ran_out |= run.status == Status.EXHAUSTED
    status = xp.where(ran_out & ~feasible, np.int32(Status.INFEASIBLE), run.status)
    ended = ran_out | (run.status == Status.TARGET_REACHED)
    status = xp.where(ended & ~finite, np.int32(Status.NOT_FINITE), status)
    is_sound = (status != Status.INTERRUPTED) & (status != Status.PRECISION_LIMITED)
    found = finite & feasible & is_sound
    history = None
    if state.record is not None:
        values = state.record.value
        history = History(state.record.nfev, values + state.bias[..., None], values - floor)
    return Result(
        fun=best.value + state.bias,
        error=best.value - floor,
        violation=violation,
        nfev=state.nfev,
        nit=xp.maximum(state.nit, 0),
        success=found if rules.gap is None else status == Status.TARGET_REACHED,
        history=history,
        state=state,
        _x=problem.space.decode(best.x),
        _status=status,
        _layout=problem.bounds.layout,
    )
