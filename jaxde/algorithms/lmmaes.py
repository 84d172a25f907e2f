"""LM-MA-ES: an evolution strategy that learns a few long directions in linear memory."""

import math
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.algorithms.plan import Start
from jaxde.algorithms.strategy import EvolutionStrategy
from jaxde.operators.folding import fold, sides, unfold
from jaxde.operators.gaussian import Rates
from jaxde.operators.selection import Trials

# The paper's rates assume far more variables than samples.
_MOST_RATE = 0.5
# Step sizes, as shares of the box's sides.
_MOST_SIGMA, _MOST_UNBOUNDED_SIGMA = 1 / 3, 1e12


class Memory(NamedTuple):
    """The mean before folding, the step size, its evolution path, and the learned directions."""

    mean: Float[Array, " dim"]
    sigma: Float[Array, ""]
    path: Float[Array, " dim"]
    directions: Float[Array, "directions dim"]


class LMMAES(EvolutionStrategy):
    """The limited-memory matrix adaptation evolution strategy, for thousands of coupled variables.

    It keeps 4 + 3 ln D directions v_j, or at most D / 2, so a point costs O(D log D). A standard
    normal z becomes the step d by d <- (1 - a_j) d + a_j v_j (v_j . d) for each j in turn, where
    a_j = 1 / (1.5^j D). With the weighted means d_w and z_w of the better half of N samples,

        m <- m + sigma d_w
        v_j <- (1 - b_j) v_j + sqrt(mu_eff b_j (2 - b_j)) z_w,  b_j = N / (4^j D)

    and sigma follows the length of one more such path, whose rate is 2 N / D. No rate exceeds 1/2.
    The mean starts as that of `CMAES` does, and samples are folded into the box in the same way.

    Attributes:
        pop_size: The number of samples per generation. The default is 4 + 3 ln D.
        sigma: The first step size, as a share of each side of the box.

    References:
        Loshchilov, Glasmachers and Beyer (2019), https://doi.org/10.1109/TEVC.2018.2855049.

    Example:
        >>> import jaxde
        >>> def cigar(x):
        ...     return 1e3 * jnp.sum((x - x.mean()) ** 2) + (x.mean() - 1) ** 2
        >>> result = jaxde.minimize(cigar, [(-5, 5)] * 40, algorithm=LMMAES(), max_evals=70_000)
        >>> bool(result.fun < 1e-6)
        True
    """

    pop_size: int | None = static(default=None)
    _: KW_ONLY
    sigma: float | jax.Array = 0.2

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pop_size is not None:
            self._set(pop_size=check.count("pop_size", self.pop_size, 2))
        self._set(sigma=check.number("sigma", self.sigma, 0, open_low=True))

    def population_size(self, dim: int) -> int:
        return self.pop_size or _usual_size(dim)

    def distribution_at(self, mean: Float[Array, " dim"], start: Start, box: Box) -> Memory:
        # In few variables, many directions would be alike, and their product would explode.
        count = min(_usual_size(box.dim), max(box.dim // 2, 1))
        directions = jnp.zeros((count, box.dim), box.dtype)
        sigma = jnp.asarray(self.sigma, box.dtype)
        return Memory(unfold(mean[None], box)[0], sigma, directions[0], directions)

    @jax.default_matmul_precision("highest")
    def propose(
        self, state: State, box: Box, rng: Sampler
    ) -> tuple[Array, tuple[Array, Array, Box]]:
        memory, count = state.memory, len(state.memory.directions)
        rates = jnp.asarray(_rates(1 / box.dim, 1.5, count), box.dtype)

        def stretched(d: Array, each: tuple[Array, Array]) -> tuple[Array, None]:
            rate, v = each
            return (1 - rate) * d + rate * jnp.outer(d @ v, v), None

        z = rng.normal((state.rows, box.dim), box.dtype)
        in_use = jnp.where(row_numbers(count) < state.nit, rates, 0)
        steps = (
            memory.sigma
            * sides(box)[None]
            * jax.lax.scan(stretched, z, (in_use, memory.directions))[0]
        )
        return fold(memory.mean[None] + steps, box), (z, steps, box)

    @jax.default_matmul_precision("highest")
    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        (z, steps, box), memory, order = trials.notes, state.memory, trials.members.order()
        usual = Rates.of(state.rows, box.dim)
        weights = jnp.asarray(usual.weights.clip(0), box.dtype)
        shift = weights @ take(z, order)

        def accumulated(paths: Array, rates: np.ndarray) -> Array:
            kept, new = 1 - rates, np.sqrt(usual.mu_eff * rates * (2 - rates))
            kept, new = (jnp.asarray(each[:, None], box.dtype) for each in (kept, new))
            return kept * paths + new * shift[None]

        rate = _rates(2 * state.rows / box.dim, 1, 1)
        (path,) = accumulated(memory.path[None], rate)
        sigma = memory.sigma * jnp.exp(float(rate[0]) * (jnp.mean(path**2) - 1) / 2)
        most = jnp.where(box.is_open | (not box.bounded), _MOST_UNBOUNDED_SIGMA, _MOST_SIGMA)
        learned = Memory(
            memory.mean + weights @ take(steps, order),
            jnp.clip(sigma, jnp.finfo(box.dtype).tiny ** 0.5, most),
            path,
            accumulated(memory.directions, _rates(state.rows / box.dim, 4, len(memory.directions))),
        )
        # The end of the budget may cut a generation short, and such a one teaches nothing.
        return state.replace(
            members=trials.members.where(trials.live, state.members),
            memory=tree_where(trials.live[-1], learned, memory),
        )


def _usual_size(dim: int) -> int:
    return 4 + int(3 * math.log(dim))


def _rates(first: float, ratio: float, count: int) -> Float[np.ndarray, " count"]:
    return np.minimum(first / float(ratio) ** np.arange(count), _MOST_RATE)
