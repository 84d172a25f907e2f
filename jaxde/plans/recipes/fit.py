"""The recipe for least squares: Levenberg-Marquardt descents, and SHADE where they disagree."""

from collections.abc import Sequence

import jax.numpy as jnp

from jaxde._core.pytree import static
from jaxde._problem.problem import Problem
from jaxde._problem.residuals import FitProblem
from jaxde.algorithms.descents import Descents
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.algorithms.shade import SHADE
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import END, Count, Flag, Overview, Stage, Transition

_DESCENTS, _EVOLUTION = range(2)

# The evaluations that descents may make without a new minimum. Both their cost and the number of
# basins grow with the dimension. A share of the budget is left for evolution in any case.
_PATIENCE_PER_DIM_SQUARED, _LEAST_PATIENCE, _MOST_PATIENCE_SHARE = 110, 2_000, 0.3
# SHADE's size. A turn of it has a fifth as many evaluations as the descents have made.
_MEMBERS_PER_DIM, _FEWEST, _MOST, _DIVISOR = 4, 16, 128, 5
# Without agreement, a run stops at a point to which so many descents have come, if a turn of each
# method has found none better.
_ENOUGH_RETURNS = 4


def is_smooth_fit(problem: Problem) -> bool:
    """Whether a problem is a fit of real variables, without constraints or noise."""
    if not isinstance(problem, FitProblem) or problem.stochastic:
        return False
    is_real = problem.integrality is None
    return is_real and (problem.shows_residuals if problem.on_host else not problem.constraints)


def fit_plan(context: Context, derivatives: bool) -> Plan:
    """The plan for this dimension and budget."""
    dim, exact = context.problem.dim, derivatives and not context.problem.on_host
    patience = max(_PATIENCE_PER_DIM_SQUARED * dim**2, _LEAST_PATIENCE)
    patience = int(min(patience, _MOST_PATIENCE_SHARE * context.max_evals))
    shade = SHADE(min(max(_MEMBERS_PER_DIM * dim, _FEWEST), _MOST), memory_size=6)
    parts = (
        Descents(patience, context.may_stop, exact).plan(context),
        shade.plan(context.replace(restarting=not context.has_xtol)),
    )
    return Fitting(parts, context.may_stop, context.has_xtol)


class Fitting(Schedule):
    """Descents and evolution take turns, and the descents go on from the best that evolution finds.

    Attributes:
        may_stop: Whether the run ends once it trusts its answer.
        has_xtol: Whether it ends once the population has gathered, which may take any time.
    """

    may_stop: bool
    has_xtol: bool = static()

    def stages(self) -> dict[str, Stage]:
        return {
            "descents": Stage(_DESCENTS, _from_evolution, resumes=True),
            "evolution": Stage(_EVOLUTION, budget=None if self.has_xtol else _for_evolution),
        }

    def transitions(self) -> Sequence[Transition]:
        return [
            ("descents", self._is_settled, END),
            ("descents", True, "evolution"),
            ("evolution", True, "descents"),
        ]

    def wave(self, stage: str) -> int:
        return int(stage == "evolution")

    def group(self, method: int) -> int:
        return method

    def _is_settled(self, run: Overview) -> Flag:
        tally = run[_DESCENTS].observed
        is_unbeaten = (tally.pauses > 0) & (tally.returns >= _ENOUGH_RETURNS)
        return self.may_stop & (tally.agrees | is_unbeaten)


def _from_evolution(run: Overview) -> Start:
    return run.start.replace(hints=run[_EVOLUTION].best.x)


def _for_evolution(run: Overview) -> Count:
    # Half of what is left stays for the descent that finishes its best point.
    return jnp.clip(run[_DESCENTS].nfev // _DIVISOR, 1, jnp.maximum(run.remaining // 2, 1))
