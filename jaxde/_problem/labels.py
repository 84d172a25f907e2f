"""pandas objects as arrays, matched by their labels. Only the user ever imports pandas."""

import sys
from collections.abc import Hashable
from typing import Any

import numpy as np

Labels = tuple[tuple[Hashable, ...], ...]
"""The labels along each axis. It is empty for a value that has none."""


def is_pandas(value: object) -> bool:
    """Whether a value is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def labels_of(*values: Any) -> Labels:
    """The labels of the first value that has any. Names win over mere row numbers."""
    found = [
        tuple(tuple(axis.tolist()) for axis in each.axes) for each in values if is_pandas(each)
    ]
    return min(found, key=lambda labels: all(map(_is_numbering, labels)), default=())


def aligned(name: str, value: Any, labels: Labels) -> Any:
    """A pandas object as an array whose last axes follow the labels. Anything else is unchanged."""
    if not is_pandas(value):
        return value
    array = np.asarray(value.infer_objects())
    axes = zip(reversed(range(array.ndim)), labels_of(value)[::-1], labels[::-1], strict=False)
    for axis, given, wanted in axes:
        if given == wanted:
            continue
        places = {label: place for place, label in enumerate(given)}
        if len(places) == len(given) == len(wanted) and places.keys() == set(wanted):
            array = array.take([places[label] for label in wanted], axis)
        elif not (_is_numbering(given) or _is_numbering(wanted)):
            raise ValueError(
                f"{name} must have the labels {_shown(wanted)}, each once and in any order, not "
                f"{_shown(given)}. To match by position instead, pass its .to_numpy()."
            )
    return array


def by_name(name: str, value: Any) -> dict[Any, Any]:
    """The entries of a Series, or the columns of a DataFrame, as a dict."""
    names = value.axes[-1]
    if not names.is_unique:
        raise ValueError(f"{name} has the label {names[names.duplicated()][0]!r} twice.")
    return {key: np.asarray(part) if value.ndim == 2 else part for key, part in value.items()}


def require_row_order(name: str, value: Any) -> None:
    """Refuse one value per point whose row numbers are shuffled: either order may be meant."""
    if not is_pandas(value) or value.index.dtype.kind not in "iu":
        return
    rows = np.asarray(value.index)
    if np.any(np.diff(rows) != 1) and np.all(np.diff(np.sort(rows)) == 1):
        raise ValueError(
            f"{name} must be in the order of the points, but their index is shuffled: "
            f"{_shown(tuple(rows.tolist()))}. Use .sort_index() if it numbers the points, or "
            ".to_numpy() if the rows are in the right order already."
        )


def _is_numbering(labels: tuple[Hashable, ...]) -> bool:
    """Whether these are the labels that pandas makes up when it is given none."""
    return labels == tuple(range(len(labels)))


def _shown(labels: tuple[Hashable, ...]) -> str:
    return f"[{', '.join(map(repr, labels[:12]))}{', ...' * (len(labels) > 12)}]"
