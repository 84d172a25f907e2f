"""The linear model of a fit's residuals around a point."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxde._core.branching import when
from jaxde._problem.jacobians import exact_jacobian, triangle
from jaxde._problem.residuals import FitProblem
from jaxde._problem.stand_ins import full_precision
from jaxde.algorithms._local.region import Region, Scalar, Vector
from jaxde.algorithms._local.slopes import Slopes


class Model(NamedTuple):
    """Its size does not depend on the number of residuals, so one compiled search serves all data.

    Attributes:
        x: The point, in search coordinates.
        value: Its sum of squares.
        factor: The `triangle` of its residuals and their Jacobian, per unit of the region.
    """

    x: Vector
    value: Scalar
    factor: Float[Array, "dim+1 dim+1"]

    @classmethod
    def of(cls, x: Vector, value: Scalar, jacobian: Array, residuals: Array) -> "Model":
        """Slopes that are not finite count as 0, so that the other variables can still move."""
        return cls(x, value, triangle(jnp.where(jnp.isfinite(jacobian), jacobian, 0), residuals))

    @property
    def slopes(self) -> Float[Array, "dim dim"]:
        """It stands for the Jacobian."""
        return self.factor[:-1, :-1]

    @property
    def misses(self) -> Vector:
        """It stands for the part of the residuals that a step can change."""
        return self.factor[:-1, -1]


def probes(x: Vector, region: Region) -> Float[Array, "dim+1 dim"]:
    """The point, and one forward difference for each coordinate."""
    targets = Slopes.unknown(x, 1, region, central=False).targets[0]
    moved = jnp.eye(len(x) + 1, len(x), -1, dtype=bool)
    return jnp.where(moved, targets[None], x[None])


def differences(points: Array, residuals: Array, region: Region) -> Float[Array, "m dim"]:
    """The Jacobian from the residuals of the `probes`."""
    steps = (jnp.diag(points[1:]) - points[0]) / region.unit
    return (residuals[1:] - residuals[:1]).T / steps[None]


@full_precision()
def exact_model(problem: FitProblem, x: Vector) -> Model:
    """The model from JAX's derivatives. Differences stand in where those are missing."""
    flat, region = problem.space.decode(x), Region.of(problem.space.box, None)
    found = exact_jacobian(problem, lambda flat: _softened(problem, flat[None])[0], flat)
    if found is None:
        return model_by_differences(problem, x)
    jacobian, residuals = found
    # The chain rule by hand, since decoding clips, and so has no slope on a bound.
    stretch = 1 if problem.bounds.log is None else jnp.where(problem.bounds.log, flat, 1)
    jacobian, value = jacobian * (stretch * region.unit)[None], jnp.sum(residuals**2)

    def mended(jacobian: Array) -> Array:
        points = probes(x, region)
        estimate = differences(points, _softened(problem, problem.space.decode(points)), region)
        return jnp.where(jnp.isfinite(jacobian), jacobian, estimate)

    jacobian = when(jnp.isfinite(value) & ~jnp.isfinite(jacobian).all(), mended, jacobian)
    return Model.of(x, value, jacobian, residuals)


@full_precision()
def model_by_differences(problem: FitProblem, x: Vector) -> Model:
    """The model of a compiled function that is taken as a black box."""
    region = Region.of(problem.space.box, None)
    points = probes(x, region)
    residuals = _softened(problem, problem.space.decode(points))
    jacobian = differences(points, residuals, region)
    return Model.of(x, jnp.sum(residuals[0] ** 2), jacobian, residuals[0])


def _softened(problem: FitProblem, points: Array) -> Array:
    return jnp.asarray(problem.misfit.softened(problem.residuals(points, None)))
