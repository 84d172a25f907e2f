"""Long lists of constraints give what the same functions give in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxde
from jaxde._core.random import Stream
from jaxde._problem.evaluation import evaluate, evaluate_on_host
from jaxde._problem.tracing import traced_problem
from tests.support import box, compilations, sphere

DIM = 6
POINTS = np.random.default_rng(0).uniform(-2, 2, (5, DIM))
POINTS[0, 1] = np.nan
MATRIX = np.random.default_rng(1).normal(size=(12, DIM))
SERIES = np.linspace(0, 1, 10_000)
SHORT = {"algorithm": jaxde.DE(20, F=0.8, repair="clip"), "max_evals": 10_000}


def indexed(xp):
    return [lambda x, i=i: x[i % DIM] ** 2 - x[-1 - i % 4] - i / 10 for i in range(30)]


def rows(xp):
    return [lambda x, i=i: xp.maximum(MATRIX[i] @ x, -1.0) - 0.5 for i in range(12)]


def with_args(xp):
    def function(x, i, row):
        return x[i] * xp.sum(row * x)

    return [
        jaxde.Constraint(function, -i if i % 2 else -np.inf, i / 4, args=(i % DIM, MATRIX[i]))
        for i in range(12)
    ]


def from_one_model(xp):
    return [lambda x, i=i: xp.tanh(MATRIX @ (2 * x) + 3 * x[0])[i] for i in range(12)]


def on_large_arrays(xp):
    return [lambda x, i=i: xp.mean(xp.sin(SERIES * x[i % DIM] + i)) for i in range(15)]


def formulas(xp):
    unary = (xp.sin, xp.abs, xp.square, lambda a: a, lambda a: xp.where(a > 0, a, a / 4))
    return [
        lambda x, f=f, g=g, i=i: f(g(x[i]) * x[0]) + xp.sum(x[i:]) ** (i + 1)
        for f in unary
        for i, g in enumerate(unary)
    ]


def shapes_and_limits(xp):
    return [
        jaxde.Constraint(lambda x: x.reshape(2, 3), [-1, -np.inf, 0], 1),
        jaxde.equality(lambda x: x[0] - x[2], 0.5),
        lambda x: [x[3], x[4] - 1],
        lambda x: -2,
        lambda x: x[:0],
        jaxde.Constraint(lambda x: x[::2, None], [-1, 0, 1], np.inf),
        jaxde.equality(lambda x: xp.argmax(x[2:]), 1.5),
        scipy.optimize.LinearConstraint(MATRIX[:2], -1, [0, np.inf]),
        *(lambda x, i=i: x[i : i + 2] - i for i in range(5)),
    ]


def with_a_callback(xp):
    def outside(x):
        shape = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(np.sum, shape, x, vmap_method="sequential")

    return [*indexed(xp)[:5], *[np.sum if xp is np else outside] * 4]


def everything(xp):
    return [each for kind in (indexed, with_args, formulas, shapes_and_limits) for each in kind(xp)]


@jax.jit
def members_of(problem):
    return evaluate(problem, POINTS, len(POINTS), Stream.from_key(0), with_constraints=True)


@pytest.mark.parametrize(
    "kind", [indexed, rows, from_one_model, on_large_arrays, with_a_callback, everything]
)
def test_every_limit_has_the_margin_that_numpy_gives(kind):
    plain = jaxde.Problem(lambda x: x[0], box(DIM), constraints=kind(np))
    expected = evaluate_on_host(plain, POINTS, None)
    found = members_of(traced_problem(plain.replace(constraints=kind(jnp))))
    np.testing.assert_allclose(found.constraints, expected.constraints, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(found.violation, expected.violation, rtol=1e-11)


def test_the_result_has_the_violations_of_each_constraint_in_order():
    constraints = [lambda x, i=i: 4 + i - x[i] for i in range(4)]
    constraints.insert(1, jaxde.Constraint(lambda x: x[:4].reshape(2, 2), [0, 5.5], np.inf))
    result = jaxde.minimize(sphere, box(4), constraints=constraints, runs=2, **SHORT)
    for run, x in enumerate(np.asarray(result.x)):
        expected = [max(4 + i - x[i], 0.0) for i in range(4)]
        expected.insert(1, np.maximum([0, 5.5] - x.reshape(2, 2), 0))
        for found, amounts in zip(result.violations, expected, strict=True):
            np.testing.assert_allclose(found[run], amounts, strict=True)
        assert "violates constraint 4 by 2, constraint 3 by 1, entry" in result.message[run]


def test_new_numbers_in_a_list_are_used_and_do_not_recompile():
    def solve(level, index):
        constraints = [lambda x, i=i: level + i / 4 - x[i] for i in range(4)]
        constraints.append(jaxde.Constraint(lambda x, i: x[i], 3 * level, np.inf, args=(index,)))
        return jaxde.minimize(sphere, box(4), constraints=constraints, **SHORT).x

    np.testing.assert_allclose(solve(0.5, 0), [1.5, 0.75, 1, 1.25], atol=1e-3)
    with compilations() as compiled:
        x = solve(1.0, 1)
    assert not compiled
    np.testing.assert_allclose(x, [1, 3, 1.5, 1.75], atol=1e-3)


@pytest.mark.slow
def test_the_optimum_has_derivatives_in_data_and_limits():
    def least(levels):
        constraints = [lambda x, i=i: levels[i] - x[i % 2] for i in range(4)]
        constraints.append(jaxde.Constraint(lambda x: x[2], levels[4], np.inf))
        return jaxde.minimize(sphere, box(3), constraints=constraints, **SHORT).fun

    slopes = jax.grad(least)(jnp.array([1.0, 0.5, -1.0, 2.0, 1.5]))
    np.testing.assert_allclose(slopes, [2, 0, 0, 4, 3], atol=1e-6)


def test_a_list_passes_the_checks_of_shard_map():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], "runs"), jax.sharding.PartitionSpec("runs")

    @jax.shard_map(mesh=mesh, in_specs=spec, out_specs=spec)
    def solve(level):
        constraints = [lambda x, i=i: level[0] + i - x[i] for i in range(4)]
        return jaxde.minimize(sphere, box(4), constraints=constraints, **SHORT).x

    np.testing.assert_allclose(jax.jit(solve)(jnp.array([0.5])), [0.5, 1.5, 2.5, 3.5], atol=1e-3)


@pytest.mark.parametrize(
    ("last", "error", "words"),
    [
        (lambda x: x[DIM], IndexError, "reads index 6"),
        (lambda x: x[0] > 1, TypeError, "True or False"),
        (lambda x: float(x[0]), TypeError, "cannot trace the constraint"),
        (lambda x: x[0] - np.random.rand(), TypeError, "other numbers each time"),
        (jaxde.Constraint(lambda x: x, upper=[1, 2]), ValueError, "limits have shape"),
    ],
)
def test_a_mistake_in_one_of_many_constraints_is_explained(last, error, words):
    with pytest.raises(error, match=words):
        jaxde.minimize(sphere, box(DIM), constraints=[*indexed(jnp)[:5], last], **SHORT)
