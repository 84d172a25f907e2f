"""When a method has converged or stalled, so that a restart is due.

Values are only compared with each other, or with the spread of the first population. So no rule
changes when the objective is scaled or shifted, as long as the dtype can tell its values apart.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.box import Box
from jaxde._core.pytree import Node
from jaxde._core.state import State
from jaxde.operators.opposition import population_span

# Shares of the box's sides, and of the first population's spread of values.
_X_TOLERANCE, _VALUE_TOLERANCE, _LEAST_MOVE = 1e-7, 1e-13, 1e-6
# Generations without progress: a constant, so many per variable, and a share of the run so far.
_PATIENCE, _PATIENCE_PER_DIM, _PATIENCE_DIVISOR = 50, 10, 4


class Convergence(Node):
    """Watches one start of one method.

    Attributes:
        reached: Whether the method has converged or stalled.
        first_spread: How far the median of the first values lay above the least.
        anchor: The best point when it last moved noticeably.
        moved_at: The generation in which it did.
    """

    reached: Bool[Array, ""]
    first_spread: Float[Array, ""]
    anchor: Float[Array, " dim"]
    moved_at: Int[Array, ""]

    @classmethod
    def start(cls, state: State) -> "Convergence":
        values = jax.lax.sort(state.members.value, is_stable=False)
        spread = values[len(values) // 2] - values[0]
        spread = jnp.where(jnp.isfinite(spread), spread, 0)
        return cls(jnp.bool_(False), spread, state.best.x, jnp.int32(0))

    def update(self, state: State, box: Box, own_reasons: ArrayLike) -> "Convergence":
        """Take in the state after a generation, and the method's own verdict."""
        moved = jnp.any(jnp.abs(state.best.x - self.anchor) > _LEAST_MOVE * box.width)
        moved_at = jnp.where(moved, state.nit, self.moved_at)
        patience = _PATIENCE + _PATIENCE_PER_DIM * box.dim + moved_at // _PATIENCE_DIVISOR
        reached = jnp.asarray(own_reasons) | (state.nit - moved_at > patience)
        if state.rows > 1:
            reached |= self._has_contracted(state, box)
        anchor = jnp.where(moved, state.best.x, self.anchor)
        return Convergence(reached, self.first_spread, anchor, moved_at)

    def _has_contracted(self, state: State, box: Box) -> Bool[Array, ""]:
        members, alive = state.members, None if state.shrunk_to is None else state.alive
        span = population_span(members.x, alive)
        rounding = 4 * jnp.finfo(box.dtype).eps * jnp.abs(span.upper)
        spread = population_span(members.value[:, None], alive).width[0]
        if members.infeasibility is not None:
            unequal = population_span(members.infeasibility[:, None], alive).width[0] != 0
            spread = jnp.where(unequal, jnp.inf, spread)
        tolerance = _VALUE_TOLERANCE * self.first_spread
        close = jnp.all(span.width <= _X_TOLERANCE * box.width + rounding) & (spread <= tolerance)
        # The values alone must do when the objective ignores a variable, which never contracts.
        return close | (spread <= _VALUE_TOLERANCE * tolerance) | jnp.all(span.width <= rounding)
