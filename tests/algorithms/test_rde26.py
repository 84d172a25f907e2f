"""RDE26 against its pseudo-code, and the distributions that it draws from."""

import random

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import RDE26
from jaxde.algorithms.rde26 import _cauchy, _linear_ranks, _scale_factors
from jaxde.operators import adaptation
from tests.algorithms import plain_pbest, plain_recent
from tests.algorithms.test_shade_family import BUDGET, PROBLEM, SIZE, last_states, sampler


@pytest.fixture(scope="module")
def states():
    return last_states(RDE26(SIZE, perturbation_rate=0.3), PROBLEM, BUDGET, 400)


@pytest.mark.slow
def test_runs_are_distributed_like_the_pseudo_code(states):
    rng = random.Random(0)
    theirs = [plain_recent.rde26(rng, SIZE, BUDGET, 0.3) for _ in range(100)]
    ours = [
        plain_pbest.describe(
            values=state.members.value[: state.size],
            queued_values=state.memory.newest.members.value[: state.size],
            F=state.memory.F,
            CR=state.memory.CR,
        )
        for state in states
    ]
    assert not plain_pbest.disagreements(ours, theirs)


@pytest.mark.slow
@pytest.mark.usefixtures("every_array_size")
def test_narrowing_the_arrays_does_not_change_a_run(states):
    algorithm = RDE26(SIZE, perturbation_rate=0.3)
    assert len(algorithm.stages(SIZE)) > 1
    result = jaxde.minimize(PROBLEM, algorithm=algorithm, key=3, max_evals=BUDGET)
    np.testing.assert_allclose(result.state.population[:4], states[3].population[:4], rtol=1e-6)


@pytest.mark.parametrize(("count", "skipped"), [(9, None), (3, None), (9, 0), (9, 4), (9, 8)])
def test_ranks_are_drawn_with_linearly_falling_weights(count, skipped):
    draws, size = 20_000, 9
    left_out = None if skipped is None else jnp.full(draws, skipped)
    ranks = _linear_ranks(sampler(), jnp.int32(size), jnp.int32(count), (draws,), left_out)
    allowed = np.array([rank for rank in range(count) if rank != skipped])
    found, counts = np.unique(ranks, return_counts=True)
    np.testing.assert_array_equal(found, allowed)
    weights = size - allowed
    assert stats.chisquare(counts, draws * weights / weights.sum()).pvalue > 1e-3


def test_the_perturbation_is_cauchy_far_into_its_tails():
    unit = sampler().uniform((20_000,), jnp.float32)
    np.testing.assert_allclose(stats.cauchy.cdf(_cauchy(unit)), unit, atol=1e-6)


def test_scale_factors_are_those_that_shade_draws():
    means, slots = jnp.array([0.01, 0.5, 1.0]), jnp.arange(30_000) % 3
    expected = adaptation.draw_scale_factors(sampler(), means[slots])
    np.testing.assert_allclose(_scale_factors(sampler(), means, slots), expected, atol=1e-5)


def test_the_default_size_is_the_authors_at_30_variables():
    assert RDE26().population_size(30) == 435


def test_a_rate_above_one_is_refused():
    with pytest.raises(ValueError, match=r"perturbation_rate must be in \[0, 1\]"):
        RDE26(perturbation_rate=2)
