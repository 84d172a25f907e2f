"""Evaluating a fit once more at its best point, to learn how uncertain that is."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxde._core.branching import when
from jaxde._core.pytree import array_module, is_traced
from jaxde._jax.callbacks import from_trace
from jaxde._problem.constraints import values_at
from jaxde._problem.host import call_all
from jaxde._problem.jacobians import SCALES, careful_jacobian, careful_probes, exact_jacobian
from jaxde._problem.outputs import Numbers
from jaxde._problem.residuals import FitProblem
from jaxde._problem.stand_ins import full_precision
from jaxde._problem.violations import traced_values
from jaxde.solve import covariance
from jaxde.solve.covariance import Linearization, Uncertainty, uncertainty
from jaxde.solve.optimality import each_limit


class Findings(NamedTuple):
    """The uncertainty of a point, the evaluations that it took, and the point's residuals."""

    uncertainty: Uncertainty
    nfev: Int[Array, ""]
    residuals: Float[Array, " m"] | None


def most_evaluations(problem: FitProblem) -> int:
    """What the findings may cost."""
    return 1 + problem.dim * (2 * SCALES if problem.on_host else 1)


@full_precision()
def compiled_findings(problem: FitProblem, x: Array, sides: Array) -> Findings:
    """The findings for a traced problem, at flat points of shape (*runs, dim)."""
    problem, x = jax.lax.stop_gradient((problem, x))
    if x.ndim > 1:
        return jax.vmap(compiled_findings, (None, 0, 0))(problem, x, sides)

    def limited(x: Array) -> list[Any]:
        point = problem.bounds.layout.unflatten(x)
        return [jnp.asarray(traced_values(each, point), x.dtype) for each in problem.constraints]

    def outputs(x: Array) -> Array:
        residuals = problem.residuals(x[None], _same_keys(problem, 1))[0]
        return jnp.concatenate([residuals, *map(jnp.ravel, limited(x))])

    found = exact_jacobian(problem, outputs, x)
    values = outputs(x) if found is None else found[1]
    jacobian = jnp.full((len(values), len(x)), jnp.nan, x.dtype) if found is None else found[0]

    def mended(_: object) -> tuple[Array, Array]:
        points = _probes(problem, x)
        probed = jax.lax.map(jax.vmap(outputs), points.reshape(-1, len(x), len(x)))
        estimate, blur = careful_jacobian(x, values, points, probed.reshape(*points.shape[:3], -1))
        is_exact = jnp.isfinite(jacobian).all(axis=0)
        return jnp.where(is_exact[None], jacobian, estimate), jnp.where(is_exact, 0, blur)

    slopes = when(~jnp.isfinite(jacobian).all(), mended, (jacobian, jnp.zeros_like(x)))
    shapes = [each.shape for each in jax.eval_shape(limited, x)]
    linear = _linearization(problem, x, sides, values, slopes, shapes)
    nfev = jnp.int32(most_evaluations(problem))
    return Findings(uncertainty(linear, problem.misfit), nfev, linear.residuals)


def host_findings(problem: FitProblem, x: Any, sides: Any, is_due: Any) -> Findings:
    """The same for a problem on the host. A run that is not due makes no call, and gets NaN."""
    leaves, structure = jax.tree.flatten(problem)
    traced = {index: leaf for index, leaf in enumerate(leaves) if is_traced(leaf)}

    def on_host(traced: dict[int, Any], x: Any, sides: Any, is_due: Any) -> Findings:
        own = jax.tree.unflatten(structure, [traced.get(*entry) for entry in enumerate(leaves)])
        runs = [_on_host(own, x[run], sides[run], is_due[run]) for run in np.ndindex(is_due.shape)]
        if any(run.residuals is None for run in runs):
            runs = [run._replace(residuals=None) for run in runs]
        return jax.tree.map(lambda *parts: np.reshape(parts, is_due.shape + parts[0].shape), *runs)

    if not is_traced((traced, x)):
        return on_host({}, *map(np.asarray, (x, sides, is_due)))
    # JAX must know the shapes before any call, so the residuals cannot come back.
    shapes = jax.tree.map(
        lambda array: jax.ShapeDtypeStruct(is_due.shape + array.shape, array.dtype),
        _nothing(np.zeros(problem.dim, x.dtype)),
    )
    given = jax.lax.stop_gradient((traced, x, sides, is_due))
    found: Findings = from_trace(lambda *a: on_host(*a)._replace(residuals=None), shapes, *given)
    return found


def _on_host(problem: FitProblem, x: np.ndarray, sides: np.ndarray, is_due: bool) -> Findings:
    if not is_due:
        return _nothing(x)
    dtype, x = x.dtype, x.astype(float)
    points = _probes(problem, x)
    flat = points.reshape(-1, len(x))
    is_moved = np.any(flat != x, axis=1)
    rows = np.vstack([x, flat[is_moved]])
    _, calls = problem.host_calls(rows, _same_keys(problem, len(rows)))
    residuals = problem.joined_residuals(call_all(problem.objective, calls))
    unflatten = problem.bounds.layout.unflatten
    limited = [[values_at(c, unflatten(row.copy())) for row in rows] for c in problem.constraints]
    # A call that has failed may have given one NaN in place of all its values.
    columns = ([np.resize(values, each[0].size) for values in each] for each in limited)
    outputs = np.hstack([residuals, *columns])
    probed = outputs[is_moved * np.cumsum(is_moved)].reshape(*points.shape[:3], -1)
    with np.errstate(all="ignore"):
        slopes = careful_jacobian(x, outputs[0], points, probed)
        shapes = [each[0].shape for each in limited]
        linear = _linearization(problem, x, sides, outputs[0], slopes, shapes)
        found = uncertainty(linear, problem.misfit)
    found = found._replace(factor=found.factor.astype(dtype))
    nfev: Any = np.array(len(rows), np.int32)
    return Findings(found, nfev, residuals[0].astype(dtype))


def _nothing(x: np.ndarray) -> Findings:
    none: Any = np.array(0, np.int32)
    factor: Any = np.full((len(x), len(x)), np.nan, x.dtype)
    return Findings(Uncertainty(factor, np.zeros(len(x), np.int8), none), none, None)  # type: ignore[arg-type]


def _same_keys(problem: FitProblem, count: int) -> Array | None:
    """A stochastic function is smooth only for one draw."""
    key_data: Any = np.zeros((count, 2), np.uint32)
    return jax.random.wrap_key_data(key_data, impl="threefry2x32") if problem.stochastic else None


def _limits(problem: FitProblem, x: Numbers) -> tuple[Any, Any]:
    """How far each variable can move."""
    xp, whole = array_module((problem.space, x)), problem.integrality
    lower, upper = problem.space.allowed_range(x.dtype)
    if not problem.bounded:
        lower, upper = (
            xp.where(lower < upper, -np.inf, lower),
            xp.where(lower < upper, np.inf, upper),
        )
    return (
        (lower, upper) if whole is None else (xp.where(whole, x, lower), xp.where(whole, x, upper))
    )


def _probes(problem: FitProblem, x: Numbers) -> Any:
    return careful_probes(x, *_limits(problem, x), problem.space.ranges_at(x))


def _linearization(
    problem: FitProblem,
    x: Any,
    sides: Any,
    outputs: Any,
    slopes: tuple[Any, Any],
    shapes: list[tuple[int, ...]],
) -> Linearization:
    """Split the outputs into the residuals, and the values of constraints with these shapes."""
    xp, (jacobian, blur), (lower, upper) = array_module(outputs), slopes, _limits(problem, x)
    roles = xp.where(sides != 0, covariance.ON_BOUND, covariance.FREE)
    roles = xp.where(lower < upper, roles, covariance.FIXED)
    if problem.integrality is not None:
        roles = xp.where(problem.integrality, covariance.DISCRETE, roles)
    pairs = list(zip(problem.constraints, shapes, strict=True))
    low, high = (
        xp.concatenate([x[:0], *(each_limit(getattr(c, end), shape).ravel() for c, shape in pairs)])
        for end in ("lower", "upper")
    )
    count = len(outputs) - len(low)
    gaps = xp.minimum(outputs[count:] - low, high - outputs[count:])
    ranges: Any = problem.space.ranges_at(x).astype(x.dtype)
    residuals, slopes, normals = outputs[:count], jacobian[:count], jacobian[count:]
    return Linearization(x, ranges, roles, residuals, slopes, blur, normals, gaps, low == high)
