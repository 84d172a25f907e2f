"""jDE, SaDE, ADE and SDE against their pseudo-code, and what each learns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxde
from jaxde import ADE, JDE, SDE, SaDE
from jaxde.algorithms import sade
from jaxde.operators.selection import Trials
from jaxde.random import Stream
from tests.algorithms import plain_self_adaptive as plain

SIZE, GENERATIONS, PERIOD = 12, 25, 5
LOWER, UPPER = np.array([-5.0, -1, 0, -20, -3]), np.array([5.0, 2, 10, 1.5, 3])


def valley(x):
    return ((x - 1).cumsum(axis=-1) ** 2).sum(axis=-1)


PROBLEM = jaxde.Problem(valley, jaxde.Bounds(LOWER, UPPER))
METHODS = {
    "jde": (JDE(SIZE), plain.jde),
    "sade": (SaDE(SIZE, PERIOD), functools.partial(plain.sade, learning_period=PERIOD)),
    "ade": (ADE(SIZE), plain.ade),
    "sde": (SDE(SIZE), plain.sde),
}


def run(algorithm, problem, generations, key):
    state = algorithm.init(key, problem)
    return jax.lax.fori_loop(0, generations, lambda _, state: algorithm.step(state, problem), state)


def summaries(values, learned):
    """One number a run, by name."""
    result = {"best": values.min(axis=1), "median": np.median(values, axis=1)}
    for name, array in learned.items():
        result |= {f"mean {name}": array.mean(axis=1), f"spread of {name}": array.std(axis=1)}
        result |= {f"{name}[{j}]": array[:, j] for j in range(4)}
    # Rounding must not split a value that many runs share, such as a limit of F.
    return {name: np.round(np.asarray(array), 9) for name, array in result.items()}


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_runs_are_distributed_like_the_pseudo_codes(name):
    algorithm, reference = METHODS[name]
    rng = np.random.default_rng(0)
    runs = [reference(plain.Run(rng, valley, LOWER, UPPER, SIZE), GENERATIONS) for _ in range(150)]
    values, learned = jax.tree.map(lambda *arrays: np.stack(arrays), *runs)

    ours = jax.jit(jax.vmap(functools.partial(run, algorithm, PROBLEM, GENERATIONS)))
    states = jax.device_get(ours(jnp.arange(1000)))
    memory = {key: getattr(states.memory, key, states.memory) for key in learned}
    actual = summaries(states.members.value, memory)
    for statistic, expected in summaries(values, learned).items():
        assert stats.ks_2samp(actual[statistic], expected, method="asymp").pvalue > 1e-3, statistic


def test_sde_survives_a_plateau_in_float32():
    problem = jaxde.Problem(lambda x: 0 * x[0], jaxde.Bounds(np.zeros(2, np.float32), 1))
    state = jax.jit(functools.partial(run, SDE(), problem, 2000))(0)
    assert np.abs(state.memory).max() > 10
    assert np.isfinite(state.memory).all()


def outcome(state, won, live, notes):
    """Trials that win exactly where `won` is true."""
    members = state.members.replace(value=state.members.value + jnp.where(won, -1.0, 1.0))
    return Trials(members, live, notes)


@functools.cache
def sade_start():
    return jax.jit(METHODS["sade"][0].init)(0, PROBLEM)


@jax.jit
def sade_absorb(state, strategies, rates, won, live):
    trials = outcome(state, won, live, (strategies, rates))
    return METHODS["sade"][0].absorb(state, trials, state.stream.sampler())


@given(seed=st.integers(0, 2**32 - 1), success_rate=st.floats(0, 1))
def test_sade_learns_from_exactly_the_live_trials_of_the_last_period(seed, success_rate):
    rng, state, history = np.random.default_rng(seed), sade_start(), []
    for generation in range(1, 3 * PERIOD):
        strategies = rng.integers(4, size=SIZE, dtype=np.int32)
        rates = np.clip(rng.uniform(-0.1, 1.1, SIZE), 0, 1)
        won, live = rng.random(SIZE) < success_rate, rng.random(SIZE) < 0.8
        state = sade_absorb(state, strategies, rates, won, live)
        history.append((strategies[live], rates[live], won[live]))

        probability, means = np.full(4, 0.25), np.full(4, 0.5)
        if generation >= PERIOD:
            probability, means = plain.sade_lessons(history[-PERIOD:], np.full(4, np.nan))
        np.testing.assert_allclose(state.memory.probability, probability)
        known = ~np.isnan(means)
        assert np.all(np.abs(np.asarray(state.memory.CR) - means)[known] <= 0.005 + 1e-12)


@pytest.mark.parametrize("rows", [10, 300])
def test_sade_allots_strategies_in_proportion_and_at_random(rows):
    probability = np.array([0.05, 0.52, 0.13, 0.3])

    def allot(key):
        return sade._allot(Stream.from_key(key).sampler(), jnp.asarray(probability), rows)

    chosen = np.asarray(jax.jit(jax.vmap(allot))(jnp.arange(1000)))[..., None] == np.arange(4)
    assert np.abs(chosen.sum(axis=1) - rows * probability).max() < 1
    assert np.abs(chosen.mean(axis=0) - probability).max() < 0.07


def test_sade_draws_cr_from_a_truncated_normal():
    means, strategy = jnp.array([0.0, 0.07, 0.5, 0.995]), np.arange(20_000) % 4
    draw = jax.jit(lambda: sade._crossover_rates(Stream.from_key(0).sampler(), means, strategy))
    for mean, rates in zip(means.tolist(), np.asarray(draw()).reshape(-1, 4).T, strict=True):
        law = stats.truncnorm(-mean / 0.1, (1 - mean) / 0.1, mean, 0.1)
        assert stats.kstest(rates, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("scale", [1.0, 1e-9])
def test_ade_asks_for_the_variance_that_was_lost(scale):
    algorithm, shrinkage = ADE(SIZE, gamma=1.05), np.array([1.0, 0.99, 0.98, 0.97, 0.96])

    @jax.jit
    def two_updates(problem):
        state, controls = algorithm.init(0, problem), []
        for _ in range(2):
            rng = state.stream.sampler()
            _, notes = algorithm.propose(state, problem.space.box, rng)
            trials = outcome(state, True, jnp.ones(SIZE, bool), notes)
            shrunk = trials.members.replace(x=state.members.x * shrinkage)
            state = algorithm.absorb(state, trials.replace(members=shrunk), rng)
            controls.append(state.memory)
        return controls

    first, second = two_updates(jaxde.Problem(valley, jaxde.Bounds(LOWER * scale, UPPER * scale)))
    np.testing.assert_array_equal(first.CR, 0.5)
    np.testing.assert_array_equal(second.F, first.F)
    F, CR = np.asarray(second.F), np.asarray(second.CR)
    growth = 2 * F**2 * CR + 1 - 2 * CR / SIZE + CR**2 / SIZE
    np.testing.assert_allclose(growth, 1.05 / shrinkage**2)


@pytest.mark.parametrize("kind", [JDE, SaDE, ADE, SDE])
def test_repair_decides_whether_trials_leave_the_box(kind):
    @jax.jit
    def strays():
        state, box = kind(200).init(0, PROBLEM), PROBLEM.space.box
        methods = (kind(200, repair=repair) for repair in ("none", "midpoint"))
        return [
            box.outside(m.propose(state, box, state.stream.sampler())[0]).any() for m in methods
        ]

    assert strays() == [True, False]


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        (JDE, {"tau_F": 1.5}, r"tau_F must be in \[0, 1\]"),
        (JDE, {"repair": "clamp"}, "repair must be one of"),
        (SaDE, {"pop_size": 5}, "SaDE needs at least 6 members"),
        (SaDE, {"learning_period": 0}, "learning_period must be at least 1"),
        (ADE, {"gamma": 0}, r"gamma must be in \(0"),
        (ADE, {"CR_min": 0}, r"CR_min must be in \(0, 1\]"),
        (SDE, {"pop_size": 3}, "SDE needs at least 4 members"),
    ],
)
def test_bad_settings_are_named(kind, settings, message):
    with pytest.raises(ValueError, match=message):
        kind(**settings)
