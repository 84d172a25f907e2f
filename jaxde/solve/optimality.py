"""The Karush-Kuhn-Tucker (KKT) conditions at a point that a search has found.

Newton's method, with a set of active limits that it corrects as it goes, solves them from that
point. If it converges nearby, the point is a smooth minimum, and derivatives can be taken there.
At a kink or a jump it does not, and that is how those are recognized.

A vector of length `dim + m` has an entry for each variable and then for each constraint value.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import Node, array_module, static, tree_where, vary_together
from jaxde._problem.constraints import values_at
from jaxde._problem.problem import Problem
from jaxde.solve.resolution import least_seen_moves

_MOST_STEPS, _STRICT_STEPS, _SETTLED_STEPS = 30, 20, 3
# Shares of a variable's range: a limit this near is tried as active, and the solution of the KKT
# conditions may be this far from the point found.
_NEAR, _FARTHEST = 1e-3, 0.1
# Each further attempt tries only limits that are this many times nearer than the last one's.
_MOST_ATTEMPTS, _NEARER = 4, 30
# Curvature that changes by this share while the point barely moves is on its way to zero.
_UNSTEADY = 0.1
# A variable is stiff if it takes less than this share of a move that restores a constraint.
_STIFF = 1e-3

Vector = Float[Array, " dim+m"]
Mask = Bool[Array, " dim+m"]
Sides = Float[Array, " dim+m"]
"""1 where the upper limit is active, -1 where the lower one is, and 0 elsewhere."""


class Conditions(Node):
    """A problem as smooth functions of its flat variables.

    Attributes:
        problem: The problem, from `traced_problem`.
        found: The point that the search found, at which integers are held.
        rows: The size of batch for which a batched objective was traced.
    """

    problem: Problem
    found: Float[Array, " dim"]
    rows: int = static()

    @property
    def is_discrete(self) -> Bool[Array, " dim"]:
        integrality = self.problem.integrality
        return jnp.zeros(len(self.found), bool) if integrality is None else integrality

    @property
    def ranges(self) -> Float[Array, " dim"]:
        """Each variable's range. On a log scale it is in proportion to the variable."""
        ranges = self.problem.space.ranges_at(self.found)
        return jnp.where(ranges > 0, ranges, 1).astype(self.found.dtype)

    def value(self, x: Float[Array, " dim"]) -> Float[Array, ""]:
        problem = self.problem
        rows = min(self.rows, problem.chunk_size or self.rows) if problem.batched else 1
        return problem.values(jnp.broadcast_to(x, (rows, len(x))), None)[0]

    def limited(self, x: Float[Array, " dim"]) -> Vector:
        """All that has limits: the variables, then the values of the constraints."""
        return _joined([x, *self._constraint_values(x)], x.dtype)

    def limits(self) -> tuple[Vector, Vector]:
        bounds, x = self.problem.bounds, self.found
        ends = (bounds.flat_lower, bounds.flat_upper)
        ends = ends if self.problem.bounded else (-jnp.inf, jnp.inf)
        lower, upper = ([jnp.where(self.is_discrete, x, end)] for end in ends)
        shapes = jax.eval_shape(self._constraint_values, x)
        for constraint, values in zip(self.problem.constraints, shapes, strict=True):
            low, high = (
                each_limit(end, values.shape) for end in (constraint.lower, constraint.upper)
            )
            # An equality is solved exactly. Its tolerance adds 0, but has a derivative.
            slack = constraint.tolerance - jax.lax.stop_gradient(constraint.tolerance)
            slack = jnp.where(low == high, slack, 0)
            lower.append(low - slack)
            upper.append(high + slack)
        return _joined(lower, x.dtype), _joined(upper, x.dtype)

    def active_limits(self, sides: Sides) -> Vector:
        lower, upper = self.limits()
        return jnp.where(sides > 0, upper, jnp.where(sides < 0, lower, 0))

    def variables(self, z: Vector, sides: Sides) -> Float[Array, " dim"]:
        """The variables in `z`, with those on a bound taken from the bounds."""
        return jnp.where(sides == 0, z, self.active_limits(sides))[: len(self.found)]

    def lagrangian(self, z: Vector, sides: Sides) -> Float[Array, ""]:
        """The Lagrangian at `z`: the variables, then the constraints' multipliers."""
        dim, x = len(self.found), self.variables(z, sides)
        excess = jnp.where(sides == 0, 0, self.limited(x) - self.active_limits(sides))
        return self.value(x) + jnp.sum(z[dim:] * excess[dim:])

    def _constraint_values(self, x: Float[Array, " dim"]) -> list[Array]:
        point = self.problem.bounds.layout.unflatten(x)
        return [jnp.asarray(values_at(each, point)) for each in self.problem.constraints]


class Solution(NamedTuple):
    """What is known about the minimum near the point found.

    Attributes:
        z: The variables, then the multipliers.
        sides: The active limits.
        inverse: The pseudo-inverse of the Lagrangian's Hessian in the entries that are unknown.
        is_minimum: Whether it is a smooth minimum. If not, nothing has a derivative.
        undetermined: The variables that have no derivative.
        redundant: Limits that meet where fewer would do, so that moving one has no derivative.
    """

    z: Vector
    sides: Sides
    inverse: Float[Array, "dim+m dim+m"]
    is_minimum: Bool[Array, ""]
    undetermined: Bool[Array, " dim"]
    redundant: Mask


class _Iterate(NamedTuple):
    z: Vector
    sides: Sides
    hessian: Float[Array, "dim+m dim+m"]
    earlier_hessian: Float[Array, "dim+m dim+m"]
    first_decrement: Float[Array, ""]
    settled: Int[Array, ""]
    steps: Int[Array, ""]


class _Attempt(NamedTuple):
    solution: Solution
    near: Float[Array, ""]
    number: Int[Array, ""]


def solve_conditions(conditions: Conditions) -> Solution:
    """Solve the KKT conditions from the point found.

    In a box that is far wider than the optimum's features, limits that contradict each other all
    look near. So after a failure, the farthest of them are left out.
    """
    newton = _Newton(conditions)

    def attempt(before: _Attempt) -> _Attempt:
        last = jax.lax.while_loop(
            lambda now: (now.settled < _SETTLED_STEPS) & (now.steps < _MOST_STEPS),
            newton.step,
            vary_together(newton.start(before.near), conditions),
        )
        doubtful = (newton.distances < before.near) & (newton.gaps > newton.resolution)
        farthest = jnp.max(jnp.where(doubtful & ~newton.is_tied, newton.distances, 0))
        return _Attempt(newton.judge(last), farthest / _NEARER, before.number + 1)

    first = _Attempt(newton.failure(), jnp.asarray(_NEAR, conditions.found.dtype), jnp.int32(0))
    return jax.lax.while_loop(
        lambda now: ~now.solution.is_minimum & (now.near > 0) & (now.number < _MOST_ATTEMPTS),
        attempt,
        vary_together(first, conditions),
    ).solution


class _Newton:
    def __init__(self, conditions: Conditions) -> None:
        self.conditions, x, self.ranges = conditions, conditions.found, conditions.ranges
        self.dim, self.epsilon = len(x), float(jnp.finfo(x.dtype).eps)
        self.lower, self.upper = conditions.limits()
        self.is_variable = jnp.arange(len(self.lower)) < self.dim
        self.is_tied = self.lower == self.upper
        self.value, slope = jax.value_and_grad(conditions.value)(x)

        self.least_curvature = _finite(jnp.abs(slope) / self.ranges)
        # How much each limited quantity changes with each variable that can move.
        jacobian = _finite(jax.jacrev(conditions.limited)(x))
        self.jacobian = jnp.where(self.is_tied[None, : self.dim], 0, jacobian)
        limited, steepness = conditions.limited(x), jnp.abs(self.jacobian)
        self.origin = jnp.where(self.is_variable, limited, 0)
        above, below = self.upper - limited, limited - self.lower
        self.gaps, self.nearer_side = jnp.minimum(above, below), jnp.where(above < below, 1, -1)
        self.distances = self.gaps / _times(steepness, self.ranges)

        of_size, of_range = self.epsilon ** (2 / 3) * jnp.abs(x), 8 * self.epsilon * self.ranges
        least = self._least_moves(of_range, of_size)
        # What tells a value from its limit; a step that counts as none; and the last resort.
        self.resolution = _times(steepness, least + 8 * self.epsilon * jnp.abs(x))
        self.tolerance = _times(steepness, least + of_size)
        self.coarse = _times(steepness, of_range + of_size)

    def _least_moves(self, largest: Array, smallest: Array) -> Float[Array, " dim"]:
        """The moves that a variable's own slope, and the constraints that it meets, still see."""
        conditions, dim = self.conditions, self.dim

        def responses(x: Array) -> Vector:
            return jnp.concatenate([jax.grad(conditions.value)(x), conditions.limited(x)[dim:]])

        slopes = jax.jacrev(responses)(conditions.found).T
        # A constraint's rounding is taken up by its softest variables, and spares the stiff ones.
        softness = (self.jacobian.T * self._units(slopes)[:, None]) ** 2
        is_stiff = softness < _STIFF * softness.sum(axis=0, keepdims=True)
        is_stiff &= jnp.diag(slopes)[:, None] > 0
        near = ~self.is_variable & (self.is_tied | (self.distances < _NEAR))
        watched = jnp.eye(dim, len(near), dtype=bool) | (near[None, :] & ~is_stiff)
        inward = -self.nearer_side[:dim] * largest
        return least_seen_moves(responses, conditions.found, slopes, watched, inward, smallest)

    def failure(self) -> Solution:
        z, nothing = self.origin, jnp.zeros_like(self.is_tied)
        inverse, is_real = jnp.zeros((len(z), len(z)), z.dtype), ~self.conditions.is_discrete
        return Solution(z, jnp.zeros_like(z), inverse, jnp.bool_(False), is_real, nothing)

    def start(self, near: Float[Array, ""]) -> _Iterate:
        is_met = (self.distances < near) | (self.gaps < self.resolution)
        sides = jnp.where(is_met | self.is_tied, self.nearer_side, 0)
        z, none = self.origin, jnp.int32(0)
        hessian = jnp.zeros((len(z), len(z)), z.dtype)
        return _Iterate(z, sides.astype(z.dtype), hessian, hessian, hessian[0, 0], none, none)

    def step(self, now: _Iterate) -> _Iterate:
        """Correct the active limits if the quadratic model asks for it, and otherwise move."""
        z, sides, is_variable = now.z, now.sides, self.is_variable
        limits, unknown = self.conditions.active_limits(sides), self._unknown(sides)
        # Reverse mode twice, since a function with a `custom_vjp` has no forward mode.
        slope = jax.grad(self._lagrangian)
        gradient, hessian = slope(z, limits), jax.jacrev(slope)(z, limits)

        onto_bounds = jnp.where(is_variable & ~unknown, limits - z, 0)
        scale, sizes, vectors = self._spectrum(hessian, unknown)
        residual = jnp.where(unknown, gradient + _times(hessian, onto_bounds), 0)
        parts, flat = _times(vectors.T, scale * residual), self._is_flat(sizes)
        lengths = parts / jnp.where(flat, 1, sizes)
        move = -scale * _times(vectors, jnp.where(flat, 0, lengths))
        after = z + jnp.where(unknown, move, onto_bounds)

        predicted = gradient + _times(hessian, after - z)
        limited = jnp.where(is_variable, after, predicted + limits)
        multipliers = jnp.where(is_variable, -predicted, after)
        stiffness = jnp.where(is_variable, jnp.maximum(jnp.diag(hessian), 0), scale**2)
        # The rounding of one variable may keep another from coming to rest, however fine that is.
        resolution = jnp.where(now.steps < _STRICT_STEPS, self.resolution, self.tolerance)
        tolerance = jnp.where(now.steps < _STRICT_STEPS, self.tolerance, self.coarse)
        holds = sides * multipliers > _finite(stiffness) * resolution
        beyond = limited - jnp.clip(limited, self.lower, self.upper)
        broken = jnp.where(jnp.abs(beyond) > resolution, jnp.sign(beyond), 0)
        corrected = jnp.where(sides == 0, broken, jnp.where(holds, sides, 0))
        corrected = jnp.where(self.is_tied, jnp.where(multipliers > 0, 1, -1), corrected)
        moves = jnp.all(self.is_tied | (corrected == sides))
        x = jnp.where(moves, jnp.clip(after, self.lower, self.upper), z)

        # A slope along a flat direction is not followed, but it does count as a step still to go.
        to_go = jnp.where(is_variable & unknown, scale * _times(vectors, lengths), 0)
        decrement = jnp.sum(jnp.abs(parts * lengths))
        first = jnp.where(
            now.first_decrement > 0, now.first_decrement, jnp.where(moves, decrement, 0)
        )
        negligible = jnp.maximum(4 * self.epsilon * jnp.abs(self.value), 1e-9 * first)
        settled = moves & (jnp.all(jnp.abs(to_go) <= tolerance) | (decrement <= negligible))
        return _Iterate(
            z=jnp.where(is_variable, x, jnp.where(corrected == 0, 0, after)),
            sides=corrected.astype(z.dtype),
            hessian=hessian,
            earlier_hessian=now.hessian,
            first_decrement=first,
            settled=jnp.where(settled, now.settled + 1, 0),
            steps=now.steps + 1,
        )

    def judge(self, last: _Iterate) -> Solution:
        conditions, dim, z, sides = self.conditions, self.dim, last.z, last.sides
        unknown, noise = self._unknown(sides), self.epsilon**0.5
        scale, sizes, vectors = self._spectrum(last.hessian, unknown)
        change = _restricted(last.hessian - last.earlier_hessian, scale, unknown)
        drift = jnp.einsum("ik,ij,jk->k", vectors, change, vectors, precision="highest")
        flat = self._is_flat(sizes) | (jnp.abs(drift) > _UNSTEADY * jnp.abs(sizes))
        weighted = vectors * jnp.where(flat, 0, 1 / sizes)[None, :]
        inverse = jnp.matmul(weighted, vectors.T, precision="highest")
        inverse = jnp.where(unknown[:, None] & unknown[None, :], inverse, 0)
        adrift = jnp.sum(jnp.where(flat[None, :], vectors**2, 0), axis=1) > noise

        # A limit that is touched but does not push holds on one side only. So the variables that
        # it would move have no derivative. If it would move none, it is one too many.
        x, limited = z[:dim], conditions.limited(z[:dim])
        can_move = jnp.any(self.jacobian != 0, axis=1)
        gap = jnp.minimum(self.upper - limited, limited - self.lower)
        touched = (sides == 0) & can_move & (gap <= 2 * self.resolution)
        normals = jnp.where(unknown[None, :dim], self.jacobian * scale[None, :dim], 0)
        normals = _finite(normals / jnp.linalg.norm(normals, axis=1, keepdims=True))
        effects = jnp.matmul(normals, inverse[:dim, :dim], precision="highest")
        moved = touched[:, None] & (jnp.abs(effects) > noise)
        powerless = adrift & ~self.is_variable & can_move
        spare = (touched & ~moved.any(axis=1)) | powerless
        at_limit = (touched | (sides != 0)) & can_move

        # Across a jump Newton's method converges too, but to a worse point.
        excess = conditions.limited(conditions.found) - conditions.active_limits(sides)
        allowance = jnp.sum(jnp.where(self.is_variable | (sides == 0), 0, jnp.abs(z * excess)))
        allowance += jnp.sum(jnp.where(unknown, self.tolerance / scale, 0)[:dim] ** 2)
        allowance += self.epsilon ** (2 / 3) * jnp.abs(self.value)
        is_minimum = (
            (last.settled >= _SETTLED_STEPS)
            & (conditions.value(x) <= self.value + 2 * allowance)
            & jnp.all(jnp.abs(x - conditions.found) <= _FARTHEST * self.ranges)
            & (jnp.sum(~flat & (sizes < 0)) <= jnp.sum(unknown[dim:]))
            & ~jnp.any(powerless & (gap < -2 * self.tolerance))
        )
        solution = Solution(
            z=z,
            sides=sides,
            inverse=scale[:, None] * inverse * scale[None, :],
            is_minimum=is_minimum,
            undetermined=(adrift[:dim] | moved.any(axis=0)) & ~conditions.is_discrete,
            redundant=at_limit & spare.any(),
        )
        return tree_where(is_minimum, solution, self.failure())

    def _lagrangian(self, z: Vector, limits: Vector) -> Float[Array, ""]:
        """With every variable free and every constraint in it, to tell which should be active."""
        x = z[: self.dim]
        excess = self.conditions.limited(x) - limits
        return self.conditions.value(x) + jnp.sum((z * excess)[self.dim :])

    def _unknown(self, sides: Sides) -> Mask:
        """The variables that are free, and the multipliers of the constraints that are active."""
        return self.is_variable == (sides == 0)

    def _units(self, hessian: Array) -> Float[Array, " dim"]:
        """For each variable, the length in which its curvature is 1."""
        curvature = _finite(jnp.abs(jnp.diag(hessian)[: self.dim])) + self.least_curvature
        return jnp.where(curvature > 0, curvature**-0.5, self.ranges)

    def _spectrum(self, hessian: Array, unknown: Mask) -> tuple[Vector, Vector, Array]:
        """Scales that free the Hessian of units, then its eigenvalues and eigenvectors."""
        dim, of_variables = self.dim, self._units(hessian)
        normals = jnp.where(unknown[None, :dim], hessian[dim:, :dim] * of_variables[None, :], 0)
        lengths = jnp.linalg.norm(normals, axis=1)
        scale = jnp.concatenate([of_variables, jnp.where(lengths > 0, 1 / lengths, 1)])
        known = jnp.diag(jnp.where(unknown, 0, 1).astype(scale.dtype))
        sizes, vectors = jnp.linalg.eigh(_restricted(hessian, scale, unknown) + known)
        return scale, sizes, vectors

    def _is_flat(self, sizes: Vector) -> Mask:
        return jnp.abs(sizes) <= 16 * self.epsilon * jnp.maximum(jnp.abs(sizes).max(), 1)


def _restricted(matrix: Array, scale: Vector, kept: Mask) -> Array:
    return jnp.where(kept[:, None] & kept[None, :], scale[:, None] * matrix * scale[None, :], 0)


def _times(matrix: Array, vector: Array) -> Array:
    """A product in which zero cancels an infinite slope, as a square root has on its bound."""
    return jnp.sum(jnp.where(vector[None, :] == 0, 0, matrix * vector[None, :]), axis=1)


def _finite(array: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, 0)


def each_limit(limit: Array, shape: tuple[int, ...]) -> Array:
    """A constraint's limit for each of its values."""
    if limit.size == math.prod(shape):
        return limit.reshape(shape)
    return array_module(limit).broadcast_to(limit.reshape(()) if limit.size == 1 else limit, shape)


def _joined(arrays: list[Array], dtype: jnp.dtype) -> Vector:
    return jnp.concatenate([jnp.ravel(array).astype(dtype) for array in arrays])
