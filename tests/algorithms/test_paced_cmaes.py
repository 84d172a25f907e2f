"""The CMA-ES of the default, whose number of samples changes from generation to generation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import benchmarks
from jaxde._problem.evaluator import Evaluator
from jaxde._problem.tracing import traced_problem
from jaxde.algorithms.paced_cmaes import PacedCMAES
from jaxde.random import Stream
from tests.support import box

DIM, BUDGET = 4, 3000
PACED = PacedCMAES(8, most_samples=48, pace=0.03, planned_share=1.0, orthogonal=True)


def rippled(x, depth):
    return jnp.sum((x - 1) ** 2 + depth * (1 - jnp.cos(40 * (x - 1))))


@jax.jit
def generations(depth):
    """The samples of each generation, not counting the mean, and the last state."""
    problem = jaxde.Problem(rippled, box(DIM), args=(depth,))

    def step(state, _):
        after = PACED.step(state, problem)
        return after, after.nfev - state.nfev - 1

    last, sizes = jax.lax.scan(step, PACED.init(0, problem, max_evals=BUDGET), length=200)
    return sizes, last


def test_a_convex_function_gets_half_of_the_extra_samples_and_the_fewest_at_the_end():
    sizes, last = generations(0.0)
    sizes = np.asarray(sizes[sizes > 0])[:-1]
    assert 8 + (48 - 8) / 2 / 1.2 <= sizes[0] <= 8 + (48 - 8) / 2
    assert (np.diff(sizes[:40]) <= 0).all()
    assert sizes[-1] == 8
    assert last.nfev == BUDGET
    assert last.best.value < 1e-12


def test_a_rugged_function_gets_all_the_samples():
    assert generations(50.0)[0].max() == 48


@pytest.mark.slow
def test_the_mirror_image_of_a_rugged_basin_does_not_draw_it_to_the_bound():
    def rastrigin(x):
        return jnp.sum((x - 3) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 3)))

    paced = PacedCMAES(14, most_samples=256, pace=0.01, orthogonal=True, sigma=0.3)
    result = jaxde.minimize(
        rastrigin, box(20), algorithm=paced, x0=np.zeros(20), max_evals=40_000, runs=6
    )
    # The local minimum in the corner has the value 80.
    assert np.median(result.fun) < 30


@pytest.mark.slow
def test_the_correction_for_pairs_costs_evaluations_on_a_sphere_and_solves_schaffers_function():
    def solve(name, hurries, budget):
        paced = PacedCMAES(14, most_samples=256, orthogonal=True, learning_rate=2, hurries=hurries)
        problem = benchmarks.get(name, 20, instance=7)
        return jaxde.minimize(problem, algorithm=paced, max_evals=budget, target_error=1e-6, runs=8)

    assert (
        solve("bbob/f1", True, 3000).nfev.mean() < 0.9 * solve("bbob/f1", False, 3000).nfev.mean()
    )
    assert solve("bbob/f18", False, 100_000).success.sum() >= 7


@pytest.mark.parametrize("count", [0, 1, 8, 9, 19])
def test_evaluating_in_chunks_gives_the_values_that_count(count):
    points = np.random.default_rng(0).uniform(-5, 5, (19, DIM))
    evaluate = Evaluator.of(jaxde.Problem(rippled, box(DIM), args=(0.0,))).replace(rows_at_once=8)
    values = evaluate(jnp.asarray(points), count, Stream.from_key(0).sampler()).value
    np.testing.assert_allclose(values[:count], np.sum((points[:count] - 1) ** 2, axis=1))
    assert np.isnan(values[count:]).all()


@pytest.mark.parametrize(("terms", "expected"), [(1, 64), (100_000, 8)])
def test_only_a_cheap_objective_gets_larger_chunks(terms, expected):
    def objective(x):
        return jnp.sin(x[0] * np.arange(terms)).sum()

    problem = traced_problem(jaxde.Problem(objective, box(DIM)), 8)
    evaluate, rng = Evaluator.of(problem).replace(rows_at_once=8), Stream.from_key(0).sampler()
    program = jax.jit(lambda x, count: evaluate(x, count, rng)).lower(np.zeros((512, DIM)), 3)
    assert f"sizes = [{expected}, {DIM}]" in program.as_text()
