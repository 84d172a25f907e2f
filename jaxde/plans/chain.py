"""Algorithms that run one after another."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY

import jax.numpy as jnp
from jax.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._core.pytree import is_traced
from jaxde.algorithms.plan import Context, Optimizer, Plan, Start
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import Count, Overview, Stage, Transition, as_row
from jaxde.rankings import Ranking


class Chain(Optimizer):
    """Run algorithms one after another, each starting from the members of the one before.

    A stage takes over the best point so far and the best members of the last population. If it
    needs more, its initializer samples them. A stage that ends early, as a local search does,
    leaves the rest of its share to the next. Inside `Restart`, so does a stage that has converged
    or stalled, and the shares refer to the budget that remains at each start.

    Attributes:
        stages: Pairs of an algorithm and its share of the budget. The shares add up to 1.
        ranking: If given, it replaces the ranking of every method inside.

    Example:
        >>> import jaxde
        >>> algorithm = Chain([(jaxde.DE(30), 0.5), (jaxde.DE(10, strategy="best/1/bin"), 0.5)])
        >>> result = jaxde.minimize(lambda x: (x[0] - 1) ** 2, [(-5, 5)], algorithm=algorithm)
        >>> bool(result.fun < 1e-9)
        True
    """

    stages: Sequence[tuple[Optimizer, float]]
    _: KW_ONLY
    ranking: Ranking | None = None

    def __post_init__(self) -> None:
        usage = (
            "a list of (algorithm, share) pairs, such as [(jaxde.JSO(), 0.8), (jaxde.DE(), 0.2)]"
        )
        if not isinstance(self.stages, list | tuple) or not all(
            isinstance(stage, list | tuple) and len(stage) == 2 for stage in self.stages
        ):
            raise TypeError(f"Chain needs {usage}, not {self.stages!r}.")
        stages = []
        for algorithm, share in self.stages:
            check.instance("Each stage of a Chain", algorithm, Optimizer, "jaxde.DE()")
            stages.append((algorithm, check.number("A stage's share", share, 0, 1, open_low=True)))
        total = sum(share for _, share in stages)
        if not is_traced(total) and not math.isclose(total, 1, abs_tol=1e-6):
            raise ValueError(
                f"The shares of a Chain must add up to 1, but they add up to {total:g}."
            )
        if self.ranking is not None:
            check.instance("ranking", self.ranking, Ranking, "rankings.Feasibility()")
        self._set(stages=tuple(stages))

    def population_size(self, dim: int) -> int:
        return self.stages[0][0].population_size(dim)

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        first, share = self.stages[0]
        budget = first.checked_budget(max_evals, dim)
        if not is_traced((budget, share)):
            try:
                first.checked_budget(max(1, round(float(share) * int(budget))), dim)  # type: ignore[arg-type]
            except ValueError as error:
                raise ValueError(
                    f"The first stage's share of {share:g} of {budget} evaluations is too small. "
                    f"For that stage, {error}"
                ) from None
        return budget

    def plan(self, context: Context) -> Plan:
        context = context.replace(ranking=context.ranking or self.ranking, may_stop=False)
        # Shares may be traced, so a stage chooses its sizes for the budget of the whole chain.
        parts = tuple(algorithm.plan(context) for algorithm, _ in self.stages)
        return Links(parts, tuple(itertools.accumulate(share for _, share in self.stages)))


class Links(Schedule):
    """One stage per method, each of which follows the one before.

    Attributes:
        ends: The share of the budget that is spent when each stage must end.
    """

    ends: tuple[float, ...]

    def stages(self) -> dict[str, Stage]:
        methods = range(len(self.parts))
        return {str(m): Stage(m, functools.partial(_from_members, m - 1)) for m in methods}

    def transitions(self) -> Sequence[Transition]:
        return [(before, True, after) for before, after in itertools.pairwise(self.stages())]

    def deadline(self, method: int, run: Overview) -> Count:
        if method == len(self.parts) - 1:
            return run.max_evals
        end = jnp.asarray(self.ends[method], jnp.float32) * run.horizon.astype(jnp.float32)
        return jnp.minimum(jnp.round(end).astype(jnp.int32), run.max_evals)


def _from_members(method: int, run: Overview) -> Start:
    """The best point so far, and the other members of a method."""
    members, size, best = run[method].members, run[method].size, as_row(run.best)
    is_best = jnp.all(members.x == best.x, axis=1)
    is_first_copy = is_best & (jnp.cumsum(is_best, dtype=jnp.int32) == 1)
    both = best.concatenate(members.only(~is_first_copy)).best(len(members.x) + 1)
    return run.start.replace(inherited=both, least_inherited=size if isinstance(size, int) else 1)
