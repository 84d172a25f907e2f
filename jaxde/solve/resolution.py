"""How small a move of each variable a problem's functions can still see.

That follows neither from the variable's size nor from its range. `exp(x) - x` cannot tell 1e-9
from 0 in float32, while `x / 1e-9 - log(x)` can, in the same box. So it is measured.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import vary_together

_SHRINKING, _MOST_PROBES = 16, 12
# A move is seen if its effect is within this share of what the derivative predicts.
_MISMATCH = 0.1
_MARGIN = 4


class _Probe(NamedTuple):
    number: Int[Array, ""]
    moves: Float[Array, " dim"]
    outputs: Float[Array, "dim k"]
    least: Float[Array, " dim"]


def least_seen_moves(
    function: Callable[[Float[Array, " dim"]], Float[Array, " k"]],
    x: Float[Array, " dim"],
    slopes: Float[Array, "dim k"],
    watched: Bool[Array, "dim k"],
    largest: Float[Array, " dim"],
    smallest: Float[Array, " dim"],
) -> Float[Array, " dim"]:
    """For each variable, a move that rounding does not hide; `abs(largest)` if none is smaller.

    Args:
        function: What must see the move.
        x: Where to probe.
        slopes: The derivatives of the outputs there.
        watched: For each variable, the outputs that count.
        largest: The moves to start from. Their signs give the directions.
        smallest: The sizes below which the answer is of no interest.
    """
    matters = jnp.abs(largest) > smallest

    # Each probe is compared with the one before, not with `x`, which may lie on a kink.
    def probe(last: _Probe) -> _Probe:
        moves = last.moves / _SHRINKING
        outputs = jax.vmap(function)(x[None, :] + jnp.diag(moves))
        predicted = slopes * (last.moves - moves)[:, None]
        error = jnp.abs(last.outputs - outputs - predicted)
        agrees = (error <= _MISMATCH * jnp.abs(predicted)) & jnp.isfinite(predicted)
        seen = jnp.all(agrees | ~watched, axis=1) & (last.number > 0)
        least = jnp.where(seen, _MARGIN * jnp.abs(last.moves), last.least)
        return _Probe(last.number + 1, moves, outputs, least)

    def goes_on(last: _Probe) -> Bool[Array, ""]:
        may_gain = matters & (_SHRINKING * jnp.abs(last.moves) > smallest)
        return (last.number < _MOST_PROBES) & may_gain.any()

    start = _Probe(jnp.int32(0), largest, jnp.zeros_like(slopes), jnp.abs(largest))
    return jax.lax.while_loop(goes_on, probe, vary_together(start, x, slopes)).least
