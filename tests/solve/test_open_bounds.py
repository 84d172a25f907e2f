"""Searches from a guess where bounds are missing, and what the result says about bounds."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxde
from jaxde import Bounds, Choice, Integer, Problem, Real
from jaxde._problem.guess import bounds_for, with_guess
from jaxde.operators.folding import fold
from tests.support import Recorder, sphere

DE, INF = jaxde.DE(20, F=0.7, repair="reflect"), np.inf
ONES = np.ones(3)


def distance(x, goal):
    return jnp.sum((x - goal) ** 2)


def solve(bounds=None, goal=ONES, objective=distance, **options):
    options = {"algorithm": DE, "max_evals": 10_000, "x0": ONES} | options
    return jaxde.minimize(objective, bounds, args=np.array(goal, float), **options)


@pytest.mark.parametrize(
    "algorithm",
    [
        DE,
        jaxde.Newton(derivatives=False),
        *(
            pytest.param(each, marks=pytest.mark.slow)
            for each in (jaxde.CMAES(), jaxde.PSO(neighbors=None), None)
        ),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_far_optimum_is_found_precisely(algorithm):
    for bounds, x0, goal, best in [
        (None, ONES, [1000, -2000, 0.5], None),
        (None, 0 * ONES, [-1000, 0, 1000], None),
        (None, [1e-6, 1e3, 0], [1e-3, 1e6, 1], None),
        ((0, None), ONES, [1000, 1e-3, 2], None),
        ([(0, INF), (-INF, 5), (-2, 2)], ONES, [1000, -1000, 1.5], None),
        ((-INF, 5), ONES, [-1000, 6, 0], [-1000, 5, 0]),
    ]:
        sizes = np.where(np.equal(x0, 0), 1, x0)
        result = solve(
            bounds,
            [goal, sizes],
            lambda x, data: distance(x / data[1], data[0] / data[1]),
            x0=x0,
            algorithm=algorithm,
            max_evals=20_000,
        )
        np.testing.assert_allclose(result.x / sizes, (best or goal) / sizes, rtol=0, atol=1e-6)
        assert result.success
        assert result.on_bound.tolist() == np.not_equal(best or goal, goal).tolist()


@pytest.mark.slow
def test_a_local_search_follows_an_equality_to_a_far_optimum():
    line = jaxde.equality(lambda x: x[0] - x[1], 1e-9)
    result = solve(None, [1e4, 2e4, 0], constraints=line, algorithm=jaxde.Newton(), max_evals=300)
    np.testing.assert_allclose(result.x, [1.5e4, 1.5e4, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("bounds", "x0", "lower", "upper"),
    [
        (None, 2, [-INF], [INF]),
        (None, np.ones((2, 2)), [-INF] * 4, [INF] * 4),
        ((0, 9), {"w": ONES, "act": jnp.tanh}, [0] * 3, [9] * 3),
        (Bounds(0, None), {"b": 1, "a": [1, 2]}, [0] * 3, [INF] * 3),
        (Bounds([0, None], [None, 5]), [1, 1], [0, -INF], [INF, 5]),
        (optimize.Bounds(0), ONES, [0] * 3, [INF] * 3),
        (np.array([(0, None), (None, 5), (0, 1)]), ONES, [0, -INF, 0], [INF, 5, 1]),
        ({"w": (0, None), "b": Real(None, 5)}, {"w": [1, 1], "b": 1}, [-INF, 0, 0], [5, INF, INF]),
        ((0, None), pd.Series({"b": 1.0, "a": 2.0}), [0, 0], [INF, INF]),
    ],
)
def test_the_forms_of_open_bounds(bounds, x0, lower, upper):
    problem, _ = with_guess(Problem(sphere, bounds_for(bounds, x0)), x0, resumes=False)
    assert (problem.bounds.flat_lower.tolist(), problem.bounds.flat_upper.tolist()) == (
        lower,
        upper,
    )
    assert problem.space.seeds(x0, 1).shape == (1, len(lower))


@jax.jit
def sample(problem, unit):
    box = problem.space.box
    return box.at(unit), box.center, fold(box.center + 5 * box.width * (unit - 0.5), box)


@given(st.floats(-12, 12), st.floats(0, 3), st.integers(0, 100))
def test_samples_respect_the_limits_and_span_the_scales(exponent, room, seed):
    size = 10.0**exponent
    x0, lower, upper = size * ONES, [-INF, size - room * size, 0], [INF, INF, 3 * size]
    problem, _ = with_guess(Problem(sphere, Bounds(lower, upper)), x0, resumes=False)
    points, center, folded = sample(problem, np.random.default_rng(seed).random((400, 3)))
    for x in (points, folded):
        assert np.all((x >= np.array(lower)) & (x <= np.array(upper)))
    assert center[0] == pytest.approx(size, rel=1e-12)
    assert np.mean(np.all(abs(points - x0) <= 2.001 * size, axis=1)) > 0.45
    assert points[:, 0].min() < -1000 * size < 1000 * size < points[:, 1].max()


def test_a_weight_that_is_tiny_by_chance_has_the_scale_of_the_others():
    x0 = {"rate": 1e-5, "w": np.random.default_rng(0).normal(0, 0.01, (8, 8))}
    width = with_guess(Problem(sphere, bounds_for(None, x0)), x0, resumes=False)[0].space.box.width
    assert width[0] == pytest.approx(4e-5)
    assert 0.02 < width[1:].min() < width.max() < 0.2


def test_a_pytree_of_mixed_variables():
    def cost(v):
        return (v["n"] - 4321) ** 2 + jnp.log(v["rate"] / 1e4) ** 2 + v["k"] + (v["x"] + 1) ** 2

    space = {"x": (0, None), "n": Integer(0, None), "rate": Real(1e-9, None, log=True)}
    x0 = {"x": 1.0, "n": 0, "rate": 1.0, "k": 2}
    result = jaxde.minimize(
        cost, space | {"k": Choice([2, 1])}, x0=x0, algorithm=DE, max_evals=9000
    )
    assert result.x == pytest.approx({"x": 0, "n": 4321, "rate": 1e4, "k": 1}, rel=1e-6, abs=1e-9)
    assert result.on_bound == {"x": True, "n": False, "rate": False, "k": False}
    assert "on a bound in x['x'] (lower)," in result.message
    assert "x['x'] (lower)" in repr(result)


def test_a_host_objective_starts_at_x0_and_may_overflow_far_away():
    calls = Recorder(lambda x: math.cosh(x[0] - 3) + (x[1] - 900) ** 2 + x[2])
    options = {"algorithm": DE, "max_evals": 3000, "x0": ONES}
    result = jaxde.minimize(calls.objective, (0, None), **options)
    assert calls.points[0].tolist() == [1, 1, 1]
    assert np.min(calls.points) >= 0
    assert len(calls.values) < len(calls.points) == result.nfev
    np.testing.assert_allclose(result.x, [3, 900, 0], atol=1e-2)
    with pytest.raises(OverflowError):
        jaxde.minimize(calls.objective, (0, 1e4), **options)


def test_ask_and_tell_goes_on_from_a_state():
    options = {"x0": ONES, "algorithm": DE, "max_evals": 400}

    def told(run, generations):
        for _ in range(generations):
            run.tell(np.sum((run.ask() - 50) ** 2, axis=1))
        return run.result

    state = told(jaxde.AskTell(**options), 5).state
    whole, rest = (
        told(jaxde.AskTell(**options), 20),
        told(jaxde.AskTell(state=state, **options), 15),
    )
    assert rest.x.tolist() == whole.x.tolist()


def test_checkpoints_and_states_go_on(tmp_path):
    options = {"goal": 1000 * ONES, "max_evals": 600}
    whole, path = solve(**options), tmp_path / "run.npz"
    solve(checkpoint=path, callback=lambda result: result.nit == 5, **options)
    problem = Problem(distance, [(None, None)] * 3, args=1000 * ONES)
    state = jaxde.load_state(path, DE, problem)
    assert solve(state=state, **options).x.tolist() == whole.x.tolist()
    with pytest.raises(ValueError, match="Give x0=, also when going on"):
        jaxde.minimize(problem, algorithm=DE, state=state)
    with pytest.raises(ValueError, match="x0 changed"):
        solve(checkpoint=path, x0=2 * ONES, **options)
    assert solve(checkpoint=path, **options).x.tolist() == whole.x.tolist()


@pytest.mark.slow
def test_derivatives_with_traced_starts_and_limits():
    """The least x0 + p^2 / x0 + (x1 + 1)^2, with x1 >= least, is at (p, least)."""

    def optimum(p, least, x0):
        result = jaxde.minimize(
            lambda x: x[0] + p**2 / x[0] + (x[1] + 1) ** 2,
            jnp.array([(0, jnp.inf), (least, jnp.inf)]),
            x0=x0,
            algorithm=DE,
            max_evals=5000,
        )
        return result.x, result.on_bound

    slopes = jax.jit(jax.vmap(jax.jacfwd(optimum, (0, 1, 2), has_aux=True), (0, None, 0)))
    (by_p, by_least, by_x0), on_bound = slopes(np.array([0.01, 900]), 0.5, np.ones((2, 2)))
    np.testing.assert_allclose([by_p, by_least], [[[1, 0]] * 2, [[0, 1]] * 2], atol=1e-7)
    assert not by_x0.any()
    assert on_bound.tolist() == [[False, True]] * 2


def test_an_objective_without_a_minimum_is_no_success():
    result = solve(goal=[0, 0, -1], objective=lambda x, slope: x @ slope + x[0] ** 2)
    assert not result.success
    assert "ran off without end in x[2] (up)" in result.message


def test_only_limits_that_hold_a_variable_back_are_reported():
    bounds = [(0, 1e6), (1, 1), (0, 1)]
    assert not solve(bounds, [0.1, 5, 1 - 1e-6]).on_bound.any()
    runs = solve(bounds, [-1, 5, 2], runs=2)
    assert runs.on_bound.tolist() == [[True, False, True]] * 2
    assert "x[0] (lower), x[2] (upper)," in runs.message[1]


@pytest.mark.parametrize(
    ("bounds", "x0", "error", "message"),
    [
        (None, None, ValueError, "bounds is missing.*x0="),
        ([(0, 1), (0, None)], None, ValueError, r"x\[1\].*Give x0=.*finite bounds"),
        ((0, None), [1, -1], ValueError, r"x\[1\].*must contain x0"),
        (None, [1, np.nan], ValueError, "x0 must be finite"),
        (None, [], ValueError, "x0 needs at least one number"),
        (None, 1j, TypeError, "x0 must be"),
        ([(INF, INF)], [1], ValueError, "must hold a finite number"),
        ([(0, None)] * 2, ONES, ValueError, "x0 must have the shape"),
    ],
)
def test_errors_say_what_to_give(bounds, x0, error, message):
    with pytest.raises(error, match=message):
        jaxde.minimize(sphere, bounds, x0=x0)
