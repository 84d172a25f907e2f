"""The plot of a function's minima."""

import numpy as np
from matplotlib import cm, colors
from matplotlib.axes import Axes

from jaxde._core import checks as check
from jaxde._problem.problem import Problem
from jaxde.analysis import style
from jaxde.analysis.landscape import plot_landscape
from jaxde.solve import Minima

_CURVE_POINTS, _MOST_NUMBERED = 1000, 12


def plot_minima(found: Minima, problem: Problem, *, ax: Axes | None = None) -> Axes:
    """Draw the minima of one run, coloured by their values.

    With one or two variables, they are points on the objective's curve or contours, and the best
    are numbered. That evaluates the objective on a grid. With more variables, each minimum is a
    line that shows where its variables lie between their bounds.

    Args:
        found: A result of `jaxde.minima`.
        problem: Its problem, whose bounds must be finite.
        ax: The axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    check.instance("found", found, Minima, "jaxde.minima(problem)")
    check.instance("problem", problem, Problem, "jaxde.Problem(objective, bounds)")
    mask, layout = np.asarray(found.mask), problem.bounds.layout
    if mask.ndim > 1:
        raise ValueError("found holds several runs. Make one of them with key= and without runs=.")
    problem.bounds.require_finite()
    x, values = np.asarray(layout.flatten("found.x", found.x))[mask], np.asarray(found.fun)[mask]
    palette = cm.ScalarMappable(colors.Normalize(), "plasma")
    palette.set_array(values)
    palette.autoscale_None()
    names = [style.literal(layout.describe(index)) for index in range(problem.dim)]

    if problem.dim == 1:
        ax = _curve(problem, style.axes(ax), names[0])
        _points(ax, np.column_stack([x, values]), palette.to_rgba(values))
    elif problem.dim == 2:
        ax = plot_landscape(problem.replace(optimum_x=None), ax=ax)
        ax.set(xlabel=names[0], ylabel=names[1])
        _points(ax, x, palette.to_rgba(values))
    else:
        ax = style.axes(ax)
        for shares, value in zip(_shares(x, problem)[::-1], values[::-1], strict=True):
            ax.plot(shares, marker=".", linewidth=1, color=palette.to_rgba(value))
        ax.set_xticks(range(problem.dim), names, rotation=90 if problem.dim > 8 else 0)
        style.finish(ax, ylim=(-0.03, 1.03), ylabel="share of the range")
    if len(values):
        ax.figure.colorbar(palette, ax=ax, label="value")
    return ax


def _curve(problem: Problem, ax: Axes, name: str) -> Axes:
    bounds = problem.bounds
    is_log = bounds.log is not None and np.any(bounds.log)
    spacing = np.geomspace if is_log else np.linspace
    grid = spacing(np.asarray(bounds.flat_lower), np.asarray(bounds.flat_upper), _CURVE_POINTS)
    ax.plot(grid[:, 0], np.asarray(problem(bounds.layout.unflatten(grid))), color="0.5")
    return style.finish(ax, xscale="log" if is_log else "linear", xlabel=name, ylabel="value")


def _points(ax: Axes, points: np.ndarray, fills: np.ndarray) -> None:
    ax.scatter(
        points[:, 0], points[:, 1], color=fills, s=45, edgecolors="white", zorder=3, clip_on=False
    )
    for number, point in enumerate(points[:_MOST_NUMBERED], 1):
        ax.annotate(str(number), tuple(point), xytext=(5, 5), textcoords="offset points")


def _shares(x: np.ndarray, problem: Problem) -> np.ndarray:
    """Where the points lie between the bounds, on each variable's own scale."""
    limits = np.stack([problem.bounds.flat_lower, problem.bounds.flat_upper])
    lower, upper = problem.space.encode(limits)
    return (problem.space.encode(x) - lower) / np.where(upper > lower, upper - lower, 1)
