"""PGPE and LM-MA-ES, against plain NumPy versions that are given the same samples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import rankdata

import jaxde
from jaxde._core.members import Members
from jaxde.operators.ranks import mean_ranks

DIM = 40
X0 = np.linspace(-1, 2, DIM)


def ellipsoid(x):
    return ((x.cumsum(-1) - 1) ** 2).sum(-1)


def generations(algorithm, count=6, max_evals=None):
    problem = jaxde.Problem(ellipsoid, [(-50, 50)] * DIM, bounded=False)
    states, step = [algorithm.init(0, problem, x0=X0, max_evals=max_evals)], jax.jit(algorithm.step)
    for _ in range(count):
        states.append(step(states[-1], problem))
    return jax.device_get(states)


ranks_of = jax.jit(lambda values: mean_ranks(Members(jnp.zeros((9, 1)), values)))


@given(st.lists(st.sampled_from([-1.0, 0.0, 0.5, 2.0, np.inf, np.nan]), min_size=9, max_size=9))
def test_ranks_agree_with_scipy_and_put_failures_last(values):
    expected = rankdata(np.nan_to_num(values, nan=9, posinf=8)) - 1
    np.testing.assert_array_equal(ranks_of(np.array(values)), expected)


def test_pgpe_follows_its_formulas():
    states = generations(jaxde.PGPE(16, sigma_rate=2, decay=0.5), max_evals=500)
    mean, sigma, first, second = X0, np.full(DIM, np.sqrt(np.mean(X0**2))), 0, 0
    for age, state in enumerate(states[1:], 1):
        steps = state.members.x[::2] - mean
        np.testing.assert_allclose(state.members.x[1::2], mean - steps, atol=1e-6)
        ranks = (rankdata(ellipsoid(state.members.x)) - 1) / 15 - 0.5
        gradient = (ranks[::2] - ranks[1::2]) @ (steps / sigma) / 16
        change = 2 * (ranks[::2] + ranks[1::2]) @ (steps**2 - sigma**2) / (sigma * 16)
        first, second = 0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient**2
        adam = first / (1 - 0.9**age) / (np.sqrt(second / (1 - 0.999**age)) + 1e-8)
        mean = mean - 0.3 * (1 - 0.5 * (17 * age - 1) / 500) * sigma * adam
        sigma = sigma - np.clip(change, -0.2 * sigma, 0.2 * sigma)
        np.testing.assert_allclose(state.memory.mean, mean, atol=1e-6)
        np.testing.assert_allclose(state.memory.sigma, sigma, atol=1e-6)


def test_lm_ma_es_follows_its_formulas():
    states, size, count = generations(jaxde.LMMAES(8, sigma=0.01)), 8, 4 + int(3 * np.log(DIM))
    weights = np.log(4.5) - np.log(np.arange(1, 5))
    weights /= weights.sum()
    mu, c = 1 / np.sum(weights**2), 2 * size / DIM
    mean, sigma, path, vectors = X0, 1.0, np.zeros(DIM), np.zeros((count, DIM))
    for age, state in enumerate(states[1:]):
        matrix = np.eye(DIM)
        for j, v in enumerate(vectors[:age]):
            a = 1 / (1.5**j * DIM)
            matrix = ((1 - a) * np.eye(DIM) + a * np.outer(v, v)) @ matrix
        steps = (state.members.x[np.argsort(ellipsoid(state.members.x))[:4]] - mean) / sigma
        shift, b = np.linalg.solve(matrix, weights @ steps), size / (4.0 ** np.arange(count) * DIM)
        mean = mean + sigma * weights @ steps
        path = (1 - c) * path + np.sqrt(mu * c * (2 - c)) * shift
        vectors = (1 - b[:, None]) * vectors + np.outer(np.sqrt(mu * b * (2 - b)), shift)
        sigma *= np.exp(c * (path @ path / DIM - 1) / 2)
        np.testing.assert_allclose(state.memory.mean, mean, atol=1e-9)
        np.testing.assert_allclose(state.memory.directions, vectors, atol=1e-9)
        assert 100 * state.memory.sigma == pytest.approx(sigma)


@pytest.mark.parametrize(("episodes", "distinct"), [(None, 4), (2, 2)])
def test_the_points_of_a_pair_share_their_key(episodes, distinct):
    problem = jaxde.Problem(lambda x, key: jax.random.uniform(key), [(0, 1)], stochastic=True)
    algorithm = jaxde.PGPE(8, episodes=episodes)
    values = jax.jit(lambda: algorithm.step(algorithm.init(0, problem), problem).fitness)()
    np.testing.assert_array_equal(values[::2], values[1::2])
    assert len(np.unique(values)) == distinct


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"pop_size": 7}, "even"), ({"sigma": 0}, "sigma"), ({"decay": 2}, "decay")],
)
def test_bad_settings_are_named(settings, cause):
    with pytest.raises(ValueError, match=cause):
        jaxde.PGPE(**settings)
