"""A problem whose function returns residuals, and whose value is the sum of their squares."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxde._core import checks as check
from jaxde._core.pytree import Node, array_module, is_traced, static
from jaxde._problem.host import Convert
from jaxde._problem.losses import LOSSES
from jaxde._problem.outputs import Numbers, real_array
from jaxde._problem.problem import Problem, written_args
from jaxde._problem.stand_ins import call_afresh


class Misfit(Node):
    """How residuals r add up: to the sum of f_scale^2 loss((r / sigma / f_scale)^2)."""

    sigma: PyTree = None
    loss: str = static(default="linear")
    f_scale: Any = 1.0

    def __post_init__(self) -> None:
        self._set(
            sigma=None if self.sigma is None else _arrays("sigma must be", self.sigma),
            loss=check.choice("loss", self.loss, LOSSES),
            f_scale=check.number("f_scale", self.f_scale, 0, open_low=True),
        )
        if not all(is_traced(part) or np.all(part > 0) for part in jax.tree.leaves(self.sigma)):
            raise ValueError("sigma must be positive, but it holds zero, a negative number or NaN.")

    @property
    def knows_noise(self) -> bool:
        """Whether error bars follow from `sigma` alone, and not from the residuals' scatter."""
        return self.loss == "linear" and self.sigma is not None

    def weighted(self, output: object, batch: tuple[int, ...]) -> Numbers:
        """What the function returned for points with these leading axes, flat and over sigma."""
        if not jax.tree.leaves(output):
            raise TypeError(f"The function must return residuals, not {output!r}.")
        parts = _arrays("The residuals must be", output)
        shapes = [part.shape for part in jax.tree.leaves(parts)]
        if any(shape[: len(batch)] != batch for shape in shapes):
            raise ValueError(f"The residuals need one row per point, {batch[0]}, not {shapes}.")
        if shapes == [batch] and not is_traced(parts):
            (lone,) = jax.tree.leaves(parts)
            if not np.isfinite(lone).any():  # This is how a call reports that it has failed.
                return np.full((*batch, 1), np.nan)
        if shapes == [batch]:
            raise ValueError(
                "The function returned one number. least_squares needs the residuals themselves, "
                "such as model - data, and not the sum of their squares. Put a lone residual "
                "in a list."
            )
        if self.sigma is not None:
            parts = self._over_sigma(parts, len(batch))
        flat = [part.reshape(*batch, -1) for part in jax.tree.leaves(parts) if part.size]
        if not flat:
            raise ValueError("The function returned no residuals: its arrays are empty.")
        return array_module(flat).concatenate(flat, axis=-1)

    def softened(self, weighted: Numbers) -> Numbers:
        """Residuals whose plain squares add up to the loss."""
        if self.loss == "linear":
            return weighted
        xp = array_module((weighted, self.f_scale))
        z = (weighted / xp.asarray(self.f_scale, weighted.dtype)) ** 2
        is_tiny = z < np.finfo(z.dtype).eps
        z = xp.where(is_tiny, 1, z)
        return weighted * xp.where(is_tiny, 1, xp.sqrt(LOSSES[self.loss].value(z, xp) / z))

    def _over_sigma(self, parts: PyTree, leading: int) -> PyTree:
        def divided(sigma: Numbers, part: Numbers) -> Numbers:
            if np.broadcast_shapes(sigma.shape, part.shape[leading:]) != part.shape[leading:]:
                raise ValueError
            xp = array_module((sigma, part))
            return part / xp.broadcast_to(sigma, part.shape)

        try:
            return jax.tree.map(
                lambda sigma, own: jax.tree.map(functools.partial(divided, sigma), own),
                self.sigma,
                parts,
            )
        except ValueError:
            given, wanted = jax.tree.map(np.shape, (self.sigma, parts))
            raise ValueError(
                f"sigma has the shape {given}, which does not fit the residuals' {wanted}."
            ) from None


def _arrays(rule: str, tree: PyTree) -> PyTree:
    """A pytree of real arrays, in which a list of numbers counts as one vector."""

    def is_vector(node: object) -> bool:
        return isinstance(node, list | tuple) and all(
            jax.tree_util.all_leaves([item]) and np.ndim(item) == 0 for item in node
        )

    return jax.tree.map(functools.partial(real_array, rule), tree, is_leaf=is_vector)


class FitProblem(Problem):
    """Its `objective` returns residuals. Its value is what `misfit` makes of them.

    Attributes:
        misfit: The measurement errors and the loss.
        shows_residuals: Whether a host function's softened residuals reach the search. They come in
            place of the margins in `Members.constraints`.
    """

    misfit: Misfit = dataclasses.field(default=Misfit(), kw_only=True)
    shows_residuals: bool = static(default=False, kw_only=True)

    def residuals(self, points: Float[Array, "n dim"], keys: Array | None) -> Float[Array, "n m"]:
        """Trace the weighted residuals of flat points."""

        def at(flat: Array, key: Array | None) -> Array:
            output = call_afresh(self.objective, *self._arguments(flat, key, written_args(self)))
            return jnp.asarray(self.misfit.weighted(output, flat.shape[:-1]), flat.dtype)

        return at(points, keys) if self.batched else jax.vmap(at)(points, keys)

    def joined_residuals(self, outputs: Sequence[np.ndarray]) -> Float[np.ndarray, "n m"]:
        """The weighted residuals that the `host_calls` have given."""
        rows = [row for output in outputs for row in np.atleast_2d(output)]
        lengths = {len(row) for row in rows if not np.isnan(row).all()}
        if len(lengths) > 1:
            raise ValueError(
                f"The function returned {min(lengths)} residuals for one point and {max(lengths)} "
                "for another. It must always return the same number."
            )
        length = max(lengths or map(len, rows))
        return np.array([np.resize(row, length) for row in rows])

    def joined_values(self, outputs: Sequence[np.ndarray], dtype: np.dtype) -> np.ndarray:
        """The values, or the softened residuals if they are to be shown."""
        with np.errstate(all="ignore"):
            softened = np.asarray(self.misfit.softened(self.joined_residuals(outputs)))
            return softened if self.shows_residuals else np.sum(softened**2, axis=1).astype(dtype)

    def _converter(self, shape: tuple[int, ...]) -> Convert:
        return functools.partial(self.misfit.weighted, batch=shape)

    def _batch_values(self, points: Array, keys: Array | None) -> Array:
        return jnp.sum(self.misfit.softened(self.residuals(points, keys)) ** 2, axis=1)


def shows_residuals(problem: Problem) -> bool:
    """Whether a problem is a fit whose host function hands its residuals to the search."""
    return isinstance(problem, FitProblem) and problem.shows_residuals
