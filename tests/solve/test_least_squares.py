"""`least_squares`, against SciPy, statsmodels, NIST and the formulas of linear regression."""

import math
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxde
from jaxde._problem.residuals import Misfit
from jaxde.solve.covariance import FREE, UNDETERMINED, Linearization, uncertainty

# Three parameters throughout, so that the tests share one compiled search.
T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=len(T))
TRUTH, BOUNDS = (2.0, 0.5, 7.0), [(0.1, 10), (0, 3), (0.5, 15)]
POWERS, WIDE = np.vander(T, 3), [(-10, 10)] * 3
PARABOLA = POWERS @ [0.3, -1, 2] + NOISE


def wave(p, xp=jnp):
    return p[0] * xp.exp(-p[1] * T) * xp.sin(p[2] * T)


Y = wave(TRUTH, np) + NOISE


def misses(p, y):
    return wave(p) - y


def host_misses(p, y):
    return wave(p, np) - y


def by_scipy(y=Y, **options):
    tight = {"xtol": 1e-14, "ftol": 1e-14}
    return scipy.optimize.curve_fit(lambda _, *p: wave(p, np), T, y, TRUTH, **tight, **options)


def assert_as_scipy(fit, rtol=1e-5, **options):
    x, covariance = by_scipy(**options)
    assert_allclose(fit.x, x, rtol=rtol)
    assert_allclose(fit.stderr, np.diag(covariance) ** 0.5, rtol=rtol)
    assert_allclose(fit.covariance, covariance, rtol=100 * rtol)


@pytest.fixture(scope="module")
def fit():
    return jaxde.least_squares(misses, BOUNDS, args=(Y,))


def test_the_best_of_many_minima_has_scipys_errors(fit):
    assert_as_scipy(fit)
    assert_allclose(fit.residuals, wave(fit.x) - Y, atol=1e-12)
    assert_allclose(fit.fun, np.sum(fit.residuals**2))
    assert (fit.dof, fit.success, fit.status) == (27, True, jaxde.Status.CONVERGED)
    assert 4 * fit.njev <= fit.nfev < 2000


def test_it_prints_as_a_table(fit):
    header, *rows = (line.split() for line in str(fit).splitlines()[:4])
    assert header == ["parameter", "value", "stderr"]
    assert [row[0] for row in rows] == fit.names == ["x[0]", "x[1]", "x[2]"]
    assert_allclose([float(row[1]) for row in rows], fit.x, rtol=1e-5)
    assert_allclose([float(row[2]) for row in rows], fit.stderr, rtol=5e-3)


def test_known_errors_weigh_the_residuals_and_are_not_rescaled():
    sigma = 0.2 + T
    fit = jaxde.least_squares(misses, BOUNDS, args=(Y,), sigma=sigma)
    assert_as_scipy(fit, sigma=sigma, absolute_sigma=True)


def test_a_budget_holds_the_error_bars_and_a_run_goes_on(fit):
    short = jaxde.least_squares(misses, BOUNDS, args=(Y,), max_evals=41)
    assert short.nfev == 41
    longer = jaxde.least_squares(misses, BOUNDS, args=(Y,), max_evals=3000, state=short.state)
    assert longer.nfev == 3000
    assert_allclose(longer.stderr, fit.stderr, rtol=1e-5)


@pytest.mark.slow
def test_named_parameters_keep_their_written_order():
    bounds = {"size": jaxde.Real(0.1, 10, log=True), "rate": (0, 3), "omega": (0.5, 15)}
    fit = jaxde.least_squares(
        lambda p: {"early": (r := wave([*p.values()]) - Y)[:9], "late": r[9:].reshape(3, 7)}, bounds
    )
    _, covariance = by_scipy()
    assert list(fit.stderr) == list(bounds)
    assert fit.names == ["x['size']", "x['rate']", "x['omega']"]
    assert_allclose([*fit.stderr.values()], np.diag(covariance) ** 0.5, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-3)


def forward_only(p):
    return jax.lax.while_loop(lambda c: c[0] < 1, lambda c: (c[0] + 1, wave(p)), (0, T))[1]


reverse_only = jax.custom_vjp(lambda p: wave(p))
reverse_only.defvjp(lambda p: jax.vjp(wave, p), lambda pull_back, change: pull_back(change))


@pytest.mark.slow
@pytest.mark.parametrize("model", [forward_only, reverse_only])
def test_either_mode_gives_the_exact_jacobian(model, fit):
    # Differences would agree to about 1e-9.
    found = jaxde.least_squares(lambda p: model(p) - Y, BOUNDS)
    jacobian = jax.jacfwd(wave)(found.x)
    exact = found.fun / 27 * np.linalg.inv(jacobian.T @ jacobian)
    assert_allclose(found.covariance, exact, rtol=1e-12)
    assert_allclose(found.x, fit.x, rtol=1e-6)


@pytest.mark.slow
def test_differences_replace_a_derivative_that_is_nan():
    def root(p, xp=jnp):
        return xp.sqrt(p[0] * T) + p[1] * T + p[2]

    y = root([2, 1, 0.5], np) + NOISE
    assert np.isnan(jax.jacfwd(root)(np.ones(3))).any()
    fit = jaxde.least_squares(lambda p: root(p) - y, [(0, 10)] * 3)
    x, covariance = scipy.optimize.curve_fit(lambda _, *p: root(p, np), T, y, [2, 1, 0.5])
    assert_allclose([fit.x, fit.stderr], [x, np.diag(covariance) ** 0.5], rtol=1e-5)


def host_fit(function, bounds, **options):
    return jaxde.least_squares(jaxde.host_objective(function), bounds, **options)


@pytest.mark.slow
def test_every_call_of_a_host_function_counts_and_stays_in_the_box():
    calls = []
    fit = host_fit(lambda p: calls.append(p) or list(host_misses(p, Y)), BOUNDS)
    assert_as_scipy(fit)
    assert len(calls) == fit.nfev < 2000
    assert np.all((np.transpose(BOUNDS)[0] <= calls) & (calls <= np.transpose(BOUNDS)[1]))
    assert (fit.violations, fit.njev) == (None, 0)


def test_a_state_is_refused_under_another_sigma():
    function = jaxde.host_objective(host_misses)
    state = jaxde.least_squares(function, BOUNDS, args=(Y,)).state
    with pytest.raises(ValueError, match="sigma changed"):
        jaxde.least_squares(function, BOUNDS, args=(Y,), state=state, sigma=2)


def test_nothing_is_said_of_the_parameters_if_the_data_hold_nan():
    fit = jaxde.least_squares(misses, BOUNDS, args=(Y * np.nan,), max_evals=40)
    assert np.isnan(fit.stderr).all()
    assert not fit.success
    assert "determine" not in fit.message


def test_a_host_function_may_fail_and_have_workers():
    with ThreadPoolExecutor(2) as pool:
        failing = jaxde.host_objective(lambda p: math.nan if p[0] > 5 else host_misses(p, Y), pool)
        assert_as_scipy(jaxde.least_squares(failing, BOUNDS))


def test_a_simulator_that_prints_six_digits_gets_errors():
    fit = host_fit(lambda p: wave(p, np).round(6) - Y, BOUNDS, x0=TRUTH, max_evals=60)
    assert_allclose(fit.stderr, np.diag(by_scipy()[1]) ** 0.5, rtol=0.05)


@pytest.mark.parametrize("on_host", [False, True])
@pytest.mark.parametrize("upper", [10, 1.5])
def test_factors_of_a_product_are_undetermined_even_on_a_bound(on_host, upper):
    def line(p):
        return p[0] * p[1] * T + p[2] - (2.25 * T + 1 + NOISE)

    bounds = [(1.4, upper), (0.1, 10), (-5, 5)]
    fit = host_fit(line, bounds) if on_host else jaxde.least_squares(line, bounds)
    regression = sm.OLS(2.25 * T + 1 + NOISE, sm.add_constant(T)).fit()
    assert_allclose(fit.stderr, [np.inf, np.inf, regression.bse[0]], rtol=1e-6)
    assert "The data do not determine x[0], x[1]," in fit.message
    assert fit.dof == 28
    assert np.isfinite(fit.covariance).sum() == 1


def test_parameters_on_a_bound_or_fixed_are_held():
    fit = host_fit(lambda p: POWERS @ p - PARABOLA, [(0.35, 1), (-10, 10), (2, 2)])
    regression = sm.OLS(PARABOLA - 0.35 * T**2 - 2, T).fit()
    assert_allclose(fit.x, [0.35, regression.params[0], 2], rtol=1e-6)
    assert_allclose(fit.stderr, [np.nan, regression.bse[0], 0], rtol=1e-6)
    assert "No standard error is given for x[0]," in fit.message
    assert "on a bound" in str(fit).splitlines()[1]


@pytest.mark.slow
def test_as_many_parameters_as_residuals_leave_no_errors_without_sigma():
    def exact(p):
        return POWERS[::10] @ p - PARABOLA[::10]

    fit = host_fit(exact, WIDE)
    assert fit.fun < 1e-20
    assert fit.nfev < 500
    assert np.isnan(fit.stderr).all()
    assert "more residuals than parameters" in fit.message
    inverse = np.linalg.inv(POWERS[::10])
    assert_allclose(host_fit(exact, WIDE, sigma=2).covariance, 4 * inverse @ inverse.T, rtol=1e-6)


SPOILED = PARABOLA + 3.0 * (np.arange(len(T)) % 9 == 4)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
def test_robust_losses_are_scipys_and_their_errors_hubers(loss):
    def spoiled(p):
        return POWERS @ p - SPOILED

    fit = host_fit(spoiled, WIDE, loss=loss, f_scale=0.1, x0=[0.3, -1, 2])
    peer = scipy.optimize.least_squares(spoiled, [0.3, -1, 2], loss=loss, f_scale=0.1, ftol=1e-14)
    assert_allclose(fit.fun, 2 * peer.cost, rtol=1e-8)
    assert_allclose(fit.x, peer.x, rtol=1e-4)

    # The pull of a residual, and its derivative, by differences of the loss alone.
    def loss_of(shift):
        return Misfit(None, loss, 0.1).softened(np.asarray(fit.residuals) + shift) ** 2 / 2

    below, at, above = map(loss_of, (-1e-5, 0, 1e-5))
    pull, stiffness = (above - below) / 2e-5, (above - 2 * at + below) / 1e-10
    factor = (1 + 3 / 30 * stiffness.var() / stiffness.mean() ** 2) / stiffness.mean()
    expected = factor**2 * np.sum(pull**2) / 27 * np.linalg.inv(POWERS.T @ POWERS)
    assert_allclose(fit.covariance, expected, rtol=1e-3)


@pytest.mark.slow
def test_hubers_errors_are_those_of_statsmodels():
    peer = sm.RLM(SPOILED, POWERS, M=sm.robust.norms.HuberT(1.345)).fit(tol=1e-14, maxiter=500)
    options = {"loss": "huber", "f_scale": 1.345 * peer.scale}
    fit = jaxde.least_squares(lambda p: POWERS @ p - SPOILED, WIDE, **options)
    assert_allclose([fit.x, fit.stderr], [peer.params, peer.bse], rtol=1e-5)


@given(st.integers(0, 10**6), st.integers(1, 5), st.booleans())
def test_errors_follow_the_units_and_ignore_a_repeated_column(seed, dim, repeats):
    rng = np.random.default_rng(seed)
    design, units = rng.normal(size=(12, dim)), 10 ** rng.uniform(-8, 8, dim + repeats)
    regression = sm.OLS(rng.normal(size=12), design).fit()
    jacobian = np.column_stack([design, *[design[:, 0]] * repeats]) / units
    zeros, none = np.zeros(len(units)), np.zeros(0)
    limits = np.zeros((0, len(units))), none, none > 0
    linear = Linearization(units, units, zeros + FREE, regression.resid, jacobian, zeros, *limits)
    factor, roles, dof = uncertainty(linear, Misfit())
    errors = np.linalg.norm(factor, axis=1) / units
    assert_allclose(errors[repeats:dim], regression.bse[repeats:], rtol=1e-8)
    assert np.flatnonzero(roles == UNDETERMINED).tolist() == [0, dim] * repeats
    assert dof == 12 - dim


@pytest.mark.parametrize(
    ("function", "options", "message"),
    [
        (lambda p: jnp.sum(misses(p, Y) ** 2), {}, "not the sum of their squares"),
        (lambda p: None, {}, "must return residuals"),
        (lambda p: misses(p, Y) * 1j, {}, "real numbers"),
        (lambda p: host_misses(p, Y), {}, "host_objective"),
        (lambda p: misses(p, Y), {"sigma": [1, 0]}, "sigma must be positive"),
        (lambda p: misses(p, Y), {"sigma": np.ones((30, 1))}, "does not fit"),
        (lambda p: misses(p, Y), {"loss": "hubert"}, "huber"),
        (lambda p: misses(p, Y), {"max_evals": 5}, "Give at least 12"),
        (jaxde.host_objective(lambda p: T[: 5 + int(p[0])]), {}, "the same number"),
    ],
)
def test_bad_input_names_its_cause(function, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.least_squares(function, BOUNDS, **options)


@pytest.mark.slow
def test_fits_under_vmap_cover_the_truth_and_have_gradients():
    data = wave(TRUTH, np) + 0.05 * np.random.default_rng(1).normal(size=(1000, len(T)))

    def frequency(y):
        fit = jaxde.least_squares(misses, BOUNDS, args=(y,), sigma=0.05)
        return fit.x[2], (fit.x, fit.stderr)

    slopes, (x, stderr) = jax.jit(jax.vmap(jax.grad(frequency, has_aux=True)))(data)
    covered = np.mean(np.abs(x - np.array(TRUTH)) < 1.96 * stderr, axis=0)
    assert np.all((covered > 0.93) & (covered < 0.97))
    nudge = 1e-3 * np.eye(len(T))[7]
    change = by_scipy(data[-1] + nudge)[0] - by_scipy(data[-1] - nudge)[0]
    assert_allclose(slopes[-1, 7], change[2] / 2e-3, rtol=1e-3)


@pytest.mark.slow
def test_a_host_function_under_jit_in_float32():
    function = jaxde.host_objective(host_misses)
    with jax.enable_x64(False):
        fit = jax.jit(lambda y: jaxde.least_squares(function, BOUNDS, args=(y,)))(Y)
    assert fit.stderr.dtype == np.float32
    assert fit.nfev < 2000
    assert_as_scipy(fit, rtol=1e-3)


@pytest.mark.slow
def test_a_callback_without_a_derivative_gets_differences():
    def called(p):
        return jax.pure_callback(
            lambda p: host_misses(np.asarray(p), Y), Y, p, vmap_method="sequential"
        )

    assert_as_scipy(jaxde.least_squares(called, BOUNDS))


@pytest.mark.slow
def test_errors_lie_along_the_active_constraints():
    limits = [jaxde.equality(lambda p: p[0] + p[1] + 0.7, 1e-9), lambda p: p[2] - 1.9]
    options = {"constraints": limits, "algorithm": jaxde.Newton()}
    fit = jaxde.least_squares(lambda p: POWERS @ p - PARABOLA, WIDE, **options)
    regression = sm.OLS(PARABOLA - 1.9 + 0.7 * T, T**2 - T).fit()
    assert_allclose(fit.stderr, [*regression.bse, *regression.bse, np.nan], rtol=1e-5)
    assert "x[2], which the constraints hold" in fit.message


@pytest.mark.slow
def test_discrete_parameters_have_no_errors():
    bounds = {"form": jaxde.Choice(["flat", "sloped"]), "n": jaxde.Integer(0, 5), "a": (0, 5)}
    y = 2 * T + 3 + NOISE
    fit = host_fit(
        lambda p: p["a"] * T * (p["form"] == "sloped") + p["n"] - y, bounds, max_evals=1500
    )
    assert_allclose(
        [*fit.stderr.values()], [np.nan, np.nan, *sm.OLS(y - 3, T).fit().bse], rtol=1e-4
    )
    assert fit.covariance.shape == (3, 3)
    assert str(fit).splitlines()[1].split() == ["x['form']", "sloped", "nan", "discrete"]


@pytest.mark.slow
def test_runs_from_a_guess_reach_nists_certified_values():
    # BoxBOD, from https://www.itl.nist.gov/div898/strd/nls/data/boxbod.shtml, and its harder start.
    days, demand = np.array([[1, 2, 3, 5, 7, 10], [109, 149, 149, 191, 213, 224.0]])
    fit = jaxde.least_squares(
        lambda b: b[0] * (1 - jnp.exp(-b[1] * days)) - demand, x0=[1.0, 1.0], runs=3
    )
    assert_allclose(fit.fun, 1.1680088766e3, rtol=1e-9)
    assert_allclose(fit.stderr, [[1.2354515176e1, 1.0455993237e-1]] * 3, rtol=1e-5)
    assert str(fit).startswith("The best of 3 fits")


@pytest.mark.slow
def test_evolution_finds_a_step_that_has_no_slope():
    y = 1 + 2 * (T > 2.5) + NOISE
    fit = jaxde.least_squares(lambda p: p[0] + p[1] * (p[2] < T) - y, [(-5, 5), (-5, 5), (0, 4)])
    regression = sm.OLS(y, sm.add_constant(1.0 * (T > 2.5))).fit()
    assert_allclose(fit.fun, regression.ssr)
    assert_allclose(fit.stderr, [*regression.bse, np.inf], rtol=1e-6)
