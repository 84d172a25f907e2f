"""The default of `pareto` with constraints and integers, against fronts found in other ways."""

import itertools
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest
from pymoo.problems import get_problem
from scipy import optimize

import jaxde
from jaxde import GDE3, analysis
from tests.support import Recorder, box

RELEASED = Path(__file__).parent / "release_0d04f63"
WEIGHTS = [(0, 1)] * 8


def marked(front):
    return np.asarray(front.x)[front.mask], np.asarray(front.fun)[front.mask]


def market(seed):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(8, 8))
    return factors @ factors.T / 200 + 0.001 * np.eye(8), rng.uniform(0.02, 0.15, 8)


def risk_and_loss(w, covariance, returns):
    return w @ covariance @ w, -w @ returns


def surplus(w):
    return w.sum() - 1


def portfolios(seed=0, **options):
    options = {"constraints": jaxde.equality(surplus), "max_evals": 10_000} | options
    return jaxde.pareto(risk_and_loss, WEIGHTS, args=market(seed), **options)


def assert_efficient(front, covariance, returns):
    def least_variance(wanted):
        rows = np.stack([np.ones(8), returns])
        limits = [
            optimize.LinearConstraint(rows[:1], 1, 1),
            optimize.LinearConstraint(rows[1:], min(wanted, returns.max())),
        ]
        found = optimize.minimize(
            lambda w: (1e3 * w @ covariance @ w, 2e3 * covariance @ w),
            np.full(8, 1 / 8),
            method="SLSQP",
            jac=True,
            bounds=WEIGHTS,
            constraints=limits,
        )
        return found.fun / 1e3

    w, values = marked(front)
    assert len(np.unique(values, axis=0)) == len(w) >= 50
    np.testing.assert_allclose(w.sum(axis=1), 1, atol=1.01e-4)
    frontier = [least_variance(-loss) for loss in values[:, 1]]
    np.testing.assert_allclose(values[:, 0], frontier, rtol=0.05)
    assert values[0, 0] < 1.05 * least_variance(0)
    assert -values[-1, 1] > 0.99 * returns.max()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_portfolios_whose_weights_sum_to_one_lie_on_the_efficient_frontier(seed):
    assert_efficient(portfolios(seed), *market(seed))


@pytest.mark.slow
def test_a_state_of_the_default_loads_with_gde3_and_goes_on_as_if_it_had_not_stopped(tmp_path):
    jaxde.save_state(tmp_path / "state", portfolios(max_evals=2000).state)
    constraint = jaxde.equality(surplus)
    problem = jaxde.Problem(
        risk_and_loss, WEIGHTS, args=market(0), constraints=constraint, n_objectives=2
    )
    state = jaxde.load_state(tmp_path / "state", GDE3(), problem)
    np.testing.assert_array_equal(portfolios(state=state).fun, portfolios().fun)
    # Without crossover, the method that is named changes one variable of a member.
    stepped = jax.jit(GDE3(CR=0).step)(state.replace(max_evals=state.max_evals + 100), problem)
    changes = (stepped.memory.slopes != state.memory.slopes).sum()
    differences = (stepped.population[:, None] != state.population[None]).sum(axis=2).min(axis=1)
    assert (stepped.nfev, changes, differences.max()) == (2100, 0, 1)


@pytest.mark.parametrize(
    ("name", "constraints", "start"),
    [
        ("pareto", (), 0),
        pytest.param("pareto_constrained", lambda x: 1 - x[0], 1, marks=pytest.mark.slow),
    ],
)
def test_a_checkpoint_of_an_earlier_release_goes_on(name, constraints, start, tmp_path):
    def bowls(x):
        return x[0] ** 2 + x[1] ** 2, (x[0] - 2) ** 2 + x[1] ** 2

    path = shutil.copy(RELEASED / f"{name}.npz", tmp_path)
    problem = jaxde.Problem(bowls, box(2), constraints=constraints, n_objectives=2)
    with jax.enable_x64(False), np.load(RELEASED / f"{name}.npz") as stored:
        state = jaxde.load_state(path, GDE3(), problem)
        np.testing.assert_array_equal(state.members.objectives, stored["members.objectives"])
        front = jaxde.pareto(problem, state=state)
        np.testing.assert_array_equal(jaxde.pareto(problem, checkpoint=path).fun, front.fun)
    x, _ = marked(front)
    assert (state.nfev, front.nfev) == (500, 3000)
    assert len(x) > 90
    np.testing.assert_allclose([x[:, 0].min(), x[:, 0].max()], [start, 2], atol=0.05)


@pytest.mark.slow
def test_without_constraints_the_default_is_gde3():
    ours, papers = (portfolios(constraints=(), algorithm=each) for each in (None, GDE3()))
    np.testing.assert_array_equal(ours.x, papers.x)


@pytest.mark.slow
def test_a_host_follows_several_curved_equalities_and_every_call_counts():
    def surfaces(x):
        return x @ x, x[2] - x[3] ** 2

    objective, limits = Recorder(lambda x: x[:2]), Recorder(surfaces)
    constraint = optimize.NonlinearConstraint(limits, [1, 0], [1, 0])
    front = jaxde.pareto(objective.objective, [(-2, 2)] * 4, constraints=constraint, max_evals=6007)
    x, values = marked(front)
    assert front.nfev == len(objective.points) == len(limits.points) == 6007
    assert len(x) >= 80
    np.testing.assert_allclose([surfaces(row) for row in x], [(1, 0)] * len(x), atol=1.01e-4)
    np.testing.assert_allclose(np.hypot(*values.T), 1, atol=0.02)
    np.testing.assert_allclose(values.min(axis=0), -1, atol=0.02)


@pytest.mark.slow
def test_osy_under_jit_and_vmap_is_solved_as_well_as_by_nsga2():
    def objectives(x):
        shifted = x[:5] - jnp.array([2, 2, 1, 4, 1])
        return -jnp.array([25, 1, 1, 1, 1]) @ shifted**2, x @ x

    def constraints(x):
        a, b, c, d, e, f = x
        lines = [2 - a - b, a + b - 6, b - a - 2, a - 3 * b - 2]
        return jnp.stack([*lines, (c - 3) ** 2 + d - 4, 4 - (e - 3) ** 2 - f])

    def run(key):
        bounds = jaxde.Bounds(osy.xl, osy.xu)
        return jaxde.pareto(objectives, bounds, constraints=constraints, key=key, max_evals=20_000)

    osy, reference = get_problem("osy"), np.array([-18.8, 83.2])
    fronts = jax.jit(jax.vmap(run))(jnp.arange(5))
    values, margins = osy.evaluate(np.asarray(fronts.x[0]))
    np.testing.assert_allclose(fronts.fun[0], values)
    assert margins.max() <= 1e-12
    segments = [
        ((5, 1, 1, 0, 5, 0), (5, 1, 5, 0, 5, 0)),
        ((5, 1, 1, 0, 1, 0), (5, 1, 5, 0, 1, 0)),
        ((2, 0, 1, 0, 1, 0), (5, 1, 1, 0, 1, 0)),
        ((0, 2, 1, 0, 1, 0), (0, 2, 5, 0, 1, 0)),
        ((0, 2, 1, 0, 1, 0), (1, 1, 1, 0, 1, 0)),
    ]
    truth, _ = osy.evaluate(np.vstack([np.linspace(*ends, 1000) for ends in segments]))
    shares = analysis.hypervolume(fronts, reference) / analysis.hypervolume(truth, reference)
    # The best of five runs of pymoo's NSGA-II has a share of 0.9936.
    assert 0.9936 < shares.min() <= shares.max() < 1


@pytest.mark.slow
def test_a_knapsack_marks_each_point_of_its_front_once():
    def gains(x, first, second):
        return -x @ first, -x @ second

    def overweight(x, weights):
        return x @ weights - weights.sum() // 2

    every, sizes = np.array(list(itertools.product((0, 1), repeat=12))), []
    for seed in range(8):
        *profits, weights = np.random.default_rng(seed).integers(1, 30, (3, 12))
        fitting = every[overweight(every, weights) <= 0]
        truth = moocore.filter_dominated(np.column_stack(gains(fitting, *profits)))
        options = {"integrality": True, "args": tuple(profits), "max_evals": 20_000}
        limit = jaxde.Constraint(overweight, args=(weights,))
        front = jaxde.pareto(gains, [(0, 1)] * 12, constraints=limit, **options)
        np.testing.assert_array_equal(marked(front)[1], np.unique(truth, axis=0))
        sizes.append(len(truth))
    assert 4 in sizes


@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_point_is_marked_once_whichever_method_found_it(noise):
    def objectives(x, key, noise):
        error = noise * jax.random.uniform(key)
        return x[0] + error, -x[0] - error

    options = {"integrality": True, "stochastic": True, "args": (float(noise),), "max_evals": 100}
    front = jaxde.pareto(objectives, [(0, 3)], algorithm=GDE3(20), **options)
    assert marked(front)[0][:, 0].tolist() == [0, 1, 2, 3]


@pytest.mark.slow
def test_mixed_variables_pass_the_strict_checks_in_float32():
    bounds = jaxde.Bounds(np.zeros(3, np.float32), np.full(3, 5, np.float32))

    def run(total):
        constraint = jaxde.equality(lambda x: x.sum() - total[0])
        options = {"constraints": constraint, "integrality": [True, False, False]}
        return jaxde.pareto(lambda x: x[:2], bounds, **options).fun[None]

    spec, mesh = jax.sharding.PartitionSpec("runs"), jax.sharding.Mesh(jax.devices()[:1], ("runs",))
    sharded = jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(sharded, np.ones(1, np.float32)).dtype == np.float32


@pytest.mark.slow
def test_a_host_objective_under_jit_follows_an_equality():
    covariance, returns = market(0)
    objective = jaxde.host_objective(lambda w: risk_and_loss(w, covariance, returns))
    options = {"constraints": optimize.LinearConstraint(np.ones((1, 8)), 1, 1), "max_evals": 6000}
    run = jax.jit(lambda key: jaxde.pareto(objective, WEIGHTS, key=key, n_objectives=2, **options))
    assert_efficient(run(0), covariance, returns)
