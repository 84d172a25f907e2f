"""Non-dominated sorting and pruning in plain NumPy, with everything recomputed at each step."""

import moocore
import numpy as np


def dominates(a, b):
    return bool(np.all(a <= b) and np.any(a < b))


def fronts(values):
    left = [row for row in range(len(values)) if not np.isnan(values[row]).any()]
    while left:
        front = [i for i in left if not any(dominates(values[j], values[i]) for j in left)]
        yield front
        left = [row for row in left if row not in front]


def crowding(scaled):
    distances = np.zeros(len(scaled))
    for column in scaled.T:
        order = np.argsort(column, kind="stable")
        distances[order[1:-1]] += column[order[2:]] - column[order[:-2]]
        distances[order[[0, -1]]] = np.inf
    return distances


def shifted(scaled):
    return [
        min(np.linalg.norm(np.maximum(b, a) - a) for b in np.delete(scaled, row, axis=0))
        for row, a in enumerate(scaled)
    ]


def area(scaled):
    """What the hypervolume loses without each point. Those at the ends are always kept."""
    whole = moocore.hypervolume(scaled, ref=2)
    losses = [
        whole - moocore.hypervolume(np.delete(scaled, row, axis=0), ref=2)
        for row in range(len(scaled))
    ]
    return np.where((scaled == scaled.max(axis=0)).any(axis=1), np.inf, losses)


def survivors(values, count, pruning):
    chosen = []
    for front in fronts(values):
        if len(chosen) == count:
            break
        low, span = values[front].min(axis=0), np.ptp(values[front], axis=0)
        while len(chosen) + len(front) > count:
            measure = {"crowding": crowding, "shifted": shifted, "area": area}[pruning]
            room = measure((values[front] - low) / span)
            front = np.delete(front, np.argmin(room)).tolist()
        chosen += front
    return sorted(chosen)
