"""Integers under linear constraints: the slopes, the chains of steps, and whole searches."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxde
from jaxde._core.random import Stream
from jaxde.operators.integer_repair import Slopes, repaired

# The row sums and the column sums of a 4 x 5 transport plan.
SUMS = np.vstack([np.kron(np.eye(4), np.ones(5)), np.kron(np.ones(4), np.eye(5))])
PLANS = jaxde.Problem(np.sum, [(0, 50)] * 20, integrality=True).space


def test_slopes_are_measured_and_curved_limits_are_left_out():
    space = jaxde.Problem(np.sum, [(0, 9)] * 3, integrality=[True, True, False]).space

    def margins(x):
        return np.stack([2 * x[:, 0] - 3 * x[:, 1], x[:, 0] * x[:, 1], x[:, 0] + x[:, 2]], axis=1)

    @jax.jit
    def learned(slopes, *arrays):
        return slopes.learned(space, *arrays)

    x = np.array([[9, 1, 0.5], [2, 3, 4.5], [5, 5, 1.0]])
    slopes = Slopes.unknown(space, margins(x))
    probes, is_probe = jax.jit(lambda slopes: slopes.probes(space, x))(slopes)
    assert (probes.tolist(), is_probe.tolist()) == (
        [[8, 1, 0.5], [2, 4, 4.5], [5, 5, 1]],
        [1, 1, 0],
    )
    for other in (np.asarray(probes), x[::-1]):
        slopes = learned(slopes, other - x, margins(x), margins(other))
    assert slopes.matrix[0].tolist() == [2, -3, 0]
    assert slopes.is_curved.tolist() == [False, True, True]


@jax.jit
def chained(key, x, start):
    slopes = Slopes(np.vstack([SUMS, -SUMS]), np.ones(20, bool), np.zeros(18, bool))
    margins, rng = np.full((len(x), 18), -1e-4), Stream.from_key(key).sampler()
    return repaired(slopes, PLANS, rng, x, start, margins, np.ones(len(x), bool))


@given(st.integers(0, 2**31 - 1))
def test_a_step_leads_to_another_plan_with_the_same_sums(seed):
    start = np.tile(np.random.default_rng(seed).integers(1, 50, 20), (20, 1)).astype(float)
    found = np.asarray(chained(jax.random.key(seed), start + np.eye(20), start))
    assert np.all((found == found.round()) & (found >= 0) & (found <= 50))
    assert np.all(np.diag(found - start) >= 1)
    assert np.all((found - start) @ SUMS.T == 0, axis=1).mean() >= 0.9


@pytest.mark.slow
def test_the_default_finds_the_cheapest_plan_also_from_an_older_checkpoint(tmp_path):
    costs = np.random.default_rng(0).integers(1, 20, 20).astype(float)
    amounts = [30, 45, 25, 50, 20, 35, 40, 25, 30]
    sums = optimize.LinearConstraint(SUMS, amounts, amounts)
    least = optimize.milp(costs, constraints=sums, integrality=1, bounds=(0, 50)).fun
    problem = jaxde.Problem(lambda x: costs @ x, PLANS.bounds, integrality=True, constraints=sums)
    options = {"runs": 10, "target": least + 1e-6, "max_evals": 50_000}
    assert jaxde.minimize(problem, **options).success.all()

    path = tmp_path / "run.npz"
    jaxde.save_state(path, jaxde.minimize(problem, **options | {"target": 1500}).state)
    with np.load(path) as arrays:
        np.savez(
            buffer := tmp_path / "old.npz", **{n: arrays[n] for n in arrays if "slopes" not in n}
        )
    state = jaxde.load_state(buffer, jaxde.Auto(), problem)
    assert jaxde.minimize(problem, state=state, **options).success.all()
