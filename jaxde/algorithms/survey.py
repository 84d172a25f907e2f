"""What the default's CMA-ES observes about the function from its mirrored samples."""

import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import Node

# Ruggedness rises to 1 when this share of the pairs is not convex, and fades by so much per
# generation.
_RUGGED_PAIRS, _FADING = 0.2, 0.03


class Survey(Node):
    """A pair of samples is convex if their average value is no better than that of their midpoint.

    Attributes:
        ruggedness: It is 0 while every pair has been convex, and 1 if many recent ones were not.
        may_yield: Whether the strategy may end early for another method.
        yields: Whether it does so now.
    """

    ruggedness: Float[Array, ""]
    may_yield: Bool[Array, ""]
    yields: Bool[Array, ""]

    @classmethod
    def start(cls, dtype: DTypeLike) -> "Survey":
        return cls(jnp.zeros((), dtype), jnp.bool_(True), jnp.bool_(False))

    def updated(self, values: Float[Array, " n"], size: Int[Array, ""]) -> "Survey":
        """Take in the midpoint's value, followed by those of `size` samples."""
        # The first pair is left out, as it may hold the model's step.
        is_concave = values[3::2] + values[4::2] < 2 * values[0]
        share = is_concave.sum(dtype=values.dtype) / (size // 2 - 1).astype(values.dtype)
        ruggedness = (1 - _FADING) * self.ruggedness + share / _RUGGED_PAIRS
        return self.replace(ruggedness=jnp.minimum(ruggedness, 1))
