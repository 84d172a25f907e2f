"""What `Auto` runs when a problem has constraints."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np

from jaxde._core.members import Members, take
from jaxde._core.pytree import is_traced, static
from jaxde._core.state import UNLIMITED
from jaxde._problem.callables import host_part
from jaxde._problem.problem import Problem
from jaxde.algorithms.newton import MOST_DIM_FOR_SQP, Newton
from jaxde.algorithms.plan import Context, Plan, Start
from jaxde.algorithms.shade import SHADE
from jaxde.plans.recipes.mixed import is_mixed, mixed_recipe
from jaxde.plans.restart import Restart
from jaxde.plans.schedule import Schedule
from jaxde.plans.stages import Count, Flag, Overview, Stage, Transition
from jaxde.rankings import Epsilon

_POPULATION, _LOCAL = range(2)

# In steps of the local search, each of which costs about D + 2 evaluations. Local searches solve
# most smooth problems at once or never, so they get half of the budget only at first.
_EVEN_UNTIL, _LONGEST = 200, 100
# While the population has the best point, they get only a fifth of their usual share.
_TRAILING_DIVISOR = 5
# The last tenth of the budget finishes the best points, which DE alone leaves inexact.
_RESERVE_DIVISOR = 10
# The limits of SHADE's size. Beyond them it stalls, or converges too slowly.
_FEWEST, _MOST, _MOST_PER_DIM, _ENOUGH_FOR_ANY_DIM = 8, 256, 20, 32


def constrained_plan(context: Context, derivatives: bool) -> Plan:
    """Restarts of SHADE under the epsilon ranking, with local searches along the constraints."""
    problem, budget = context.problem, context.max_evals
    shade, relaxed = SHADE(_size(problem.dim, budget), memory_size=6), context.ranking or Epsilon()
    if is_mixed(problem):
        searching = mixed_recipe(problem, budget).plan(context.replace(ranking=relaxed))
    elif context.has_xtol:
        # The run ends when the population has gathered, which it must then do on feasible points.
        searching = shade.plan(context)
    else:
        searching = Restart(shade).plan(context.replace(ranking=relaxed))
    if not _suits_local_search(problem):
        return searching
    parts, step = (searching, Newton(derivatives=derivatives).plan(context)), problem.dim + 2
    return Interleaved(parts, _EVEN_UNTIL * step, _LONGEST * step)


class Interleaved(Schedule):
    """A population that goes on undisturbed, and pauses now and then for a local search.

    The results of those count for the best point only, so they cannot make it gather early.

    Attributes:
        even_until: The two spend alike until each has spent this many evaluations. From then on,
            the local searches spend the geometric mean of this and the population's count.
        longest: The most evaluations that one local search may take.
    """

    even_until: int = static()
    longest: int = static()

    def stages(self) -> dict[str, Stage]:
        return {
            "population": Stage(_POPULATION, resumes=True),
            "local": Stage(_LOCAL, self._next_point, self._for_one_search),
        }

    def transitions(self) -> Sequence[Transition]:
        return [
            ("population", True, "local"),
            ("local", self._is_local_behind, "local"),
            ("local", self._is_ending, "local"),
            ("local", True, "population"),
        ]

    def pauses(self, method: int, run: Overview) -> Flag | None:
        return self._is_local_behind(run) if method == _POPULATION else None

    def deadline(self, method: int, run: Overview) -> Count:
        if method == _LOCAL:
            return run.max_evals
        reserve = jnp.minimum(run.max_evals // _RESERVE_DIVISOR, self.longest)
        return jnp.where(run.max_evals == UNLIMITED, UNLIMITED, run.max_evals - reserve)

    def _for_one_search(self, run: Overview) -> Count:
        return jnp.clip(run.max_evals // 2, 1, self.longest)

    def _is_ending(self, run: Overview) -> Flag:
        return run.nfev >= self.deadline(_POPULATION, run)

    def _is_local_behind(self, run: Overview) -> Flag:
        population = run[_POPULATION]
        counts = (population.nfev, run.nfev - population.nfev)
        spent, local = (count.astype(jnp.float32) for count in counts)
        allowed = jnp.sqrt(spent * jnp.minimum(spent, self.even_until))
        is_leading = run.best.beats(population.best) | (run.starts == 1)
        return local < jnp.where(is_leading, allowed, allowed / _TRAILING_DIVISOR)

    def _next_point(self, run: Overview) -> Start:
        """In turn the best member, a uniform point and a random member; at the end, the best."""
        members, turn, is_ending = run[_POPULATION].members, run.starts, self._is_ending(run)
        best = take(members.x, members.best_row())
        member = take(members.x, run.stream.spawn(-turn).sampler().below(run[_POPULATION].size))
        point = jnp.where(turn % 3 == 0, member, best)
        point = jnp.where(is_ending, jnp.where(turn % 2 == 0, run.best.x, best), point)
        # A start that inherits nothing takes a point from the local search's initializer.
        value = jnp.where(is_ending | (turn % 3 != 2), 0, jnp.full(1, jnp.nan, point.dtype))
        return run.start.replace(inherited=Members(point[None], value, value))


def _size(dim: int, budget: int) -> int:
    """About half the square root of the budget, as a power of two to share compiled programs."""
    if budget < 2 * _FEWEST:
        return 4
    most = min(max(_MOST_PER_DIM * dim, _ENOUGH_FOR_ANY_DIM), _MOST)
    return 2 ** round(math.log2(min(max(math.sqrt(budget) / 2, _FEWEST), most)))


def _suits_local_search(problem: Problem) -> bool:
    discrete = problem.space.integrality
    all_discrete = discrete is not None and not is_traced(discrete) and np.all(discrete)
    # With ask and tell, one stand-in serves as both functions, and only a summed violation is told.
    host = host_part(problem.objective)  # type: ignore[arg-type]
    is_told = host is not None and host == host_part(problem.constraints[0].function)
    return not (all_discrete or is_told or problem.stochastic or problem.dim > MOST_DIM_FOR_SQP)
