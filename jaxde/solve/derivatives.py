"""Derivatives of the optimum with respect to the problem's data, never through the search.

With the Lagrangian L(z, p) of the variables and multipliers z and the data p, the envelope theorem
gives d fun = dL/dp, and the implicit function theorem gives dz = -(d2L/dz2)^-1 d2L/dzdp. See
Fiacco (1976), Sensitivity analysis for nonlinear programming using penalty methods, Mathematical
Programming 10, https://doi.org/10.1007/BF01580677.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from jaxde._core.pytree import is_traced
from jaxde._problem.problem import Problem
from jaxde._problem.stand_ins import full_precision
from jaxde.solve.kept import kept_jit
from jaxde.solve.optimality import Conditions, Solution, Vector, solve_conditions
from jaxde.solve.request import Runs
from jaxde.solve.result import Result

Tree = TypeVar("Tree")
Changes = Sequence[Array | None]
"""The tangent of each leaf of a pytree, or None where the leaf does not change."""

_NO_DERIVATIVE = (
    "The result cannot be differentiated, because {}. That needs one noiseless objective, and "
    "functions written with jax.numpy. If no derivative is wanted, pass the data through "
    "jax.lax.stop_gradient."
)


class _Found(NamedTuple):
    x: Float[Array, "*runs dim"]
    fun: Float[Array, " *runs"]
    error: Float[Array, " *runs"]
    violation: Float[Array, " *runs"]


def differentiable(solve: Callable[[Runs], Result], runs: Runs) -> Result:
    """Return `solve(runs)`, with the derivatives of the optimum in place of the search's.

    The runs must come from `with_traced_functions`, so that all that they read is among the leaves.
    """
    inputs, with_inputs = _split(runs, is_traced)
    if not inputs:
        return solve(runs)
    result = solve(with_inputs(jax.lax.stop_gradient(inputs)))
    path, with_path = _split((result.state, result.history), _is_float)
    state, history = with_path(without_derivative(inputs, path))
    found = _Found(result._x, result.fun, result.error, result.violation)
    x, fun, error, violation = _as_optimum(runs.search.problem, found, runs.search.plan.first_size)
    return result.unchecked(
        _x=x, fun=fun, error=error, violation=violation, state=state, history=history
    )


def _as_optimum(problem: Problem, found: _Found, rows: int) -> _Found:
    """The identity, whose derivative is that of the problem's optimum."""
    # Only tracers pass through JAX, since a host objective's arguments may be any objects.
    data, with_data = _split(problem, is_traced)
    is_data = [is_traced(leaf) for leaf in jax.tree.leaves(problem)]

    @jax.custom_jvp
    def identity(data: list[Array], found: _Found) -> _Found:
        return found

    def rule(primals: tuple[list[Array], _Found], tangents: Any) -> tuple[_Found, _Found]:
        (data, found), given = primals, iter(_changes(tangents[0]))
        problem, changes = with_data(data), [next(given) if flag else None for flag in is_data]
        if problem.on_host:
            raise TypeError(_NO_DERIVATIVE.format("the problem has a host_objective"))
        if problem.stochastic:
            raise TypeError(_NO_DERIVATIVE.format("the objective is stochastic"))
        if problem.n_objectives != 1:
            raise TypeError(_NO_DERIVATIVE.format("there are several objectives"))
        # Higher derivatives come back to this rule.
        tangents_of = kept_jit(_tangents, problem, static_argnames="rows")
        return identity(data, found), tangents_of(problem, changes, found, rows)

    identity.defjvp(rule, symbolic_zeros=True)
    return identity(data, found)


@full_precision()
def _tangents(problem: Problem, changes: Changes, found: _Found, rows: int) -> _Found:
    if found.fun.ndim:
        return jax.vmap(lambda run: _tangents(problem, changes, run, rows))(found)
    found = jax.lax.stop_gradient(found)
    conditions = Conditions(problem, found.x, rows)
    changes = [*changes, None]
    solution = solve_conditions(jax.lax.stop_gradient(conditions))
    z, sides = _root(conditions, solution), solution.sides

    def outputs(conditions: Conditions) -> tuple[Array, ...]:
        # The Lagrangian is level in z, so only the variables follow it.
        x = conditions.variables(_root(conditions, solution), sides)
        problem = conditions.problem
        fun = conditions.lagrangian(z, sides) + problem.bias
        error = fun - (0 if problem.optimum is None else problem.optimum)
        fun = -fun if problem.maximizes else fun
        limited, (lower, upper) = conditions.limited(z[: len(x)]), conditions.limits()
        return x, fun, error, limited - jnp.where(upper - limited < limited - lower, upper, lower)

    x, fun, error, gaps = _jvp(outputs, conditions, changes)
    one_sided = jnp.sum(_nan_where(solution.redundant, gaps, only_if_moved=True))
    anything, infeasible = _total(changes, z.dtype), found.violation != 0
    fails = _nan_where(infeasible | ~solution.is_minimum, anything) + one_sided
    tangents = _Found(
        x=jnp.where(conditions.is_discrete, 0, x + fails),
        fun=fun + fails,
        error=error + fails + _nan_where(jnp.isnan(found.error), anything),
        violation=_nan_where(infeasible, anything),
    )
    return jax.tree.map(lambda tangent, primal: tangent.astype(primal.dtype), tangents, found)


@jax.custom_jvp
def _root(conditions: Conditions, solution: Solution) -> Vector:
    """The solution of the KKT conditions, as a function of the data in them."""
    return solution.z


@functools.partial(_root.defjvp, symbolic_zeros=True)
def _root_rule(primals: tuple[Conditions, Solution], tangents: Any) -> tuple[Vector, Vector]:
    (conditions, solution), changes = primals, _changes(tangents[0])
    z = _root(conditions, solution)

    def slope(conditions: Conditions, z: Vector) -> Vector:
        return jax.grad(conditions.lagrangian)(z, solution.sides)

    # Only higher derivatives use this product.
    hessian = jax.jacrev(slope, 1)(conditions, z)
    tangent = jax.lax.custom_linear_solve(
        lambda move: jnp.matmul(hessian, move, precision="highest"),
        -_jvp(lambda conditions: slope(conditions, z), conditions, changes),
        lambda _, push: jnp.matmul(solution.inverse, push, precision="highest"),
        symmetric=True,
    )
    undetermined = jnp.pad(solution.undetermined, (0, len(z) - len(conditions.found)))
    anything = jnp.broadcast_to(_total(changes, z.dtype), z.shape)
    return z, tangent + _nan_where(undetermined, anything)


@jax.custom_jvp
def without_derivative(inputs: list[Array], outputs: list[Array]) -> list[Array]:
    """The identity on the population and the history, which depend on the search's path."""
    return outputs


@functools.partial(without_derivative.defjvp, symbolic_zeros=True)
def _nan_rule(primals: tuple[list[Array], list[Array]], tangents: Any) -> Any:
    return without_derivative(*primals), _nans_like(primals[1], _changes(tangents[0]))


@jax.jit
def _nans_like(arrays: list[Array], changes: Changes) -> list[Array]:
    anything = _total(changes, jnp.result_type(float))
    # The sum of a cotangent may cancel, so each entry is marked by itself.
    return [_nan_where(True, jnp.broadcast_to(anything, a.shape).astype(a.dtype)) for a in arrays]


def _nan_where(
    missing: Bool[ArrayLike, "..."], tangent: Array, *, only_if_moved: bool = False
) -> Array:
    """A tangent that is NaN where a derivative is missing, and 0 elsewhere.

    A product with NaN would spoil every gradient, even of outputs that do have one. This gives NaN
    in reverse mode only if the entry is used. A linear solve lets both directions be stated.
    """

    def if_moved(_: object, change: Array) -> Array:
        return jnp.where(missing & (change != 0), jnp.nan, jnp.zeros_like(change))

    def always(_: object, change: Array) -> Array:
        return jnp.where(missing, jnp.nan, jnp.zeros_like(change))

    forward = if_moved if only_if_moved else always
    return jax.lax.custom_linear_solve(lambda same: same, tangent, forward, if_moved)


def _jvp(function: Callable[[Tree], PyTree], tree: Tree, changes: Changes) -> PyTree:
    """The tangent of `function(tree)`. Leaves that do not change take no part, not even as 0."""
    leaves, structure = jax.tree.flatten(tree)
    varied = {index: change for index, change in enumerate(changes) if change is not None}

    def of_varied(given: dict[int, Array]) -> PyTree:
        merged = [given.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, merged))

    return jax.jvp(of_varied, ({index: leaves[index] for index in varied},), (varied,))[1]


def _changes(tangents: PyTree) -> Changes:
    return [
        None if isinstance(leaf, SymbolicZero) or leaf.dtype == jax.dtypes.float0 else leaf
        for leaf in jax.tree.leaves(tangents)
    ]


def _total(changes: Changes, dtype: jnp.dtype) -> Float[Array, ""]:
    """A tangent that depends on all that changes, to carry a NaN back to it."""
    sums = [jnp.sum(change).real.astype(dtype) for change in changes if change is not None]
    return functools.reduce(jnp.add, sums) if sums else jnp.zeros((), dtype)


def _is_float(leaf: Array) -> bool:
    return jnp.issubdtype(leaf.dtype, jnp.floating)


def _split(
    tree: Tree, is_chosen: Callable[[Any], bool]
) -> tuple[list[Array], Callable[[list[Array]], Tree]]:
    """The chosen leaves, and a function that builds the tree with others in their place."""
    leaves, structure = jax.tree.flatten(tree)
    places = range(len(leaves))
    kept = {index: leaf for index, leaf in enumerate(leaves) if not is_chosen(leaf)}

    def rebuild(chosen: list[Array]) -> Tree:
        given = iter(chosen)
        return jax.tree.unflatten(
            structure, [kept[i] if i in kept else next(given) for i in places]
        )

    return [leaf for index, leaf in enumerate(leaves) if index not in kept], rebuild
