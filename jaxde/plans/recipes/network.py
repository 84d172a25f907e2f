"""The recipe for the weights of a network: many variables, a start, and a stochastic objective."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.members import Members
from jaxde._core.state import State
from jaxde.algorithms.pgpe import PGPE
from jaxde.algorithms.plan import Context, Plan
from jaxde.operators.ranks import mean_ranks
from jaxde.plans.recipes.mixed import is_mixed
from jaxde.plans.recipes.sizes import rounded

# With fewer variables, CMA-ES has time to learn its step size.
_MOST_DIM_FOR_CMAES = 100
# The population grows with the root of the budget, as far as so many numbers can hold it.
_EVALS_PER_SQUARED_SIZE, _FEWEST, _MOST, _MOST_NUMBERS = 6, 8, 256, 2**26
# The samples spread by so many times the weights' own size at first and in the end. A wide spread
# leaves plateaus, and a narrow one allows fine control.
_FIRST_SPREAD, _LAST_SPREAD = 1.7, 0.35
# The mean moves far in few generations, so old gradients soon mislead.
_LEARNING_RATE, _MOMENTUM = 0.48, 0.7
# With fewer evaluations per weight than this, the steps are mostly noise and must be shorter.
_ENOUGH_PER_DIM, _SCALE_POWER = 3, 0.3


def is_network(context: Context) -> bool:
    """Whether the variables are likely to be weights, whose scale `x0` tells."""
    problem = context.problem
    is_noisy = problem.stochastic and not (problem.constraints or is_mixed(problem))
    has_start = context.has_x0
    if context.stored is not None:
        has_start = context.may_hold("momentum") and not context.may_hold("votes.made")
    return is_noisy and has_start and problem.dim > _MOST_DIM_FOR_CMAES


def network_plan(context: Context, derivatives: bool) -> Plan:
    """PGPE with one episode for all the samples of a generation, so that their ranks are fair."""
    wanted = (context.max_evals / _EVALS_PER_SQUARED_SIZE) ** 0.5
    most = min(_MOST, _MOST_NUMBERS / context.problem.dim)
    size = context.parallel // 2 * 2 or rounded(max(min(wanted, most), _FEWEST))
    scale = min(context.max_evals / (_ENOUGH_PER_DIM * context.problem.dim), 1) ** _SCALE_POWER
    rate = scale * _LEARNING_RATE
    return _Annealed(size, scale, learning_rate=rate, momentum=_MOMENTUM, episodes=1).plan(context)


class _Annealed(PGPE):
    scale: float = 1.0

    def _deviations(self, state: State) -> Float[Array, " dim"]:
        spread = _FIRST_SPREAD + state.progress * (_LAST_SPREAD - _FIRST_SPREAD)
        return self.scale * spread * state.memory.sigma

    def _utilities(self, members: Members) -> Float[Array, " n"]:
        """The best samples count more, which leads off the plateaus of a control task."""
        utilities = -((1 - mean_ranks(members) / (self.pop_size - 1)) ** 2)
        return utilities - jnp.mean(utilities)
