"""JADE, SHADE, L-SHADE and jSO against their pseudo-code, and the operators that they share."""

import functools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxde
from jaxde import JADE, JSO, LSHADE, LSRTDE, SHADE
from jaxde.members import Members
from jaxde.operators import adaptation
from jaxde.operators.archive import Archive
from jaxde.operators.selection import Trials
from jaxde.random import Stream
from tests.algorithms import plain_pbest as plain
from tests.support import box

SIZE, BUDGET = 20, 400
PROBLEM = jaxde.Problem(plain.valley, jaxde.Bounds(plain.LOWER, plain.UPPER))
METHODS = {
    "jade": (JADE(SIZE), 1),
    "shade": (SHADE(SIZE, memory_size=4), 4),
    "lshade": (LSHADE(SIZE), 6),
    "jso": (JSO(SIZE), 5),
}
# Rounding, which differs between programs, has not yet grown by the last of these marks.
SHRINKING_RUN = {"algorithm": LSHADE(), "max_evals": 2000, "batched": True, "history": [900, 1700]}


def sampler(seed=0):
    return Stream.from_key(seed).sampler()


def last_states(algorithm, problem, budget, runs):
    """Runs made by `step`, at the full size of the arrays."""

    def run(key):
        start = algorithm.init(key, problem, max_evals=budget)
        return jax.lax.while_loop(
            lambda state: state.nfev < budget, lambda state: algorithm.step(state, problem), start
        )

    states = jax.device_get(jax.jit(jax.vmap(run))(jnp.arange(runs)))
    return [jax.tree.map(lambda array, i=i: array[i], states) for i in range(runs)]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_runs_are_distributed_like_the_pseudo_codes(name):
    (algorithm, slots), rng = METHODS[name], random.Random(0)
    theirs = [plain.pbest_de(rng, name, SIZE, BUDGET, slots) for _ in range(150)]
    ours = [
        plain.describe(
            values=state.members.value[: state.size],
            archived_values=plain.valley(state.memory.archive.x[: state.memory.archive.count]),
            **state.memory.means._asdict(),
        )
        for state in last_states(algorithm, PROBLEM, BUDGET, 600)
    ]
    assert not plain.disagreements(ours, theirs)


@pytest.fixture(scope="module")
def host_run():
    """L-SHADE from 36 members to 4: the batches that the objective saw, and every state."""
    batches, states = [], []

    def sphere(points):
        batches.append(points)
        return (points**2).sum(axis=1)

    result = jaxde.minimize(
        jaxde.host_objective(sphere),
        box(2),
        callback=lambda result: states.append(result.state),
        **SHRINKING_RUN,
    )
    return result, batches, states


def test_a_host_objective_sees_batches_that_shrink_linearly_to_four(host_run):
    result, batches, _ = host_run
    sizes = np.array([len(batch) for batch in batches])
    spent = sizes.cumsum()
    assert spent[-1] == result.nfev == 2000
    assert list(sizes[:2]) == [36, 36]
    np.testing.assert_array_equal(sizes[2:-1], np.round(36 - 32 * spent[1:-2] / 2000))
    assert sizes[-2] == result.state.size == 4
    assert np.isnan(result.state.fitness[4:]).all()


def test_the_archive_holds_beaten_parents_and_shrinks_too(host_run):
    _, batches, states = host_run
    beaten, before = [], batches[0]
    for state, trials in zip(states, batches[1:], strict=True):
        parents = before[np.argsort((before**2).sum(axis=1), kind="stable")][: len(trials)]
        beaten += map(tuple, parents[(trials**2).sum(axis=1) < (parents**2).sum(axis=1)])
        archive, before = state.memory.archive, state.population[: state.size]
        assert archive.count == min(len(beaten), int(2.6 * state.size))
        assert set(map(tuple, archive.x[: archive.count])) <= set(beaten)


def test_the_pbest_pool_keeps_two_members(host_run):
    state = host_run[0].state
    algorithm = LSHADE().unchecked(p=jnp.asarray(0.11))
    assert set(algorithm.draw_pbest(state, sampler()).tolist()) == {0, 1}


def test_the_compiled_loop_computes_few_spare_rows_and_ends_alike(host_run):
    computed = []

    def sphere(points):
        jax.debug.callback(lambda points: computed.append(len(points)), points)
        return (points**2).sum(axis=1)

    result = jaxde.minimize(sphere, box(2), **SHRINKING_RUN)
    jax.effects_barrier()
    assert len(computed) == result.nit + 1
    assert sum(computed) <= 1.5 * result.nfev
    np.testing.assert_allclose(result.history.fun, host_run[0].history.fun, rtol=1e-2)


@given(
    method=st.sampled_from([LSHADE, JSO, LSRTDE]),
    dim=st.integers(1, 200),
    generations=st.integers(100, 600),
)
def test_rows_computed_stay_within_half_again_the_evaluations(method, dim, generations):
    first = method().population_size(dim)
    stages, budget = method().stages(first), generations * first
    spent = computed = size = first
    while spent < budget:
        computed += min(rows for rows in stages if rows >= size)
        size = int(first + (4 - first) * spent / budget)
        spent += size
    assert computed <= 1.5 * budget
    assert len(stages) <= 6


def test_jso_keeps_its_limits_and_its_own_row_out_of_pbest_until_half_time(host_run):
    algorithm = JSO(memory_size=6).unchecked(p=jnp.asarray(0.25))

    @jax.jit
    def draw(state, nfev):
        state = state.replace(nfev=nfev, shrunk_to=jnp.int32(36))
        means = jax.tree.map(lambda slots: jnp.full_like(slots, 0.5), state.memory.means)
        state = state.replace(memory=state.memory._replace(means=means))

        def once(seed):
            rng = sampler(seed)
            return *algorithm.draw_parameters(state, rng), algorithm.draw_pbest(state, rng)

        return jax.vmap(once)(jnp.arange(100))

    for t, least_CR, most_F, pool in [(0.2, 0.7, 0.7, 8), (0.4, 0.6, 0.7, 7), (0.7, 0, 1, 6)]:
        F, CR, pbest = map(np.asarray, draw(host_run[0].state, jnp.int32(2000 * t)))
        assert F.max() == most_F
        assert CR.min() == least_CR if least_CR else CR.min() < 0.3
        assert set(pbest.ravel()) == set(range(pool))
        assert (pbest == np.arange(36)).any() == (t > 0.5)


@pytest.mark.parametrize("mean", [0.02, 0.5, 0.95])
def test_scale_factors_are_cauchy_given_positive_and_capped(mean):
    F = np.asarray(
        jax.jit(lambda m: adaptation.draw_scale_factors(sampler(), m))(np.full(20_000, mean))
    )
    cauchy = stats.cauchy(mean, 0.1)
    assert 0 < F.min() < F.max() == 1
    assert stats.binomtest((F == 1).sum(), len(F), cauchy.sf(1) / cauchy.sf(0)).pvalue > 1e-3
    inside = stats.uniform(cauchy.cdf(0), cauchy.cdf(1) - cauchy.cdf(0))
    assert stats.kstest(cauchy.cdf(F[F < 1]), inside.cdf).pvalue > 1e-3


def test_successes_with_cr_zero_make_a_terminal_slot_that_gives_zero():
    F, CR = (adaptation.Moments.of(jnp.full(3, value), jnp.ones(3)) for value in (0.5, 0.0))
    terminal = LSHADE().learn(None, F, CR).CR
    assert not adaptation.draw_crossover_rates(sampler(), jnp.full(100, terminal)).any()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_weights_survive_nan_infinite_and_infeasible_parents(dtype):
    huge = np.finfo(dtype).max
    # A parent's value and violation, then its trial's.
    rows = np.array(
        [
            (5, 0, 2, 0),
            (1, 4, 9, 2),
            (2, 0, 5, 0),
            (2, 0, np.nan, np.inf),
            (np.inf, 0, np.inf, 0),
            (np.nan, np.inf, 1, 0),
            (np.inf, 0, 1, 0),
            (huge, 0, -huge, 0),
        ],
        dtype,
    )

    @jax.jit
    def weigh(rows):
        parents, trials = (Members(rows, *rows.T[columns : columns + 2]) for columns in (0, 2))
        weights = adaptation.improvement_weights(parents, Trials(trials, jnp.ones(8, bool)))
        return weights, adaptation.Moments.of(jnp.full(8, 0.75, dtype), weights).lehmer_mean()

    weights, mean = weigh(rows)
    assert weights[:5].tolist() == [3, 2, 0, 0, 0]
    assert weights[5] == weights[6] == weights[7] > 1e30
    np.testing.assert_allclose(mean, 0.75, rtol=1e-6)


@functools.partial(jax.jit, static_argnums=0)
def added(favor_new, count, chosen, capacity):
    """Many outcomes. Old entries are -1, -2, ...; new ones are their row numbers."""
    archive, new = Archive(-jnp.arange(1.0, 9)[:, None], count), jnp.arange(6.0)[:, None]
    outcomes = jax.vmap(lambda seed: archive.add(sampler(seed), new, chosen, capacity, favor_new))
    return outcomes(jnp.arange(2000))


@given(st.booleans(), st.integers(0, 8), st.sets(st.integers(0, 5)), st.integers(0, 8))
def test_each_entry_stays_in_the_archive_with_the_right_odds(favor_new, count, chosen, capacity):
    count = min(count, capacity)
    archives = jax.device_get(added(favor_new, count, np.isin(range(6), list(chosen)), capacity))
    entries = [*range(-count, 0), *sorted(chosen)]
    stored = archives.x[:, : min(len(entries), capacity), 0]
    assert (archives.count == stored.shape[1]).all()
    assert np.isin(stored, entries).all()
    assert np.diff(np.sort(stored)).all()
    for turn, entry in enumerate(entries):
        odds = min(1, capacity / len(entries))
        if favor_new and capacity:
            odds = (1 - 1 / capacity) ** max(0, len(entries) - max(turn + 1, capacity))
        assert (stored == entry).any(axis=1).mean() == pytest.approx(odds, abs=0.05)


def test_default_sizes_are_the_papers():
    sizes = {
        method: [method().population_size(dim) for dim in (10, 30)]
        for method in (JADE, SHADE, LSHADE, JSO, LSRTDE)
    }
    assert sizes == {
        JADE: [30, 100],
        SHADE: [100, 100],
        LSHADE: [180, 540],
        JSO: [182, 466],
        LSRTDE: [200, 600],
    }


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: JADE(c=2), r"c must be in \[0, 1\]"),
        (lambda: JADE(archive_rate=-1), "archive_rate must be in"),
        (lambda: SHADE(p=1.5), r"p must be in \[0, 1\]"),
        (lambda: SHADE(memory_size=0), "memory_size must be at least 1"),
        (lambda: JSO(memory_size=1), "memory_size must be at least 2"),
        (lambda: LSHADE(final_pop_size=3), "final_pop_size must be at least 4"),
        (lambda: LSHADE(10, final_pop_size=20), "pop_size is 10.*final_pop_size=20"),
        (lambda: LSRTDE(repair="wrap"), "repair must be one of"),
        (lambda: jax.jit(lambda rate: JADE(archive_rate=rate))(1.0), "cannot be traced"),
    ],
)
def test_bad_settings_are_named(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()
