"""The CMA-ES of `Auto`, whose population follows the budget and the ruggedness of the function."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.cmaes import CMAES, Memory
from jaxde.algorithms.method import EVALUATE, PROPOSE
from jaxde.operators.folding import fold
from jaxde.operators.gaussian import Rates

# The ratio between one possible number of samples and the next.
_SIZE_STEP = 1.12
# The share of the samples that even a smooth function gets, since it may hide ripples.
_LEAST_SHARE = 0.5
# Ruggedness rises to 1 when this share of the pairs is not convex, and fades by so much per
# generation.
_RUGGED_PAIRS, _FADING = 0.2, 0.03


class PacedCMAES(CMAES):
    """CMA-ES that takes many samples per generation at first, and few at the end of its budget.

    A large population sees through ripples, and a small one converges in fewer evaluations. So a
    generation takes the share `pace` of the evaluations that are left until `planned_share` of the
    budget is spent. It takes as little as half of that while the function looks convex, which it
    does if the mean is no worse than the average of each mirrored pair of samples.

    Attributes:
        pop_size: The fewest samples per generation, which is even. The members are the best ones.
        most_samples: The most.
    """

    _: KW_ONLY
    most_samples: int = static(default=0)
    pace: float = 0.01
    planned_share: float = 0.8

    _first_sigma: ClassVar[float] = 0.15

    def _first_memory(self, mean: Float[Array, " dim"], sigma: Float[Array, " dim"]) -> Memory:
        return super()._first_memory(mean, sigma)._replace(ruggedness=jnp.zeros((), mean.dtype))

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        memory, box, sizes = state.memory, evaluate.box, _sizes(state.rows, self.most_samples)
        size, rates = self._size_and_rates(state, sizes)
        draws = self._drawn(memory, sizes[-1], 0, box, state.stream.sampler(PROPOSE))
        points = fold(jnp.concatenate([memory.mean[None], draws.samples]), box)
        count = jnp.minimum(size + 1, state.remaining)
        members, draws = evaluate.replace(rows_at_once=8 * (state.rows // 8 + 1)).with_notes(
            points, count, state.stream.sampler(EVALUATE), draws
        )
        scored = jax.tree.map(lambda array: array[1:], members)
        learned = self._learned(memory, draws, scored, size, rates)
        learned = learned._replace(ruggedness=_ruggedness(memory.ruggedness, members.value, size))
        # The end of the budget may cut a generation short, and such a one teaches nothing.
        best = scored.best(state.rows).where(row_numbers(state.rows) < count - 1, state.members)
        after = state.replace(members=best, memory=tree_where(count > size, learned, memory))
        return after.counted(members, count)

    def _size_and_rates(self, state: State, sizes: list[int]) -> tuple[Int[Array, ""], Rates]:
        dim, dtype, memory = state.members.x.shape[1], state.members.x.dtype, state.memory
        left = self.planned_share * state.max_evals.astype(dtype) - state.nfev.astype(dtype)
        extra = jnp.minimum(self.pace * left, sizes[-1]) - sizes[0]
        wanted = sizes[0] + extra * jnp.minimum(_LEAST_SHARE + memory.ruggedness, 1)
        level = jnp.sum(wanted >= jnp.asarray(sizes[1:], dtype), dtype=jnp.int32)

        is_diagonal = memory.gaussian.factor.ndim == 1
        table = [Rates.of(n, dim, is_diagonal, self.learning_rate).padded(sizes[-1]) for n in sizes]
        rates = jax.tree.map(lambda *rows: take(jnp.asarray(np.array(rows, dtype)), level), *table)
        return take(jnp.asarray(sizes, jnp.int32), level), rates


def _sizes(fewest: int, most: int) -> list[int]:
    """The even numbers of samples that a generation may have."""
    sizes = [fewest]
    while sizes[-1] < most:
        sizes.append(min(2 * math.ceil(sizes[-1] * _SIZE_STEP / 2), most))
    return sizes


def _ruggedness(
    before: Float[Array, ""], values: Float[Array, " n"], size: Int[Array, ""]
) -> Float[Array, ""]:
    """The mean's value comes first. The first pair is left out, as it may hold the model's step."""
    is_concave = values[3::2] + values[4::2] < 2 * values[0]
    share = is_concave.sum(dtype=values.dtype) / (size // 2 - 1).astype(values.dtype)
    return jnp.minimum((1 - _FADING) * before + share / _RUGGED_PAIRS, 1)
