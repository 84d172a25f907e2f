"""The default on noisy objectives, judged by the true value at the point that it returns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde._core.belief import Tally
from jaxde._core.members import Members

BOUNDS = [(-10, 10)] * 2


def bowl(x):
    return 1 + ((x - 2) ** 2).sum(-1)


def noisy(x, key, deviation, sign=1.0):
    return sign * (bowl(x) + deviation * jax.random.normal(key))


def solve(deviation=1.0, **options):
    options = {"max_evals": 500, "args": (deviation,)} | options
    return jaxde.minimize(noisy, BOUNDS, stochastic=True, **options)


@given(st.integers(0, 2**32 - 1), st.sampled_from([0.0, 1e9]))
def test_a_tally_agrees_with_numpy(seed, offset):
    rng, tally = np.random.default_rng(seed), Tally.empty(jnp.zeros(2))
    values = offset + rng.normal(size=(3, 16))
    values[rng.random(values.shape) < 0.1] = np.nan
    belongs = rng.random((3, 2, 16)) < [[0.8], [0.5]]
    for batch, mask in zip(values, belongs, strict=True):
        tally = tally.added(Members(jnp.zeros((16, 1)), jnp.asarray(batch)), jnp.asarray(mask))
    for point in range(2):
        own = values[belongs[:, point] & ~np.isnan(values)]
        assert tally.value[point] == pytest.approx(own.mean(), abs=1e-6)
        assert tally.stderr[point] == pytest.approx(own.std(ddof=1) / len(own) ** 0.5, rel=1e-5)


@pytest.mark.slow
def test_fun_is_unbiased_and_its_standard_error_is_right():
    result = solve(runs=100)
    z = (result.fun - bowl(result.x)) / result.fun_stderr
    assert abs(z.mean()) < 0.35
    assert 0.8 < z.std() < 1.35
    assert np.median(bowl(result.x)) < np.median(bowl(result.state.best.x))
    assert (result.nfev == 500).all()


@pytest.mark.slow
def test_weak_noise_costs_no_precision():
    assert np.median(bowl(solve(1e-9, runs=5).x)) < 1 + 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("max_evals", [1, 5, 30, 100])
def test_a_tiny_budget_is_spent_exactly(max_evals):
    calls = []

    def counted(x, key):
        calls.append(x)
        return bowl(x)

    result = jaxde.minimize(
        jaxde.host_objective(counted), BOUNDS, stochastic=True, max_evals=max_evals
    )
    assert len(calls) == result.nfev == max_evals
    assert result.fun == pytest.approx(bowl(result.x))


@pytest.mark.slow
def test_heavy_noise_is_averaged_out():
    assert np.median(bowl(solve(10.0, runs=40, max_evals=20_000).x)) < 1.1


@pytest.mark.slow
def test_only_fresh_evaluations_reach_a_target():
    below, above = (solve(runs=20, target=target) for target in (0.01, 4.0))
    assert (below.state.best.value < 0.01).all()
    assert not below.success.any()
    assert above.success.all()
    assert (bowl(above.x) < 4).all()
    assert (above.nfev < 500).all()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 40])
def test_ask_and_tell_reports_the_mean_of_what_it_was_told_there(workers):
    run = jaxde.AskTell(BOUNDS, stochastic=True, max_evals=500, target=0.01)
    rng, told, out = np.random.default_rng(0), [], []

    def measure(x):
        told.append((x, bowl(x) + rng.normal()))
        return told[-1][1]

    while not run.done:
        if not workers:
            run.tell([measure(x) for x in run.ask()])
            continue
        out += [run.suggest() for _ in range(min(workers - len(out), run.remaining))]
        trial = out.pop(rng.integers(len(out)))
        run.report(trial, measure(trial.x))
    result = run.result
    assert len(told) == result.nfev == 500
    assert min(value for _, value in told) < 0.01
    assert not result.success
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr < 3
    if not workers:
        fresh = [value for _, value in told[-int(result.state.belief.samples) :]]
        assert result.fun == pytest.approx(np.mean(fresh))
        assert result.fun_stderr == pytest.approx(np.std(fresh, ddof=1) / len(fresh) ** 0.5)


@pytest.mark.slow
def test_a_saved_run_goes_on_and_so_does_one_that_has_no_belief(tmp_path):
    whole, problem = solve(), jaxde.Problem(noisy, BOUNDS, args=(1.0,), stochastic=True)
    # This is in the middle of the last check.
    state = solve(callback=lambda result: result.nfev > 470).state
    resumed = []
    for saved in (state, state.replace(belief=None)):
        jaxde.save_state(tmp_path / "run.npz", saved)
        resumed.append(solve(state=jaxde.load_state(tmp_path / "run.npz", jaxde.Auto(), problem)))
    assert state.nfev < 500
    assert (resumed[0].fun, resumed[0].fun_stderr) == (whole.fun, whole.fun_stderr)
    assert abs(resumed[1].fun - bowl(resumed[1].x)) < 4 * resumed[1].fun_stderr < 3


@pytest.mark.slow
def test_a_maximum_with_a_constraint_and_an_integer_under_jit_and_vmap():
    def solve(key):
        options = {"integrality": [True, False], "constraints": lambda x: x[1] - 1, "key": key}
        return jaxde.maximize(
            noisy, BOUNDS, args=(0.3, -1.0), stochastic=True, max_evals=1500, history=5, **options
        )

    result = jax.jit(jax.vmap(solve))(np.arange(12))
    assert (result.x[:, 0] == 2).all()
    assert (result.x[:, 1] <= 1).all()
    assert np.median(bowl(result.x)) < 2.2
    assert (abs(result.fun + bowl(result.x)) < 4 * result.fun_stderr).all()
    np.testing.assert_array_equal(result.history.fun[:, -1], result.fun)


@pytest.mark.slow
def test_a_float32_run_from_a_guess_passes_strict_promotion():
    def run(x0):
        def objective(x, key):
            return jax.random.normal(key, dtype=x.dtype) - bowl(x)

        options = {"stochastic": True, "max_evals": 200, "target": 0, "xtol": 1e-3, "history": 3}
        result = jaxde.maximize(objective, x0=x0, **options)
        return result.x, result.fun, result.fun_stderr

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(run, np.ones(2, np.float32))
    assert [each.dtype for each in found] == [np.float32] * 3


def test_a_named_method_keeps_its_best_value():
    result = solve(algorithm=jaxde.DE(10))
    assert result.fun == result.state.best.value < 0
    assert np.isnan(result.fun_stderr)


def test_a_python_function_that_does_not_declare_its_noise_is_found_out():
    rng, told = np.random.default_rng(0), []

    def measure(x):
        told.append(bowl(x) + rng.normal())
        return told[-1]

    result = jaxde.minimize(jaxde.host_objective(measure), BOUNDS, max_evals=500, target=0.5)
    assert len(told) == result.nfev == 500
    assert min(told) < 0
    assert not result.success
    assert bowl(result.x) < 1.5
    assert abs(result.fun - bowl(result.x)) < 4 * result.fun_stderr < 2


@pytest.mark.slow
def test_an_exact_python_function_is_seldom_asked_twice_and_keeps_its_best_value():
    points = []

    def measure(x):
        points.append(tuple(x))
        return bowl(x) + np.sin(9 * x[0])

    result = jaxde.minimize(jaxde.host_objective(measure), BOUNDS, max_evals=500)
    assert result.fun == min(map(measure, np.array(points)))
    assert np.isnan(result.fun_stderr)
    assert "fun_stderr" not in repr(result)
    assert len(set(points)) > 480
