"""What passes between Python and a host run's compiled step."""

import contextlib
import copy
import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

import jaxde
from jaxde._core.packing import Packed
from jaxde.solve import replayer
from tests.support import box, compilations

DTYPES = st.sampled_from([bool, np.int8, np.int32, np.uint32, np.uint64, np.float32, np.float64])
LEAVES = npst.arrays(DTYPES, st.sampled_from([(), (0,), (2, 3), (300,)]))
# With 300 coordinates, the population is too large to be joined with the small arrays.
BOUNDS, ALGORITHM = box(30), jaxde.DE(10)


def bits(leaves):
    return [(leaf.dtype, leaf.shape, leaf.tobytes()) for leaf in map(np.asarray, leaves)]


def finish(run):
    while not run.done:
        run.tell((run.ask() ** 2).sum(axis=1))
    return run.result


@given(st.lists(LEAVES, max_size=20))
def test_packing_keeps_every_bit(leaves):
    assert bits(Packed.of(leaves).unpacked()) == bits(leaves)


@pytest.mark.parametrize("x64", [False, True])
def test_so_does_packing_in_a_compiled_call(x64):
    floats = [np.float32(value) for value in (np.nan, -0.0, -np.inf, 1e-40, 1 / 3)] * 2
    leaves = [*floats, np.uint32(2**32 - 1), np.int32(-1), np.array([True, False])]
    leaves += [np.float64(np.pi), np.uint64(2**64 - 1)] * x64
    with jax.enable_x64(x64):
        repacked = jax.jit(lambda packed: Packed.of(packed.unpacked()[::-1]))(Packed.of(leaves))
    assert bits(repacked.unpacked()) == bits(leaves[::-1])


def test_a_host_run_takes_arrays_that_are_committed_to_the_users_device():
    def solve(place):
        bounds = jaxde.Bounds(place(-np.ones(300)), place(np.ones(300)))
        options = {"key": place(jax.random.key(3)), "x0": place(jnp.zeros(300)), "max_evals": 30}
        return finish(jaxde.AskTell(bounds, algorithm=ALGORITHM, **options)).state.population

    committed = solve(lambda array: jax.device_put(array, jax.devices()[0]))
    np.testing.assert_array_equal(committed, solve(lambda array: array))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
def test_a_copy_of_a_run_goes_on_in_float64_although_x64_is_off(clone):
    with jax.enable_x64(False):
        run = jaxde.AskTell(BOUNDS, algorithm=ALGORITHM, max_evals=55)
        run.tell((run.ask() ** 2).sum(axis=1))
        copied, original = finish(clone(run)), finish(run)
    assert copied.x.dtype == np.float64
    np.testing.assert_array_equal(copied.state.population, original.state.population)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(
    "context", [lambda: jax.set_mesh(jax.make_mesh((1,), ("model",))), jax.disable_jit]
)
def test_a_run_may_enter_and_leave_the_users_jax_contexts(context, first):
    contexts = itertools.islice(itertools.cycle([context, contextlib.nullcontext]), first, None)
    with next(contexts)():
        run = jaxde.AskTell(BOUNDS, algorithm=ALGORITHM, max_evals=40)
    while not run.done:
        with next(contexts)():
            run.tell((run.ask() ** 2).sum(axis=1))
    plain = finish(jaxde.AskTell(BOUNDS, algorithm=ALGORITHM, max_evals=40))
    np.testing.assert_allclose(run.result.state.population, plain.state.population)


def chained(monkeypatch, cores, bounds, **options):
    """A host run of two stages from cold caches: its points, and the compilations before each."""
    jax.clear_caches()
    monkeypatch.setattr(replayer, "_compiled_ahead", {})
    monkeypatch.setattr(replayer, "usable_cores", lambda: cores)
    chain = jaxde.Chain([(jaxde.DE(5), 0.5), (jaxde.DE(4, updating="immediate"), 0.5)])
    points, counts = [], []

    def objective(x):
        points.append(np.hstack(jax.tree.leaves(x)))
        counts.append(names.count("jit(replay)"))
        return np.sum(points[-1] ** 2)

    with compilations() as names:
        jaxde.minimize(
            jaxde.host_objective(objective), bounds, algorithm=chain, max_evals=40, **options
        )
    return np.array(points), counts


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "options"),
    [
        (box(2), {}),
        (box(2), {"constraints": jaxde.host_objective(lambda x: x - 1)}),
        ({"count": jaxde.Integer(-500, 500), "other": jaxde.Integer(-500, 500)}, {}),
    ],
)
def test_compiling_ahead_compiles_nothing_twice_and_changes_no_run(monkeypatch, bounds, options):
    points, counts = chained(monkeypatch, 4, bounds, **options)
    same_points, counts_on_demand = chained(monkeypatch, 1, bounds, **options)
    np.testing.assert_array_equal(points, same_points)
    assert counts[5] > counts_on_demand[5]
    assert counts[-1] == counts_on_demand[-1]


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"target": -1}, {"time_limit": 1e4}])
def test_a_run_that_may_end_early_compiles_only_what_it_has_come_to(monkeypatch, options):
    _, counts = chained(monkeypatch, 4, box(2), **options)
    assert counts[5] == counts[4] + 2 < counts[-1]
