"""First derivatives at one point: JAX's where they are finite, and finite differences elsewhere."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.members import row_numbers, take
from jaxde._core.pytree import Node
from jaxde._core.sorting import running_count
from jaxde.algorithms._local.region import Flag, Region, Vector

_KNOWN, _FIRST_PROBE, _SECOND_PROBE = range(3)
# In units of the box: the least size that a variable is taken to have, and the longest offset.
_LEAST_SIZE, _LONGEST = 0.05, 0.01
_CENTRAL_FACTOR = 8


class Slopes(Node):
    """A Jacobian that is filled in a batch of probes at a time.

    Attributes:
        matrix: The derivatives so far, per unit of the region.
        stage: What each coordinate still needs.
        targets: The value that each coordinate takes in its first and in its second probe.
        central: Whether every coordinate gets two probes. Otherwise only a failed one is repeated.
        asked: Whether JAX's derivatives have been taken in.
    """

    matrix: Float[Array, "outputs dim"]
    stage: Int[Array, " dim"]
    targets: Float[Array, "2 dim"]
    central: Flag
    asked: Flag

    @classmethod
    def unknown(
        cls, x: Vector, outputs: int, region: Region, central: ArrayLike, blur: ArrayLike = 0.0
    ) -> "Slopes":
        """Plan the probes. Within `blur` units, rounding hides the function's curvature."""
        eps = jnp.finfo(x.dtype).eps
        size = jnp.clip(jnp.abs(x) / region.unit, _LEAST_SIZE, 1)
        offset = jnp.fmax(eps**0.5 * size, 2 * blur) * jnp.where(central, _CENTRAL_FACTOR, 1)
        offset = jnp.maximum(jnp.minimum(offset, _LONGEST) * region.unit, 2 * eps * jnp.abs(x))
        offset = jnp.where(region.upper - x >= x - region.lower, offset, -offset)
        back = jnp.where(region.clip(x - offset) == x - offset, -offset, 2 * offset)
        return cls(
            matrix=jnp.zeros((outputs, len(x)), x.dtype),
            stage=jnp.where(region.movable, jnp.int32(_FIRST_PROBE), _KNOWN),
            targets=jnp.stack([region.clip(x + offset), region.clip(x + back)]),
            central=jnp.asarray(central, bool),
            asked=jnp.bool_(False),
        )

    @property
    def complete(self) -> Flag:
        return jnp.all(self.stage == _KNOWN)

    def given(self, jacobian: Float[Array, "outputs dim"], region: Region) -> "Slopes":
        """Take in JAX's derivatives. A column that is not finite is left to the probes."""
        matrix = jacobian * region.unit[None]
        usable = jnp.isfinite(matrix).all(axis=0) & region.movable
        if region.logarithmic is not None:
            # At a bound, exp can round to a value that is clipped, and then its slope is lost.
            usable &= ~(jnp.asarray(region.logarithmic) & jnp.all(matrix == 0, axis=0))
        return self.replace(
            matrix=jnp.where(usable[None], matrix, 0),
            stage=jnp.where(usable, _KNOWN, self.stage),
            asked=jnp.bool_(True),
        )

    def probes(self, x: Vector, rows: int) -> tuple[Float[Array, "rows dim"], Int[Array, ""]]:
        """The next points to evaluate, and how many of them are needed."""
        waiting, row = self._queue()
        moved = waiting[None] & (row[None] == row_numbers(rows)[:, None])
        target = jnp.where(self.stage == _FIRST_PROBE, self.targets[0], self.targets[1])
        return jnp.where(moved, target[None], x[None]), jnp.minimum(row[-1] + 1, rows)

    def probed(
        self,
        x: Vector,
        outputs: Float[Array, " outputs"],
        results: Float[Array, "rows outputs"],
        count: Int[Array, ""],
        region: Region,
    ) -> "Slopes":
        """Take in the results of the first `count` probes."""
        waiting, row = self._queue()
        done, is_first = waiting & (row < count), self.stage == _FIRST_PROBE
        a, b = (self.targets - x[None]) / region.unit[None]
        change = take(results, jnp.clip(row, 0, len(results) - 1)).T - outputs[:, None]
        new, old = change / jnp.where(is_first, a, b)[None], self.matrix
        # The slope of the parabola through three points, or else whichever side is finite.
        both = old + (old - new) * (a / (b - a))[None]
        one_side = jnp.where(jnp.isfinite(old), old, jnp.where(jnp.isfinite(new), new, 0))
        matrix = jnp.where(is_first[None], new, jnp.where(jnp.isfinite(both), both, one_side))
        again = is_first & (self.central | ~jnp.isfinite(new).all(axis=0))
        return self.replace(
            matrix=jnp.where(done[None], matrix, old),
            stage=jnp.where(done, jnp.where(again, jnp.int32(_SECOND_PROBE), _KNOWN), self.stage),
        )

    def _queue(self) -> tuple[Bool[Array, " dim"], Int[Array, " dim"]]:
        waiting = self.stage != _KNOWN
        return waiting, running_count(waiting) - 1
