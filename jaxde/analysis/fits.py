"""The plot of a fit."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike
from scipy import stats

from jaxde._core import checks as check
from jaxde.analysis import style
from jaxde.solve import Fit

_POINTS = 200
# The band follows from moves of this many standard errors, which float32 still resolves.
_MOVE = 0.1


def plot_fit(
    fit: Fit,
    model: Callable[[Any, np.ndarray], ArrayLike],
    t: ArrayLike,
    data: ArrayLike,
    *,
    labels: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the data, the fitted curve, and that curve's 95% confidence band.

    The band follows from the covariance by the delta method. It shows where the true curve lies,
    and not where new measurements would. It exists even if some parameters are undetermined.

    Args:
        fit: The result of one run of `jaxde.least_squares`.
        model: A function `model(x, t)` of the parameters and a rising array. It returns one value
            for each entry of `t`, or one row if several quantities were measured.
        t: The time or place of each measurement.
        data: The measurements, with one row for each entry of `t`.
        labels: The name of each column of the data, for a legend.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    check.instance("fit", fit, Fit, "the result of jaxde.least_squares")
    if np.ndim(fit.fun):
        raise ValueError(
            "fit holds several runs. Choose one with jax.tree.map(lambda a: a[0], fit)."
        )
    t, data = np.asarray(t, float), np.asarray(data, float)
    if t.ndim != 1 or data.ndim not in (1, 2) or len(data) != len(t):
        raise ValueError(f"data needs one row per entry of t, not {data.shape} for {t.shape}.")
    columns = data.reshape(len(t), -1).T
    if labels is not None and len(labels) != len(columns):
        raise ValueError(f"There are {len(labels)} labels for {len(columns)} columns of data.")
    grid = np.linspace(np.nanmin(t), np.nanmax(t), _POINTS)

    def curves(x: Any) -> np.ndarray:
        values = np.asarray(model(x, grid), float)
        if values.shape != (_POINTS, *data.shape[1:]):
            wanted = (_POINTS, *data.shape[1:])
            raise ValueError(f"For {_POINTS} times, model must give {wanted}, not {values.shape}.")
        return values.reshape(_POINTS, -1).T

    best, variances = curves(fit.x), np.zeros((len(columns), _POINTS))
    for ahead, behind, move in fit._neighbours(_MOVE):
        variances += ((curves(ahead) - curves(behind)) / (2 * move)) ** 2
    quantile = stats.norm.ppf(0.975) if fit._knows_noise else stats.t.ppf(0.975, int(fit.dof))
    ax = style.axes(ax)
    for index, half in enumerate(quantile * np.sqrt(variances)):
        color, curve = f"C{index}", best[index]
        label = None if labels is None else style.literal(labels[index])
        ax.plot(grid, curve, color=color, linewidth=1.2, label=label)
        ax.plot(t, columns[index], "o", color=color, markersize=3.5)
        if half.any():
            ax.fill_between(grid, curve - half, curve + half, color=color, alpha=0.25, linewidth=0)
    if labels is not None:
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return style.finish(ax)
