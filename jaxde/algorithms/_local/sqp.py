"""Sequential quadratic programming in a trust region, as a machine that takes in single trials.

It follows chapter 18 of Nocedal and Wright (2006), https://doi.org/10.1007/978-0-387-40065-5: a
damped BFGS model of the Lagrangian, and second-order corrections that lead a step back onto
curved constraints.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxde._core.pytree import Node, tree_where
from jaxde.algorithms._local.curvature import Dense
from jaxde.algorithms._local.region import Flag, Region, Scalar, Vector, length
from jaxde.algorithms._local.slopes import Slopes
from jaxde.algorithms._local.subproblem import Limits, Step, solve_subproblem

Outputs = Float[Array, " outputs"]

_FIRST_RADIUS, _MOST_CORRECTIONS, _MARGIN = 0.2, 4, 2
# The radius follows short steps down, since it sets the precision of the subproblem.
_ROOM = 30
# Along a kink nearly every step is shortened, and the search would crawl on without end.
_MOST_SETBACKS, _FORGIVEN = 25, 0.2
# Shares of the predicted gain: enough to accept a step, and enough to allow a longer one.
_ENOUGH, _GOOD = 0.1, 0.6


class SQP(Node):
    """The state of the search.

    Attributes:
        x: The current point, which need not be feasible.
        outputs: Its value, followed by its constraints.
        slopes: Their derivatives.
        curvature: The model of the Lagrangian's Hessian.
        move: The step that led here, until the model has learned from it.
        last_gradient: The Lagrangian's gradient before that step.
        radius: The longest step along any coordinate, in units of the region.
        step: The step to try, which is known if `aimed`.
        margin: How far inside its limit each constraint is aimed at, relative to its terms.
        bend: How far the constraints lay from their linear models in the last trial.
        corrections: How many trials in a row have been corrected for that.
        miss: The infeasibility that those models missed in the last trial.
        setbacks: The steps that had to be shortened, less a share of those accepted since.
        cautious: Whether a function has failed on a bound, so that trials stop short of those.
        futile: Whether the step's gain would be lost in rounding, or cannot lead to feasibility.
        steps: The steps since the model was built. At -1 it is to be built afresh.
        done: Whether even a fresh model has found no better point.
    """

    x: Vector
    outputs: Outputs
    slopes: Slopes
    curvature: Dense
    move: Vector
    last_gradient: Vector
    radius: Scalar
    step: Step
    margin: Scalar
    bend: Limits
    corrections: Int[Array, ""]
    miss: Scalar
    setbacks: Scalar
    cautious: Flag
    aimed: Flag
    futile: Flag
    steps: Int[Array, ""]
    done: Flag

    @classmethod
    def start(cls, x: Vector, outputs: Outputs, region: Region) -> "SQP":
        zeros, limits, zero = jnp.zeros_like(x), jnp.zeros_like(outputs[1:]), jnp.zeros((), x.dtype)
        return cls(
            x=x,
            outputs=outputs,
            slopes=Slopes.unknown(x, len(outputs), region, central=False),
            curvature=Dense.identity(len(x), x.dtype),
            move=zeros,
            last_gradient=zeros,
            radius=zero + _FIRST_RADIUS,
            step=Step(zeros, limits, limits, limits, zero, zero, zero, zero),
            margin=zero + _MARGIN * jnp.finfo(x.dtype).eps,
            bend=limits,
            corrections=jnp.int32(0),
            miss=zero,
            setbacks=zero,
            cautious=jnp.bool_(False),
            aimed=jnp.bool_(False),
            futile=jnp.bool_(False),
            steps=jnp.int32(-1),
            done=~_is_usable(outputs) | ~region.movable.any(),
        )

    def trial(self, region: Region) -> Vector:
        return region.clip(self.x + self.step.move * region.unit)

    def aim(self, region: Region) -> "SQP":
        """Learn from the last step, and solve for the next. The slopes must be complete."""
        gradient, jacobian = self.slopes.matrix[0], self.slopes.matrix[1:]
        eps, dim = jnp.finfo(self.x.dtype).eps, len(self.x)
        steepness = jnp.where(length(gradient) > 0, length(gradient), 1)
        curvature = tree_where(
            self.steps < 0, self.curvature.reset(steepness / _FIRST_RADIUS), self._learned()
        )
        # A linear problem has no curvature, and rounding may have left the model indefinite.
        diagonal = jnp.abs(jnp.diagonal(curvature.matrix))
        least = eps ** (1 / 3) * steepness / jnp.maximum(self.radius, 1e-3) + dim * eps * diagonal
        inside = region.interior(self.x, self.cautious)
        lower, upper = (
            jnp.clip((limit - self.x) / region.unit, -self.radius, self.radius)
            for limit in (inside.lower, inside.upper)
        )
        # The size of the terms in each output, to which its rounding error is proportional.
        sizes = jnp.abs(self.slopes.matrix) @ region.sizes(self.x)
        sizes += jnp.where(jnp.isfinite(self.outputs), jnp.abs(self.outputs), 0)
        step = solve_subproblem(
            curvature.matrix + jnp.diag(least),
            gradient,
            self.outputs[1:] + self.bend,
            jacobian,
            self.margin * sizes[1:],
            jnp.where(region.movable, lower, -1),
            jnp.where(region.movable, upper, 1),
        )
        # A corrected step is held to the promise of the first.
        move = jnp.where(region.movable, step.move, 0)
        step = tree_where(self.corrections > 0, self.step, step)._replace(move=move)
        aimed = self.replace(
            curvature=curvature,
            move=jnp.zeros_like(self.x),
            step=step,
            aimed=jnp.bool_(True),
            steps=jnp.maximum(self.steps, 0),
        )
        return aimed.replace(futile=aimed._is_futile(sizes, region))

    def tried(self, outputs: Outputs, gradient: None, region: Region) -> "SQP":
        """Accept the trial, or correct it for the constraints' curvature, or shorten it."""
        step, x, jacobian = self.step, self.trial(region), self.slopes.matrix[1:]
        move, reached = (x - self.x) / region.unit, step.infeasibility(outputs[1:])
        # A constraint without a slope has no weight, but it must not get worse.
        unforeseen = (step.weights == 0) & (outputs[1:] > jnp.maximum(self.outputs[1:], 0))
        usable = _is_usable(outputs) & ~unforeseen.any()
        gain = self.outputs[0] - outputs[0] + step.penalty * (step.now - reached)
        accepted = usable & (gain > _ENOUGH * jnp.maximum(step.promise, 0))
        size, miss = jnp.abs(move).max(), reached - step.left

        correctable = usable & (gain + step.penalty * miss > _ENOUGH * step.promise)
        correctable &= (self.corrections == 0) | (miss < self.miss / 2)
        correctable &= self.corrections < _MOST_CORRECTIONS
        failed_on_bound = ~_is_usable(outputs) & ~self.cautious & region.reaches_bound(self.x, x)
        bend = outputs[1:] - self.outputs[1:] - jacobian @ move
        rejected = self.replace(
            radius=jnp.where(correctable | failed_on_bound, self.radius, 0.3 * size),
            bend=jnp.where(correctable & jnp.isfinite(bend), bend, 0),
            corrections=jnp.where(correctable, self.corrections + 1, 0),
            miss=miss,
            setbacks=jnp.where(correctable, self.setbacks, self.setbacks + 1),
            cautious=self.cautious | failed_on_bound,
        )

        # Where the linear constraints conflict, the multipliers say nothing about curvature.
        conflict = (step.left > 0.01 * step.now) & (step.left > 1e-3 * self._length)
        growth = jnp.where(gain > _GOOD * step.promise, 3, 1)
        longest = region.extents(x).max()
        moved = self.replace(
            x=x,
            outputs=outputs,
            slopes=Slopes.unknown(x, len(outputs), region, self.slopes.central),
            move=jnp.where(conflict, 0, move),
            last_gradient=self._lagrangian_gradient,
            radius=jnp.minimum(jnp.clip(self.radius, growth * size, _ROOM * size), longest),
            bend=jnp.zeros_like(bend),
            corrections=jnp.int32(0),
            cautious=jnp.bool_(False),
            setbacks=jnp.maximum(self.setbacks - _FORGIVEN, 0),
            steps=self.steps + 1,
        )
        return tree_where(accepted, moved, rejected).replace(aimed=jnp.bool_(False))

    def ended(self, region: Region, exact: bool) -> "SQP":
        """With no step left, try central differences, a fresh model or wider margins, or end."""
        eps = jnp.finfo(self.x.dtype).eps
        collapsed = self.radius < eps**0.25
        sharpen = ~self.slopes.central & collapsed & (not exact)
        broken = ~jnp.isfinite(self.step.move).all() & (self.steps > 0)
        constraints = self.outputs[1:]
        widen = jnp.any(constraints > 0) & jnp.all(constraints <= 1000 * self.step.margins)
        widen &= self.margin < 1000 * eps
        central = Slopes.unknown(self.x, len(self.outputs), region, central=True)
        return self.replace(
            slopes=tree_where(sharpen, central, self.slopes),
            radius=jnp.maximum(self.radius, eps**0.25),
            setbacks=jnp.minimum(self.setbacks, _MOST_SETBACKS * 0.75),
            margin=jnp.where(widen, 4 * self.margin, self.margin),
            bend=jnp.zeros_like(self.bend),
            corrections=jnp.int32(0),
            aimed=jnp.bool_(False),
            steps=jnp.where(broken, -1, self.steps),
            done=~sharpen & ~broken & ~widen,
        )

    def _is_futile(self, sizes: Outputs, region: Region) -> Flag:
        eps, step = jnp.finfo(self.x.dtype).eps, self.step
        settled = -step.model <= self.margin * (sizes[0] + step.multipliers @ sizes[1:])
        trapped = step.left > (1 - eps**0.25) * step.now
        futile = jnp.where(jnp.all(self.outputs[1:] <= 0), settled | ~(step.promise > 0), trapped)
        futile |= self.setbacks > _MOST_SETBACKS
        return futile | region.cannot_tell(self.x, self.trial(region))

    @property
    def _length(self) -> Scalar:
        """The step's length in the metric in which infeasibility is measured."""
        return jnp.sqrt(self.step.move @ self.curvature.matrix @ self.step.move)

    @property
    def _lagrangian_gradient(self) -> Vector:
        return self.slopes.matrix[0] + self.step.multipliers @ self.slopes.matrix[1:]

    def _learned(self) -> Dense:
        """Powell's damping keeps the model convex where the Lagrangian is not."""
        change = self._lagrangian_gradient - self.last_gradient
        expected = self.curvature.matrix @ self.move
        ratio = (self.move @ change) / (self.move @ expected)
        # BFGS is slow to unlearn too much curvature, so the whole model shrinks as well.
        scale = jnp.where(ratio < 1, jnp.maximum(ratio, 0.5), 1)
        share = jnp.where(ratio < 0.2 * scale, 0.8 * scale / (scale - ratio), 1)
        damped = share * change + (1 - share) * scale * expected
        return Dense(scale * self.curvature.matrix).updated(self.move, damped)


def _is_usable(outputs: Outputs) -> Flag:
    return jnp.isfinite(outputs[0]) & jnp.all(outputs[1:] < jnp.inf)
