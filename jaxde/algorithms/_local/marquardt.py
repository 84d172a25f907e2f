"""One Levenberg-Marquardt descent in a box, as a machine that takes in one trial at a time.

A step d minimizes |J d + r|^2 + damping |r|^2 |d / size|^2. So the damping fades with the
residuals (Yamashita and Fukushima, 2001). It is lowered
by the rule of Nielsen (1999, Damping parameter in Marquardt's method, IMM-REP-1999-05).

A long step leaves a curved valley. So a poor trial is not refused at once: a second step leads from
it back down, and the two are judged together. This is the watchdog technique of Chamberlain et al.
(1982, https://doi.org/10.1007/BFb0120945).
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import Node, tree_where, vary_together
from jaxde._problem.jacobians import triangle
from jaxde.algorithms._local.linear import Model
from jaxde.algorithms._local.region import Flag, Region, Scalar, Vector, length

_MOST_LOWERING, _LEAST_RAISING = 0.1, 4
# A trial is poor if it gains less than this share of what the model has promised.
_POOR = 0.5
# In units of the region: what is added to a variable's size, and the size of a logarithm.
_LEAST_SIZE, _LOG_SIZE = 0.1, 0.25
# A step goes only this share of the way to a bound, unless that is near. On a bound, an amplitude
# or a rate of 0 would hide the other variables.
_TOWARDS_BOUND, _NEAR = 0.9, 1e-3
# The descent gives up after so many steps in a row that close less than this share of its lag.
_MOST_SLOW_STEPS, _SLOW = 2, 0.02
# Shares of the value, as powers of the precision: a gain that is small, and one that is rounding.
_SMALL_POWER, _ROUNDING_POWER = 0.6, 0.9

_Passes = tuple[Vector, Bool[Array, " dim"], Int[Array, ""]]


class Marquardt(Node):
    """The state of the descent.

    Attributes:
        model: The model at its best point.
        trial: The point whose model it needs next.
        promised: The gain that `model` has predicted for the first step towards the trial.
        stiffness: The damping that would about halve that step.
        damping: The damping of the next step.
        is_second: Whether the trial is a second step.
        trials: How many it has taken in.
        slow_steps: How many steps in a row have been slow.
        done: Whether it has converged or given up.
    """

    model: Model
    trial: Vector
    promised: Scalar
    stiffness: Scalar
    damping: Scalar
    is_second: Flag
    trials: Int[Array, ""]
    slow_steps: Int[Array, ""]
    done: Flag

    @classmethod
    def start(cls, x: Vector, damping: ArrayLike) -> "Marquardt":
        zero, none, no = jnp.zeros((), x.dtype), jnp.int32(0), jnp.bool_(False)
        model = Model(x, zero + jnp.inf, jnp.zeros((len(x) + 1,) * 2, x.dtype))
        return cls(model, x, zero, zero, jnp.asarray(damping, x.dtype), no, none, none, no)

    def tried(self, new: Model, rival: Scalar, region: Region) -> "Marquardt":
        """Take in the trial's model. `rival` is the best value that other descents have found."""
        old, eps, is_first = self.model, float(jnp.finfo(new.x.dtype).eps), self.trials == 0
        gain, is_finite = old.value - new.value, jnp.isfinite(new.value)
        quality = jnp.where(self.promised > 0, gain / self.promised, jnp.sign(gain))
        blur = eps**0.5 * jnp.minimum(region.sizes(old.x), 1) * region.unit
        is_small = jnp.abs(self.promised) < eps**_SMALL_POWER * old.value
        is_small |= jnp.all(jnp.abs(new.x - old.x) <= blur)
        is_second = is_finite & (quality < _POOR) & ~(self.is_second | is_small | is_first)
        is_taken = is_finite & (gain > 0) & ~is_second
        is_refused = ~is_taken & ~is_second

        factor = jnp.maximum(_MOST_LOWERING, 1 - (2 * jnp.minimum(quality, 1) - 1) ** 3)
        damping = jnp.where(is_taken & ~is_first, factor * self.damping, self.damping)
        damping = jnp.where(is_refused, jnp.fmax(_LEAST_RAISING * damping, self.stiffness), damping)
        damping = jnp.maximum(damping, eps**2)
        is_slow = gain < _SLOW * (new.value - rival)
        slow_steps = jnp.where(is_slow, self.slow_steps + 1, 0)
        slow_steps = jnp.where(is_taken, slow_steps, self.slow_steps)

        model, base = tree_where(is_taken, new, old), tree_where(is_refused, old, new)
        sizes, norm = _sizes(base.x, region), jnp.sqrt(jnp.maximum(base.value, model.value))
        trial = _stepped(base, jnp.sqrt(damping) * norm / sizes, region)
        step = (trial - base.x) / region.unit
        change = jnp.sum(base.slopes * step[None], axis=1)
        promised = jnp.where(
            is_second, self.promised, -jnp.sum((2 * base.misses + change) * change)
        )
        stiffness = promised / (norm * length(step / sizes)) ** 2

        power = jnp.where(model.value < rival, eps**_ROUNDING_POWER, eps**_SMALL_POWER)
        has_converged = ~(jnp.abs(promised) > power * model.value) | (is_refused & is_small)
        return Marquardt(
            model=model,
            trial=jnp.where(jnp.isfinite(trial).all(), trial, model.x),
            promised=promised,
            stiffness=jnp.where(is_second, self.stiffness, stiffness),
            damping=damping,
            is_second=is_second,
            trials=self.trials + 1,
            slow_steps=slow_steps,
            done=~is_second & (has_converged | (slow_steps >= _MOST_SLOW_STEPS)),
        )


def _sizes(x: Vector, region: Region) -> Vector:
    """In units, the change of each coordinate that counts as large."""
    sizes = jnp.minimum(jnp.abs(x) / region.unit + _LEAST_SIZE, region.extents(x))
    return sizes if region.logarithmic is None else jnp.where(region.logarithmic, _LOG_SIZE, sizes)


def _stepped(model: Model, weights: Vector, region: Region) -> Vector:
    """The damped step's end. Coordinates that reach their limits stay, and the others adapt."""
    x, unit = model.x, region.unit
    lower, upper = (
        jnp.where(jnp.abs(end - x) < _NEAR * unit, end, x + _TOWARDS_BOUND * (end - x))
        for end in (region.lower, region.upper)
    )

    def solve(loop: _Passes) -> _Passes:
        point, free, passes = loop
        held = jnp.where(free, 0, (point - x) / unit)
        misses = model.misses + jnp.sum(model.slopes * held[None], axis=1)
        step = _damped(jnp.where(free[None], model.slopes, 0), misses, jnp.where(free, weights, 1))
        wanted = jnp.where(free, x + step * unit, point)
        point = jnp.clip(wanted, lower, upper)
        is_inside = point == wanted
        return point, free & is_inside, jnp.where(is_inside.all(), 0, passes - 1)

    gradient = jnp.sum(model.slopes * model.misses[:, None], axis=0)
    first = x, region.movable & ~region.blocks(x, -gradient), jnp.int32(2)
    return jax.lax.while_loop(lambda loop: loop[2] > 0, solve, vary_together(first, model))[0]


def _damped(slopes: Float[Array, "dim dim"], misses: Vector, weights: Vector) -> Vector:
    """The d that minimizes |slopes d + misses|^2 + |weights d|^2, without normal equations."""
    factor = triangle(jnp.vstack([slopes, jnp.diag(weights)]), jnp.pad(misses, (0, len(misses))))
    return -jax.scipy.linalg.solve_triangular(factor[:-1, :-1], factor[:-1, -1])
