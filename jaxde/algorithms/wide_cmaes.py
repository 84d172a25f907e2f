"""The CMA-ES of `Auto` for wide batches, where few generations must do."""

from typing import ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxde._core.members import Members
from jaxde.algorithms.cmaes import CMAES, Draws
from jaxde.algorithms.paced_cmaes import demoted
from jaxde.initializers import CenterNormal

# Fitting a quadratic takes O(D^6) time, which only a wide batch repays beyond the first limit.
_MOST_DIM_FOR_MODEL, _LEAST_SIZE_FOR_LARGE_MODEL = (15, 32), 256


class WideCMAES(CMAES):
    """CMA-ES whose covariance is updated exactly, and which shuns the mirror images of the box."""

    _is_exact: ClassVar[bool] = True

    @classmethod
    def filling(cls, size: int, dim: int) -> Self:
        """The strategy with this many samples, and every option that they can pay for."""
        quadratic = dim <= _MOST_DIM_FOR_MODEL[size >= _LEAST_SIZE_FOR_LARGE_MODEL]
        return cls(size, quadratic=quadratic, orthogonal=True, initializer=CenterNormal(0.2))

    def _order(self, scored: Members, draws: Draws) -> Int[Array, " n"]:
        size, rugged = jnp.int32(len(scored.x)), jnp.ones((), scored.x.dtype)
        return demoted(scored.order(), scored, draws, size, rugged)
