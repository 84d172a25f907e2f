"""Noticing that float32 has limited a run, also under a trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxde._core.branching import when
from jaxde._core.members import Members
from jaxde._core.pytree import array_module, is_traced
from jaxde._problem.outputs import Numbers
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.solve.kept import kept_jit
from jaxde.solve.loop import Run, Search
from jaxde.solve.stopping import Status

_EPS, _TINY = float(np.finfo(np.float32).eps), float(np.finfo(np.float32).tiny)
# Near a smooth minimum, values that are rounded to this share of their range in the box leave x
# uncertain by a few thousandths of the box. Whole variables only need their values told apart.
_COARSE, _COARSE_FOR_WHOLE = 1e-5, 1e-2
# Where there is no slope to go by, values that all tie above this size are taken to be rounded.
_LARGE = 2.0**20
_PROBES, _STILL_SPREAD_OUT, _LEAST_COSINE = 8, 1e-2, 0.03

Flag = Bool[Array, ""]


def judged(search: Search, first: Numbers | None, run: Run, data_is_cut: Any) -> Run:
    """A run, with the status `PRECISION_LIMITED` if float32 has visibly limited it.

    Args:
        search: What the run belongs to.
        first: The `scores` of its first population, or None if it went on from a state.
        run: One run that has ended. In host memory, it is runs along a leading axis.
        data_is_cut: Whether the problem's data has lost digits that matter.
    """
    rules, problem, xp = search.rules, search.problem, array_module(run)
    best, last = run.state.best, run.state.members
    reached = run.status == Status.TARGET_REACHED
    is_limited = ~reached & xp.isfinite(best.value)
    with np.errstate(invalid="ignore", over="ignore"):
        if problem.on_host or problem.n_objectives != 1:
            is_limited &= first is not None and _is_coarse(problem, first, last.scores)
        else:
            rows = np.linspace(0, last.value.shape[-1] - 1, _PROBES).astype(np.int32)
            x = last.x[..., rows, :]
            is_limited &= first is None or _is_suspect(
                problem, first, x, last.value[..., rows], best
            )
            is_limited = _confirmed(problem, x, best.value, is_limited)
        if rules.unresolved is not None:
            is_on_it = best.value - rules.floor - rules.gap > -2 * _rounding(best.value)
            is_limited |= reached & rules.unresolved & is_on_it
    status = xp.where(is_limited | data_is_cut, np.int32(Status.PRECISION_LIMITED), run.status)
    return run.replace(status=status)


def _rounding(value: Any) -> Any:
    return array_module(value).maximum(_EPS * abs(value), _TINY)


def _contrast(values: Float[Array, "*runs n objectives"], best: Any) -> Any:
    """How far the middle finite value lies from the best. A few huge ones say nothing."""
    xp = array_module((values, best))
    gaps = xp.where(xp.isfinite(values), abs(values - best[..., None, :]), np.inf)
    middle = xp.isfinite(gaps).sum(axis=-2, keepdims=True) // 2
    return xp.take_along_axis(xp.sort(gaps, axis=-2), middle, axis=-2)[..., 0, :]


def _hides(problem: Problem, best: Any, contrast: Any) -> Any:
    """Whether rounding near the best value is coarse beside this contrast."""
    whole = False if problem.integrality is None else problem.integrality.all()
    share = array_module((whole, best)).where(whole, _COARSE_FOR_WHOLE, _COARSE)
    return _rounding(best) > share * contrast


def _is_coarse(problem: Problem, first: Any, last: Any) -> Any:
    """The verdict from the scores alone, for functions that are not to be called again."""
    xp = array_module((first, last))
    both = xp.concatenate([first, last], axis=-2)
    best = xp.where(xp.isfinite(both), both, np.inf).min(axis=-2)
    contrast = _contrast(first, best)
    is_coarse = xp.where(contrast > 0, _hides(problem, best, contrast), abs(best) > _LARGE)
    return (is_coarse & xp.isfinite(best)).any(axis=-1) & (first.shape[-2] > 2)


def _is_suspect(problem: Problem, first: Any, x: Any, values: Any, best: Members) -> Any:
    """Whether the first values are coarse, or some last points lie far apart and tie."""
    xp, space = array_module(x), problem.space
    lower, upper = (space.encode(xp.asarray(end)) for end in space.start_range(np.float32))
    steps, width = xp.broadcast_arrays(abs(x - best.x[..., None, :]), upper - lower)
    is_tied = (steps > _STILL_SPREAD_OUT * width).any(axis=-1) & (values == best.scores)
    return (
        is_tied.any(axis=-1) | _hides(problem, best.scores, _contrast(first, best.scores))[..., 0]
    )


def _confirmed(problem: Problem, x: Any, best: Any, is_suspect: Any) -> Any:
    if is_traced(is_suspect):
        return when(is_suspect, lambda _: _look(problem, x, best), jnp.bool_(False))
    # From Python, nothing is compiled for runs that are above suspicion.
    verdicts = np.array(is_suspect)
    for run in np.flatnonzero(verdicts):
        verdicts[run] = kept_jit(_look, problem)(problem, x[run], best[run])
    return verdicts


def _look(problem: Problem, last: Float[Array, "n dim"], best: Float[Array, ""]) -> Flag:
    """Look at the objective itself, since ties are often meant. `nfev` does not count this."""
    box = problem.space.box
    unit = np.random.default_rng(0).random((_PROBES, box.dim), np.float32)
    values, slopes = _values_and_slopes(problem, jnp.concatenate([box.at(jnp.asarray(unit)), last]))
    contrast, is_tied = _contrast(values[:_PROBES, None], best[None])[0], values == best
    is_coarse = (contrast > 0) & _hides(problem, best, contrast)
    if slopes is None:
        return is_coarse | ((contrast == 0) & (abs(best) > _LARGE))
    is_flattened = (contrast == 0) & (is_tied & (abs(slopes) > 0).any(axis=1))[:_PROBES].any()
    along = is_tied[_PROBES:] & _ties_along_a_slope(last, slopes[_PROBES:], box.width, best)
    return is_coarse | is_flattened | (2 * along.sum() > _PROBES)


def _ties_along_a_slope(
    x: Float[Array, "n dim"], slopes: Float[Array, "n dim"], width: Array, value: Array
) -> Bool[Array, " n"]:
    """Which points slope towards the next, as they would not in a flat valley or at two minima."""
    steps = (jnp.roll(x, 1, axis=0) - x) / jnp.where(width > 0, width, 1)[None]
    slopes = slopes * width[None]
    change = abs(jnp.sum(steps * slopes, axis=1))
    most = jnp.linalg.norm(steps, axis=1) * jnp.linalg.norm(slopes, axis=1)
    is_far = abs(steps).max(axis=1) > _STILL_SPREAD_OUT
    return is_far & (change > _LEAST_COSINE * most) & (change < 10 * _rounding(value))


@full_precision()
def _values_and_slopes(
    problem: Problem, points: Float[Array, "n dim"]
) -> tuple[Float[Array, " n"], Float[Array, "n dim"] | None]:
    """The objective and its gradients, or None for those if JAX cannot compute them."""
    keys = jax.random.split(jax.random.key(0, impl="threefry2x32"), 1)

    def value(point: Array) -> Array:
        x = problem.space.decode(point[None])
        return problem.values(x, keys if problem.stochastic else None)[0]

    def at_each(function: Callable[[Array], Any]) -> Any:
        return jax.lax.map(function, points)  # One at a time takes no more memory than the search.

    try:
        return at_each(jax.value_and_grad(value))
    except (TypeError, ValueError, NotImplementedError):
        return at_each(value), None
