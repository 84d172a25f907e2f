"""One key gives one run: alone, batched, under any transformation, on any number of devices."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import initializers
from tests.support import box, compilations, run_python, sphere

DE = jaxde.DE(12, F=0.7)
PROBLEM = jaxde.Problem(sphere, box(4), optimum=0)


def solve(**options):
    return jaxde.minimize(PROBLEM, **{"algorithm": DE, "target_error": 1e-12} | options)


def assert_same(a, b):
    np.testing.assert_array_equal(a.nfev, b.nfev)
    np.testing.assert_allclose(a.x, b.x, rtol=1e-6, atol=1e-13)


def lane(result, index):
    return jax.tree.map(lambda array: np.asarray(array)[index], result)


@pytest.fixture(scope="module")
def eight():
    return solve(key=1, runs=8)


def test_runs_are_independent_and_gain_an_axis(eight):
    assert {leaf.shape[0] for leaf in jax.tree.leaves(eight)} == {8}
    assert len(np.unique(eight.fun)) == 8
    assert eight.message == ["The target was reached."] * 8


def test_run_i_is_the_key_folded_with_i(eight):
    assert_same(solve(key=jax.random.fold_in(jax.random.key(1), 3)), lane(eight, 3))


def test_a_run_does_not_depend_on_its_company(eight):
    assert_same(solve(key=1, runs=[6, 3], batch_size=3), lane(eight, [6, 3]))
    # These end at different times, so they are repacked on the way.
    many = solve(key=1, runs=50, batch_size=3)
    assert np.ptp(many.nit) > 20
    assert_same(lane(many, slice(8)), eight)
    chex.assert_trees_all_equal(lane(many, [49, 7]), solve(key=1, runs=[49, 7], batch_size=3))


def test_jit_and_scan_give_the_same_runs(eight):
    assert_same(jax.jit(lambda key: solve(key=key, runs=8))(1), eight)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(1), jnp.arange(8))
    assert_same(jax.lax.map(lambda key: solve(key=key), keys), eight)


def test_own_loop_is_the_same_run():
    state, step = DE.init(jax.random.key(2), PROBLEM), jax.jit(DE.step)
    for _ in range(9):
        state = step(state, PROBLEM)
    np.testing.assert_allclose(state.population, solve(key=2, max_evals=120).state.population)
    assert state.nfev == 120


def test_a_lane_that_stops_early_stays_as_it_was():
    budgets = jnp.array([24, 12_012])
    both = jax.vmap(lambda budget: solve(max_evals=budget, target_error=None))(budgets)
    assert both.nit.tolist() == [1, 1000]
    assert_same(lane(both, 0), solve(max_evals=24))


def test_a_grid_of_settings_and_keys():
    def trial(fraction, key):
        algorithm = jaxde.DE(12, initializer=initializers.CenterRegion(fraction))
        return solve(algorithm=algorithm, key=key, max_evals=12).error

    keys = jax.random.split(jax.random.key(0), 5)
    errors = jax.vmap(jax.vmap(trial, (None, 0)), (0, None))(jnp.array([0.5, 1.0]), keys)
    np.testing.assert_allclose(errors[0], errors[1] / 4)


def test_vmap_over_data_that_the_objective_closes_over():
    def fit(center):
        return jaxde.minimize(lambda x: sphere(x - center), box(2), algorithm=DE, runs=2).x

    found = jax.vmap(fit)(jnp.array([1.0, -2.0]))
    np.testing.assert_allclose(found, np.broadcast_to([[[1]], [[-2]]], (2, 2, 2)), atol=1e-6)


def test_different_initializers_share_the_compiled_loop(eight):
    with compilations() as compiled:
        other = solve(algorithm=DE.replace(initializer=initializers.Opposition()), key=1, runs=8)
    # The start has one piece before, between and after its two batches.
    assert compiled == ["jit(search)"] * 3
    assert (other.fun != eight.fun).all()


@pytest.mark.slow
def test_four_devices_and_another_process_give_the_same_runs(eight):
    code = """
import jax, jaxde, numpy as np
from jax.sharding import PartitionSpec
from tests.solve.test_transformations import solve
assert jax.device_count() == 4
print(solve(key=1, runs=7).nfev.tolist())
spec = PartitionSpec("runs")
@jax.shard_map(mesh=jax.sharding.Mesh(jax.devices(), ("runs",)), in_specs=spec, out_specs=spec)
def sharded(numbers):
    return solve(key=1, runs=numbers).nfev
print(sharded(np.arange(8)).tolist())
print(jaxde.minimize(lambda x: 0.0, [(0, 1)] * 2, algorithm=jaxde.ODE(5)).state.population.tolist())
"""
    lines = run_python(code, JAX_NUM_CPU_DEVICES="4", JAX_ENABLE_X64="1").splitlines()
    flat = jaxde.minimize(lambda x: 0.0, [(0, 1)] * 2, algorithm=jaxde.ODE(5))
    expected = [eight.nfev[:7], eight.nfev, flat.state.population]
    assert lines == [str(array.tolist()) for array in expected]
