"""What is compiled, and when."""

import gc
import math

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._core.fusion import computed_once, per_row
from jaxde._core.random import run_keys
from jaxde._jax import compiling
from jaxde._jax.cost import cost
from jaxde.plans.restart import Starts
from jaxde.solve import engines
from tests.support import box, compilations, sphere


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
def test_the_keys_of_runs_are_those_of_fold_in(impl):
    key, numbers = jax.random.key(2**40 + 5, impl=impl), np.array([0, 7, 2**32 - 1], np.uint32)
    expected = [jax.random.key_data(jax.random.fold_in(key, number)) for number in numbers]
    np.testing.assert_array_equal(jax.random.key_data(run_keys(key, numbers)), expected)


def test_the_cost_of_a_trace_counts_every_pass_of_a_loop():
    def of(function):
        return cost(jax.make_jaxpr(function)(np.ones(10)))

    assert of(jnp.sin) == (1, 10)
    assert of(lambda x: jax.lax.scan(lambda x, _: (jnp.sin(x), None), x, length=7)[0]) == (7, 70)
    assert of(lambda x: jax.lax.while_loop(jnp.any, jnp.sin, x)).elements == math.inf


@pytest.mark.parametrize(
    "array",
    [
        np.array([np.nan, -np.inf, np.inf, -0.0, 0.0, 1 / 3, -1e300, 1e-300]),
        np.array([0, 1, 2**31, 2**32 - 1], np.uint32),
    ],
)
def test_what_is_computed_once_keeps_its_bits(array):
    assert np.asarray(computed_once(array)).tobytes() == array.tobytes()


def test_what_is_computed_once_is_in_one_kernel():
    def copies(keep):
        def read_twice(words):
            mixed = keep(words ^ (words >> 3))
            return mixed + 1, mixed * 3

        return jax.jit(read_twice).lower(np.ones(4, np.uint32)).compile().as_text().count(" xor(")

    assert (copies(lambda words: words), copies(computed_once)) == (2, 1)


@pytest.mark.parametrize(("platform", "divisions"), [("cpu", 1), ("cuda", 0), ("tpu", 0)])
def test_only_a_cpu_gets_a_kernel_for_the_numbers_of_each_row(platform, divisions):
    traced = jax.jit(per_row).trace(np.arange(100, dtype=np.int32))
    assert traced.lower(lowering_platforms=(platform,)).as_text().count("divide") == divisions


@pytest.mark.parametrize("enabled", [False, True])
def test_garbage_collection_is_left_as_it_was_even_after_an_error(enabled):
    (gc.enable if enabled else gc.disable)()
    try:
        with pytest.raises(KeyError), compiling._without_collections():
            raise KeyError
        assert gc.isenabled() == enabled
    finally:
        gc.enable()


def test_a_user_who_turns_optimizations_off_is_not_overruled():
    assert compiling.compiler_options(compiling.QUICKLY)["xla_backend_optimization_level"] == 2
    jax.config.update("jax_disable_most_optimizations", True)
    try:
        assert "xla_backend_optimization_level" not in compiling.compiler_options(compiling.QUICKLY)
    finally:
        jax.config.update("jax_disable_most_optimizations", False)


@pytest.mark.parametrize("members", [5, 6, 8])
def test_a_selection_in_two_runs_compiles_quickly_without_aborting(members):
    def wins(trials, parents, size, left):
        rows = np.arange(members, dtype=np.int32)
        parents = jnp.where(rows < size, parents, jnp.nan)
        return (rows < jnp.minimum(size, left)) & ~(trials >= parents) & ~jnp.isnan(trials)

    values = np.random.default_rng(0).random((2, 2, members))
    args = *values, np.int32([5, 4]), np.int32([3, 9])
    compiled = jax.jit(
        jax.vmap(wins), compiler_options=compiling.compiler_options(compiling.QUICKLY)
    )
    expected = (values[0] < values[1]) & (np.arange(members) < [[3], [4]])
    np.testing.assert_array_equal(compiled(*args), expected)


@pytest.mark.slow
def test_a_short_run_compiles_one_array_size_and_a_long_one_more():
    algorithm = jaxde.LSHADE(37)
    assert jaxde.minimize(sphere, box(2), algorithm=algorithm, max_evals=500).state.size == 4
    with compilations() as longer:
        jaxde.minimize(sphere, box(2), algorithm=algorithm, max_evals=600)
    with compilations() as long:
        jaxde.minimize(sphere, box(2), algorithm=algorithm, max_evals=200_000)
    assert not longer
    assert long


@pytest.mark.slow
def test_compiling_ahead_compiles_nothing_twice_and_changes_no_run(monkeypatch, fused_or_apart):
    def solve(cores):
        jax.clear_caches()
        monkeypatch.setattr(engines, "usable_cores", lambda: cores)
        with compilations() as names:
            result = jaxde.minimize(sphere, box(2), algorithm=jaxde.DE(5), runs=2, batch_size=2)
        return result.state, names.count("jit(_advance)") + names.count("jit(search)")

    chex.assert_trees_all_equal(solve(4), solve(1))


@pytest.mark.slow
def test_one_loop_over_all_phases_makes_the_run_of_a_loop_per_phase(monkeypatch, fused):
    def solve(cycles):
        monkeypatch.setattr(Starts, "cycles", cycles)
        algorithm = jaxde.Restart(jaxde.DE(5))
        return jaxde.minimize(sphere, box(1), algorithm=algorithm, max_evals=1501, history=7).state

    state = solve(True)
    assert state.memory.starts > 2
    chex.assert_trees_all_close(state, solve(False), atol=1e-12)


@pytest.mark.parametrize("bad", [("xla_no_such_option", 1), ("xla_cpu_scheduler_type", "none")])
def test_an_option_that_xla_rejects_is_left_out_and_the_others_stay(bad):
    good = ("xla_backend_optimization_level", 2), ("xla_llvm_disable_expensive_passes", True)
    assert compiling._known((good[0], bad, good[1])) == dict(good)
