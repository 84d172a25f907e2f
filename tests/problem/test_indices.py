"""JAX clamps an index that is out of range. An objective that relies on it gets an error."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.ndimage import map_coordinates

import jaxde
from jaxde._problem.tracing import Traced, traced_problem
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
        (lambda x: jnp.take(x, np.array([1, 2])).sum(), 2),
        (lambda x: jnp.take_along_axis(x, np.array([1, 2]), 0).sum(), 2),
        (lambda x: x[0] * jnp.asarray(TIMES)[jnp.arange(5) + 1].sum(), 5),
        (lambda x: x[jnp.floor(jnp.asarray(TIMES) * 2).astype(int)].sum(), 2),
        (lambda x: jnp.where(TIMES > 0, x[np.array([0, 1, 2, 1, 0])], 0).sum(), 2),
        (lambda x: jax.lax.map(lambda i: x[i], np.array([0, 2, 1])).sum(), 2),
        (lambda x: jax.lax.cond(x[0] > 0, lambda: x[2], lambda: x[1]), 2),
        (lambda x: jax.lax.while_loop(lambda s: s < 1, lambda s: s + x[2] ** 2, 0.0), 2),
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
        (loop(2, lambda x, i: jax.lax.cond(i < 1, lambda: x[i + 1], lambda: 0.0)), 2),
        (lambda x: x[jnp.clip(jnp.arange(3), 0, 1)].sum(), 5),
        (lambda x: x[jnp.arange(3) % 2].sum(), 4),
        (lambda x: x[jnp.arange(3)][:-1].sum(), 3),
        (lambda x: jnp.sum(x[jnp.arange(3)] ** 2 * (jnp.arange(3) < 2)), 5),
        (lambda x: jnp.nansum(jnp.take(x, jnp.arange(3))), 3),
        (lambda x: x.at[2].add(1, mode="drop").sum(), 3),
        (lambda x: x.at[2].add(1, mode="clip").sum(), 4),
        (lambda x: jax.ops.segment_sum(x, np.array([0, -1]), 1).sum(), 1),
        (lambda x: map_coordinates(x, [jnp.array(1.5)], order=1), 1),
        (loop(2, lambda x, i: jnp.where(i < 1, x[i + 1], 0)), 2),
    ],
)
def test_indices_in_range_or_guarded_on_purpose(objective, value):
    assert traced_problem(jaxde.Problem(objective, box(2)))([1.0, 2.0]) == value


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: x.at[2].set(0).sum(),
        lambda x: jnp.zeros(2).at[np.array([1, 2])].add(x).sum(),
        lambda x: jax.ops.segment_sum(x, np.array([1, 2]), 2).sum(),
    ],
)
def test_a_write_past_the_end(objective):
    with pytest.raises(IndexError, match=r'writes to index 2 .*mode="drop"'):
        jaxde.minimize(objective, box(2))


def test_many_group_numbers_counted_from_one():
    groups = np.arange(70_000) % 3 + 1
    table = np.column_stack([groups, np.ones(len(groups))])
    for objective, args in (
        (lambda x: x[groups].sum(), ()),
        (lambda x, groups: x[groups].sum(), groups),
        (lambda x, table: x[table[:, 0].astype(int)] @ table[:, 1], table),
    ):
        with pytest.raises(IndexError, match="reads index 3 of an array of length 3"):
            jaxde.minimize(objective, box(3), args=args)


STEPS = [
    lambda xp, i: i.reshape(2, -1).T.ravel(),
    lambda xp, i: i[None, ::-1].squeeze(0),
    lambda xp, i: xp.concatenate([i[1:], i[:1] * 2]),
    lambda xp, i: xp.stack([i, -i])[1],
    lambda xp, i: xp.tile(i[::2], 2),
    lambda xp, i: i // 2 + i % 3,
    lambda xp, i: xp.cumsum(i) - i.max(),
    lambda xp, i: xp.round(i / 2).astype(int),
    lambda xp, i: xp.sort(i)[np.array([3, 3, 0, 1])],
    lambda xp, i: xp.where(i > 1, i - 1, xp.abs(i)) + i.argmin(),
]


@given(
    st.lists(st.integers(-4, 4), min_size=4, max_size=4),
    st.lists(st.sampled_from(STEPS), min_size=1, max_size=3),
)
def test_an_index_is_refused_exactly_where_numpy_refuses_it(start, steps):
    def objective(x, index, xp=jnp):
        for step in steps:
            index = step(xp, index)
        return x[index].sum()

    def is_refused(call):
        try:
            call()
        except IndexError:
            return True
        return False

    index = np.array(start)
    for dim in (2, 3, 4, 6):
        problem = jaxde.Problem(objective, box(dim), args=index)
        in_numpy = functools.partial(objective, np.ones(dim), index, np)
        assert is_refused(functools.partial(traced_problem, problem)) == is_refused(in_numpy)


LIBRARY = [
    lambda x: jnp.interp(2 * TIMES - 0.5, jnp.arange(3.0), x),
    lambda x: jnp.repeat(x, np.array([2, 1, 0]), total_repeat_length=3),
    lambda x: jnp.histogram(TIMES[:3], np.array([0.1, 0.2]), weights=x)[0],
    lambda x: jnp.quantile(x, np.array([0.0, 1.0])) + jnp.nanmedian(x),
    lambda x: jnp.unique(x, size=5) + x[jnp.nonzero(TIMES[:3], size=5)],
    lambda x: jnp.roll(x, jnp.array(4)) + jnp.pad(x, 5, "reflect")[:3],
    lambda x: jnp.linalg.solve(jnp.diag(x), x) + jax.scipy.linalg.expm(jnp.outer(x, x)),
    lambda x: map_coordinates(x, [5 * jnp.asarray(TIMES) - 1], order=1),
    lambda x: jnp.insert(x, 3, 1.0) + jnp.compress(TIMES[:3], x, size=2).sum(),
]


@pytest.mark.parametrize("function", LIBRARY)
def test_what_jax_itself_does_with_indices_is_not_refused(function):
    problem = traced_problem(jaxde.Problem(lambda x: function(x).sum(), box(3)))
    assert isinstance(problem.objective.func, Traced)
