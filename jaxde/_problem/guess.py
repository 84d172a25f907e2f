"""What `x0` tells about variables that lack a bound: their structure, place and size."""

from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxde._core.pytree import array_module, is_traced
from jaxde._problem.bounds import Guess, as_bounds, bounds_like
from jaxde._problem.callables import HostFunction, catching, host_part
from jaxde._problem.labels import is_pandas
from jaxde._problem.layout import Layout
from jaxde._problem.problem import Problem
from jaxde._problem.variables import is_variable

# An array of more entries holds numbers of one kind, such as weights. One may be tiny by chance.
_MOST_UNRELATED = 32


def bounds_for(bounds: Any, x0: Any) -> Any:
    """Bounds in the structure of `x0`, where they have none of their own."""
    if x0 is None:
        return bounds
    if bounds is None or (isinstance(bounds, tuple) and is_variable(bounds)):
        return bounds_like(x0, *(bounds or (None, None)))
    read = as_bounds(bounds)
    if not read.is_open:  # Further axes of x0 then hold several points.
        return read
    layout, is_scipys = read.layout, hasattr(bounds, "lb") and not is_pandas(bounds)
    is_scalar = layout.shapes == ((),) and jax.tree_util.treedef_is_leaf(layout.treedef)
    if (is_scalar and not layout.kinds) or (is_scipys and read.dim == 1):
        log = False if read.log is None else read.log[0]
        return bounds_like(x0, read.flat_lower[0], read.flat_upper[0], log)
    stretched, source = layout.stretched_to(x0)
    return jax.tree.map(lambda array: array[..., source], read).unchecked(layout=stretched)


def with_guess(problem: Problem, x0: Any, *, resumes: bool) -> tuple[Problem, Any]:
    """The problem as it is searched from `x0`, and the points that are left to start from."""
    bounds = problem.bounds
    # A traced limit may turn out to be infinite.
    if not (bounds.is_open or (x0 is not None and is_traced(bounds))):
        return problem, x0
    if x0 is None:
        raise bounds.missing_start()
    rows = bounds.layout.flatten("x0", x0).reshape(-1, bounds.dim)
    rows = jax.lax.stop_gradient(rows * 1.0) if is_traced(rows) else rows.astype(float)
    if not is_traced(rows) and not np.isfinite(rows).all():
        raise ValueError("x0 must be finite, but it holds NaN or infinity.")
    guess = Guess(rows.mean(axis=0), _scales(abs(rows).max(axis=0), bounds.layout))
    problem = problem.unchecked(bounds=bounds.unchecked(guess=guess))
    return problem, None if resumes else x0


def _scales(sizes: Float[Array, " dim"], layout: Layout) -> Float[Array, " dim"]:
    xp, parts = array_module(sizes), []
    for part in (sizes[where] for where in layout.slices):
        parts.append(xp.maximum(part, part.mean()) if len(part) > _MOST_UNRELATED else part)
    sizes = xp.concatenate(parts)
    return xp.where(sizes > 0, sizes, 1)


def forgiving_overflow(problem: Problem) -> Problem:
    """Without a bound, the search chooses far points, at which `math.exp` raises an error."""

    def forgiving(function: Any) -> Any:
        if (host := host_part(function)) is None:
            return function
        marked = HostFunction(catching(host.function, OverflowError), host.executor, host.workers)
        return Partial(marked, *function.args, **function.keywords)

    if not problem.bounds.is_open:
        return problem
    return problem.unchecked(
        objective=problem.objective if problem.batched else forgiving(problem.objective),
        constraints=tuple(c.unchecked(function=forgiving(c.function)) for c in problem.constraints),
    )
