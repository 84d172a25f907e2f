"""PGPE: an evolution strategy for the weights of a network."""

from dataclasses import KW_ONLY
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers
from jaxde._core.pytree import static, tree_where
from jaxde._core.random import Sampler, mapped_uniform, standard_normal
from jaxde._core.state import State
from jaxde._problem.evaluator import Evaluator
from jaxde.algorithms.method import EVALUATE, PROPOSE
from jaxde.algorithms.plan import Start
from jaxde.algorithms.strategy import EvolutionStrategy
from jaxde.operators.ranks import mean_ranks
from jaxde.operators.selection import Trials

Vector = Float[Array, " dim"]

# Adam's memory for the squares, and the most that a deviation changes in one generation.
_SQUARES, _MOST_CHANGE = 0.999, 0.2
# Deviations as shares of the box's sides: the first one without a start, and the largest.
_FIRST_SHARE, _MOST_SHARE = 0.1, 0.25


class Memory(NamedTuple):
    """The distribution, and Adam's averages of the gradient and of its square."""

    mean: Vector
    sigma: Vector
    momentum: Vector
    squares: Vector


class PGPE(EvolutionStrategy):
    """Policy gradients with parameter-based exploration, in time and memory linear in D.

    Each generation evaluates N / 2 pairs m + s z and m - s z, with standard normal z and a
    deviation s for each variable. The values become ranks from -1/2 to 1/2. With a pair's ranks
    u and w,

        m <- m - learning_rate (1 - decay t) s Adam(sum((u - w) z) / N)
        s <- s (1 - sigma_rate sum((u + w) (z^2 - 1)) / N)

    where t is the share of the budget that is spent, and s changes by at most a fifth.

    On a stochastic objective, the two points of a pair get the same key, and the result is chosen
    and scored by fresh evaluations, as the default's is. On any other, each generation also
    evaluates m. Samples are clipped to the box.

    Attributes:
        pop_size: The number of samples per generation, which is even.
        sigma: The first deviation. By default it is the root mean square of `x0`, which suits a
            network's first weights, or else a tenth of each side of the box.
        learning_rate: Adam's step, as a share of the deviation.
        decay: The share of that step that is lost by the end of the budget.
        momentum: The share of its average gradient that Adam keeps.
        sigma_rate: How fast the deviations are learned.
        episodes: How many different keys a generation gets. By default each pair has its own.

    References:
        Sehnke et al. (2010), https://doi.org/10.1016/j.neunet.2009.12.004. The ranks and Adam are
        as in Toklu, Liskowski and Srivastava (2020), https://doi.org/10.1007/978-3-030-58115-2_36.

    Example:
        >>> import jaxde
        >>> def bowl(x):
        ...     return jnp.mean((x - 2) ** 2)
        >>> bool(jaxde.minimize(bowl, x0=jnp.ones(50), algorithm=PGPE(), max_evals=9000).fun < 0.01)
        True
    """

    pop_size: int = static(default=64)
    _: KW_ONLY
    sigma: float | jax.Array | None = None
    learning_rate: float | jax.Array = 0.3
    decay: float | jax.Array = 0.9
    momentum: float | jax.Array = 0.9
    sigma_rate: float | jax.Array = 0.1
    episodes: int | None = static(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(
            pop_size=check.count("pop_size", self.pop_size, 2),
            learning_rate=check.number("learning_rate", self.learning_rate, 0, open_low=True),
            decay=check.number("decay", self.decay, 0, 1),
            momentum=check.number("momentum", self.momentum, 0, 0.999),
            sigma_rate=check.number("sigma_rate", self.sigma_rate, 0),
        )
        if self.pop_size % 2:
            raise ValueError(
                f"pop_size must be even, as samples come in pairs, not {self.pop_size}."
            )
        if self.sigma is not None:
            self._set(sigma=check.number("sigma", self.sigma, 0, open_low=True))
        if self.episodes is not None:
            self._set(episodes=check.count("episodes", self.episodes))

    def population_size(self, dim: int) -> int:
        return self.pop_size

    def distribution_at(self, mean: Vector, start: Start, box: Box) -> Memory:
        sigma = _FIRST_SHARE * box.width
        if self.sigma is not None:
            sigma = jnp.full_like(mean, self.sigma)
        elif start.x0 is not None:
            size = jnp.sqrt(jnp.mean(mean**2))
            sigma = jnp.where(size > 0, size, sigma)
        return Memory(mean, _limited(sigma, box), jnp.zeros_like(mean), jnp.zeros_like(mean))

    def favorite(self, state: State, box: Box) -> Vector:
        return state.memory.mean

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Array, tuple[Array, Box]]:
        memory = state.memory
        z = mapped_uniform(rng, (self.pop_size // 2, box.dim), standard_normal).astype(box.dtype)
        steps = (z * self._deviations(state)[None])[:, None] * jnp.asarray([[[1], [-1]]], box.dtype)
        return box.clip(memory.mean[None] + steps.reshape(-1, box.dim)), (z, box)

    @jax.default_matmul_precision("highest")
    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        (z, box), memory = trials.notes, state.memory
        u, w = self._utilities(trials.members).reshape(-1, 2).T / self.pop_size
        gradient, age = (u - w) @ z, (state.nit + 1).astype(z.dtype)
        momentum = self.momentum * memory.momentum + (1 - self.momentum) * gradient
        squares = _SQUARES * memory.squares + (1 - _SQUARES) * gradient**2
        adam = (
            momentum / (1 - self.momentum**age) / (jnp.sqrt(squares / (1 - _SQUARES**age)) + 1e-8)
        )
        step = self.learning_rate * (1 - self.decay * state.progress) * memory.sigma * adam
        change = jnp.clip(self.sigma_rate * ((u + w) @ (z**2 - 1)), -_MOST_CHANGE, _MOST_CHANGE)
        mean, sigma = box.clip(memory.mean - step), _limited(memory.sigma * (1 - change), box)
        # The end of the budget may cut a generation short, and such a one teaches nothing.
        return state.replace(
            members=trials.members.where(trials.live, state.members),
            memory=tree_where(trials.live[-1], Memory(mean, sigma, momentum, squares), memory),
        )

    def iterate(self, state: State, evaluate: Evaluator) -> State:
        points, notes = self.propose(state, evaluate.box, state.stream.sampler(PROPOSE))
        extra = int(not evaluate.problem.stochastic)
        points = jnp.concatenate([state.memory.mean[None][:extra], points])
        count, rng = state.affordable(len(points)), state.stream.sampler(EVALUATE)
        shared = _SharingKeys(rng, self.episodes or self.pop_size // 2)
        members, notes = evaluate.with_notes(points, count, shared, notes)
        samples = jax.tree.map(lambda array: array[extra:], members)
        trials = Trials(samples, row_numbers(self.pop_size) < count - extra, notes)
        return self.absorb(state, trials, rng).counted(members, count)

    def _deviations(self, state: State) -> Vector:
        return state.memory.sigma

    def _utilities(self, members: Members) -> Float[Array, " n"]:
        """What stands in for the values. It sums to 0, and lower is better."""
        return mean_ranks(members) / (self.pop_size - 1) - 0.5


class _SharingKeys(Sampler):
    def __init__(self, rng: Sampler, episodes: int) -> None:
        super().__init__(rng.block)
        self._episodes = episodes

    def keys(self, count: int) -> Key[Array, " count"]:
        return super().keys(self._episodes)[row_numbers(count) // 2 % self._episodes]


def _limited(sigma: Vector, box: Box) -> Vector:
    return jnp.where(
        box.is_open | (not box.bounded), sigma, sigma.clip(max=_MOST_SHARE * box.width)
    )
