"""The algorithm that `minimize` uses when it is given none."""

from collections.abc import Callable

from jaxde._core import checks as check
from jaxde._core.pytree import static
from jaxde.algorithms.pgpe import PGPE
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.plans.confirming import Confirming
from jaxde.plans.recipes.constrained import constrained_plan
from jaxde.plans.recipes.fit import fit_plan, is_smooth_fit
from jaxde.plans.recipes.large import is_large, large_plan
from jaxde.plans.recipes.mixed import is_mixed, mixed_plan
from jaxde.plans.recipes.network import is_network, network_plan
from jaxde.plans.recipes.real import real_plan
from jaxde.plans.recipes.real_methods import shade_size
from jaxde.plans.recipes.wide import wide_plan, width

# The first recipe that suits a problem is taken. It is told whether it may use derivatives.
RECIPES: list[tuple[Callable[[Context], bool], Callable[[Context, bool], Plan]]] = [
    (lambda context: is_smooth_fit(context.problem), fit_plan),
    (is_network, network_plan),
    (lambda context: context.parallel > 1, wide_plan),
    (lambda context: bool(context.problem.constraints), constrained_plan),
    (lambda context: is_mixed(context.problem), mixed_plan),
    (is_large, large_plan),
    (lambda context: True, real_plan),
]
# Raise this with every change to a recipe, so that a study does not mix old and new runs.
REVISION = 2


class Auto(Optimizer):
    """Choose methods from the dimension, the budget and the kind of problem.

    On real variables it works in rounds of `CMAES`, `Newton` and, if the budget allows, `SHADE` and
    `RDE26`. It begins with a local search from `x0`, and with basin hopping if it has derivatives.
    If you give no `max_evals`, target or `xtol`, it stops once independent searches agree.

    Constraints, discrete variables, hundreds of variables, the weights of a network and wide
    batches have recipes of their own. Under noise, fresh evaluations choose and score the answer.
    The rules may improve from one release to the next, so name a method if it must stay the same.

    Attributes:
        derivatives: Whether JAX's derivatives may be used where the problem has them. If false,
            the objective is a black box, as it is for any other optimizer.
        parallel: How many evaluations cost as much as one, as on a GPU or a cluster. From 16 on,
            the search works in rounds of that many. By default, an executor with at least 32
            workers sets it, if the budget gives those from 20 to some hundred rounds.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxde.minimize(rosenbrock, [(-5, 5)] * 2, algorithm=Auto(), max_evals=400)
        >>> bool(result.fun < 1e-9)
        True
    """

    derivatives: bool = static(default=True, kw_only=True)
    parallel: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        self._set(derivatives=check.flag("derivatives", self.derivatives))
        if self.parallel is not None:
            self._set(parallel=check.count("parallel", self.parallel))

    def plan(self, context: Context) -> Plan:
        context = context.replace(parallel=width(context, self.parallel))
        recipe = next(recipe for suits, recipe in RECIPES if suits(context))
        return recipe(context, self.derivatives)

    def population_size(self, dim: int) -> int:
        """A typical size, for estimates of memory. The real one depends on the budget too."""
        return max(shade_size(dim), self.parallel or 1)


def confirmed(plan: Plan, algorithm: Optimizer, context: Context) -> Confirming | None:
    """The plan with checks by fresh evaluations, if it is to have them."""
    problem = context.problem
    if not isinstance(algorithm, Auto):
        # Other methods keep the rule of their papers, which is to report the best value seen.
        return (
            Confirming(plan, True) if problem.stochastic and isinstance(algorithm, PGPE) else None
        )
    # A Python function can draw random numbers without asking for a key.
    if problem.stochastic or (problem.on_host and not is_mixed(problem)):
        return Confirming(plan, problem.stochastic, width(context, algorithm.parallel))
    return None
