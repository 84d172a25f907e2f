"""Checking that a state can go on under a plan and a problem."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Int

from jaxde._core.pytree import array_module, is_traced, named
from jaxde._core.state import State
from jaxde._problem.problem import Problem
from jaxde.algorithms import Optimizer
from jaxde.algorithms.plan import Plan
from jaxde.solve.evaluated import charged
from jaxde.solve.saving import fitting_template


def begun_again(state: State, max_evals: Any, history: Any) -> tuple[Array, Any, Any]:
    """The key, budget and history that repeat the start of a run that has no population yet."""
    return (
        jax.random.wrap_key_data(jnp.array(state.stream.key), impl="threefry2x32"),
        int(state.max_evals) if max_evals is None else max_evals,
        history if state.record is None else np.asarray(state.record.marks),
    )


def resumable(
    state: State,
    algorithm: Optimizer,
    plan: Plan,
    problem: Problem,
    max_evals: ArrayLike,
    numbers: Int[Array, " runs"] | None,
) -> State:
    """Check that a state belongs to a plan and a problem, and give it its budget."""
    state = state.replace(known=None)
    if not is_traced(state.nit) and np.any(state.nit < 0):
        raise ValueError(
            "The state's first population is not whole yet. Only a single run goes on from there, "
            "with AskTell or a host objective outside jit. Several runs need checkpoint=."
        )
    if state.reported is not None:
        state = charged(jax.device_get(state.replace(reported=None)), state.reported.evaluated)
    if not jax.enable_x64.value:  # A run from plain Python may go on under the user's jit.
        state = jax.tree.map(lambda a: a.astype(jax.dtypes.canonicalize_dtype(a.dtype)), state)
    fitting_template("The state", named(state), plan, problem)
    shape = np.shape(state.nfev)
    if len(shape) > 1 or (numbers is not None and shape != np.shape(numbers)):
        raise ValueError(f"The state holds runs of shape {shape}, which does not fit runs=.")
    if not is_traced((state, problem, problem.space.box)):
        if getattr(algorithm, "repair", None) != "none":
            _require_inside(state, problem)
        if np.any(np.asarray(state.bias) != np.asarray(problem.bias, state.bias.dtype)):
            raise ValueError("The state belongs to a problem with another bias.")
    budget = array_module(max_evals).full(shape, max_evals, np.int32)
    return plan.adopted(state).replace(max_evals=budget, planned_evals=None)


def _require_inside(state: State, problem: Problem) -> None:
    box, members = jax.device_get((problem.space.box, state.members))
    alive = np.arange(state.rows) < np.asarray(state.size)[..., None]
    points = np.vstack([members.x[np.broadcast_to(alive, members.value.shape)], state.best.x])
    # The state's points may have been clipped to bounds that were rounded in either direction.
    slack = 2 * np.spacing(np.maximum(np.abs(box.lower), np.abs(box.upper)))
    inside = (points >= box.lower - slack) & (points <= box.upper + slack)
    if problem.bounded and not inside.all():
        raise ValueError(
            "The state belongs to other bounds: it holds points outside the bounds of coordinate "
            f"{np.argmin(inside.all(axis=0))}. To start from its best point, pass that as x0."
        )
