"""The algorithm that `minimize` uses when it is given none."""

from collections.abc import Callable

from jaxde._core import checks as check
from jaxde._core.pytree import static
from jaxde._problem.problem import Problem
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.plans.recipes.constrained import constrained_plan
from jaxde.plans.recipes.mixed import is_mixed, mixed_plan
from jaxde.plans.recipes.real import real_plan
from jaxde.plans.recipes.real_methods import shade_size

# The first recipe that suits a problem is taken. It is told whether it may use derivatives.
RECIPES: list[tuple[Callable[[Problem], bool], Callable[[Context, bool], Plan]]] = [
    (lambda problem: bool(problem.constraints), constrained_plan),
    (is_mixed, mixed_plan),
    (lambda problem: True, real_plan),
]
# Raise this with every change to a recipe, so that a study does not mix old and new runs.
REVISION = 1


class Auto(Optimizer):
    """Choose methods from the dimension, the budget and the kind of problem.

    On real variables it works in rounds of `CMAES`, `Newton` and, if the budget allows, `SHADE` and
    `RDE26`. It begins with a local search from `x0`, and with basin hopping if it has derivatives.
    If you give no `max_evals`, target or `xtol`, it stops once independent searches agree.

    Problems with constraints or with discrete variables have recipes of their own. The rules may
    improve from one release to the next, so name a method if the method must stay the same.

    Attributes:
        derivatives: Whether JAX's derivatives may be used where the problem has them. If false,
            the objective is a black box, as it is for any other optimizer.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxde.minimize(rosenbrock, [(-5, 5)] * 2, algorithm=Auto(), max_evals=400)
        >>> bool(result.fun < 1e-9)
        True
    """

    derivatives: bool = static(default=True, kw_only=True)

    def __post_init__(self) -> None:
        self._set(derivatives=check.flag("derivatives", self.derivatives))

    def plan(self, context: Context) -> Plan:
        recipe = next(recipe for suits, recipe in RECIPES if suits(context.problem))
        return recipe(context, self.derivatives)

    def population_size(self, dim: int) -> int:
        """A typical size, for estimates of memory. The real one depends on the budget too."""
        return shade_size(dim)
