"""What every initializer promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from jax.sharding import Mesh, PartitionSpec

import jaxde
from jaxde import initializers

SIZE, DIM, RUNS = 7, 3, 16
EVERY = {name: kind() for name, kind in initializers.REGISTRY.items()} | {
    "cell_centers": initializers.LatinHypercube(centered=True, fraction=0.6),
}
every = pytest.mark.parametrize("name", EVERY)


def alarmed(x, lower, upper, hole):
    """-inf outside the box, so that the best point gives a stray away; NaN in a part of it."""
    unit = (x - lower) / jnp.where(upper > lower, upper - lower, 1)
    value = jnp.where(unit[0] < hole, jnp.nan, jnp.sum((unit - 0.9) ** 2))
    return jnp.where(jnp.all((lower <= x) & (x <= upper)), value, -jnp.inf)


def begin(initializer, lower, upper, hole, key):
    problem = jaxde.Problem(alarmed, jaxde.Bounds(lower, upper), args=(lower, upper, hole))
    return jaxde.DE(SIZE, initializer=initializer).init(key, problem)


@jax.jit
def sharded(initializer, lower, upper, hole, keys):
    return jax.shard_map(
        jax.vmap(begin, (None, None, None, None, 0)),
        mesh=Mesh(np.array(jax.devices()[:1]), ("runs",)),
        in_specs=(*[PartitionSpec()] * 4, PartitionSpec("runs")),
        out_specs=PartitionSpec("runs"),
    )(initializer, lower, upper, hole, keys)


def starts(name, lower=(-1, 0, 5), width=(2, 1, 10), hole=0.0, keys=range(RUNS)):
    """First states without x64, under strict promotion, inside jit, shard_map and vmap."""
    lower = np.float32(lower)
    arguments = lower, lower + np.float32(width), np.float32(hole), np.int32(keys)
    strict = jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise")
    with jax.enable_x64(False), strict[0], strict[1]:
        return jax.device_get(sharded(EVERY[name], *arguments))


def vectors(*choices):
    return st.tuples(*[st.sampled_from(choices)] * DIM)


@pytest.mark.slow
@every
@given(
    lower=vectors(0, -0.1, 1e-20, 0.3, 1e6, -1e30),
    width=vectors(0, 1e-20, 1e-7, 0.7, 1e6, 2e30),
    hole=st.sampled_from([0, 0.5, 2]),
)
@example(lower=(-1, 0, 5), width=(2, 1, 10), hole=0.5)
def test_no_point_leaves_the_box_whatever_its_scale_and_nans(name, lower, width, hole):
    state = starts(name, lower, width, hole)
    lower = np.float32(lower)
    assert np.all((lower <= state.population) & (state.population <= lower + np.float32(width)))
    assert not np.any(state.best.value == -np.inf)


@pytest.mark.slow
@every
def test_values_belong_to_their_points_and_are_paid_for(name):
    state = starts(name)
    assert state.population.shape == (RUNS, SIZE, DIM)
    unit = (state.population - [-1, 0, 5]) / [2, 1, 10]
    np.testing.assert_allclose(state.members.value, np.sum((unit - 0.9) ** 2, axis=-1), atol=1e-5)
    assert np.all((state.nfev >= SIZE) & (state.nfev <= EVERY[name].cost(SIZE)))


@every
def test_the_key_alone_decides_the_population(name):
    forwards, backwards = starts(name), starts(name, keys=range(RUNS)[::-1])
    np.testing.assert_array_equal(forwards.population, backwards.population[::-1])
    assert len(np.unique(forwards.population, axis=0)) == RUNS


@every
@pytest.mark.parametrize(("size", "dim"), [(3, 1), (4, 40)])
def test_float32_bounds_of_any_shape_stay_float32_with_x64_on(name, size, dim):
    problem = jaxde.Problem(jnp.sum, jaxde.Bounds(np.zeros(dim, np.float32), 1))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        points = jax.eval_shape(lambda: EVERY[name](0, problem, size))
    assert (points.shape, points.dtype) == ((size, dim), np.float32)


def test_the_registry_holds_every_initializer_that_needs_no_data():
    exported = {getattr(initializers, name) for name in initializers.__all__ if name != "REGISTRY"}
    others = {initializers.Initializer, initializers.Given, initializers.stack}
    assert exported - others == set(initializers.REGISTRY.values())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: initializers.CenterRegion(0), r"fraction must be in \(0, 1\]"),
        (lambda: initializers.AdaptiveRandom(0), "k must be at least 1"),
        (lambda: initializers.CenterNormal(scale=0), r"scale must be in \(0"),
        (lambda: initializers.CenterNormal(uniform_share=50), r"uniform_share must be in \[0, 1\]"),
        (lambda: initializers.LatinHypercube("false"), "centered must be True or False"),
        (lambda: initializers.Sobol()(0, [(0, 1)] * 21202, 4), "at most 21201 dimensions"),
        (lambda: initializers.NonlinearSimplex()(0, [(0, 1)], 1), "at least 2 members"),
        (lambda: initializers.QuadraticInterpolation()(0, [(0, 1)], 2), "at least 3 members"),
        (lambda: initializers.Opposition()(0, [(0, 1)], 4), "needs a Problem"),
        (lambda: initializers.Uniform()(0, [(0, 1)], 0), "size must be at least 1"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
