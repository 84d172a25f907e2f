"""Bounds written as one (min, max) pair per variable, and what may be mistaken for them."""

import re
from typing import Any

import jax
import numpy as np

from jaxde._core.pytree import array_module, is_traced
from jaxde._problem.labels import is_pandas

USAGE = (
    "one (min, max) pair per variable, such as [(-5, 5)] * 10, jaxde.Bounds(lower, upper), or "
    "a dict of variables such as jaxde.Real(0, 1)"
)
_SIDES = (
    re.compile(r"(?i)(min|minimum|lower|low|lo|lb)([ _]?(bound|limit|value))?"),
    re.compile(r"(?i)(max|maximum|upper|high|hi|ub)([ _]?(bound|limit|value))?"),
)


def limits_of_pairs(bounds: Any) -> tuple[Any, Any]:
    """The lower and the upper limits in a list, an array or a pandas object of pairs."""
    if is_pandas(bounds):
        return _limits_of_table(bounds)
    if not isinstance(bounds, list | tuple | np.ndarray | jax.Array):
        raise TypeError(f"bounds must be {USAGE}, not {bounds!r}.")
    if isinstance(bounds, np.ndarray) and bounds.dtype == object and bounds.ndim:
        bounds = bounds.tolist()
    rows = bounds
    if isinstance(bounds, list | tuple):
        for index, pair in enumerate(bounds):
            if not _is_pair(pair):
                raise _no_pairs(f"coordinate {index} has {pair!r}", len(bounds))
        rows = [filled(*pair) for pair in bounds]
        if is_traced(rows):  # Apart, a side without tracers still shows that it is infinite.
            lower, upper = (array_module(side).asarray(side) for side in zip(*rows, strict=True))
            return lower, upper
    pairs = array_module(rows).asarray(rows)
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise _no_pairs(f"its shape is {pairs.shape}", len(pairs) if pairs.ndim else 0)
    if len(pairs) == 2 and not is_traced(pairs) and pairs.dtype.kind in "iuf":
        _require_one_reading(bounds, pairs)
    return pairs[:, 0], pairs[:, 1]


def filled(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Limits with infinity in place of None. Within a pytree, None is a part without variables."""

    def fill(limit: Any, missing: float) -> Any:
        if type(limit) in (list, tuple) and all(
            each is None or np.isscalar(each) for each in limit
        ):
            return type(limit)(fill(each, missing) for each in limit)
        return missing if limit is None else limit

    return fill(lower, -np.inf), fill(upper, np.inf)


def _require_one_reading(written: Any, pairs: np.ndarray) -> None:
    """Two pairs look like the (lower, upper) that `scipy.optimize.curve_fit` takes."""
    is_range, has_tuples = pairs[:, 0] < pairs[:, 1], isinstance(written[0], tuple)
    if isinstance(written, tuple):
        # SciPy's minimizers take a tuple of tuples, so only an odd pair casts doubt on that.
        is_doubtful = not (has_tuples and is_range.all())
    else:
        is_doubtful = isinstance(written[0], list) and not is_range.any()
    if is_doubtful and np.all(pairs[0] < pairs[1]):
        first, second = pairs.tolist()
        raise ValueError(
            f"bounds can be read in two ways. If {first} are the lower limits and {second} the "
            f"upper ones, as in curve_fit, write jaxde.Bounds({first}, {second}). If each is one "
            f"variable's (min, max), write the list {[tuple(first), tuple(second)]}."
        )


def _no_pairs(fault: str, length: int) -> ValueError:
    hint = (
        " If these are the lower limits and then the upper ones, as in curve_fit, write "
        "jaxde.Bounds(lower, upper)."
    )
    return ValueError(f"bounds must be {USAGE}, but {fault}.{hint if length == 2 else ''}")


def _limits_of_table(table: Any) -> tuple[Any, Any]:
    """Two Series. Columns or rows with names such as "min" and "max" are found by name."""
    if table.ndim == 1:
        ends = limits_of_pairs(table.tolist())
        lower, upper = (type(table)(end, table.index) for end in ends)
        return lower, upper
    for frame in (table, table.T):
        lower, upper = ([n for n in frame.columns if side.fullmatch(str(n))] for side in _SIDES)
        if len(lower) == len(upper) == 1:
            return frame[lower[0]], frame[upper[0]]
    if table.shape[1] != 2:
        raise ValueError(
            "A DataFrame of bounds needs one row per variable, and just two columns or the "
            f"columns 'min' and 'max', but it has {list(table.columns)}."
        )
    return table.iloc[:, 0], table.iloc[:, 1]


def _is_pair(pair: Any) -> bool:
    if isinstance(pair, list | tuple):
        return len(pair) == 2 and not any(isinstance(limit, str) for limit in pair)
    return np.shape(pair) == (2,)
