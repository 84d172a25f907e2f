"""The algorithm that `minimize` uses when it is given none."""

import math

from jaxde._core import checks as check
from jaxde._core.pytree import static
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.auto_constrained import constrained_plan
from jaxde.algorithms.auto_mixed import is_mixed, mixed_recipe
from jaxde.algorithms.cmaes import CMAES, MOST_DIM_FOR_FULL
from jaxde.algorithms.newton import Newton
from jaxde.algorithms.paced_cmaes import PacedCMAES, Yielding
from jaxde.algorithms.plan import Context, Optimizer, Plan
from jaxde.algorithms.rde26 import RDE26
from jaxde.algorithms.rounds import Rounds
from jaxde.algorithms.shade import SHADE
from jaxde.initializers import CenterNormal

# The numbers in this file were chosen by experiment on the problems of docs/quality.md.
_LEAST_FOR_DE, _LEAST_FOR_BOTH = 300, 5_000  # Evaluations per variable.
_MOST_DIM_FOR_MODEL, _LEAST_DIM_FOR_RDE = 15, 10
_MOST_MEMBERS, _MOST_RDE_MEMBERS = 256, 2048
_HOPS_PER_DIM, _MOST_HOPS, _EARLY_EVALS_PER_DIM = 15, 150, 100
# The budget times the dimension, from which some thirty runs repay one more compiled loop.
_LEAST_WORK_TO_NARROW = 3e6


class Auto(Optimizer):
    """Choose methods from the dimension, the budget and the kind of problem.

    On real variables it works in rounds, until the budget is spent. `CMAES` starts near the centre
    of the box, with a population that shrinks as its share of the budget runs out, and `Newton`
    finishes from its best point. With a small budget, `Newton` takes over early on a function that
    looks convex. If it stops at a kink, `CMAES` goes on. With 300 evaluations per variable or more,
    `SHADE` then explores the whole box, and the next round goes on from its population. With 10 to
    200 variables, `RDE26` takes over early on a function that is both rugged and narrow, and it
    follows `SHADE` if there are 5,000 evaluations per variable or more. With derivatives, the run
    begins with basin hopping: `Newton` from the best point with some coordinates redrawn. That
    goes on after `CMAES` if it has found the better point.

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
        if context.problem.constraints:
            return constrained_plan(context, self.derivatives)
        if is_mixed(context.problem):
            return mixed_recipe(context.problem, context.max_evals).plan(context)
        return _rounds(context, self.derivatives)

    def population_size(self, dim: int) -> int:
        """A typical size, for estimates of memory. The real one depends on the budget too."""
        return _members(dim, _MOST_MEMBERS)


def _rounds(context: Context, derivatives: bool) -> Rounds:
    """The plan for real variables without constraints."""
    problem, dim, budget = context.problem, context.problem.dim, context.max_evals
    exact = derivatives and not (problem.on_host or problem.stochastic)
    # A quasi-Newton search takes a few times D steps, and each costs about D differences.
    reserve = min(max(3 * dim * (dim + 5) / budget, 0.02), 0.2)
    # `local` limits each search and the hops. A curved valley can take thousands of steps.
    reserve, local = (0.0, 0.0) if problem.stochastic else (reserve, 0.2)
    # CMA-ES needs a budget that grows with the square of the dimension.
    share = min(max(7 * dim / math.sqrt(budget), 0.3), 1 - reserve)
    yields_if: Yielding = None
    evolution: list[tuple[Optimizer, float]] = []
    has_rde = budget >= _LEAST_FOR_DE * dim and _LEAST_DIM_FOR_RDE <= dim <= MOST_DIM_FOR_FULL
    runs_both = has_rde and budget >= _LEAST_FOR_BOTH * dim
    if budget < _LEAST_FOR_DE * dim:
        share = 1 - reserve
        yields_if = None if exact or problem.stochastic else "convex"
    elif runs_both:
        share, local = 0.7, local / 4
        evolution = [(SHADE(_members(dim, budget / (330 * dim)), memory_size=6), 0.14)]
    else:
        members = _members(dim, (1 - 0.8 * share) * budget / (65 * math.sqrt(dim)))
        evolution = [(SHADE(members, memory_size=6), 0.65)]
    if has_rde:
        most = _rounded(min(1.35 * math.sqrt(dim) * budget ** (1 / 3), _MOST_RDE_MEMBERS))
        rde = _RDE26(most, final_pop_size=12, narrows=budget * dim >= _LEAST_WORK_TO_NARROW)
        evolution.append((rde, 0.97 if runs_both else 0.93))
        # Noise looks like ruggedness, and CMA-ES copes with it best.
        yields_if = None if problem.stochastic else "narrow"

    cmaes = _cmaes(dim, budget, share, _MOST_MEMBERS * (1 + runs_both), yields_if)
    stages = [(cmaes, share), (Newton(derivatives=exact), local), *evolution]
    early_evals = min(_EARLY_EVALS_PER_DIM * dim, budget / 2 if exact else budget)
    return Rounds(
        parts=tuple(method.plan(context.replace(restarting=True)) for method, _ in stages),
        shares=tuple(share for _, share in stages),
        hops=exact * min(_HOPS_PER_DIM * dim, _MOST_HOPS),
        early_evals=round(max(local * budget, early_evals)),
        patient=context.has_xtol,
        runs_both=runs_both,
    )


def _members(dim: int, wanted: float) -> int:
    """The size of SHADE's population."""
    fewest = max(CMAES().population_size(dim) + 1, 12)
    return max(_rounded(min(wanted, 10 * (dim + 1), _MOST_MEMBERS)), fewest)


def _cmaes(dim: int, budget: int, share: float, limit: int, yields_if: Yielding) -> CMAES:
    """CMA-ES with every option that the dimension and the budget can pay for."""
    usual, is_full = CMAES().population_size(dim), dim <= MOST_DIM_FOR_FULL
    fewest, pace = usual + usual % 2, 1 / (26 + 2.6 * dim)
    most = _rounded(min(max(0.7 * pace * share * budget, 1), limit))
    return PacedCMAES(
        fewest,
        most_samples=most,
        pace=pace,
        yields_if=yields_if,
        hurries=budget < _LEAST_FOR_DE * dim,
        diagonal_acceleration=is_full,
        orthogonal=True,
        quadratic=dim <= _MOST_DIM_FOR_MODEL and budget < _LEAST_FOR_BOTH * dim,
        learning_rate=2 if is_full else 1,
        initializer=CenterNormal(0.15),
    )


class _RDE26(RDE26):
    """Compiled at one array size, or two if it `narrows`. The objective skips most unused rows."""

    narrows: bool = static(default=False, kw_only=True)

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        return super().iterate(state, evaluate.replace(rows_at_once=max(state.rows // 8, 16)))

    def stages(self, rows: int) -> tuple[int, ...]:
        return (rows, rows // 4) if self.narrows else (rows,)


def _rounded(size: float) -> int:
    """The nearest of 4, 6, 8, 12, 16, 24, ..., so that similar budgets share compiled programs."""
    halves = max(round(2 * math.log2(size)), 4)
    return (2 + halves % 2) * 2 ** (halves // 2 - 1)
