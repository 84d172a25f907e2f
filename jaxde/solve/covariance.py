"""The covariance of a fit's parameters, from the linear model at its best point.

It is s^2 (J'J)^-1 in the directions that the active bounds and constraints leave free. For a robust
loss, s^2 is that of Huber (1981), Robust Statistics, equation 7.6.5, which for plain squares is the
sum of squares over the degrees of freedom. All of this works on NumPy and on traced arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxde._core.pytree import array_module
from jaxde._problem.losses import LOSSES
from jaxde._problem.residuals import Misfit

FREE, UNDETERMINED, ON_BOUND, CONSTRAINED, DISCRETE, FIXED = range(6)
"""What a parameter is at the best point."""

# Powers of the precision: a singular value that is only rounding, and the share of the ranges
# within which a constraint is active.
_FLAT_POWER, _ACTIVE_POWER = 2 / 3, 0.4
# Differences must show a direction by this many times their own error.
_CLEAR = 3


class Linearization(NamedTuple):
    """The residuals and the constraints around a point, in the user's variables.

    Attributes:
        x: The point.
        ranges: The range of each variable there.
        roles: `ON_BOUND`, `DISCRETE`, `FIXED` or `FREE` for each.
        residuals: The residuals over their measurement errors.
        jacobian: Their derivatives.
        blur: The relative error of each of its columns.
        normals: The derivatives of the constraints' values.
        gaps: How far each of those is from its nearer limit.
        is_equality: Which are equalities.
    """

    x: Float[Array, " dim"]
    ranges: Float[Array, " dim"]
    roles: Int[Array, " dim"]
    residuals: Float[Array, " m"]
    jacobian: Float[Array, "m dim"]
    blur: Float[Array, " dim"]
    normals: Float[Array, "limits dim"]
    gaps: Float[Array, " limits"]
    is_equality: Bool[Array, " limits"]


class Uncertainty(NamedTuple):
    """How well the data determine a point.

    Attributes:
        factor: F with the covariance F F'. It leaves out the directions that are undetermined.
        roles: What each parameter is.
        dof: The number of residuals, less that of the directions that they determine.
    """

    factor: Float[Array, "dim dim"]
    roles: Int[Array, " dim"]
    dof: Int[Array, ""]


def uncertainty(linear: Linearization, misfit: Misfit) -> Uncertainty:
    """Analyse the linear model."""
    xp, (x, ranges, roles, residuals, *_) = array_module((linear, misfit)), linear
    eps, is_real = float(np.finfo(x.dtype).eps), roles < DISCRETE
    jacobian = xp.where(is_real[None] & xp.isfinite(linear.jacobian), linear.jacobian, 0)
    normals = xp.where(is_real[None] & xp.isfinite(linear.normals), linear.normals, 0)

    # Columns of unit length free the analysis of units. One that is only rounding is left out.
    lengths = xp.linalg.norm(jacobian, axis=0)
    terms = xp.maximum(xp.max(lengths * xp.minimum(abs(x), ranges)), xp.linalg.norm(residuals))
    is_felt = (lengths * ranges > eps**_FLAT_POWER * terms) & (_CLEAR * linear.blur < 1)
    units = xp.where(
        is_felt, 1 / xp.where(is_felt, lengths, 1), ranges / xp.where(terms > 0, terms, 1)
    )
    jacobian = xp.where(is_felt[None], jacobian * units[None], 0)
    jacobian = xp.linalg.qr(xp.vstack([jacobian, xp.zeros((len(x),) * 2, x.dtype)]), mode="r")
    blur = xp.where(is_felt, linear.blur, 0)

    def spectrum(is_held: Any, is_active: Any) -> tuple[Any, Any, Any]:
        rows = xp.where(is_active[:, None] & ~is_held[None], normals * units[None], 0)
        return _spectrum(xp, jacobian, blur, _free_space(xp, is_held, rows))

    # A valley may end on a bound, but the parameters that run along it are still undetermined.
    is_undetermined = spectrum(~is_real, linear.is_equality)[1]
    reach = xp.sum(abs(normals) * ranges[None], axis=1)
    is_active = linear.is_equality | (linear.gaps <= eps**_ACTIVE_POWER * reach)
    factor, _, rank = spectrum(roles != FREE, is_active)
    is_pinned = xp.linalg.norm(factor, axis=1) < eps**0.5
    is_finite = xp.isfinite(residuals).all()
    roles = xp.where(is_finite & (roles == FREE) & is_pinned, CONSTRAINED, roles)
    roles = xp.where(is_finite & is_undetermined, UNDETERMINED, roles)
    deviation = 1 if misfit.knows_noise else _deviation(xp, residuals, rank, misfit)
    factor = xp.where(is_finite, deviation * units[:, None] * factor, np.nan)
    dof = len(residuals) - rank.astype(np.int32)
    return Uncertainty(factor.astype(x.dtype), roles.astype(np.int8), dof)


def _free_space(xp: Any, is_held: Any, normals: Any) -> Any:
    """The projection onto the moves that change no held variable and no active constraint."""
    free = xp.diag(~is_held).astype(normals.dtype)
    if not len(normals):
        return free
    lengths = xp.linalg.norm(normals, axis=1, keepdims=True)
    _, sizes, axes = xp.linalg.svd(normals / xp.where(lengths > 0, lengths, 1), full_matrices=False)
    axes = xp.where(sizes[:, None] > np.finfo(sizes.dtype).eps ** _ACTIVE_POWER, axes, 0)
    return free - axes.T @ axes


def _spectrum(xp: Any, jacobian: Any, blur: Any, free: Any) -> tuple[Any, Any, Any]:
    """Within a space: a factor of (J'J)^+, the variables that flat directions move, the rank."""
    blocked = xp.eye(len(free), dtype=free.dtype) - free
    _, sizes, axes = xp.linalg.svd(xp.vstack([jacobian @ free, blocked]), full_matrices=False)
    noise = np.finfo(sizes.dtype).eps ** _FLAT_POWER + _CLEAR * abs(axes) @ blur
    is_flat = sizes <= noise
    takes_part = is_flat[:, None] & (axes**2 > xp.minimum(noise, 0.01)[:, None])
    factor = free @ (axes / xp.where(is_flat, np.inf, sizes)[:, None]).T
    return factor, takes_part.any(axis=0), xp.round(xp.trace(free)) - is_flat.sum(dtype=free.dtype)


def _deviation(xp: Any, residuals: Any, rank: Any, misfit: Misfit) -> Any:
    """The s in s^2 (J'J)^-1. It is NaN if the residuals cannot tell."""
    loss, count = LOSSES[misfit.loss], len(residuals)
    z = (residuals / xp.asarray(misfit.f_scale, residuals.dtype)) ** 2
    pulls, stiffness = residuals * loss.weight(z, xp), loss.stiffness(z, xp)
    correction = 1 + rank / count * stiffness.var() / stiffness.mean() ** 2
    deviation = correction * xp.sqrt(xp.sum(pulls**2) / (count - rank)) / stiffness.mean()
    return xp.where((count > rank) & (stiffness.mean() > 0), deviation, np.nan)
