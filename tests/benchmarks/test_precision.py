"""Accuracy: the elementary functions, errors in float32, and optima under a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import benchmarks
from jaxde.benchmarks import _elementary as elementary

# Functions whose textbook formula cancels near the optimum.
FLOAT32_CASES = {
    "classic": (4, 5, 6, 8, 11, 12, 16, 22, 25, 31, 32),
    "bbob": (16, 20, 22, 23),
    "cec2017": (9, 10, 21),
    "cec2005": (12,),
    "sade": (13,),
}


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (elementary.sin, np.sin),
        (elementary.cos, np.cos),
        (elementary.sin_squared, lambda x: np.sin(x) ** 2),
    ],
)
def test_trigonometry_is_as_accurate_as_its_argument(ours, exact, dtype):
    rng = np.random.default_rng(0)
    x = (rng.normal(size=20_000) * 10.0 ** rng.uniform(-8, 4, 20_000)).astype(dtype)
    expected, values = exact(x.astype(float)), jax.jit(ours)(x)
    assert values.dtype == dtype
    tolerance = 4 * np.finfo(dtype).eps * (np.abs(x) + np.abs(expected))
    assert np.all(np.abs(values - expected) <= tolerance)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_sine_stays_bounded_for_any_argument(x):
    assert abs(jax.jit(elementary.sin)(np.float64(x))) <= 1 + 1e-15


def test_log_is_accurate_over_the_whole_range():
    x = np.concatenate([np.logspace(-307, 308, 5000), np.linspace(0.5, 2, 5000), [1 + 1e-12]])
    np.testing.assert_allclose(elementary.log(jnp.asarray(x)), np.log(x), rtol=1e-15)
    edges = elementary.log(jnp.array([0, np.inf, np.nan, 1]))
    np.testing.assert_array_equal(edges, [-np.inf, np.inf, np.nan, 0])


@pytest.mark.parametrize("name", ["classic/griewank", "bbob/f2"])
def test_gradients_equal_finite_differences(name):
    problem, x = benchmarks.get(name, 3), np.array([0.3, -1.2, 2.6])
    differences = (problem(x + 1e-7 * np.eye(3)) - problem(x - 1e-7 * np.eye(3))) / 2e-7
    np.testing.assert_allclose(jax.jit(jax.grad(problem.__call__))(x), differences, rtol=1e-5)


def test_accelerators_keep_their_own_functions():
    problem = benchmarks.get("bbob/f3", 3)
    traced = jax.jit(problem.__call__).trace(np.ones(3))
    for platform, native in (("cpu", False), ("cuda", True)):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("stablehlo.sine" in text) == ("stablehlo.log " in text) == native


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [f"{suite}/f{number}" for suite, cases in FLOAT32_CASES.items() for number in cases]
)
def test_errors_near_the_optimum_are_accurate_in_float32(name):
    problem = benchmarks.get(name, 10 if name.startswith("cec") else None)
    reach = 1e-4 * (problem.bounds.upper - problem.bounds.lower)
    offsets = np.random.default_rng(0).choice([-1.1, -0.7, 0.6, 1.3], (512, problem.dim))
    points = (problem.optimum_x + reach * offsets).astype(np.float32)
    single, double = (problem.values(jnp.asarray(points, t), None) for t in (np.float32, float))
    np.testing.assert_allclose(single, double, rtol=0.02)
    assert jax.eval_shape(problem.objective, points[0], *problem.args).dtype == np.float32


def test_a_problem_is_the_same_whether_x64_was_on_or_off_when_it_was_built():
    def build():
        problem = benchmarks.get("sade/f13")
        return jax.tree.leaves(benchmarks.rotated(benchmarks.shifted(problem, 1), 2))

    with jax.enable_x64(False):
        without = build()
    for ours, theirs in zip(without, build(), strict=True):
        assert np.asarray(ours).dtype == np.float64
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "dim"), [("classic/f16", 3), ("classic/f22", 4)])
def test_de_reaches_the_optimum_and_does_not_pass_it(name, dim):
    algorithm = jaxde.DE(pop_size=40, F=0.6)
    result = jaxde.minimize(
        benchmarks.get(name, dim), algorithm=algorithm, runs=4, max_evals=40_000
    )
    assert abs(np.min(result.error)) < 1e-15
