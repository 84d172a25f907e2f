"""Polishing the best point with the quasi-Newton form of `Newton`."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Int

from jaxde._core import checks as check
from jaxde._core.pytree import array_module, is_traced, vary_together
from jaxde._core.state import UNLIMITED, State
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.problem import Problem
from jaxde.algorithms.newton import Newton
from jaxde.algorithms.plan import Around, Context, Phase, Plan, Start
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import Stage, Transition, from_point

_MOST_DEFAULT_EVALS = 500


def polished(plan: Plan, polish: bool | int | None, problem: Problem, max_evals: ArrayLike) -> Plan:
    """Read `minimize`'s `polish` argument, and wrap the plan if it asks for polishing."""
    if polish is False or polish is None:
        return plan
    if problem.on_host or problem.stochastic:
        raise ValueError(
            "polish needs gradients, so the objective must be traceable and noiseless."
        )
    if polish is True:
        xp = array_module(max_evals)
        evals = xp.minimum(xp.floor_divide(max_evals, 10), _MOST_DEFAULT_EVALS)
    else:
        evals = check.count("polish", polish)
    if not is_traced(max_evals) and max_evals - evals < plan.first_cost:
        raise ValueError(
            f"max_evals is {max_evals}, but polish takes {evals} and the first population "
            f"{plan.first_cost}."
        )
    return Polished(plan, array_module(evals).asarray(evals, np.int32))


class Polished(Around):
    """Keeps `evals` evaluations back from a plan, and spends them on a local search at its end.

    The state stays that of the inner plan, so it can go on with or without polishing.
    """

    evals: Int[Array, ""]

    finishes: ClassVar[bool] = True

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        shortened = start.replace(max_evals=jnp.maximum(start.max_evals - self.evals, 1))
        return self.inner.begin(shortened, evaluate).replace(max_evals=start.max_evals)

    def searching(self, state: State) -> State:
        return state.replace(max_evals=state.max_evals - self.evals)

    def phases(self, evaluate: Evaluator) -> Sequence[Phase]:
        def shortened(phase: Phase) -> Phase:
            def leave(whole: State, part: State) -> State:
                return phase.leave(self.searching(whole), part).replace(max_evals=whole.max_evals)

            return phase._replace(
                enter=lambda whole: phase.enter(self.searching(whole)), leave=leave
            )

        return list(map(shortened, self.inner.phases(evaluate)))

    def current_phase(self, state: State, evaluate: Evaluator) -> Int[Array, ""]:
        return self.inner.current_phase(self.searching(state), evaluate)

    def finish(self, state: State, evaluate: Evaluator, due: Bool[Array, ""]) -> State:
        budget = jnp.where(due, jnp.minimum(self.evals, state.remaining), 0)
        newton = Newton(hessian=False).plan(Context(evaluate.problem, UNLIMITED))
        table = _SearchThenPolish((self.inner, newton))
        *_, begin, descend = table.phases(evaluate)
        whole = table.around(state, Start(state.stream, state.nfev + budget, state.bias), evaluate)
        whole = jax.lax.while_loop(
            descend.applies,
            lambda whole: vary_together(descend.step(whole, evaluate), whole),
            vary_together(descend.enter(begin.step(whole, evaluate)), state),
        )
        best = whole.best
        best = state.best.replace(x=best.x, value=best.value, violation=best.violation)
        state = state.counted(best, whole.nfev - state.nfev)
        return state.replace(njev=None if state.njev is None else whole.njev).recorded()


class _SearchThenPolish(Schedule):
    def stages(self) -> dict[str, Stage]:
        return {"search": Stage(0), "polish": Stage(1, lambda run: from_point(run, run.best))}

    def transitions(self) -> Sequence[Transition]:
        return [("search", True, "polish")]
