"""`minima`, against functions whose minima are published or known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Status, analysis
from tests.support import Recorder

SQUARE = [(-6.0, 6.0)] * 2
HIMMELBLAU = [(3, 2), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]
CAMEL = np.array([(0.089842, -0.712656), (1.703607, -0.796084), (1.607105, 0.568651)])


def himmelblau(x, shift=0.0, factor=1.0):
    a, b = x - shift
    return factor * ((a**2 + b - 11) ** 2 + (a + b**2 - 7) ** 2)


def camel(x):
    a, b = x * x
    return (4 - 2.1 * a + a * a / 3) * a + x[0] * x[1] + 4 * (b - 1) * b


def assert_lists(x, mask, expected, within=1e-4):
    """Every expected point is listed once, and nothing else is."""
    distances = np.linalg.norm(np.asarray(x)[mask][:, None] - np.array(expected)[None], axis=-1)
    assert len(distances) == len(expected)
    assert distances.min(axis=0).max() < within


@pytest.fixture(scope="module")
def camels():
    return jaxde.minima(camel, [(-3.0, 3.0), (-2.0, 2.0)])


def test_local_minima_follow_the_global_ones(camels):
    assert_lists(camels.x, camels.mask, [*CAMEL, *-CAMEL])
    np.testing.assert_allclose(camels.fun[:6], np.repeat([-1.031628, -0.215464, 2.10425], 2), 1e-5)
    np.testing.assert_allclose(camels.fun[:6], jax.vmap(camel)(camels.x[:6]), 1e-12)
    assert (camels.x.shape, camels.nfev, camels.success) == ((256, 2), 20_000, True)
    assert np.isnan(camels.x[6:]).all()
    assert np.isposinf(camels.fun[6:]).all()
    assert camels.message == Status.MAX_EVALS.message
    assert "count=6" in repr(camels)


@given(st.floats(-1.5, 1.5), st.integers(-12, 12), st.integers(0, 1000))
def test_the_minima_depend_on_no_scale_shift_or_key(shift, exponent, key):
    found = jaxde.minima(himmelblau, SQUARE, args=(shift, 10.0**exponent), key=key)
    assert_lists(found.x, found.mask, np.add(HIMMELBLAU, shift))


def wells(x):
    return -jnp.exp(-2 * (x[0] ** 2 - 9) ** 2 - 400 * x[1] ** 2)


@pytest.mark.parametrize(
    ("function", "count"),
    [
        pytest.param(lambda x: 0 * x[0], 1, id="constant"),
        pytest.param(lambda x: jnp.maximum(x @ x - 4, 0), 1, id="plateau"),
        pytest.param(lambda x: jnp.sum(jnp.round(x) ** 2), 1, id="steps"),
        pytest.param(lambda x: (x[0] - x[1]) ** 2, 1, id="line"),
        pytest.param(lambda x: (x @ x - 9) ** 2, 1, id="ring"),
        pytest.param(lambda x: (x[0] ** 2 - 4) ** 2, 2, id="two lines"),
        pytest.param(lambda x: 1e4 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, 1, id="narrow"),
        pytest.param(lambda x: 1e6 * x.sum() ** 2 + ((x[0] - x[1]) ** 2 - 9) ** 2, 2, id="steep"),
        pytest.param(wells, 2, id="wells in a plain"),
        pytest.param(lambda x: -jnp.sum((x - 1) ** 2), 4, id="corners"),
        pytest.param(lambda x: himmelblau(x) + 1e-6 * jnp.sin(1e9 * x.prod()), 4, id="rough"),
        pytest.param(lambda x: jnp.where(x[1] > -1, himmelblau(x), jnp.nan) + x[1], 4, id="NaN"),
    ],
)
def test_each_basin_counts_once(function, count):
    assert jaxde.minima(function, SQUARE).mask.sum() == count


def test_minima_that_are_close_for_their_box_stay_apart():
    found = jaxde.minima(himmelblau, [(-300.0, 300.0)] * 2)
    assert_lists(found.x, found.mask, HIMMELBLAU, 1e-3)


@pytest.mark.slow
def test_a_point_without_convergence_is_no_minimum():
    early = jaxde.minima(himmelblau, SQUARE, stop=lambda state: state.nit >= 5)
    assert not early.mask.any()
    assert not early.success
    assert "no search has converged" in early.message
    assert early.best.fun == pytest.approx(himmelblau(early.best.x))
    later, whole = (jaxde.minima(himmelblau, SQUARE, state=s) for s in (early.state, None))
    np.testing.assert_allclose(later.x, whole.x, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"n": jaxde.Integer(0, 5)}}, "real variables"),
        ({"objective": jaxde.Problem(camel, SQUARE, stochastic=True), "bounds": None}, "noise"),
        ({"objective": jaxde.benchmarks.get("zdt/1"), "bounds": None}, "jaxde.pareto"),
        ({"max_evals": 10}, "max_evals must be at least 32"),
        ({"max_minima": 0}, "max_minima must be at least 1"),
        ({"x0": np.zeros((9, 2))}, "Pass searches=9"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minima(**{"objective": camel, "bounds": SQUARE, **options})


def test_the_plot_shows_each_minimum_on_the_contours(camels):
    ax = analysis.plot_minima(camels, jaxde.Problem(camel, [(-3.0, 3.0), (-2.0, 2.0)]))
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), camels.x[:6])
    assert [text.get_text() for text in ax.texts] == list("123456")


@pytest.mark.slow
def test_constraints_make_minima_of_their_own():
    def on_circle(low, high):
        constraint = jaxde.Constraint(lambda x: x @ x, low, high)
        return jaxde.minima(lambda x: x[0] ** 2 + 2 * x[1] ** 2, SQUARE, constraints=constraint)

    for found in (on_circle(4, np.inf), on_circle(4, 4)):
        assert_lists(found.x, found.mask, [(2, 0), (-2, 0)], 1e-3)
    impossible = on_circle(100, np.inf)
    assert (impossible.mask.any(), impossible.status) == (False, Status.INFEASIBLE)


@pytest.mark.slow
def test_it_runs_under_jit_and_vmap_in_float32():
    with jax.enable_x64(False):
        shifts = jnp.array([-1.0, 0.0, 1.5])
        found = jax.jit(jax.vmap(lambda s: jaxde.minima(himmelblau, SQUARE, args=s)))(shifts)
    assert found.x.dtype == np.float32
    for x, mask, shift in zip(*jax.device_get((found.x, found.mask, shifts)), strict=True):
        assert_lists(x, mask, np.add(HIMMELBLAU, shift), 1e-3)


@pytest.mark.slow
def test_a_host_objective_is_charged_for_every_call_and_keeps_the_best_minima():
    def waves(named):
        if len(recorder.values) == fails_at:
            raise OSError("The simulator has stopped.")
        return np.cos(2 * np.pi * np.log10(named["rate"])) + np.floor(np.log10(named["rate"]))

    bounds, options = {"rate": jaxde.Real(1, 1e4, log=True)}, {"max_evals": 6001, "max_minima": 3}
    recorder, fails_at = Recorder(waves), None
    found = jaxde.minima(recorder.objective, bounds, **options)
    assert found.nfev == len(recorder.values) == 6001
    np.testing.assert_allclose(np.log10(found.x["rate"]), [0.5, 1.5, 2.5], atol=1e-4)
    assert "Raise max_minima" in found.message

    ax = analysis.plot_minima(found, jaxde.Problem(recorder.objective, bounds))
    np.testing.assert_allclose(ax.collections[-1].get_offsets()[:, 1], [-1, 0, 1], atol=1e-6)
    assert ax.get_xscale() == "log"

    for fails_at, has_minima in ((5, False), (3000, True)):  # noqa: B007
        recorder.values.clear()
        with pytest.raises(OSError, match="simulator") as caught:
            jaxde.minima(recorder.objective, bounds, **options)
        assert caught.value.partial_result.mask.any() == has_minima


@pytest.mark.slow
def test_runs_find_every_optimum_of_shubert_in_three_variables():
    problem = jaxde.benchmarks.get("niching/f8")
    found = jaxde.minima(problem, max_evals=400_000, runs=2)
    assert np.mean([jaxde.benchmarks.peak_ratio("niching/f8", x) for x in found.x]) > 0.95
    with pytest.raises(ValueError, match="several runs"):
        analysis.plot_minima(found, problem)
    first = jax.tree.map(lambda array: array[0], found)
    lines = analysis.plot_minima(first, problem).lines
    assert len(lines) == first.mask.sum()
    np.testing.assert_allclose(lines[-1].get_ydata(), (first.x[0] + 10) / 20)
