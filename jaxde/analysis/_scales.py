"""Scales that can show an error of zero."""

import numpy as np
from matplotlib.axes import Axes

from jaxde.analysis import style

_MEASURES = {"error": "error", "fun": "objective value"}


def floor_for(values: np.ndarray, measure: str, target: float | None) -> float | None:
    """Return the least value that a log axis should show, or None where it should be linear."""
    finite = values[np.isfinite(values)]
    positive = finite[finite > 0]
    if measure == "fun":
        wide = finite.size and finite.size == positive.size and finite.max() > 100 * finite.min()
        return float(finite.min()) if wide else None
    if target is not None and target > 0:
        return target if finite.size else None
    if not positive.size:
        return None
    if positive.size == finite.size:
        return float(positive.min())
    return max(10.0 ** (np.ceil(np.log10(positive.min())) - 1), 1e-300)


def scale(
    ax: Axes,
    name: str,
    values: np.ndarray,
    measure: str,
    floor: float | None,
    label: str | None = None,
) -> str:
    """Set the "x" or "y" scale for values raised to the floor, and return the axis label."""
    label = _MEASURES[measure] if label is None else style.literal(label)
    if floor is None:
        return label
    shown = np.maximum(values[np.isfinite(values)], floor)
    raised = (values < floor).any()
    if raised or shown.max() > 10 * shown.min():
        if shown.max() < 10 * floor:
            ax.set(**{f"{name}lim": (floor / 10, floor * 100)})
        ax.set(**{f"{name}scale": "log"})
        style.plain_log_ticks(ax.xaxis if name == "x" else ax.yaxis)
    if not raised:
        return label
    line = ax.axvline if name == "x" else ax.axhline
    line(floor, color="0.5", linewidth=0.8, linestyle=":", zorder=1)
    return f"{label} (raised to {floor:.3g} where lower)"
