"""L-SRTDE against its pseudo-code, and its two populations."""

import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import LSRTDE, benchmarks
from jaxde.members import Members
from jaxde.operators.archive import Queue
from tests.algorithms import plain_pbest as plain
from tests.algorithms.test_shade_family import BUDGET, PROBLEM, SIZE, last_states
from tests.support import box, sphere

ROWS = 7
VALUES = st.lists(st.sampled_from([0, 1, 2, 3, np.inf, np.nan]), min_size=ROWS, max_size=ROWS)


@pytest.fixture(scope="module")
def states():
    return last_states(LSRTDE(SIZE), PROBLEM, BUDGET, 600)


@pytest.mark.slow
def test_runs_are_distributed_like_the_pseudo_code(states):
    rng = random.Random(0)
    theirs = [plain.lsrtde(rng, SIZE, BUDGET) for _ in range(150)]
    ours = [
        plain.describe(
            values=state.members.value[: state.size],
            queued_values=state.memory.newest.members.value[: state.size],
            CR=state.memory.CR,
        )
        for state in states
    ]
    assert not plain.disagreements(ours, theirs)


@pytest.mark.slow
def test_it_follows_a_curved_valley_to_its_end():
    """The authors' runs all solve this; a batch with every r2 from the current best stalls."""
    problem = benchmarks.get("cec2017/f4", dim=10)
    errors = [state.best.value for state in last_states(LSRTDE(), problem, 100_000, 3)]
    assert np.median(errors) < 1e-8


def test_the_population_is_sorted_and_holds_the_best_point(states):
    for state in states:
        assert state.members.value[0] == state.best.value
        assert (np.diff(state.members.value[: state.size]) >= 0).all()


@pytest.mark.usefixtures("every_array_size")
def test_narrowing_the_arrays_does_not_change_a_run(states):
    assert len(LSRTDE().stages(SIZE)) > 1
    result = jaxde.minimize(PROBLEM, algorithm=LSRTDE(SIZE), key=3, max_evals=BUDGET)
    np.testing.assert_allclose(result.state.population[:4], states[3].population[:4], rtol=1e-6)


def test_the_centre_stays_in_the_last_row_and_is_the_mean_of_the_best():
    algorithm, problem = LSRTDE(8, center=jaxde.CenterMember()), jaxde.Problem(sphere, box(2))
    step = jax.jit(algorithm.step)
    before = step(jax.jit(algorithm.init)(0, problem), problem)
    after = step(before, problem)
    last = int(after.size) - 1
    np.testing.assert_allclose(after.population[last], before.population[:3].mean(axis=0))
    np.testing.assert_allclose(after.fitness[last], sphere(after.population[last]))


@jax.jit
def cycled(old, oldest, new, chosen, size):
    """A push and a cut. A point's only coordinate says where it came from."""
    labels = jnp.arange(2.0 * ROWS)[:, None]
    queue = Queue(Members(labels[:ROWS], old), oldest, jnp.arange(ROWS))
    return queue.push(Members(labels[ROWS:], new), chosen, ROWS).keep_best(size)


@given(
    VALUES,
    st.integers(0, ROWS - 1),
    VALUES,
    st.sets(st.integers(0, ROWS - 1)),
    st.integers(1, ROWS),
)
def test_the_queue_overwrites_its_oldest_and_drops_its_worst(old, oldest, new, chosen, size):
    values, mask = np.array(old + new, float), np.isin(np.arange(ROWS), list(chosen))
    queue = jax.device_get(cycled(values[:ROWS], oldest, values[ROWS:], mask, size))

    ring = np.arange(ROWS)
    for step, row in enumerate(sorted(chosen)):
        ring[(oldest + step) % ROWS] = ROWS + row
    best = np.argsort(values[ring], kind="stable")[:size]
    labels = queue.members.x[:, 0]
    np.testing.assert_array_equal(labels[:size], ring[np.sort(best)])
    np.testing.assert_array_equal(labels[queue.ranking[:size]], ring[best])
    assert np.isnan(queue.members.value[size:]).all()
