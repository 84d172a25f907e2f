"""What the evolution strategies share: a distribution that starts at one mean."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jaxde._core.box import Box
from jaxde._core.members import take
from jaxde._core.pytree import cast_floats, vary_together
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.method import Generations, Method
from jaxde.algorithms.plan import Context, Start
from jaxde.operators.gaussian import Rates


class EvolutionStrategy(Method):
    """A method whose memory is the distribution that it samples from.

    The mean starts at `x0` if that is given, at the best point so far in a `Chain`, and otherwise
    at the weighted mean of the better half of the initializer's points.
    """

    @abc.abstractmethod
    def distribution_at(self, mean: Float[Array, " dim"], start: Start, box: Box) -> PyTree:
        """The first memory, around a point of the box."""

    def most_x0(self, dim: int) -> int:
        return self.population_size(dim)

    def plan(self, context: Context) -> Generations:
        plan = super().plan(context)
        return Strategy(plan.method, plan.size, plan.restarting)  # type: ignore[arg-type]


class Strategy(Generations):
    """The first distribution depends on `x0` and on the stage before, which only a plan sees."""

    method: EvolutionStrategy

    def begin(self, start: Start, evaluate: Evaluator) -> State:
        state, box = super().begin(start, evaluate), evaluate.box
        if start.inherited is not None:
            mean = start.inherited.x[0]
        elif start.x0 is not None:
            mean = jnp.mean(jnp.asarray(start.x0, box.dtype), axis=0)
        else:
            weights = jnp.asarray(Rates.of(self.size, box.dim).weights.clip(0), box.dtype)
            mean = jnp.sum(weights[:, None] * take(state.members.x, state.members.order()), axis=0)
        memory = cast_floats(self.method, box.dtype).distribution_at(box.clip(mean), start, box)
        return vary_together(state.replace(memory=memory))
