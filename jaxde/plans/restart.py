"""Restarts, with a population that may grow."""

import itertools
from collections.abc import Sequence
from dataclasses import KW_ONLY

import jax
from jax.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._core.pytree import is_traced, static
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import Stage, Transition
from jaxde.rankings import Ranking

# Each size is compiled on its own, so a size must be worth it: the budget has to pay for this
# many of its generations.
_MOST_SIZES, _LEAST_GENERATIONS = 10, 20


class Restart(Optimizer):
    """Start an algorithm afresh whenever it has converged or stalled, until the budget is spent.

    Each start uses the algorithm's initializer and has all of the remaining budget. The best point
    survives, and `nfev` counts every start. The trigger does not change when the objective is
    scaled or shifted. `Restart(CMAES(), growth=2)` is IPOP-CMA-ES (Auger and Hansen, 2005,
    https://doi.org/10.1109/CEC.2005.1554902).

    Attributes:
        algorithm: Any algorithm, a `Chain` or another `Restart` included.
        growth: The factor by which `pop_size` grows at each restart. It grows at most nine times,
            and not beyond a twentieth of the budget.
        ranking: If given, it replaces the ranking of every method inside.

    Example:
        >>> import jaxde
        >>> algorithm = Restart(jaxde.DE(pop_size=10))
        >>> result = jaxde.minimize(lambda x: (x[0] - 1) ** 2, [(-5, 5)], algorithm=algorithm)
        >>> bool(result.fun < 1e-9), bool(result.state.memory.starts > 1)
        (True, True)
    """

    algorithm: Optimizer
    growth: float = static(default=1.0)
    _: KW_ONLY
    ranking: Ranking | None = None

    def __post_init__(self) -> None:
        check.instance("algorithm", self.algorithm, Optimizer, "jaxde.DE()")
        if self.ranking is not None:
            check.instance("ranking", self.ranking, Ranking, "rankings.Feasibility()")
        if is_traced(self.growth):
            raise TypeError("growth sets the shape of the program, so it cannot be traced.")
        self._set(growth=check.number("growth", self.growth, 1))

    def population_size(self, dim: int) -> int:
        return self.algorithm.population_size(dim)

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        return self.algorithm.checked_budget(max_evals, dim)

    def plan(self, context: Context) -> Plan:
        ranking = context.ranking or self.ranking
        context = context.replace(restarting=True, ranking=ranking, may_stop=False)
        parts = [self.algorithm.plan(context)]
        for restarts in range(1, _MOST_SIZES if self.growth > 1 else 1):
            larger = self.algorithm.plan(
                context.replace(growth=context.growth * self.growth**restarts)
            )
            if larger.largest_size * _LEAST_GENERATIONS > context.max_evals:
                break
            if len({jax.tree.structure(larger), jax.tree.structure(parts[-1])}) > 1:
                parts.append(larger)
        return Starts(tuple(parts))


class Starts(Schedule):
    """One stage per population size; the last one is started again and again."""

    def stages(self) -> dict[str, Stage]:
        return {str(method): Stage(method) for method in range(len(self.parts))}

    def transitions(self) -> Sequence[Transition]:
        names = list(self.stages())
        return [(before, True, after) for before, after in itertools.pairwise([*names, names[-1]])]
