"""The quality of a Pareto front as a number, and its plot."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxde._core import indicators
from jaxde.analysis import style
from jaxde.solve import Front

_MARKERS = "os^Dv"


def hypervolume(front: Front | ArrayLike, reference: ArrayLike) -> float | np.ndarray:
    """Measure the region that a front dominates, up to a reference point. More is better.

    It is the volume of the union of the boxes from each point to `reference` (Zitzler and Thiele,
    1999, https://doi.org/10.1109/4235.797969), computed exactly by moocore.

    Args:
        front: A result of `jaxde.pareto`, of which the rows in `mask` count, or values of shape
            (points, objectives). Leading axes hold several runs. Rows with NaN are left out.
        reference: The worst value of interest in each objective. A point that is not below it in
            every objective adds nothing.

    Returns:
        The volume, or an array with one volume per run. It is 0 for an empty front.

    Example:
        >>> hypervolume([(1, 3), (2, 2), (3, 1)], reference=(4, 4))
        6.0
    """
    values = _values("front", front)
    corner = np.asarray(reference, float)
    if corner.shape != values.shape[-1:] or not np.isfinite(corner).all():
        raise ValueError(
            f"reference must hold one finite number for each of the {values.shape[-1]} "
            f"objectives, not {reference!r}."
        )
    volumes = np.zeros(values.shape[:-2])
    for run in np.ndindex(volumes.shape):
        volumes[run] = indicators.hypervolume(values[run], corner)
    return volumes if volumes.ndim else float(volumes)


def igd_plus(front: Front | ArrayLike, reference: Front | ArrayLike) -> float | np.ndarray:
    """Measure how far a front falls short of a reference front. Less is better.

    IGD+ is the mean, over the reference points z, of the least |max(a - z, 0)| over the front's
    points a (Ishibuchi et al., 2015, https://doi.org/10.1007/978-3-319-15892-1_8). It is computed
    by moocore. The objectives are not scaled, so they should have similar ranges.

    Args:
        front: A result of `jaxde.pareto` or an array of values, as for `hypervolume`.
        reference: Points of the true front, such as those of `benchmarks.pareto_front`.

    Returns:
        The distance, or an array with one distance per run. It is infinite for an empty front.

    Example:
        >>> igd_plus([(0, 2), (2, 0)], reference=[(0, 1), (1, 0)])
        1.0
    """
    values, targets = _values("front", front), _one_run("reference", reference)
    if targets.shape[1] != values.shape[-1]:
        raise ValueError(
            f"The front has {values.shape[-1]} objectives, but the reference {targets.shape[1]}."
        )
    if not len(targets) or np.isinf(targets).any():
        raise ValueError("reference must hold at least one point, and only finite values.")
    distances = np.full(values.shape[:-2], np.inf)
    for run in np.ndindex(distances.shape):
        distances[run] = indicators.igd_plus(values[run], targets)
    return distances if distances.ndim else float(distances)


def plot_front(
    fronts: Front | ArrayLike | Mapping[str, Front | ArrayLike],
    reference: Front | ArrayLike | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw fronts as points for two or three objectives, and as one line per point for more.

    Args:
        fronts: One run's result of `jaxde.pareto`, values of shape (points, objectives), or a
            mapping from labels to either. Points that are not finite are left out.
        reference: Points of the true front, to be drawn in grey behind the others.
        ax: The axes to draw on; by default new ones. With three objectives, 3-D axes get points
            and flat axes get lines.

    Returns:
        The axes.
    """
    named = fronts if isinstance(fronts, Mapping) else {"front": fronts}
    groups = {name: _one_run(str(name), front) for name, front in named.items()}
    truth = [] if reference is None else [_one_run("reference", reference)]
    counts = sorted({points.shape[1] for points in (*groups.values(), *truth)})
    if len(counts) != 1:
        raise ValueError(f"Give fronts that have one number of objectives, not {counts or 'none'}.")
    labels = [f"objective {number}" for number in range(1, counts[0] + 1)]
    ax = _axes_3d() if ax is None and len(labels) == 3 else style.axes(ax)
    if ax.name == "3d" and len(labels) != 3:
        raise ValueError(f"3-D axes need three objectives, not {len(labels)}.")
    as_points = len(labels) == 2 or ax.name == "3d"

    for points in truth:
        _draw(ax, points, as_points, label="reference", color="0.75", marker=".", markersize=2)
    for index, (name, own) in enumerate(style.line_styles(groups).items()):
        look = {
            "color": own["color"],
            "marker": _MARKERS[index % len(_MARKERS)],
            "markersize": 3.5,
        }
        _draw(ax, groups[name], as_points, label=style.literal(name), **look)
    if truth or isinstance(fronts, Mapping):
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if ax.name == "3d":
        ax.set(xlabel=labels[0], ylabel=labels[1], zlabel=labels[2])
        return ax
    if as_points:
        return style.finish(ax, xlabel=labels[0], ylabel=labels[1])
    return style.finish(ax, xticks=range(1, len(labels) + 1), xlabel="objective", ylabel="value")


def _draw(ax: Axes, points: np.ndarray, as_points: bool, **look: object) -> None:
    points = points[np.isfinite(points).all(axis=1)]
    if as_points:
        (line,) = ax.plot(*points.T, linestyle="none")
    else:
        # A NaN after each point breaks the line, so that a front is one entry of the legend.
        heights = np.column_stack([points, np.full(len(points), np.nan)])
        places = np.tile(np.arange(1, heights.shape[1] + 1), len(points))
        (line,) = ax.plot(places, heights.ravel(), linewidth=0.6, alpha=0.6)
    line.set(**look)


def _axes_3d() -> Axes:
    from matplotlib import pyplot  # Imported late, since it picks a backend.

    figure = pyplot.figure(figsize=(7, 5.5), layout="constrained")
    ax = figure.add_subplot(projection="3d", elev=25, azim=40)
    ax.set_box_aspect(None, zoom=0.9)  # Otherwise a label is cut off.
    return ax


def _values(name: str, front: Front | ArrayLike) -> np.ndarray:
    """The objectives, with NaN in the rows that are not part of the front."""
    if isinstance(front, Front):
        return np.where(np.asarray(front.mask)[..., None], np.asarray(front.fun, float), np.nan)
    try:
        values: np.ndarray = np.ma.filled(np.ma.asarray(front, float), np.nan)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a result of jaxde.pareto or an array of numbers, "
            f"not {type(front).__name__}."
        ) from error
    if values.ndim < 2 or values.shape[-1] < 2:
        raise ValueError(
            f"{name} must have shape (points, objectives), with at least two objectives, "
            f"not {values.shape}."
        )
    return values


def _one_run(name: str, front: Front | ArrayLike) -> np.ndarray:
    values = _values(name, front)
    if values.ndim > 2:
        raise ValueError(
            f"{name} holds several runs. Choose one, as in front.fun[0][front.mask[0]]."
        )
    return values[~np.isnan(values).any(axis=1)]
