"""The code that only an accelerator runs: computed here against NumPy, and lowered for CUDA."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde._core.box import Box
from jaxde._core.random import Stream
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.tracing import traced_problem
from jaxde.algorithms._local.curvature import Dense
from jaxde.algorithms.epsilon_de import _pseudoinverse
from jaxde.algorithms.handover import along_valley
from jaxde.operators import mirroring
from tests.support import box

SEEDS, ROWS = st.integers(0, 2**32 - 1), 64
by_cholesky = jax.jit(mirroring._by_cholesky)


@pytest.fixture
def other_branch(monkeypatch):
    """The CPU computes what is meant for the other platforms."""
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *args, cpu, default: default(*args))


def for_cuda(function, *arguments):
    return jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).as_text()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("shape", [(3, 3), (12, 150), (24, 24)])
@given(seed=SEEDS)
def test_directions_are_those_of_numpys_qr(shape, dtype, seed):
    rows = np.random.default_rng(seed).normal(size=shape).astype(dtype)
    frame, triangle = np.linalg.qr(rows.T.astype(float))
    ours, eps = np.asarray(by_cholesky(rows), float), np.finfo(dtype).eps
    np.testing.assert_allclose(ours @ ours.T, np.eye(len(rows)), atol=1000 * eps)
    expected = np.sign(np.diagonal(triangle))[:, None] * frame.T
    np.testing.assert_allclose(ours, expected, atol=50 * eps * np.linalg.cond(triangle))


@pytest.mark.parametrize("size", [3, 24])
@given(seed=SEEDS, gap=st.sampled_from([0, 1e-7, 1e-4]))
def test_nearly_dependent_rows_give_finite_directions(size, seed, gap):
    rows = np.random.default_rng(seed).normal(size=(size, size)).astype(np.float32)
    rows[-1] = rows[0] + gap * rows[-1]
    assert np.linalg.norm(by_cholesky(rows), 2) < 1.001


@pytest.mark.usefixtures("other_branch")
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 0.02), (np.float64, 1e-10)])
@pytest.mark.parametrize("dim", [33, 40])
def test_a_valley_shrinks_as_numpys_svd_says_even_with_very_long_axes(dim, dtype, tolerance):
    rng, limits = np.random.default_rng(dim), Box(np.full(dim, -9, dtype), np.full(dim, 9, dtype))
    move = jax.jit(lambda points, factor: along_valley(points, 0 * points[0], factor, limits))
    axes, turn = np.linalg.qr(rng.normal(size=(2, dim, dim)))[0]
    lengths = np.append(np.geomspace(1e4, 1e-4, dim - 2), [0, 0])
    points = rng.uniform(-1, 1, (6, dim))
    expected = (points @ axes * np.minimum(lengths / lengths[dim // 2], 1)) @ axes.T
    moved = move(points.astype(dtype), (axes * lengths @ turn).astype(dtype))
    np.testing.assert_allclose(moved, expected, atol=tolerance)
    assert np.abs(move(points.astype(dtype), np.full((dim, dim), np.nan, dtype))).max() <= 9


def test_no_decomposition_is_one_that_a_gpu_makes_run_by_run():
    dim = 150

    def decompose(key, matrix):
        z = mirroring.mirrored_orthogonal_normals(Stream.from_key(key).sampler(), 20, dim, float)
        moved = along_valley(z, z[0], matrix, Box(jnp.zeros(dim), jnp.ones(dim)))
        return moved, Dense.damped(matrix, z[0], z[0] > 0, z[0, 0])

    keys = jax.random.split(jax.random.key(0), 2)
    text = for_cuda(jax.vmap(decompose), keys, np.ones((2, dim, dim)))
    assert not re.findall("geqrf|orgqr|gesvd", text)


def over_data(terms):
    return lambda x: jnp.sin(x[0] * jnp.arange(terms)).sum()


def looping(terms):
    def objective(x):
        halved = jax.lax.while_loop(lambda y: y.max() > 1, lambda y: y / 2, jnp.full(terms, x[0]))
        return halved.sum()

    return objective


def many_small_steps(x):
    return jax.lax.fori_loop(0, 100_000, lambda _, y: jnp.sin(y), x).sum()


def evaluation(objective):
    problem = traced_problem(jaxde.Problem(objective, box(2)), 8)
    evaluate = Evaluator.of(problem).replace(rows_at_once=8)
    return lambda points, count: evaluate(points, count, Stream.from_key(0).sampler()).value


@pytest.mark.parametrize(
    ("objective", "skips"),
    [
        (over_data(100), False),
        (over_data(10**6), True),
        (looping(10), False),
        (looping(10**6), True),
        (many_small_steps, False),
    ],
)
def test_only_an_objective_that_fills_the_device_is_evaluated_in_chunks(objective, skips):
    text = for_cuda(evaluation(objective), np.zeros((ROWS, 2)), 3)
    assert ("sizes = [8, 2]" in text) == ("stablehlo.dynamic_slice" in text) == skips


@pytest.mark.usefixtures("other_branch")
def test_a_costly_objective_gets_only_the_chunks_that_count():
    seen = []

    def simulate(x):
        seen.append(x)
        return np.sum(np.asarray(x) ** 2)

    evaluate = evaluation(lambda x: jax.pure_callback(simulate, x[0], x, vmap_method="sequential"))
    points = np.random.default_rng(0).uniform(-5, 5, (ROWS, 2))
    values = np.asarray(jax.jit(evaluate)(points, 11))
    np.testing.assert_allclose(values[:11], np.sum(points[:11] ** 2, axis=1))
    assert np.isnan(values[11:]).all()
    assert len(seen) == 16


@pytest.mark.usefixtures("other_branch")
@given(seed=SEEDS)
def test_a_large_pseudoinverse_is_numpys(seed):
    rng = np.random.default_rng(seed)
    # The rows of the limits that are met hold zeros.
    jacobian = rng.normal(size=(8, 40)) * rng.integers(0, 2, (8, 1))
    np.testing.assert_allclose(_pseudoinverse(jacobian), np.linalg.pinv(jacobian), atol=1e-12)
