"""Long sums are computed in blocks, with the same values and derivatives and far less memory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._jax import long_sums
from jaxde._problem.evaluation import member_at
from jaxde._problem.tracing import traced_problem

DATA = np.random.default_rng(0).normal(size=(101, 4))
T, Y = DATA[:, 0], DATA[:, 1]


def peaks(p, t=T, y=Y):
    height, place, width = p.reshape(3, -1)
    return jnp.mean(((height * jnp.exp(-(((t[:, None] - place) / width) ** 2))).sum(1) - y) ** 2)


def product(p):
    residuals = jnp.asarray(DATA)[:, :3] @ p - jnp.asarray(DATA)[:, 3]
    return residuals @ jnp.where(p[0] < T, residuals, 0)


@pytest.mark.parametrize(
    ("function", "loops"),
    [
        (peaks, 1),
        (product, 1),
        (lambda p: jnp.var(jnp.sin(p[0] * T) + p[1] * jnp.arange(101)), 2),
        (lambda p: jnp.vstack([p[0] * T, p[1] * Y]).T[:, 1].sum() + jnp.sum(p[2] < T), 2),
        # These mix the rows.
        (lambda p: jnp.sum(jnp.cumsum(p[0] * T) ** 2) + jnp.sum(jnp.diff(p[1] * Y) ** 2), 0),
    ],
)
def test_blocks_change_no_value_and_no_slope(monkeypatch, function, loops):
    monkeypatch.setattr(long_sums, "LEAST_ROWS", 50)
    monkeypatch.setattr(long_sums, "_LEAST_BLOCK", 16)
    points, both = np.array([[0.5, -1, 2], [1, 0.3, 1]]), jax.vmap(function)

    def blocked(points):
        return long_sums.in_blocks(both, points)

    assert str(jax.make_jaxpr(blocked)(points)).count("scan[") == loops
    found, expected = (
        jax.jit(jax.value_and_grad(lambda x, f=f: f(x) @ np.array([1, 3.0])))(points)
        for f in (blocked, both)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-12), found, expected)


def test_a_hessian_needs_less_memory_than_its_data():
    t = np.zeros(5_000_000)
    problem = traced_problem(jaxde.Problem(peaks, [(1, 2)] * 9, args=(t, t)))
    hessian = jax.jit(jax.hessian(lambda x, problem: member_at(problem, x).value[0]))
    compiled = hessian.lower(np.ones(9), problem).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2 * t.nbytes
