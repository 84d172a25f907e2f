"""What `minimize` returns."""

import dataclasses
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._core.state import State
from jaxde._problem.layout import Layout
from jaxde._problem.problem import Problem
from jaxde._problem.violations import Violations, describe
from jaxde.solve.evaluated import Reported
from jaxde.solve.loop import Run
from jaxde.solve.on_bounds import ON_BOUND, RUN_OFF, describe_sides, sides_of
from jaxde.solve.signs import negated, signed
from jaxde.solve.stopping import Status, StoppingRules
from jaxde.solve.table import table_of

if TYPE_CHECKING:
    import pandas as pd


class History(Node):
    """The best value along a run.

    Each record comes from the first generation that reached its evaluation count. Records beyond
    the end of the run repeat its final values.

    Attributes:
        nfev: The number of evaluations at each record.
        fun: The best value until then.
        error: By how much that value is worse than the optimal one, or NaN if that is not known.
        recorded: For each name in `record=`, what its function gave at each record.
    """

    nfev: jax.Array
    fun: jax.Array
    error: jax.Array
    recorded: dict[str, jax.Array] = dataclasses.field(default_factory=dict)


class Result(Node):
    """The outcome of a run. With `runs=`, every field gains a leading axis.

    The best point is `x`, and `status` and `message` say why the run stopped. A run of a host
    objective also has its `trials()`, and counts its failures in `nfail`.

    Attributes:
        fun: The best value, including the problem's `bias`. If the default has searched a
            stochastic objective, it is the mean of fresh evaluations at `x`.
        error: By how much `fun` is worse than the optimal value, or NaN if that is not known. It is
            computed without the bias, so a large bias does not round it.
        violation: The total amount by which `x` breaks the constraints. It is 0 if `x` meets them.
        violations: For each constraint, in the order given, how far each of its values lies beyond
            its limits. It is None without constraints, in a callback, for `AskTell`, and for a host
            objective under `jit` or `vmap`.
        nfev: The number of evaluations, including those of the initializer and of any polishing.
        nit: The number of generations.
        njev: The number of gradients and Jacobians that JAX computed. `nfev` includes their cost.
        nhev: The number of Hessians that JAX computed. `nfev` includes their cost too.
        success: With a target, whether it was reached. Without one, whether the run found a point
            that has a finite value and meets the constraints. A run that was interrupted, that
            rounding has limited, or that ran off where a bound is missing, has no success.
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
    _sides: jax.Array
    _layout: Layout = static()
    _is_maximum: bool = static()
    violations: Violations | None = None
    _log: Reported | None = None

    @property
    def x(self) -> Any:
        """The best point, in the structure of the bounds."""
        return self._layout.unflatten(self._x)

    @property
    def fun_stderr(self) -> jax.Array:
        """The standard error of `fun` if that is a mean of several evaluations, and else NaN."""
        if (belief := self.state.belief) is None:
            return np.nan * self.fun
        return array_module(belief).where(belief.samples > 0, belief.stderr, np.nan)

    @property
    def on_bound(self) -> Any:
        """Whether each variable of `x` lies on one of its bounds, in the structure of `x`.

        Fixed variables, choices, permutations and integers with only two values never count.
        """
        return self._layout.flags(abs(self._sides) == ON_BOUND)

    @property
    def njev(self) -> jax.Array:
        """The number of gradients and Jacobians."""
        return 0 * self.nfev if self.state.njev is None else self.state.njev

    @property
    def nhev(self) -> jax.Array:
        """The number of Hessians."""
        return 0 * self.nfev if self.state.nhev is None else self.state.nhev

    @property
    def nfail(self) -> Any:
        """How often the objective gave NaN or a caught exception; None without `trials`."""
        return None if self._log is None else self._log.failures

    def trials(self) -> "pd.DataFrame":
        """Every evaluation of `AskTell`, or of a host objective outside `jit` and `vmap`.

        Returns:
            A pandas table with a column for each variable, and `fun`, which is NaN for a failure.
            Where they apply, it also has `violation`, `run`, and `added` for `AskTell.add`.
        """
        if self._log is None:
            raise ValueError(
                "The result has no trials. Only AskTell keeps them, and a run of a host_objective "
                "outside jit and vmap."
            )
        return table_of(self._log, self.state, self._layout, self._is_maximum)

    @property
    def status(self) -> Any:
        """Why the run stopped: a `Status`, or its integer codes if batched or traced."""
        single = not is_traced(self._status) and np.ndim(self._status) == 0
        return Status(int(self._status)) if single else self._status

    @property
    def message(self) -> Any:
        """The status, any violated constraints and any variables on a bound; a list if batched."""
        codes, violations = np.asarray(self._status), jax.device_get(self.violations or ())
        messages, sides = np.empty(codes.shape, object), np.asarray(self._sides)
        for run in np.ndindex(codes.shape):
            violated = describe(tuple(amounts[run] for amounts in violations))
            status = Status(int(codes[run])).message
            if self._is_maximum:
                status = status.replace("minus infinity", "plus infinity")
                status = status.replace("or infinity", "or minus infinity").replace(
                    "minim", "maxim"
                )
            if self.nfail is not None and (failed := np.asarray(self.nfail)[run]):
                status += f" Of the evaluations, {failed:,} failed."
            messages[run] = status + describe_sides(self._layout, sides[run]) + violated
        return messages.tolist()

    def __repr__(self) -> str:
        names: tuple[str, ...] = ("x", "fun", "error", "violation", "nfev", "nit", "success")
        if (belief := self.state.belief) is not None and (
            is_traced(belief) or belief.is_noisy.any()
        ):
            names = (*names[:2], "fun_stderr", *names[2:])
        if self.nfail is not None and not is_traced(self.nfail) and np.any(self.nfail):
            names = (*names[:-2], "nfail", *names[-2:])
        shown = {name: getattr(self, name) for name in names} | {"status": repr(self.status)}
        if not is_traced(self._sides) and np.ndim(self.fun) == 0 and np.any(self._sides):
            shown["message"] = repr(self.message)
        return "Result(\n" + "".join(f"  {name}={shown[name]},\n" for name in shown) + ")"


def best_run(result: Result) -> Result:
    """The best of the runs of a result in host memory."""
    if not np.ndim(result.fun):
        return result
    values = -result.fun if result._is_maximum else result.fun
    best = np.lexsort((values, result.violation, np.isnan(values)))[0]
    return jax.tree.map(lambda array: array[best], result)


def make_result(problem: Problem, rules: StoppingRules, run: Run) -> Result:
    """Report a run, or runs with a leading axis, in the user's terms."""
    xp = array_module((run, problem.optimum, problem.bias))
    state, best = run.state, run.state.answer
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
    x = problem.space.decode(best.x)
    has_sides = (finite & (problem.n_objectives == 1))[..., None]
    sides = xp.where(has_sides, sides_of(problem.space, x), np.int8(0))
    found = finite & feasible & is_sound & (abs(sides) != RUN_OFF).all(axis=-1)
    reported, history = negated if problem.maximizes else lambda values: values, None
    if state.record is not None:
        values = state.record.value
        fun = reported(values + state.bias[..., None])
        history = History(state.record.nfev, fun, values - floor, state.record.recorded)
    return Result(
        fun=reported(best.value + state.bias),
        error=best.value - floor,
        violation=violation,
        nfev=state.nfev,
        nit=xp.maximum(state.nit, 0),
        success=found if rules.gap is None else status == Status.TARGET_REACHED,
        history=history,
        state=signed(problem, state),
        _x=x,
        _status=status,
        _sides=sides,
        _layout=problem.bounds.layout,
        _is_maximum=problem.maximizes,
        _log=state.known,
    )
