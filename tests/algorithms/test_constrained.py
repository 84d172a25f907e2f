"""The epsilon ranking, `EpsilonDE`, the search along constraints, and the default's recipe."""

import jax
import jax.numpy as jnp
import numpy as np
import pygmo
import pytest
import scipy.optimize

import jaxde
from jaxde import Auto, EpsilonDE, Newton, Status, benchmarks
from jaxde._core.members import Members
from jaxde.algorithms._local.subproblem import solve_subproblem
from jaxde.rankings import Epsilon
from tests.support import Recorder, box, sphere

slow = pytest.mark.slow


def circle(x):
    return x[0] ** 2 + x[1] ** 2 - 2


def test_epsilon_orders_points_as_its_paper_compares_them():
    rng = np.random.default_rng(0)
    value, violation = rng.normal(size=20), np.maximum(rng.normal(2, 1, 20), 0)
    members, ranking = Members(np.zeros((20, 1)), value, violation), Epsilon(rescale=False)

    @jax.jit
    def compare(members):
        level = ranking.first_memory(members)
        ranked = members.replace(penalty=ranking.penalty(members, level))
        return level.now, jax.vmap(lambda one: one.beats(ranked))(ranked)

    eps, beats = compare(members)
    assert eps == np.sort(violation)[3]
    for i, j in np.ndindex(20, 20):
        by_value = max(violation[i], violation[j]) <= eps or violation[i] == violation[j]
        assert beats[i, j] == (value[i] < value[j] if by_value else violation[i] < violation[j])


def test_epsilon_falls_on_schedule_ignores_units_and_delays_restarts():
    def solve(unit, **options):
        limits = [
            jaxde.equality(lambda x, u: u * circle(x), unit * 1e-4, args=unit),
            lambda x: x[0],
        ]
        algorithm = jaxde.Restart(jaxde.DE(10, ranking=Epsilon(0.5)))
        options |= {"constraints": limits, "algorithm": algorithm, "max_evals": 40_000}
        return jaxde.minimize(jnp.sum, box(2), stop=lambda state: state.nfev >= 10_010, **options)

    plain, pascals = solve(1.0).state, solve(2.0**30).state
    np.testing.assert_array_equal(plain.population, pascals.population)
    level = plain.memory.states[0].ranking
    assert level.now == pytest.approx(level.first / 32)
    assert level.now > 0
    assert plain.memory.starts == 1


@pytest.mark.parametrize("settings", [{"until": 2}, {"quantile": -1}, {"power": -1}])
def test_epsilon_names_a_bad_setting(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        Epsilon(**settings)


@slow
def test_epsilon_de_meets_its_published_cost_on_g05():
    problem = benchmarks.get("cec2006/g05")
    options = {"max_evals": 500_000, "target": problem.optimum + 1e-4, "runs": 5}
    result = jaxde.minimize(problem, algorithm=EpsilonDE(), **options)
    assert np.all(result.success)
    assert np.mean(result.nfev) == pytest.approx(97_431, rel=0.1)


@slow
def test_a_newton_step_puts_a_trial_on_linear_equalities_and_is_charged():
    matrix = np.array([[1.0, 2.0, 0.5], [0.0, 1.0, -1.0]])
    problem = jaxde.Problem(
        sphere, box(3), constraints=jaxde.equality(lambda x: matrix @ x - 1), bounded=False
    )
    algorithm = EpsilonDE(10, newton_rate=1.0, ranking=jaxde.rankings.Feasibility())
    state = jaxde.minimize(problem, algorithm=algorithm, max_evals=10 + 10 + 10 * 4).state
    np.testing.assert_allclose(state.population @ matrix.T, 1, atol=1e-12)
    assert (state.nit, state.njev) == (1, 10)


def test_the_quadratic_subproblem_agrees_with_scipy():
    solve, rng = jax.jit(solve_subproblem), np.random.default_rng(0)
    for _ in range(20):
        factor, gradient = rng.normal(size=(4, 4)), 3 * rng.normal(size=4)
        hessian, inside = factor @ factor.T + 0.1 * np.eye(4), rng.uniform(-0.5, 0.5, 4)
        # More rows than it keeps, of very different sizes, and both sides of an equality.
        rows, slack = rng.normal(size=(30, 4)), np.r_[0, 0, rng.uniform(0, 1, 8), np.full(20, 50)]
        rows[1], sizes = -rows[0], np.r_[1, 1, 10 ** rng.uniform(-9, 9, 28)]
        values, ones = -rows @ inside - slack, np.ones(4)
        step = solve(
            hessian, gradient, sizes * values, sizes[:, None] * rows, 0 * sizes, -ones, ones
        )
        expected = scipy.optimize.minimize(
            lambda d, g, h: d @ (g + h @ d / 2),
            inside,
            args=(gradient, hessian),
            bounds=[(-1, 1)] * 4,
            constraints=[
                scipy.optimize.LinearConstraint(rows[0], -values[0], -values[0]),
                scipy.optimize.LinearConstraint(rows[2:], ub=-values[2:]),
            ],
            tol=1e-12,
        )
        np.testing.assert_allclose(step.move, expected.x, atol=1e-5)


@slow
def test_newton_slides_along_constraints_of_any_size():
    """Problem 71 of Hock and Schittkowski (1981), with its constraints in other units."""

    def solve(unit, radius=40.0):
        limits = [
            jaxde.Constraint(lambda x, u: u * (25 - jnp.prod(x)), args=unit),
            jaxde.equality(lambda x, u, r: (sphere(x) - r) / u, 1e-9 / unit, args=(unit, radius)),
        ]
        options = {"constraints": limits, "algorithm": Newton(), "x0": [1.0, 5, 5, 1]}
        return jaxde.minimize(lambda x: x[0] * x[3] * x[:3].sum() + x[2], [(1, 5)] * 4, **options)

    for unit in (1.0, 1e12, 1e-12):
        result = solve(unit)
        assert (result.status, result.violation) == (Status.CONVERGED, 0)
        assert result.fun == pytest.approx(17.0140173, abs=1e-7)
        assert 5 * result.state.njev < result.nfev < 100
    impossible = solve(1.0, radius=200.0)
    assert impossible.status == Status.INFEASIBLE
    # The least violation is 100, at the upper corner. Where constraints conflict, the step's
    # subproblem is badly conditioned, and rounding may end the search a little short of that.
    assert impossible.violation == pytest.approx(100, rel=5e-3)
    assert impossible.nfev < 100


@slow
def test_the_default_solves_g22_which_the_winner_never_did():
    problem = benchmarks.get("cec2006/g22")
    result = jaxde.minimize(problem, target=problem.optimum + 1e-4, max_evals=20_000)
    assert result.success

    value, *equalities, inequality = pygmo.problem(pygmo.cec2006(22)).fitness(result.x)
    assert value <= problem.optimum + 1e-4
    assert max(np.abs(equalities)) <= 1e-4
    assert inequality <= 0


@slow
def test_the_default_counts_host_calls_and_meets_an_equality_with_an_integer():
    recorder = Recorder(lambda x: x[0] + x[1] + (x[2] - 2.4) ** 2)
    ring = jaxde.equality(jaxde.host_objective(lambda x: circle(x) + 2 - x[2]), 1e-7)
    options = {"constraints": ring, "integrality": [False, False, True], "max_evals": 1500}
    # With so few evaluations, one run in ten ends at another integer.
    result = jaxde.minimize(recorder.objective, box(3), runs=5, **options)
    np.testing.assert_allclose(np.median(result.x, axis=0), [-(1.5**0.5)] * 2 + [3], atol=1e-4)
    assert (result.nfev.tolist(), len(recorder.points)) == ([1500] * 5, 7500)
    assert not result.violation.any()


@slow
def test_the_default_needs_only_the_summed_violation():
    run = jaxde.AskTell(box(2), algorithm=Auto(), constrained=True, max_evals=20_000, target=-1.999)
    while not run.done:
        points = run.ask()
        # Only a look for noise asks for a lone point, so there is no local search.
        assert len(points) > 2 or (points == run.result.x).all()
        run.tell(points.sum(axis=1), np.maximum(np.abs(circle(points.T)) - 1e-4, 0))
    assert run.result.success
    np.testing.assert_allclose(run.result.x, -1, atol=0.05)
