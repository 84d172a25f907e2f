"""When a run ends, and why."""

import enum
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxde._core import checks as check
from jaxde._core.pytree import Node, is_traced
from jaxde._core.state import State
from jaxde._problem.callables import as_partial
from jaxde._problem.problem import Problem
from jaxde._problem.space import Space
from jaxde.operators.opposition import population_span

# A noisy run tests its target many times, so each test must seldom pass by chance.
_ERRORS_TO_CONFIRM, _SAMPLES_TO_CONFIRM = 3, 8


class Status(enum.IntEnum):
    """Why a run stopped. Batched and traced results hold these as integers."""

    RUNNING = 0
    TARGET_REACHED = 1
    MAX_EVALS = 2
    CONVERGED = 3
    STOPPED = 4
    TIME_LIMIT = 5
    INTERRUPTED = 6
    NOT_FINITE = 7
    INFEASIBLE = 8
    EXHAUSTED = 9
    PRECISION_LIMITED = 10

    @property
    def message(self) -> str:
        """The reason as a sentence."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.RUNNING: "The run has not ended.",
    Status.TARGET_REACHED: "The target was reached.",
    Status.MAX_EVALS: "The budget of evaluations was spent.",
    Status.CONVERGED: (
        "The search converged: independent searches agreed, the population came within xtol, or a "
        "local search ended."
    ),
    Status.STOPPED: "The stop rule or the callback ended the run.",
    Status.TIME_LIMIT: "The time limit was reached.",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.NOT_FINITE: (
        "The best value found is not finite: the objective gave only NaN or infinity, or it gave "
        "minus infinity and so has no minimum."
    ),
    Status.INFEASIBLE: "No point that meets the constraints was found.",
    Status.EXHAUSTED: (
        "No new point was left to evaluate: the space has no more, or the search only repeats "
        "points that are known."
    ),
    Status.PRECISION_LIMITED: (
        "The precision of float32 has limited this run: rounding has changed the data, or hides "
        "the differences among the values or from the target. For float64, call jaxde from plain "
        "Python or turn on jax_enable_x64, and give bounds and x0 that are not float32 arrays. A "
        "large constant in the objective can also move into Problem(bias=...)."
    ),
}


class StoppingRules(Node):
    """The reasons to stop before the budget is spent. Those not in use are None.

    The target is reached when `value - floor <= gap`, with the bias taken out of both sides. It is
    `unresolved` if float32 rounds it to the number that it was meant to differ from.
    """

    floor: Any = None
    gap: Any = None
    xtol: Any = None
    stop: Callable[[State], jax.Array] | None = None
    unresolved: Any = None

    @property
    def can_end_early(self) -> bool:
        return not (self.gap is None and self.xtol is None and self.stop is None)

    def status(self, state: State, space: Space) -> jax.Array:
        """RUNNING, or the reason to stop now."""
        reasons = [(Status.MAX_EVALS, state.nfev >= state.max_evals)]
        if self.stop is not None:
            reasons.append((Status.STOPPED, _verdict(self.stop(state))))
        if self.xtol is not None:
            reasons.append((Status.CONVERGED, self._converged(state, space)))
        if self.gap is not None:
            reasons.append((Status.TARGET_REACHED, self.reached(state)))
        status = jnp.int32(Status.RUNNING)
        for reason, applies in reasons:
            status = jnp.where(applies, np.int32(reason), status)
        return status

    def reached(self, state: State) -> jax.Array:
        """Whether the answer is feasible and meets the target, by more than its noise explains."""
        best, belief = state.answer, state.belief
        floor, gap = (jnp.asarray(number, best.value.dtype) for number in (self.floor, self.gap))
        met = best.value - floor <= gap
        if belief is not None:
            is_clear = best.value + _ERRORS_TO_CONFIRM * belief.stderr - floor <= gap
            is_confirmed = is_clear & (belief.samples >= _SAMPLES_TO_CONFIRM)
            # A function that may be noisy must first have repeated a value, if the budget allows.
            is_trusted = (belief.checked_at > 0) | (state.nfev >= state.max_evals)
            met = jnp.where(belief.is_noisy, is_confirmed, met & is_trusted)
        return met if best.violation is None else met & (best.violation == 0)

    def _converged(self, state: State, space: Space) -> jax.Array:
        x = state.members.x
        if space.integrality is not None:
            x = space.encode(space.decode(x))
        spread = population_span(x, None if state.shrunk_to is None else state.alive).width
        is_narrow = jnp.all(spread <= jnp.asarray(self.xtol, x.dtype) * space.box.width)
        # A noisy run goes on until its answer is up to date.
        if (belief := state.belief) is not None:
            is_narrow &= ~belief.is_noisy | (belief.checked_at == state.nfev)
        # One point has no spread: a local search in a chain ends by its own rule.
        return (state.size > 1) & is_narrow


def _verdict(output: Any) -> jax.Array:
    verdict = jnp.reshape(output, ())
    if verdict.dtype != bool:
        message = f"stop returned {verdict.dtype}, not a boolean, so anything but 0 ends the run."
        warnings.warn(message, stacklevel=2)
    return verdict.astype(bool)


def stopping_rules(
    problem: Problem, target: Any, target_error: Any, xtol: Any, stop: Any
) -> StoppingRules:
    """Check `minimize`'s stopping arguments."""
    floor = gap = None
    if target is not None and target_error is not None:
        raise ValueError("Give target or target_error, not both.")
    if target is not None:
        floor, gap = 0.0, check.number("target", target) - problem.bias
    elif target_error is not None:
        if problem.optimum is None:
            raise ValueError(
                "target_error needs the problem's optimum, which is not known. "
                "Give Problem(..., optimum=...), or use target."
            )
        floor, gap = problem.optimum - problem.bias, check.number("target_error", target_error, 0)
    unresolved = None
    if gap is not None and problem.space.dtype == np.float32:
        is_known = not is_traced((floor, gap, problem.optimum))
        unresolved = is_known and _is_unresolved(problem, floor, gap)
    return StoppingRules(
        floor,
        gap,
        None if xtol is None else check.number("xtol", xtol, 0),
        None if stop is None else as_partial("stop", stop),
        unresolved,
    )


def _is_unresolved(problem: Problem, floor: Any, gap: Any) -> bool:
    wanted = float(floor) + float(gap)
    if problem.optimum is not None:
        nearby = float(problem.optimum) - float(problem.bias)
    else:
        # A target that rounds to a short number, as 100 + 1e-8 does, was meant to differ from it.
        nearby = float(f"{wanted:.5g}")
    with np.errstate(over="ignore"):
        is_meant = abs(wanted - nearby) > 4 * np.spacing(abs(nearby))
        return bool(is_meant and np.float32(nearby) == np.float32(wanted))
