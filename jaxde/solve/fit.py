"""What `least_squares` returns."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxde._core.pytree import array_module, is_traced, static
from jaxde._problem.kinds import ChoiceKind
from jaxde.solve import covariance
from jaxde.solve.result import Result, best_run

_NOTES = {
    covariance.UNDETERMINED: "undetermined",
    covariance.ON_BOUND: "on a bound",
    covariance.CONSTRAINED: "set by constraints",
    covariance.DISCRETE: "discrete",
    covariance.FIXED: "fixed",
}
_SENTENCES = {
    covariance.UNDETERMINED: " The data do not determine {}, so other values fit as well.",
    covariance.ON_BOUND: " No standard error is given for {}, which a bound holds.",
    covariance.CONSTRAINED: " No standard error is given for {}, which the constraints hold.",
}
_MOST_NAMED, _MOST_ROWS = 20, 50


class Fit(Result):
    """A `Result` with error bars. Its `fun` is the sum of squares, and it prints as a table.

    Attributes:
        residuals: The residuals at `x` over their `sigma`, as one vector. It is None for a host
            function under `jit` or `vmap`.
        dof: The degrees of freedom: the number of residuals, less that of the independent
            parameters that were fitted.
    """

    _: KW_ONLY
    residuals: Float[Array, "*runs m"] | None
    dof: Int[Array, " *runs"]
    _factor: Float[Array, "*runs dim dim"]
    _roles: Int[Array, "*runs dim"]
    _njev: Int[Array, " *runs"]
    _knows_noise: bool = static(kw_only=True)

    @property
    def stderr(self) -> PyTree:
        """The standard error of each parameter, in the structure of `x`.

        It is infinite for a parameter that the data do not determine, and 0 for a fixed one. It is
        NaN for one that is discrete, lies on a bound, or is held by constraints.
        """
        return self._in_structure(self._errors)

    @property
    def covariance(self) -> Float[Array, "*runs dim dim"]:
        """The covariance matrix, in the order of `names`.

        Where a parameter has no finite error, the rest of its row and column is NaN.
        """
        xp, rows = array_module(self._factor), self._rows
        factor, errors = self._factor[..., rows, :], self._errors[..., rows]
        factor = xp.where(xp.isfinite(errors)[..., None], factor, np.nan)
        precision = {} if xp is np else {"precision": "highest"}
        matrix = xp.matmul(factor, xp.swapaxes(factor, -1, -2), **precision)
        is_diagonal = np.broadcast_to(np.eye(len(rows), dtype=bool), matrix.shape)
        return xp.where(is_diagonal, errors[..., None] ** 2, matrix)

    @property
    def names(self) -> list[str]:
        """The name of each parameter, such as "x['rate']", in the order that they were written."""
        return list(map(self._name, self._rows))

    @property
    def njev(self) -> jax.Array:
        """The number of Jacobians and gradients."""
        return super().njev + self._njev

    @property
    def message(self) -> Any:
        """As for a `Result`, and it names the parameters that have no finite error."""
        messages, roles = np.array(super().message, object), np.asarray(self._roles)
        is_finite, dof = np.isfinite(self._factor), np.asarray(self.dof)
        rows, names = self._rows, np.array(self.names)
        for run in np.ndindex(messages.shape):
            for role, sentence in _SENTENCES.items():
                if len(named := names[roles[run][rows] == role]):
                    more = f" and {len(named) - _MOST_NAMED} more" * (len(named) > _MOST_NAMED)
                    messages[run] += sentence.format(", ".join(named[:_MOST_NAMED]) + more)
            if not is_finite[run].all():
                messages[run] += " The standard errors could not be estimated."
                if self.residuals is not None and dof[run] == 0:
                    messages[run] += " That needs more residuals than parameters, or sigma."
        return messages.tolist()

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.fun) > 1:
            return "Fit" + super().__repr__().removeprefix("Result")
        fit: Any = best_run(jax.device_get(self))
        lines = [f"The best of {len(self.fun):,} fits:"] if np.ndim(self.fun) else []
        return "\n".join([*lines, *fit._table(), fit._summary(), fit.message])

    @property
    def _errors(self) -> Any:
        xp, roles = array_module(self._factor), self._roles
        errors = xp.where(roles == covariance.FREE, xp.linalg.norm(self._factor, axis=-1), np.nan)
        errors = xp.where(roles == covariance.UNDETERMINED, np.inf, errors)
        return xp.where(roles == covariance.FIXED, 0, errors)

    @property
    def _rows(self) -> Int[np.ndarray, " parameters"]:
        """The flat coordinate of each parameter, in the order written."""
        return _in_written_order(self._in_structure(np.arange(self._layout.size)))

    def _neighbours(self, errors: float) -> Iterator[tuple[PyTree, PyTree, float]]:
        """Along each independent error, the points on both sides and their distance in errors.

        That is less than asked for where a parameter would otherwise change by a large share.
        """
        x, factor = np.asarray(self._x), np.asarray(self._factor)
        factor = np.where(np.asarray(self._roles)[:, None] < covariance.DISCRETE, factor, 0)
        sizes = np.maximum(np.abs(x), errors * np.linalg.norm(factor, axis=1))
        for axis in factor.T[np.any(np.abs(factor) > 0, axis=0)]:
            move = errors * min(1, float(np.min(sizes[axis != 0] / np.abs(axis[axis != 0]))))
            ahead, behind = (self._layout.unflatten(x + side * axis) for side in (move, -move))
            yield ahead, behind, move

    def _in_structure(self, flat: Any) -> PyTree:
        """One number for each coordinate, of which a choice keeps only its first."""
        layout = self._layout
        if not layout.kinds:
            return layout.arrange(flat)
        pairs = zip(layout.treedef.flatten_up_to(layout.arrange(flat)), layout.kinds, strict=True)
        leaves = [piece[..., 0] if isinstance(kind, ChoiceKind) else piece for piece, kind in pairs]
        return (layout.written or layout.treedef).unflatten(leaves)

    def _name(self, row: int) -> str:
        name = self._layout.describe(row)
        return name.rpartition("[")[0] if row in self._choices() else name

    def _choices(self) -> dict[int, int]:
        """For the first coordinate of each choice, the number of its leaf."""
        layout = self._layout
        leaves = enumerate(zip(layout.kinds, layout.slices, strict=False))
        return {at.start: leaf for leaf, (kind, at) in leaves if isinstance(kind, ChoiceKind)}

    def _table(self) -> list[str]:
        rows, errors, choices = self._rows, self._errors, self._choices()
        leaves = self._layout.treedef.flatten_up_to(self.x)
        cells = [("parameter", "value", "stderr", "")]
        for row in rows[:_MOST_ROWS]:
            value = (
                str(leaves[choices[row]]) if row in choices else _digits(self._x[row], errors[row])
            )
            note = _NOTES.get(int(self._roles[row]), "")
            cells.append((self._name(row), value, f"{errors[row]:.3g}", note))
        a, b, c, _ = (max(map(len, column)) for column in zip(*cells, strict=True))
        lines = [f"{name:{a}}  {x:>{b}}  {e:>{c}}  {note}".rstrip() for name, x, e, note in cells]
        return lines + [f"and {len(rows) - _MOST_ROWS} more"] * (len(rows) > _MOST_ROWS)

    def _summary(self) -> str:
        return (
            f"fun = {self.fun:.6g}, dof = {self.dof}, nfev = {self.nfev}, success = {self.success}"
        )


def _digits(value: Any, error: float) -> str:
    """Six digits, or as many as it takes to show the first two of the error."""
    needed = np.log10(abs(value) / error) + 2 if value and 0 < error < np.inf else 0
    return f"{value:.{int(np.clip(np.ceil(needed), 6, np.finfo(type(value)).precision))}g}"


def _in_written_order(tree: PyTree) -> Int[np.ndarray, " entries"]:
    """The entries of a pytree's arrays. JAX would visit the keys of a dict in sorted order."""
    parts = [np.zeros(0, int)]
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        if isinstance(node, dict):
            parts.append(_in_written_order(list(node.values())))
        elif isinstance(node, np.ndarray | np.generic):
            parts.append(np.ravel(node))
    return np.concatenate(parts)
