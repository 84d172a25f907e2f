"""The Gaussian process against plain NumPy, and the default on a very small budget."""

import math
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import jaxde
from jaxde import AskTell, Choice, Integer, Real
from jaxde.operators.gaussian_process import Kernel, Process, log_expected_improvement
from tests.solve.release_34d196f import make

ROWS, OBSERVED, USED = 12, 7, 9
RNG = np.random.default_rng(0)
X, Y, OWNERS = RNG.random((ROWS, 3)), RNG.normal(size=ROWS), np.array([0, 1, 1])
PROCESS = Process(X, Y, np.arange(ROWS) < OBSERVED, np.arange(ROWS) < USED, np.eye(2)[OWNERS])
LOGARITHMS = np.log([0.3, 0.8, 1.5, 0.02])
KERNEL = Kernel(LOGARITHMS[:2], *LOGARITHMS[2:])


def matern(a, b, logarithms=LOGARITHMS):
    r = math.sqrt(5) * np.linalg.norm((a[:, None] - b) / np.exp(logarithms)[OWNERS], axis=-1)
    return np.exp(logarithms[2]) * (1 + r + r**2 / 3) * np.exp(-r)


def covariance(rows, logarithms=LOGARITHMS):
    noise = np.exp(logarithms[3]) + 1e-4 * np.exp(logarithms[2])
    return matern(X[:rows], X[:rows], logarithms) + noise * np.eye(rows)


def test_the_slopes_are_those_of_the_likelihood():
    def likelihood(logarithms):
        return stats.multivariate_normal(cov=covariance(OBSERVED, logarithms)).logpdf(Y[:OBSERVED])

    slopes = np.hstack(jax.jit(Process.likelihood_slopes)(PROCESS, KERNEL))
    np.testing.assert_allclose(slopes, optimize.approx_fprime(LOGARITHMS, likelihood), atol=1e-4)


def test_awaited_points_narrow_the_deviation_and_leave_the_mean():
    points = np.vstack([np.random.default_rng(1).random((4, 3)), X[USED - 1 : USED + 1]])
    mean, deviation, is_known = jax.jit(lambda p: p.posterior(KERNEL).at(points))(PROCESS)
    cross = matern(points, X[:USED])
    expected = cross[:, :OBSERVED] @ np.linalg.solve(covariance(OBSERVED), Y[:OBSERVED])
    np.testing.assert_allclose(mean, expected, atol=1e-8)
    explained = np.diag(cross @ np.linalg.solve(covariance(USED), cross.T))
    np.testing.assert_allclose(deviation**2, 1.5 - explained, atol=1e-8)
    assert is_known.tolist() == [False] * 4 + [True, False]


@given(st.floats(-60, 8))
def test_the_expected_improvement_is_its_integral_even_where_that_underflows(z):
    scaled, _ = integrate.quad(lambda t: t * math.exp(z * t - t * t / 2 - max(z, 0) ** 2), 0, 20)
    exact = math.log(2 * scaled) + max(z, 0) ** 2 + stats.norm.logpdf(z)
    found = jax.jit(log_expected_improvement)(*np.float32([0, 2, 2 * z]))
    assert found == pytest.approx(exact, abs=5e-3)


def loss(p):
    """Its least value is 0. A wrong kind is worse, and a large count fails."""
    if p["count"] > 5:
        return math.nan
    return (math.log10(p["rate"]) + 3) ** 2 + (p["count"] + 4) ** 2 / 9 + (p["kind"] != "b")


def searched(run, at_once=1):
    while not run.done:
        for trial in [run.suggest() for _ in range(min(at_once, run.remaining))][::-1]:
            run.report(trial, loss(trial.x))
    return run.result


@pytest.mark.parametrize("at_once", [1, 4])
def test_forty_evaluations_find_the_optimum_and_avoid_the_failures(at_once):
    # Uniform points would fail 6.7 times after the first eight, and end below 0.03 in 1 run of 17.
    results = [searched(AskTell(make.SPACE, key=key, max_evals=40), at_once) for key in range(3)]
    assert max(result.fun for result in results) < 0.03
    assert sum(result.trials()["fun"][8:].isna().sum() for result in results) <= 6


def test_open_trials_keep_apart():
    run = AskTell(make.SPACE, max_evals=40)
    for _ in range(12):
        run.report(trial := run.suggest(), loss(trial.x))
    points = [run.suggest().x for _ in range(6)]
    places = {(p["kind"], p["count"], round(math.log10(p["rate"]), 1)) for p in points}
    assert len(places) == 6


def test_earlier_work_leads_the_first_suggestions():
    rng, run = np.random.default_rng(0), AskTell(make.SPACE, max_evals=40)
    for _ in range(130):  # They are more than the model can hold.
        point = {"rate": 10 ** rng.uniform(-4, 0), "count": int(rng.integers(-9, 10))}
        run.add(point := point | {"kind": "abc"[rng.integers(3)]}, loss(point))
    assert run.remaining == 40
    assert np.median([loss(run.suggest().x) for _ in range(3)]) < 0.3


@pytest.mark.slow
def test_a_longer_run_passes_to_the_population_without_a_repeat(tmp_path):
    objective, path = jaxde.host_objective(loss), tmp_path / "run"
    start = [{"rate": 0.5, "count": count, "kind": "a"} for count in range(-5, 5)]
    first = jaxde.minimize(objective, make.SPACE, max_evals=40, x0=start, checkpoint=path)
    assert first.state.memory.states[0].memory.seen.count == 40
    result = jaxde.minimize(objective, make.SPACE, max_evals=400, x0=start, checkpoint=path)
    assert (result.state.memory.active, result.nfev) == (1, 400)
    assert result.fun < first.fun
    assert len(result.trials().drop_duplicates()) == 400


@pytest.mark.slow
def test_a_small_space_is_exhausted():
    space = {"n": Integer(1, 6), "kind": Choice(["a", "b", "c"])}
    result = jaxde.minimize(jaxde.host_objective(lambda p: p["n"]), space, max_evals=40)
    assert (result.nfev, result.status) == (18, jaxde.Status.EXHAUSTED)


@pytest.mark.slow
def test_in_float32_under_jit_and_vmap():
    space = {"x": Real([-5, -5], [5, 5]), "fixed": Real(2, 2), "scale": Choice([9, 1, 4])}

    def solve(scale):
        def bowl(p):
            return scale * (p["scale"] + jnp.sum((p["x"] - 3) ** 2))

        return jaxde.minimize(bowl, space, max_evals=50).x

    with jax.enable_x64(False):
        x = jax.jit(jax.vmap(solve))(jnp.array([1e-20, 1, 1e20]))
    assert (x["x"].dtype, x["scale"].tolist()) == (np.float32, [1, 1, 1])
    np.testing.assert_allclose(x["x"], 3, atol=0.3)


@pytest.mark.slow
def test_a_checkpoint_from_before_the_model_goes_on(tmp_path):
    path = shutil.copy(Path(make.__file__).with_name("default.npz"), tmp_path)
    before = jaxde.load_state(path, jaxde.Auto(), make.PROBLEM)
    result = jaxde.minimize(make.PROBLEM, checkpoint=path)
    assert before.nfev < result.nfev == len(result.trials()) == make.BUDGET
    assert result.fun <= before.best.value
    chained = Path(make.__file__).with_name("chained.npz")
    assert jaxde.load_state(chained, make.CASES["chained"]["algorithm"], make.PROBLEM).nit[1] == 2
