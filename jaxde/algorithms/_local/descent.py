"""Quasi-Newton descent in a box, as a machine that takes in one trial at a time.

It searches along the Newton direction of the free coordinates, projected onto the box.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import Node, tree_where, vary_together
from jaxde.algorithms._local.curvature import Dense, Limited
from jaxde.algorithms._local.region import Flag, Region, Scalar, Vector, length
from jaxde.algorithms._local.slopes import Slopes

# The first limit on a step, in units of the box.
_FIRST_RADIUS = 0.1
_GROWTH, _MOST_TRIALS = 4, 20
# Steps in a curved valley close little of the gap to a rival, so only far less counts as hopeless.
_HOPELESS_SHARE = 1e-4

Passes = tuple[Int[Array, ""], Bool[Array, " dim"], Vector]


class Line(NamedTuple):
    """A line search.

    Attributes:
        direction: In units of the region.
        step: The multiple of it that is tried next.
        trials: How many have been evaluated.
        shortened: Whether a trial has been too long.
        cautious: Whether the function has failed on a bound, so that trials stop short of those.
        x: The best point on the line so far.
        value: Its value.
        gradient: JAX's gradient there, if there is one.
    """

    direction: Vector
    step: Scalar
    trials: Int[Array, ""]
    shortened: Flag
    cautious: Flag
    x: Vector
    value: Scalar
    gradient: Vector

    @classmethod
    def along(cls, direction: Vector, step: Scalar, x: Vector, value: Scalar) -> "Line":
        no = jnp.bool_(False)
        return cls(direction, step, jnp.int32(0), no, no, x, value, jnp.zeros_like(x))


class Descent(Node):
    """The state of the search.

    Attributes:
        x: The current point.
        outputs: Its value.
        slopes: The gradient there.
        curvature: The model of the Hessian.
        move: The step that led here, until the model has learned from it.
        last_gradient: The gradient before that step.
        radius: The longest first trial, in units of the region.
        line: The line search from `x`, which is under way if `aimed`.
        futile: Whether its next trial would be lost in rounding.
        steps: The steps since the model was built. At -1 it is to be built afresh.
        rival: A value that was found elsewhere. The search gives up if it settles above that.
        done: Whether it has given up, or even a fresh model has found no better point.
    """

    x: Vector
    outputs: Float[Array, " 1"]
    slopes: Slopes
    curvature: Dense | Limited
    move: Vector
    last_gradient: Vector
    radius: Scalar
    line: Line
    aimed: Flag
    futile: Flag
    steps: Int[Array, ""]
    rival: Scalar
    done: Flag

    @classmethod
    def start(cls, x: Vector, value: Scalar, region: Region, dense: bool) -> "Descent":
        zeros, radius = jnp.zeros_like(x), jnp.asarray(_FIRST_RADIUS, x.dtype)
        return cls(
            x=x,
            outputs=value[None],
            slopes=Slopes.unknown(x, 1, region, central=False),
            curvature=(Dense if dense else Limited).identity(len(x), x.dtype),
            move=zeros,
            last_gradient=zeros,
            radius=radius,
            line=Line.along(zeros, radius, x, value),
            aimed=jnp.bool_(False),
            futile=jnp.bool_(False),
            steps=jnp.int32(-1),
            rival=jnp.asarray(jnp.inf, x.dtype),
            done=~jnp.isfinite(value) | ~region.movable.any(),
        )

    def trial(self, region: Region) -> Vector:
        moved = self.x + self.line.step * self.line.direction * region.unit
        return region.interior(self.x, self.line.cautious).clip(moved)

    def with_hessian(
        self, hessian: Float[Array, "dim dim"], gradient: Vector, region: Region
    ) -> "Descent":
        """Replace the model, unless the Hessian is not finite or tells nothing."""
        unit, movable = region.unit, region.movable
        slopes = tree_where(
            self.slopes.asked, self.slopes, self.slopes.given(gradient[None], region)
        )
        gradient = jnp.where(movable, gradient * unit, 0)
        hessian = jnp.where(movable[:, None] & movable[None], hessian * jnp.outer(unit, unit), 0)
        free = movable & ~region.blocks(self.x, -gradient)
        model = Dense.damped(hessian, gradient, free, self.radius)
        rebuilt = self.replace(
            curvature=model, move=jnp.zeros_like(self.x), steps=jnp.int32(0), aimed=jnp.bool_(False)
        )
        usable = jnp.isfinite(model.matrix).all() & jnp.all(jnp.diagonal(model.matrix) > 0)
        return tree_where(usable, rebuilt, self).replace(slopes=slopes)

    def aim(self, region: Region) -> "Descent":
        """Learn from the last step, and begin a line search. The slopes must be complete."""
        gradient = self.slopes.matrix[0]
        free = region.movable & ~region.blocks(self.x, -gradient)
        change = jnp.where(free | (self.move != 0), gradient - self.last_gradient, 0)
        steepness = jnp.maximum(length(jnp.where(free, gradient, 0)), jnp.finfo(self.x.dtype).tiny)
        curvature = tree_where(
            self.steps < 0,
            self.curvature.reset(steepness / self.curvature.first_step),
            self.curvature.updated(self.move, change),
        )

        # Coupling can drive a coordinate through its bound although its own slope points inside.
        def solve(loop: Passes) -> Passes:
            passes, free, direction = loop
            free &= ~region.blocks(self.x, direction)
            return passes + 1, free, jnp.where(free, -curvature.solve(gradient, free), 0)

        *_, direction = jax.lax.while_loop(
            lambda loop: (loop[0] == 0) | ((loop[0] < 3) & region.blocks(self.x, loop[2]).any()),
            solve,
            vary_together((jnp.int32(0), free, jnp.zeros_like(gradient)), self),
        )
        step = jnp.minimum(1, self.radius / jnp.abs(direction).max())
        line = Line.along(direction, step, self.x, self.outputs[0])
        return self._searching(line, region).replace(
            curvature=curvature, move=jnp.zeros_like(self.x), steps=jnp.maximum(self.steps, 0)
        )

    def tried(
        self, outputs: Float[Array, " 1"], gradient: Vector | None, region: Region
    ) -> "Descent":
        """Take in the trial's value, and its gradient if JAX gives one."""
        line, x, value = self.line, self.trial(region), outputs[0]
        better, had_better = value < line.value, line.value < self.outputs[0]
        # Where the parabola through the start, its slope and the trial is least, over this step.
        slope = self.slopes.matrix[0] @ ((x - self.x) / region.unit)
        bend = value - self.outputs[0] - slope
        best_share = jnp.where(bend > 0, -slope / (2 * bend), jnp.where(better, _GROWTH, 0))
        if gradient is None:
            # A trial costs far less than a gradient, so it pays to search the line closely.
            settled = jnp.abs(best_share - 1) < 0.5 / len(x) ** 0.5
            settled |= had_better & (best_share < 2)
        else:
            settled = best_share < 3
        settled |= line.shortened & (best_share > 1)

        longer = line.step * jnp.minimum(best_share, _GROWTH)
        shorter = line.step * jnp.clip(best_share, 0.1, 0.5)
        # The projection bends the line at the first bound, so stop there on the way back.
        room = jnp.where(line.direction < 0, region.lower, region.upper) - self.x
        to_bound = room / (line.direction * region.unit)
        corner = jnp.where(to_bound > 0, to_bound, jnp.inf).min() * (1 + 4 * jnp.finfo(x.dtype).eps)
        shorter = jnp.where((shorter < corner) & (corner < 0.99 * line.step), corner, shorter)
        failed_on_bound = ~jnp.isfinite(value) & ~line.cautious & region.reaches_bound(self.x, x)

        found = line._replace(x=x, value=value, step=longer)
        if gradient is not None:
            found = found._replace(gradient=gradient)
        missed = line._replace(
            step=jnp.where(failed_on_bound, line.step, shorter),
            shortened=jnp.bool_(True),
            cautious=line.cautious | failed_on_bound,
        )
        ended = jnp.where(better, settled, had_better) | (line.trials >= _MOST_TRIALS)
        line = tree_where(better, found, missed)._replace(trials=line.trials + 1)
        return self._searching(line._replace(step=jnp.where(ended, 0, line.step)), region)

    def ended(self, region: Region, exact: bool) -> "Descent":
        """End the line search: move to its best point, or else try harder, or else give up."""
        line, eps = self.line, jnp.finfo(self.x.dtype).eps
        moved = line.value < self.outputs[0]
        move = (line.x - self.x) / region.unit
        # Forward differences are off by about their offset, which then keeps the steps that short.
        crawls = jnp.all(jnp.abs(line.x - self.x) <= 2 * jnp.abs(self.slopes.targets[0] - self.x))
        sharpen = ~self.slopes.central & crawls & (not exact)
        blur = jnp.sqrt(eps * jnp.abs(line.value) * self.curvature.inverse_diagonal)
        slopes = Slopes.unknown(line.x, 1, region, self.slopes.central | sharpen, blur)
        if exact:
            slopes = slopes.given(line.gradient[None], region)
        stuck = ~moved & ~sharpen
        is_hopeless = self.outputs[0] - line.value < _HOPELESS_SHARE * (line.value - self.rival)
        radius = jnp.maximum(_GROWTH * jnp.abs(move).max(), 0.8 * self.radius)
        return self.replace(
            x=line.x,
            outputs=line.value[None],
            slopes=tree_where(stuck, self.slopes, slopes),
            move=jnp.where(sharpen, 0, move),
            last_gradient=self.slopes.matrix[0],
            radius=jnp.where(moved, radius, self.radius),
            aimed=jnp.bool_(False),
            steps=jnp.where(
                moved, self.steps + 1, jnp.where(stuck | (self.steps == 0), -1, self.steps)
            ),
            done=(stuck & (self.steps == 0)) | is_hopeless,
        )

    def _searching(self, line: Line, region: Region) -> "Descent":
        search = self.replace(line=line, aimed=jnp.bool_(True))
        gain = -line.step * jnp.sum(self.slopes.matrix[0] * line.direction)
        noticeable = gain > jnp.finfo(self.x.dtype).eps / 2 * jnp.abs(self.outputs[0])
        return search.replace(futile=~noticeable | region.cannot_tell(line.x, search.trial(region)))
