"""The robust losses of SciPy's `least_squares`, as functions of a squared residual z = r^2."""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

Formula = Callable[[Any, ModuleType], Any]
"""It takes z, and either NumPy or `jax.numpy`."""


class Loss(NamedTuple):
    """A loss rho(z), which is about z where that is small.

    Attributes:
        value: rho(z).
        weight: rho'(z). A residual pulls on the fit with psi(r) = r rho'(r^2).
        stiffness: psi'(r).
    """

    value: Formula
    weight: Formula
    stiffness: Formula


LOSSES = {
    "linear": Loss(lambda z, xp: z, lambda z, xp: xp.ones_like(z), lambda z, xp: xp.ones_like(z)),
    "soft_l1": Loss(
        lambda z, xp: 2 * z / (xp.sqrt(1 + z) + 1),
        lambda z, xp: (1 + z) ** -0.5,
        lambda z, xp: (1 + z) ** -1.5,
    ),
    "huber": Loss(
        lambda z, xp: xp.where(z <= 1, z, 2 * xp.sqrt(z) - 1),
        lambda z, xp: xp.maximum(z, 1) ** -0.5,
        lambda z, xp: (z <= 1).astype(z.dtype),
    ),
    "cauchy": Loss(
        lambda z, xp: xp.log1p(z),
        lambda z, xp: 1 / (1 + z),
        lambda z, xp: (1 - z) / (1 + z) ** 2,
    ),
    "arctan": Loss(
        lambda z, xp: xp.arctan(z),
        lambda z, xp: 1 / (1 + z**2),
        lambda z, xp: (4 / (1 + z**2) - 3) / (1 + z**2),
    ),
}
