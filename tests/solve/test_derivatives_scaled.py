"""Derivatives of optima whose features are tiny beside the box, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde

WIDE, SIZES = (0, 1000), [1.0, 1e-3, 1e-5, 1e-8]
slow = pytest.mark.slow


def slopes(objective, bounds, sizes, x64, constraints=lambda p: ()):
    """The minimizer's derivative at each p in `sizes`."""

    def minimizer(p):
        return jaxde.minimize(
            lambda x: objective(x, p),
            bounds,
            constraints=constraints(p),
            algorithm=jaxde.DE(pop_size=30, F=0.7),
            max_evals=30_000,
        ).x

    with jax.enable_x64(x64):
        derivative = jax.jit(jax.jacfwd(minimizer))
        return np.array([derivative(p) for p in sizes])


@pytest.mark.parametrize("x64", [False, pytest.param(True, marks=slow)])
def test_a_tiny_minimizer_beside_a_pole(x64):
    sizes = SIZES + [1e-14] * x64
    found = slopes(lambda x, p: x[0] / p - jnp.log(x[0]), [WIDE], sizes, x64)
    np.testing.assert_allclose(found, 1, rtol=1e-4)


@slow
def test_a_bound_that_is_just_missed_just_pushes_or_is_only_touched():
    def objective(x, p):
        return (x[0] - p) ** 2 + (x[1] + 1 - (p + 1)) ** 2

    found = slopes(objective, [WIDE] * 2, [1e-4, -1e-4, 1e-9, 0.0], x64=False)
    # Beside 1, float32 cannot tell 1e-9 from 0, so there the second variable touches its bound.
    np.testing.assert_allclose(found, [[1, 1], [0, 0], [1, np.nan], [np.nan] * 2], rtol=1e-4)


@slow
def test_a_bound_far_from_zero():
    found = slopes(lambda x, p: (x[0] - p) ** 2, [(1000, 2000)], [1000.01, 999.99, 1e3], x64=False)
    np.testing.assert_allclose(found.ravel(), [1, 0, np.nan])


@slow
def test_a_vertex_close_to_a_corner_of_the_box():
    def at_least(p):
        return lambda x: p - x[0] - x[1]

    found = slopes(lambda x, p: x[0] + 2 * x[1], [WIDE] * 2, SIZES, False, at_least)
    np.testing.assert_allclose(found, [[1, 0]] * len(SIZES), atol=1e-5)


@slow
def test_a_tiny_share_of_a_sum_that_cannot_resolve_it():
    def shares(p):
        """The minimizer is (p, 1) / (1 + p). The run starts there, and may not leave it."""
        return jaxde.minimize(
            lambda x: x @ jnp.log(x) - x[0] * jnp.log(p),
            np.float32([(0, 2)] * 2),
            constraints=jaxde.equality(lambda x: x.sum() - 1, 2e-7),
            x0=jnp.array([p, 1]) / (1 + p),
            algorithm=jaxde.DE(pop_size=4),
            max_evals=4,
        ).x

    with jax.enable_x64(False):
        derivative = jax.jit(jax.jacfwd(shares))
        for p in (1e-2, 1e-6, 1e-9):
            np.testing.assert_allclose(derivative(p), np.array([1, -1]) / (1 + p) ** 2, rtol=1e-3)


@slow
def test_a_kink_is_noticed_however_wide_the_box():
    def objective(x, p):
        return jnp.abs(x[0] - p) + (x[0] - p) ** 2 / 1e-4 + (x[0] / 10 - p / 20)

    assert np.isnan(slopes(objective, [(-1000, 1000)], [1e-3, 1e-5], x64=False)).all()
