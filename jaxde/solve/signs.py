"""Every search minimizes. What `maximize` takes in and hands out is negated here."""

from collections.abc import Callable
from typing import Any

from jax.tree_util import Partial

from jaxde._core.members import Members
from jaxde._core.state import State
from jaxde._problem.callables import as_partial
from jaxde._problem.problem import Problem


def maximizing(problem: Problem) -> Problem:
    """The problem whose least value is the negative of this one's greatest."""
    optimum = None if problem.optimum is None else negated(problem.optimum)
    return problem.unchecked(maximizes=True, optimum=optimum, bias=negated(problem.bias))


def negated(values: Any) -> Any:
    """Unlike a minus sign, this turns no zero into -0.0."""
    return 0 - values


def signed(problem: Problem, state: State) -> State:
    """Turn the values of a search's state into the user's, or back. Its memory stays as it is."""
    if not problem.maximizes:
        return state
    return _mirrored(state).with_origin(state._origin)


def signed_rule(problem: Problem, stop: Callable[[State], Any] | None) -> Any:
    """A rule for stopping that sees the user's values."""
    if stop is None or not problem.maximizes:
        return stop
    return Partial(_on_mirrored, as_partial("stop", stop))


def _on_mirrored(stop: Callable[[State], Any], state: State) -> Any:
    return stop(_mirrored(state))


def _mirrored(state: State) -> State:
    def mirrored(members: Members) -> Members:
        return members.replace(value=negated(members.value))

    record = state.record and state.record.replace(value=negated(state.record.value))
    members, best = mirrored(state.members), mirrored(state.best)
    belief = state.belief and state.belief.replace(best=mirrored(state.belief.best))
    bias = negated(state.bias)
    return state.replace(members=members, best=best, record=record, belief=belief, bias=bias)
