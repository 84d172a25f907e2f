"""Turning a batch of search points into `Members`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxde._core.members import Members, row_numbers
from jaxde._core.pytree import array_module
from jaxde._core.random import Sampler
from jaxde._jax.callbacks import from_trace
from jaxde._jax.cost import largest_array
from jaxde._jax.long_sums import LEAST_ROWS, in_blocks
from jaxde._problem.callables import host_part
from jaxde._problem.constraints import arguments_at, constraint_converter, distances, margins
from jaxde._problem.host import Call, call_all
from jaxde._problem.outputs import Numbers
from jaxde._problem.problem import UNTRACEABLE, Problem, untraceable
from jaxde._problem.residuals import shows_residuals
from jaxde._problem.stand_ins import full_precision
from jaxde._problem.tracing import is_traced_function
from jaxde._problem.vectors import value_shape, worst_objective
from jaxde._problem.violations import ViolationLog, traced_values

Evaluate = Callable[[jax.Array, Any, Sampler], Members]
"""`evaluate(points, count, rng)`: the first `count` rows count; the others come back as NaN."""

TracedScores = tuple[Array, Array | None, Array | None]


class Scores(NamedTuple):
    """What the host found for n points. Without constraints, the last two are None."""

    value: Float[np.ndarray, " n"]
    violation: Float[np.ndarray, " n"] | None = None
    constraints: Float[np.ndarray, "n limits"] | None = None


def evaluate(
    problem: Problem,
    points: Float[Array, "n dim"],
    count: ArrayLike,
    rng: Sampler,
    *,
    with_constraints: bool = False,
) -> Members:
    """Evaluate inside the compiled program, or from it by a callback if the problem is on host.

    `with_constraints` also fills `Members.constraints`, with the `margins` of one constraint
    after another. A callback must know its shapes before any call, so there the violation is the
    only column. A front cannot follow an equality by that, so it gets a fixed number of columns.
    A fit's residuals come in a basis of the batch's own, which has as many columns as rows.
    """
    keys = rng.keys(len(points)) if problem.stochastic else None
    if not problem.on_host:
        return as_members(points, count, *traced_scores(problem, points, keys, with_constraints))
    is_wide = with_constraints and problem.n_objectives != 1
    columns = 2 * min(problem.dim, 32) + 32 if is_wide else 1
    columns = len(points) if with_constraints and shows_residuals(problem) else columns
    x = problem.space.decode(points)
    value, violation, constraints = _call_host(problem, x, keys, count, columns)
    return as_members(points, count, value, violation, constraints if with_constraints else None)


@full_precision()
def traced_scores(
    problem: Problem,
    points: Float[Array, "n dim"],
    keys: Array | None,
    with_constraints: bool,
    is_decoded: bool = False,
) -> TracedScores:
    """The values, violations and margins of points in search coordinates, or of decoded ones."""

    def scores(x: Float[Array, "n dim"]) -> TracedScores:
        value = problem.values(x, keys)
        if not problem.constraints:
            return value, None, None
        return value, *_traced_constraints(problem, x, with_constraints)

    x = points if is_decoded else problem.space.decode(points)
    return in_blocks(scores, x) if _has_long_arrays(problem) else scores(x)


def member_at(problem: Problem, x: Float[Array, " dim"], with_constraints: bool = False) -> Members:
    """One row of `Members` for a problem that has derivatives."""
    return as_members(x[None], 1, *traced_scores(problem, x[None], None, with_constraints))


def _has_long_arrays(problem: Problem) -> bool:
    functions: list[Any] = [problem.objective, *(each.function for each in problem.constraints)]
    traces = (each.func.trace.closed for each in filter(is_traced_function, functions))
    return any(largest_array(trace) >= 4 * LEAST_ROWS for trace in traces)


def as_members(
    points: Float[Array, "n dim"],
    count: ArrayLike,
    value: Float[Array, " n"],
    violation: Float[Array, " n"] | None,
    constraints: Float[Array, "n limits"] | None = None,
) -> Members:
    """Join points and scores. A NaN value ranks last even where the point is feasible."""
    live = row_numbers(len(points)) < count
    objectives = None
    if jnp.ndim(value) == 2:
        objectives, value = value, worst_objective(value)
    if violation is not None:
        live &= ~jnp.isnan(value)
        violation = jnp.where(jnp.isnan(violation), jnp.inf, violation)
    if constraints is not None:
        constraints = jnp.where(live[:, None] & ~jnp.isnan(constraints), constraints, jnp.inf)
    return Members(points, value, violation, constraints, objectives=objectives).only(live)


def evaluate_on_host(problem: Problem, x: Float[np.ndarray, "n dim"], keys: Any) -> Scores:
    """The scores of flat points in the user's variables, computed by calls from Python."""
    value = problem.host_values(x, keys)
    if not problem.constraints:
        return Scores(value)
    return host_scores(problem, x, value, _host_constraint_values(problem, x), None)


def host_scores(
    problem: Problem,
    x: Float[np.ndarray, "n dim"],
    value: Float[np.ndarray, " n"],
    outputs: list[list[Any]],
    log: ViolationLog | None,
) -> Scores:
    """The scores of points, given for each the values of each constraint."""
    if shows_residuals(problem):
        with np.errstate(over="ignore"):
            squares, residuals = np.sum(value**2, axis=1).astype(x.dtype), value.astype(x.dtype)
        return Scores(squares, np.zeros_like(squares), residuals)
    violation = [_violation(problem, values) for values in outputs]
    columns = [
        _stacked([margins(constraint, values[index]) for values in outputs])
        for index, constraint in enumerate(problem.constraints)
    ]
    with np.errstate(over="ignore"):
        total, limits = np.array(violation, x.dtype), np.hstack(columns).astype(x.dtype)
    if log is not None and value.ndim == 1:
        best = np.lexsort((value, np.where(np.isnan(value), np.inf, total)))[0]
        log.add(x[best], outputs[best])
    return Scores(value, total, limits)


def _violation(problem: Problem, values: list[Numbers]) -> ArrayLike:
    xp = array_module((values, problem.constraints))
    pairs = zip(problem.constraints, values, strict=True)
    return sum([xp.sum(distances(*pair)) for pair in pairs])


def _traced_constraints(
    problem: Problem, x: Float[Array, "n dim"], with_margins: bool
) -> tuple[Float[Array, " n"], Float[Array, "n limits"] | None]:
    def score(flat: Float[Array, " dim"]) -> tuple[Array, Array | None]:
        point = problem.bounds.layout.unflatten(flat)
        values = [traced_values(constraint, point) for constraint in problem.constraints]
        violation = jnp.asarray(_violation(problem, values), flat.dtype)
        if not with_margins:
            return violation, None
        columns = [margins(*pair) for pair in zip(problem.constraints, values, strict=True)]
        return violation, jnp.concatenate(columns).astype(flat.dtype)

    try:
        return jax.vmap(score)(x)
    except UNTRACEABLE as error:
        raise untraceable("constraint", error) from error


def _host_constraint_values(problem: Problem, x: Float[np.ndarray, "n dim"]) -> list[list[Numbers]]:
    """For each point, the values of each constraint. Every call gets its own copy of the point."""

    def call_on(rows: Float[np.ndarray, "n dim"], constraint: Any) -> list[np.ndarray]:
        points = [problem.bounds.layout.unflatten(row.copy()) for row in rows]
        convert = constraint_converter(constraint)
        calls = [Call(arguments_at(constraint, point), convert) for point in points]
        return call_all(constraint.function, calls)

    functions: list[Any] = [constraint.function for constraint in problem.constraints]
    hosts = map(host_part, functions)
    if any(host and host.executor is not None for host in hosts):
        by_constraint = [call_on(x, constraint) for constraint in problem.constraints]
        return [list(values) for values in zip(*by_constraint, strict=True)]
    # Point by point, for constraints that share the result of one simulation.
    return [[call_on(row[None], each)[0] for each in problem.constraints] for row in x]


def _stacked(rows: list[Numbers]) -> Float[np.ndarray, "n limits"]:
    """Stack margins. A short row is filled with infinity if its call failed, else with zero."""
    stacked = np.zeros((len(rows), max(map(len, rows))))
    for target, row in zip(stacked, rows, strict=True):
        target[:] = np.inf if np.isposinf(row).any() else 0.0
        target[: len(row)] = row
    return stacked


def _in_columns(margins: Float[np.ndarray, "n limits"], columns: int) -> np.ndarray:
    """Fill spare columns with limits that are met. The last sums the violations that do not fit."""
    filled = np.pad(margins, [(0, 0), (0, columns)], constant_values=-1)
    rest = np.maximum(filled[:, columns - 1 :], 0).sum(axis=1)
    return np.column_stack([filled[:, : columns - 1], rest])


def _in_own_basis(residuals: Float[np.ndarray, "n m"], columns: int) -> np.ndarray:
    """Shorter rows with the same lengths and inner products."""
    is_finite = np.isfinite(residuals).all(axis=1, keepdims=True)
    rows = np.transpose(np.linalg.qr(np.where(is_finite, residuals, 0).T.astype(float), mode="r"))
    return np.where(is_finite, np.pad(rows, [(0, 0), (0, columns)])[:, :columns], np.nan)


def _call_host(
    problem: Problem, x: jax.Array, keys: Any, count: Any, columns: int
) -> tuple[Any, Any, Any]:
    if (host := host_part(problem.objective)) and host.asynchronous:
        raise ValueError("asynchronous=True needs Python's control, so it fails under jit or vmap.")
    leaves, treedef = jax.tree.flatten(problem)
    # Only what is traced travels through the callback, so other objects keep their identity.
    traced = {i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, jax.core.Tracer)}
    generator = None if keys is None else jax.random.key_impl(keys)
    shapes = [value_shape(len(x), problem.n_objectives), (len(x),), (len(x), columns)]

    def call(traced: dict[int, Any], x: Any, key_data: Any, count: Any) -> list[np.ndarray]:
        scores, count = [np.full(shape, np.nan, x.dtype) for shape in shapes], int(count)
        if count:
            concrete = problem
            if traced:
                given = {i: np.asarray(leaf) for i, leaf in traced.items()}
                concrete = jax.tree.unflatten(
                    treedef, [given.get(i, leaf) for i, leaf in enumerate(leaves)]
                )
            keys = None if key_data is None else jax.random.wrap_key_data(key_data, impl=generator)
            value, violation, limits = evaluate_on_host(concrete, np.asarray(x)[:count], keys)
            scores[0][:count], scores[1][:count] = value, 0 if violation is None else violation
            if limits is not None:
                shorten = _in_own_basis if shows_residuals(problem) else _in_columns
                scores[2][:count] = shorten(limits, columns)
        return scores

    shape = [jax.ShapeDtypeStruct(shape, x.dtype) for shape in shapes]
    key_data = None if keys is None else jax.random.key_data(keys)
    scores = from_trace(call, shape, traced, x, key_data, count)
    return tuple(scores) if problem.constraints else (scores[0], None, None)
