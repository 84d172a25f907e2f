"""JAX clamps an index that is out of range. An objective that relies on it gets an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._problem.tracing import traced_problem
from tests.support import box, sphere

TIMES = np.linspace(0, 1, 5)


def loop(stop, term):
    return lambda x: jax.lax.fori_loop(0, stop, lambda i, total: total + term(x, i), 0.0)


@pytest.mark.parametrize(
    ("objective", "index"),
    [
        (lambda x: x[0] + x[2], 2),
        (lambda x: x[-3], -3),
        (lambda x: (x - 1)[5] ** 2, 5),
        (lambda x: jnp.where(TIMES > 0, x[2] * TIMES, 0).sum(), 2),
        (lambda x: x[np.array([0, 3])].sum(), 3),
        (lambda x: x[jnp.arange(2) + 1].sum(), 2),
        (jax.jit(lambda x: x[2]), 2),
        (jax.checkpoint(lambda x: x[2]), 2),
        (lambda x: jax.lax.map(lambda i: x[i] * TIMES, np.arange(3)).sum(), 2),
        (lambda x: jax.vmap(lambda i: x[i])(jnp.arange(3)).sum(), 2),
        (loop(4, lambda x, i: x[i]), 3),
    ],
)
def test_an_index_past_the_last_variable(objective, index):
    with pytest.raises(IndexError, match=f"objective reads index {index} .* 2 variables"):
        jaxde.minimize(objective, box(2))


def test_in_a_batch_in_args_and_in_a_constraint():
    for problem in (
        jaxde.Problem(lambda x: x[:, 2], box(2), batched=True),
        jaxde.Problem(lambda x, i: x[i], box(2), args=(2,)),
        jaxde.Problem(sphere, box(2), constraints=lambda x: x[2]),
    ):
        with pytest.raises(IndexError, match="reads index 2"):
            traced_problem(problem)


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (lambda x: x[-2] + x[1], 3),
        (lambda x: x[1:5].sum(), 2),
        (lambda x: x.at[jnp.arange(3)].get(mode="clip").sum(), 5),
        (lambda x: jnp.take(x, jnp.arange(3), fill_value=0).sum(), 3),
        (lambda x: jnp.where(jnp.arange(2) < 1, x[jnp.arange(2) + 1], 0).sum(), 2),
        (loop(2, lambda x, i: x[i]), 3),
        (loop(2, lambda x, i: jnp.where(i < 1, x[i + 1], 0)), 2),
    ],
)
def test_indices_in_range_or_guarded_on_purpose(objective, value):
    assert traced_problem(jaxde.Problem(objective, box(2)))([1.0, 2.0]) == value
