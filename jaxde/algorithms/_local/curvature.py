"""Positive definite models of the Hessian: a whole matrix, or the last few steps."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float

from jaxde._core.pytree import Node, tree_where
from jaxde.algorithms._local.region import Scalar, Vector

Matrix = Float[Array, "dim dim"]

_MOST_PAIRS = 30
_LEAST_SHRINKING = 1e-3
_MOST_DIM_FOR_EIGH = 25


class Dense(Node):
    """A matrix B, which BFGS updates keep close to the Hessian.

    Attributes:
        first_step: The length of a fresh model's step, in units of the box. It is far too long,
            because BFGS corrects too small a curvature at once, and too large a one only slowly.
    """

    matrix: Float[Array, "dim dim"]

    first_step: ClassVar[float] = 10.0

    @classmethod
    def identity(cls, dim: int, dtype: DTypeLike) -> "Dense":
        return cls(jnp.eye(dim, dtype=dtype))

    @classmethod
    def damped(
        cls,
        hessian: Float[Array, "dim dim"],
        gradient: Vector,
        free: Bool[Array, " dim"],
        radius: Scalar,
    ) -> "Dense":
        """|H| + mu diag(H), with the least mu that keeps the step within the radius.

        |H| has the absolute eigenvalues, so that the step leaves a saddle instead of seeking it.
        """
        eps = jnp.finfo(hessian.dtype).eps
        diagonal = jnp.maximum(jnp.abs(jnp.diagonal(hessian)), jnp.abs(gradient) / radius)
        # With a unit diagonal, small eigenvalues are accurate however badly x is scaled.
        free &= diagonal > 0
        root = jnp.sqrt(jnp.where(diagonal > 0, diagonal, diagonal.max()))
        scaled = hessian / root[:, None] / root[None]
        scaled = jnp.where(free[:, None] & free[None], scaled, jnp.eye(len(root), dtype=root.dtype))
        values, vectors = _absolute_spectrum(scaled)
        dampings = jnp.geomspace(8 * eps, 1e3, 40, dtype=root.dtype)
        candidates = values[None] + dampings[:, None]
        along = jnp.where(free, gradient / root, 0) @ vectors
        steps = (along[None] / candidates) @ vectors.T / root[None]
        too_long = jnp.abs(steps[:-1]).max(axis=1) > radius
        basis = root[:, None] * vectors
        return cls((basis * candidates[too_long.sum()][None]) @ basis.T)

    @property
    def inverse_diagonal(self) -> Vector:
        return 1 / jnp.diagonal(self.matrix)

    def reset(self, curvature: Scalar) -> "Dense":
        return Dense(curvature * jnp.eye(len(self.matrix), dtype=curvature.dtype))

    def updated(self, move: Vector, change: Vector) -> "Dense":
        """The BFGS update for a step and its change of the gradient, if that curves upwards."""
        expected, curvature = self.matrix @ move, move @ change
        matrix = self.matrix + jnp.outer(change, change / curvature)
        matrix -= jnp.outer(expected, expected / (move @ expected))
        return Dense(jnp.where((curvature > 0) & jnp.isfinite(matrix).all(), matrix, self.matrix))

    def solve(self, gradient: Vector, free: Bool[Array, " dim"]) -> Vector:
        """B^-1 g within the free coordinates."""
        identity = jnp.eye(len(gradient), dtype=gradient.dtype)
        matrix = jnp.where(free[:, None] & free[None], self.matrix, identity)
        factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jax.scipy.linalg.cho_solve((factor, True), jnp.where(free, gradient, 0))


def _absolute_spectrum(matrix: Matrix) -> tuple[Vector, Matrix]:
    """The absolute eigenvalues of a symmetric matrix and its vectors; NaN unless it is finite."""

    def by_eigh(matrix: Matrix) -> tuple[Vector, Matrix]:
        values, vectors = jnp.linalg.eigh(matrix)
        return jnp.abs(values), vectors

    def by_svd(matrix: Matrix) -> tuple[Vector, Matrix]:
        is_finite = jnp.isfinite(matrix).all()
        vectors, values, _ = jax.lax.linalg.svd(
            jnp.where(is_finite, matrix, 0), algorithm=jax.lax.linalg.SvdAlgorithm.QR
        )
        return jnp.where(is_finite, values, jnp.nan), vectors

    if len(matrix) <= _MOST_DIM_FOR_EIGH:
        return by_eigh(matrix)
    # For a larger `eigh`, the OpenBLAS of SciPy 1.18 wakes threads that then spin on the cores of
    # other runs. That halves the speed of all of them.
    return jax.lax.platform_dependent(matrix, cpu=by_svd, default=by_eigh)


class Limited(Node):
    """L-BFGS: the latest steps, newest first, on top of a diagonal that is learned as well.

    The diagonal is that of Gilbert and Lemarechal (1989), https://doi.org/10.1007/BF01589113.
    """

    moves: Float[Array, "pairs dim"]
    changes: Float[Array, "pairs dim"]
    inverse_diagonal: Vector

    first_step: ClassVar[float] = 0.01

    @classmethod
    def identity(cls, dim: int, dtype: DTypeLike) -> "Limited":
        zeros = jnp.zeros((min(2 * dim + 2, _MOST_PAIRS), dim), dtype)
        return cls(zeros, zeros, jnp.ones(dim, dtype))

    def reset(self, curvature: Scalar) -> "Limited":
        zeros = jnp.zeros_like(self.moves)
        return Limited(zeros, zeros, jnp.full_like(self.inverse_diagonal, 1 / curvature))

    def updated(self, move: Vector, change: Vector) -> "Limited":
        """Remember a step and its change of the gradient, if that curves upwards."""
        curvature = move @ change
        diagonal = (change @ (self.inverse_diagonal * change)) / curvature / self.inverse_diagonal
        shares = diagonal * move**2
        revised = diagonal * (1 - shares / shares.sum()) + change * (change / curvature)
        inverse = 1 / jnp.maximum(revised, _LEAST_SHRINKING * diagonal)
        extended = Limited(
            jnp.vstack([move, self.moves[:-1]]), jnp.vstack([change, self.changes[:-1]]), inverse
        )
        return tree_where(jnp.all((inverse > 0) & (inverse < jnp.inf)), extended, self)

    def solve(self, gradient: Vector, free: Bool[Array, " dim"]) -> Vector:
        """B^-1 g within the free coordinates, by the two-loop recursion."""
        moves, changes = (jnp.where(free[None], rows, 0) for rows in (self.moves, self.changes))
        curvatures = jnp.sum(moves * changes, axis=1)
        curvatures = jnp.where(curvatures > 0, curvatures, jnp.inf)

        def backward(q: Vector, pair: tuple[Array, ...]) -> tuple[Vector, Scalar]:
            move, change, curvature = pair
            alpha = jnp.sum(move * q) / curvature
            return q - alpha * change, alpha

        def forward(q: Vector, pair: tuple[Array, ...]) -> tuple[Vector, None]:
            move, change, curvature, alpha = pair
            return q + (alpha - jnp.sum(change * q) / curvature) * move, None

        pairs = moves, changes, curvatures
        q, alphas = jax.lax.scan(backward, jnp.where(free, gradient, 0), pairs)
        return jax.lax.scan(forward, q * self.inverse_diagonal, (*pairs, alphas), reverse=True)[0]
