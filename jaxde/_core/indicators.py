"""The quality of one front, by moocore. Rows with NaN are left out.

moocore is imported late, so that a study's workers need it only for several objectives.
"""

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "n objectives"]


def undominated(points: Points) -> Points:
    """The finite points that no other dominates."""
    import moocore

    points = points[np.isfinite(points).all(axis=1)]
    return moocore.filter_dominated(points) if len(points) else points


def hypervolume(front: Points, corner: Float[np.ndarray, " objectives"]) -> float:
    """The volume that a front dominates, up to a corner."""
    import moocore

    points = front[(front < corner).all(axis=1)]
    if np.isinf(points).any():
        return np.inf
    return float(moocore.hypervolume(points, ref=corner)) if len(points) else 0.0


def igd_plus(front: Points, targets: Points) -> float:
    """The mean distance by which a front falls short of the targets."""
    import moocore

    points = front[(front < np.inf).all(axis=1)]
    if not len(points):
        return np.inf
    # Being below every target earns nothing, so this only removes minus infinity.
    return float(moocore.igd_plus(np.maximum(points, targets.min(axis=0)), ref=targets))
