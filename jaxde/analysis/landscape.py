"""Populations on a two-dimensional objective."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxde._core import checks as check
from jaxde._problem.problem import Problem
from jaxde.analysis import style

_MARKERS = "os^Dv"


def plot_landscape(
    problem: Problem, populations: Any = None, *, resolution: int = 150, ax: Axes | None = None
) -> Axes:
    """Draw the contours of a problem with two variables, darker where the value is lower.

    Args:
        problem: The problem.
        populations: Points to draw on top, as an array of shape (members, 2), or as a mapping from
            labels to such arrays.
        resolution: The number of points along each axis at which the objective is evaluated.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    check.instance("problem", problem, Problem, "jaxde.Problem(objective, bounds)")
    if problem.dim != 2:
        raise ValueError(f"A landscape needs a problem in 2 dimensions, not {problem.dim}.")
    resolution = check.count("resolution", resolution, 2)
    if not isinstance(populations, Mapping):
        populations = {} if populations is None else {"population": populations}
    groups = {name: np.asarray(points, float) for name, points in populations.items()}
    for name, points in groups.items():
        if points.ndim != 2 or points.shape[1] != 2:
            raise ValueError(f"{name!r} must have shape (members, 2), not {points.shape}.")

    bounds = problem.bounds
    bounds.require_finite()
    lower, upper = np.asarray(bounds.flat_lower), np.asarray(bounds.flat_upper)
    log = [False, False] if bounds.log is None else np.asarray(bounds.log).tolist()
    spacings = [np.geomspace if flag else np.linspace for flag in log]
    x, y = np.meshgrid(*(spacings[i](lower[i], upper[i], resolution) for i in range(2)))
    grid = bounds.layout.unflatten(np.stack([x.ravel(), y.ravel()], axis=-1))
    values = np.ma.masked_invalid(np.asarray(problem(grid), float).reshape(x.shape))
    ax = style.axes(ax, 5.5)
    ax.set(xscale="log" if log[0] else "linear", yscale="log" if log[1] else "linear")
    # Contours of the ranks cover equal areas, so basins show whatever the objective's scale.
    ranks = np.searchsorted(np.sort(values.compressed()), values.filled(0)) / max(values.count(), 1)
    heights = np.ma.array(ranks, mask=values.mask)
    ax.contourf(x, y, heights, np.linspace(0, 1, 15), cmap="gray", vmin=-0.9, vmax=1)

    for index, (name, look) in enumerate(style.line_styles(groups).items()):
        ax.scatter(
            groups[name][:, 0],
            groups[name][:, 1],
            s=26,
            color=look["color"],
            marker=_MARKERS[index % len(_MARKERS)],
            edgecolors="white",
            linewidths=0.6,
            label=style.literal(name),
        )
    if problem.optimum_x is not None:
        best = np.asarray(bounds.layout.flatten("optimum_x", problem.optimum_x))
        ax.plot(*best, "*", color="gold", markeredgecolor="black", markersize=13, label="optimum")
    if groups or problem.optimum_x is not None:
        ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="x[0]", ylabel="x[1]", title=style.literal(problem.name), box_aspect=1)
    return ax
