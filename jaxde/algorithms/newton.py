"""A local search on derivatives."""

from dataclasses import KW_ONLY

from jax.typing import ArrayLike

from jaxde._core import checks as check
from jaxde._core.pytree import static
from jaxde.algorithms._local.method import ConstrainedSearch, LocalSearch
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.initializers import Initializer, Uniform

# Beyond these dimensions, the algebra on whole matrices costs more than it saves.
_MOST_DIM_FOR_HESSIANS, _MOST_DIM_FOR_DIFFERENCES = 50, 200
MOST_DIM_FOR_SQP = 300


class Newton(Optimizer):
    """A damped Newton search for the nearest local minimum, within the box and the constraints.

    It starts from `x0`, from the best point of the stage before it in a `Chain`, or else from one
    point of its initializer. It ends when it finds no better point. Discrete variables stay fixed.

    Without constraints, it searches along d = -B^-1 g, projected onto the box. Every D steps, B is
    set to |H| + mu diag(H), where |H| is JAX's Hessian with its eigenvalues made positive, and the
    damping mu limits the length of the step. In between, B follows the BFGS formula. On finite
    differences of up to 200 variables, it follows that formula throughout. Otherwise, B is the
    L-BFGS model of up to 30 steps, whose memory is linear in D.

    With constraints c(x) <= 0, it is sequential quadratic programming: each step minimizes
    g d + d B d / 2 subject to c + J d <= 0 in a trust region, so it slides along the active
    constraints. Above 300 variables it only refuses steps that are less feasible.

    A value with its gradient costs one evaluation, and a Hessian or a Jacobian J costs D. Finite
    differences stand in wherever JAX's derivatives are missing or not finite.

    Nocedal and Wright, "Numerical Optimization" (2006), chapters 3, 7 and 18,
    https://doi.org/10.1007/978-0-387-40065-5.

    Attributes:
        derivatives: Whether to use JAX's derivatives. If false, the problem is a black box.
        hessian: Whether those include Hessians. By default they do up to 50 variables. Problems
            with constraints never use them.
        initializer: How the first point is chosen when none is given.

    Example:
        >>> import jaxde
        >>> def rosenbrock(x):
        ...     return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2
        >>> result = jaxde.minimize(rosenbrock, [(-2, 2)] * 2, algorithm=Newton(), x0=[-1.2, 1])
        >>> bool(result.fun < 1e-10), bool(result.nfev < 150)
        (True, True)
    """

    _: KW_ONLY
    derivatives: bool = static(default=True, kw_only=True)
    hessian: bool | None = static(default=None, kw_only=True)
    initializer: Initializer = Uniform()

    def __post_init__(self) -> None:
        check.instance("initializer", self.initializer, Initializer, "initializers.Uniform()")
        self._set(derivatives=check.flag("derivatives", self.derivatives))
        if self.hessian is not None:
            self._set(hessian=check.flag("hessian", self.hessian))
        if self.hessian and not self.derivatives:
            raise ValueError("hessian=True needs JAX's derivatives, but derivatives is False.")

    def population_size(self, dim: int) -> int:
        return 1

    def planned_evals(self, max_evals: ArrayLike | None, dim: int) -> int | None:
        return None

    def checked_budget(self, max_evals: ArrayLike, dim: int) -> ArrayLike:
        return LocalSearch(initializer=self.initializer).checked_budget(max_evals, dim)

    def plan(self, context: Context) -> Plan:
        problem = context.problem
        derivatives = self.derivatives and not (problem.on_host or problem.stochastic)
        hessian = problem.dim <= _MOST_DIM_FOR_HESSIANS if self.hessian is None else self.hessian
        slides = bool(problem.constraints) and problem.dim <= MOST_DIM_FOR_SQP
        dense = hessian if derivatives else problem.dim <= _MOST_DIM_FOR_DIFFERENCES
        method = (ConstrainedSearch if slides else LocalSearch)(
            problem.space.integrality,
            derivatives,
            hessian and derivatives,
            dense,
            initializer=self.initializer,
        )
        # It knows best when it has converged, and a ranking has no population to order.
        return method.plan(context.replace(restarting=False, ranking=None))
