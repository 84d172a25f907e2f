"""CMA-ES: an evolution strategy that learns the covariance of its steps."""

import math
from dataclasses import KW_ONLY
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxde._core import checks as check
from jaxde._core.box import Box
from jaxde._core.members import Members, row_numbers, take
from jaxde._core.pytree import is_traced, static, tree_where
from jaxde._core.random import Sampler
from jaxde._core.state import State
from jaxde.algorithms.method import Generations
from jaxde.algorithms.plan import Context, Start
from jaxde.algorithms.strategy import EvolutionStrategy
from jaxde.algorithms.survey import Survey
from jaxde.operators import quadratic_model
from jaxde.operators.folding import fold, sides, unfold
from jaxde.operators.gaussian import Gaussian, Rates
from jaxde.operators.mirroring import mirrored_orthogonal_normals
from jaxde.operators.selection import Trials

MOST_DIM_FOR_FULL, _MOST_DIM_FOR_MODEL = 200, 50
# Standard deviations, as shares of the box's sides.
_FIRST_SIGMA, _LEAST_INHERITED_SIGMA, _MOST_SIGMA, _MOST_UNBOUNDED_SIGMA = 0.2, 1e-6, 1 / 3, 1e12


class Model(NamedTuple):
    """The recent samples, newest first, and the `Advice` of the quadratic through them."""

    samples: Float[Array, "n dim"]
    values: Float[Array, " n"]
    z: Float[Array, " dim"]
    misfit: Float[Array, ""]


class Memory(NamedTuple):
    """The mean of the samples before they are folded into the box, and their spread around it.

    Only `PacedCMAES` keeps a `survey`.
    """

    mean: Float[Array, " dim"]
    gaussian: Gaussian
    model: Model | None
    survey: Survey | None = None


class Draws(NamedTuple):
    """Standard normal vectors, and the samples that they give before folding."""

    z: Float[Array, "n dim"]
    samples: Float[Array, "n dim"]
    box: Box


class CMAES(EvolutionStrategy):
    """The covariance matrix adaptation evolution strategy, with the active update.

    Each generation draws x = m + B z with standard normal z, and gives the sample of rank i the
    weight w_i, which is positive for the better half and negative for the worse half. Then

        m <- m + B sum(max(w_i, 0) z_i)
        B <- s B (I + c_1 (p p' - I) / 2 + c_mu sum(w_i (z_i z_i' - I)) / 2)

    where p is the evolution path and s is the factor of cumulative step-size adaptation. To first
    order in the rates, this is the tutorial's update of sigma^2 C = B B'. It needs no
    eigendecomposition, and costs O(D^2) per point. Samples are folded smoothly into the box.

    The mean starts at `x0` if that is given, at the best point so far in a `Chain`, and otherwise
    at the weighted mean of the better half of the initializer's points.

    Attributes:
        pop_size: The number of samples per generation. The default is 4 + 3 ln D. A larger
            population is slower, and finds better minima of rugged functions.
        sigma: The first standard deviation, as a share of each side of the box. The default is
            0.2, or in a `Chain` the spread of the members that the stage before has left.
        diagonal: Whether to learn only a scale for each variable, which costs O(D) per point. By
            default that is done above 200 variables.
        diagonal_acceleration: Whether the full covariance learns its scales as fast as the diagonal
            form does. It costs one Cholesky decomposition per generation.
        orthogonal: Whether the samples come in mirrored pairs whose directions are at right angles.
        quadratic: Whether to fit a quadratic to the recent points in each generation. If it fits
            well, one sample is put at its minimum, and C moves towards its inverse Hessian. It
            saves evaluations of a smooth objective but costs O(D^6), so it is refused above 50
            variables.
        learning_rate: A factor on c_1 and c_mu.

    References:
        Hansen (2016), "The CMA Evolution Strategy: A Tutorial", https://arxiv.org/abs/1604.00772.
        The update of B is after Beyer and Sendhoff (2017),
        https://doi.org/10.1109/TEVC.2017.2680320, the diagonal form after Ros and Hansen (2008),
        https://doi.org/10.1007/978-3-540-87700-4_30, and its acceleration after Akimoto and Hansen
        (2020), https://doi.org/10.1162/evco_a_00260.

    Example:
        >>> import jaxde
        >>> def valley(x):
        ...     return 1e4 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        >>> result = jaxde.minimize(valley, [(-5, 5)] * 2, algorithm=CMAES(), max_evals=1000)
        >>> bool(result.fun < 1e-8)
        True
    """

    pop_size: int | None = static(default=None)
    _: KW_ONLY
    sigma: float | jax.Array | None = None
    diagonal: bool | None = static(default=None)
    diagonal_acceleration: bool = static(default=False)
    orthogonal: bool = static(default=False)
    quadratic: bool = static(default=False)
    learning_rate: float = static(default=1.0)

    _first_sigma: ClassVar[float] = _FIRST_SIGMA
    _is_exact: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.pop_size is not None:
            self._set(pop_size=check.count("pop_size", self.pop_size, 2))
        if self.sigma is not None:
            self._set(sigma=check.number("sigma", self.sigma, 0, open_low=True))
        if self.diagonal is not None:
            self._set(diagonal=check.flag("diagonal", self.diagonal))
        if is_traced(self.learning_rate):
            raise TypeError("learning_rate is compiled into the program, so it cannot be traced.")
        self._set(learning_rate=check.number("learning_rate", self.learning_rate, 0, open_low=True))
        for name in ("diagonal_acceleration", "orthogonal", "quadratic"):
            self._set(**{name: check.flag(name, getattr(self, name))})
        if self.diagonal and (self.quadratic or self.diagonal_acceleration):
            name = "quadratic" if self.quadratic else "diagonal_acceleration"
            raise ValueError(f"{name}=True needs the full covariance, but diagonal is True.")

    def population_size(self, dim: int) -> int:
        return self.pop_size or 4 + int(3 * math.log(dim))

    def plan(self, context: Context) -> Generations:
        dim = context.problem.dim
        if self.quadratic and dim > _MOST_DIM_FOR_MODEL:
            raise ValueError(
                f"quadratic=True is too slow for {dim} variables. The limit is "
                f"{_MOST_DIM_FOR_MODEL}."
            )
        return super().plan(context)

    def distribution_at(self, mean: Float[Array, " dim"], start: Start, box: Box) -> Memory:
        sigma = jnp.full_like(mean, self._first_sigma if self.sigma is None else self.sigma)
        if start.inherited is not None and self.sigma is None:
            sigma = _spread(start.inherited, box)
        return self._first_memory(unfold(mean[None], box)[0], sigma)

    def propose(self, state: State, box: Box, rng: Sampler) -> tuple[Float[Array, "n dim"], Draws]:
        draws = self._drawn(state.memory, state.rows, state.rows - 1, box, rng)
        return fold(draws.samples, box), draws

    def absorb(self, state: State, trials: Trials, rng: Sampler) -> State:
        draws, is_diagonal = trials.notes, state.memory.gaussian.factor.ndim == 1
        rates = Rates.of(state.rows, draws.box.dim, is_diagonal, self.learning_rate)
        order = self._order(trials.members, draws)
        memory = self._learned(state.memory, draws, trials.members, order, state.rows, rates)
        # The end of the budget may cut a generation short, and such a one teaches nothing.
        return state.replace(
            members=trials.members.where(trials.live, state.members),
            memory=tree_where(trials.live[-1], memory, state.memory),
        )

    def favorite(self, state: State, box: Box) -> Float[Array, " dim"]:
        return fold(state.memory.mean[None], box)[0]

    def _order(self, scored: Members, draws: Draws) -> Int[Array, " n"]:
        return scored.order()

    @jax.default_matmul_precision("highest")
    def _drawn(self, memory: Memory, rows: int, advised_row: int, box: Box, rng: Sampler) -> Draws:
        if self.orthogonal:
            z = mirrored_orthogonal_normals(rng, rows, box.dim, box.dtype)
        else:
            z = rng.normal((rows, box.dim), box.dtype)
        if (model := memory.model) is not None:
            is_advised = (row_numbers(rows) == advised_row) & jnp.any(model.z != 0)
            z = jnp.where(is_advised[:, None], model.z[None], z)
        return Draws(z, memory.mean[None] + sides(box)[None] * memory.gaussian.steps(z), box)

    @jax.default_matmul_precision("highest")
    def _learned(
        self,
        memory: Memory,
        draws: Draws,
        scored: Members,
        order: Int[Array, " n"],
        count: ArrayLike,
        rates: Rates,
        cancellation: ArrayLike = 1.0,
    ) -> Memory:
        """The next distribution, from the first `count` draws. `order` lists them best first."""
        (z, samples, box), model = draws, memory.model
        if model is not None:
            # The model's point may lie far away, but must not count for more than a sample.
            longest = math.sqrt(box.dim) + 2 * box.dim / (box.dim + 2)
            z = z * jnp.minimum(longest / jnp.linalg.norm(z, axis=1, keepdims=True), 1)
        z = take(z, order)
        shift, gaussian = memory.gaussian.updated(z, rates, cancellation, self._is_exact)
        mean = memory.mean + sides(box) * shift
        if self.diagonal_acceleration:
            scales = jnp.exp(memory.gaussian.log_rescaling(z, rates))
            gaussian = gaussian.replace(factor=scales[:, None] * gaussian.factor)
        if model is not None:
            rows = row_numbers(len(model.values))
            rows = jnp.where(rows < count, rows, rows - count + len(z))
            recent = take(jnp.concatenate([samples, model.samples]), rows)
            values = take(jnp.concatenate([scored.value, model.values]), rows)
            steps = (recent - mean[None]) / sides(box)[None]
            advice = quadratic_model.advise(jnp.linalg.solve(gaussian.factor, steps.T).T, values)
            gaussian = gaussian.replace(factor=gaussian.factor @ advice.stretch)
            model = Model(recent, values, advice.step, advice.misfit)
        most = jnp.where(box.is_open | (not box.bounded), _MOST_UNBOUNDED_SIGMA, _MOST_SIGMA)
        return memory._replace(mean=mean, gaussian=gaussian.limited(most), model=model)

    def _first_memory(self, mean: Float[Array, " dim"], sigma: Float[Array, " dim"]) -> Memory:
        dim, diagonal = len(mean), self.diagonal
        if diagonal is None:
            diagonal = dim > MOST_DIM_FOR_FULL and not self.diagonal_acceleration
        gaussian, model = Gaussian.start(sigma if diagonal else jnp.diag(sigma)), None
        if self.quadratic:
            rows = max(quadratic_model.points_wanted(dim), self.population_size(dim))
            samples = jnp.zeros((rows, dim), mean.dtype)
            model = Model(samples, jnp.full(rows, jnp.nan, mean.dtype), samples[0], samples[0, 0])
        return Memory(mean, gaussian, model)


def _spread(members: Members, box: Box) -> Float[Array, " dim"]:
    """How far the living members lie from the first, in units of the sides."""
    used, x = ~jnp.isnan(members.value), unfold(members.x, box)
    squares = jnp.where(used[:, None], ((x - x[:1]) / sides(box)[None]) ** 2, 0)
    others = used[1:].sum(dtype=box.dtype)
    spread = jnp.maximum(jnp.sqrt(squares.sum(axis=0) / others), _LEAST_INHERITED_SIGMA)
    return jnp.where(others > 0, spread, _FIRST_SIGMA)
