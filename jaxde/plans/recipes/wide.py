"""The recipe for wide batches, in which hundreds of evaluations cost as much as one."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxde._problem.callables import host_part, workers_of
from jaxde.algorithms.mixed import MixedSHADE
from jaxde.algorithms.plan import Context, Optimizer, Plan, Start
from jaxde.algorithms.shade import SHADE
from jaxde.algorithms.wide_cmaes import WideCMAES
from jaxde.plans.recipes.mixed import is_mixed
from jaxde.plans.restart import Restart
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import Flag, Outcome, Overview, Stage, Transition
from jaxde.rankings import Epsilon

_STRATEGY, _DE = range(2)

# The other recipes fill narrower batches anyway.
_FEWEST = 16
# An executor's workers set the width only if they are many, and the budget gives them a number of
# rounds in this range. With more rounds, the usual recipe's generations keep them busy enough.
_FEWEST_WORKERS, _FEWEST_ROUNDS, _MOST_ROUNDS_PER_DIM, _DIM_OFFSET = 32, 20, 30, 10
# DE needs about so many rounds per variable to catch up with one more run of the strategy.
_ROUNDS_PER_DIM_FOR_DE = 30


def width(context: Context, parallel: int | None) -> int:
    """The evaluations per round that the plan is for, or 1 if it is not for wide batches."""
    problem = context.problem
    if parallel is not None:
        return (
            min(parallel, context.max_evals) if min(parallel, context.max_evals) >= _FEWEST else 1
        )
    if context.stored is not None:  # The run may have begun with other workers.
        return next(iter(context.shapes("notes.workers")), (1,))[-1]
    host = host_part(problem.objective)  # type: ignore[arg-type]
    if host is None or problem.constraints or is_mixed(problem):
        return 1
    workers = host.workers or workers_of(host.executor) or 1
    most = _MOST_ROUNDS_PER_DIM * (problem.dim + _DIM_OFFSET)
    is_wide = workers >= _FEWEST_WORKERS and _FEWEST_ROUNDS <= context.max_evals / workers <= most
    return workers if is_wide else 1


def wide_plan(context: Context, derivatives: bool) -> Plan:
    """Populations that fill a round. A local search would leave most of a round empty."""
    problem, size = context.problem, context.parallel
    if problem.constraints or is_mixed(problem):
        method = MixedSHADE(size, final_pop_size=size) if is_mixed(problem) else SHADE(size)
        ranking = context.ranking or (Epsilon() if problem.constraints else None)
        return Restart(method).plan(context.replace(ranking=ranking))
    methods: list[Optimizer] = [WideCMAES.filling(size, problem.dim)]
    methods += [SHADE(size, memory_size=6)] * _has_room_for_de(context.max_evals, size, problem.dim)
    parts = [method.plan(context.replace(restarting=True)) for method in methods]
    return WideRounds(tuple(part.replace(patient=context.has_xtol) for part in parts))


class WideRounds(Schedule):
    """Restarts of the strategy, with DE in between while many rounds are left."""

    def stages(self) -> dict[str, Stage]:
        def at_random(run: Overview) -> Start:
            return run.start

        stages = {"strategy": Stage(_STRATEGY), "restart": Stage(_STRATEGY, at_random)}
        return stages | {"de": Stage(_DE, budget=lambda run: run.remaining - run.remaining // 4)}

    def transitions(self) -> Sequence[Transition]:
        return [
            (("strategy", "restart"), len(self.parts) > _DE and self._has_room_for_de, "de"),
            (("strategy", "restart", "de"), True, "restart"),
        ]

    def first_notes(self, start: Start, first: Outcome) -> dict[str, Int[Array, " width"]]:
        """Only its shape counts, by which a stored state tells its width."""
        return {"workers": jnp.zeros(self.first_size, jnp.int32)}

    def _has_room_for_de(self, run: Overview) -> Flag:
        return _has_room_for_de(run.remaining, self.first_size, run.box.dim)


def _has_room_for_de(evals: Any, size: int, dim: int) -> Any:
    return evals // size >= _ROUNDS_PER_DIM_FOR_DE * dim
