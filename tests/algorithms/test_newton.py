"""`Newton` without constraints, and the numerical parts that it is made of."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxde
from jaxde import Newton, Status
from jaxde._core.box import Box
from jaxde.algorithms._local.curvature import Dense, Limited, _absolute_spectrum
from jaxde.algorithms._local.region import Region
from jaxde.algorithms._local.slopes import Slopes
from tests.support import Recorder, box, sphere

slow = pytest.mark.slow
FORMS = {
    "hessian": Newton(),
    "gradient": Newton(hessian=False),
    "black box": Newton(derivatives=False),
}
START = np.array([-1.2, 1.0, -1.2, 1.0])


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def meyer(b):
    """A fit like NIST's MGH10: a narrow, curved valley across many orders of magnitude."""
    t = np.arange(50.0, 130.0, 5.0)
    return jnp.sum((b[0] * jnp.exp(b[1] / (t + b[2])) - 0.0056 * np.exp(6181 / (t + 345))) ** 2)


CASES = {
    "rosenbrock": rosenbrock,
    "meyer": meyer,
    # The square root makes every gradient NaN although it is never chosen.
    "nan gradient": lambda x: jnp.where(x[0] < 9, sphere(x - 1), jnp.sqrt(-10 - sphere(x))),
    "nan values": lambda x: jnp.where(x[0] > 1.001, jnp.nan, sphere(x - 1)),
    "plateau": lambda x: jnp.sum(jnp.floor(x) ** 2),
    "entropy": lambda x: jnp.sum(x * jnp.log(x) + jnp.arange(4) * 3 * x),
    "linear": lambda x: x[0] - x[1] + 1e-6 * x[2],
}


def any_case(x, number, scale, offset):
    """One function for all cases, so that they share a compilation."""
    return scale * jax.lax.switch(number, list(CASES.values()), x) + offset


def solve(algorithm, case, bounds=((-2, 2),) * 4, x0=START, scale=1.0, offset=0.0, **options):
    args = (np.int32(list(CASES).index(case)), scale, offset)
    bounds, x0 = np.array(bounds, float), np.array(x0, float)
    return jaxde.minimize(any_case, bounds, algorithm=algorithm, args=args, x0=x0, **options)


@pytest.fixture(params=["hessian", *(pytest.param(name, marks=slow) for name in list(FORMS)[1:])])
def newton(request):
    return FORMS[request.param]


def test_it_follows_a_curved_valley_and_ends_by_itself(newton):
    result = solve(newton, "rosenbrock", x0=[0] * 4)
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert (result.status, result.success) == (Status.CONVERGED, True)
    assert result.nfev < (150 if newton.derivatives else 500)


def test_it_solves_a_badly_scaled_fit(newton):
    bounds = [(0, 20), (0, 4e6), (0, 2.5e5), (1, 1)]
    result = solve(newton, "meyer", bounds, [0.02, 4000, 250, 1])
    np.testing.assert_allclose(result.x, [0.0056, 6181, 345, 1], rtol=1e-3)


def test_on_the_bounds_it_agrees_with_scipy(newton):
    bounds = [(-2, 0.5), (-2, 2), (0.3, 2), (-2, 0.05)]
    result = solve(newton, "rosenbrock", bounds, [0, 0, 1, 0])
    options = {"jac": scipy.optimize.rosen_der, "bounds": bounds, "tol": 1e-14}
    expected = scipy.optimize.minimize(rosenbrock, [0, 0, 1, 0], **options)
    np.testing.assert_allclose(result.x, expected.x, atol=1e-6)
    np.testing.assert_array_equal(solve(newton, "linear").x, [-2, 2, -2, START[3]])


def test_scaling_or_shifting_the_objective_changes_nothing(newton):
    plain = solve(newton, "rosenbrock", max_evals=40)
    for scale, offset in [(2.0**-700, 0.0), (2.0**700, 0.0), (1.0, 100.0)]:
        other = solve(newton, "rosenbrock", scale=scale, offset=offset, max_evals=40)
        np.testing.assert_allclose(other.x, plain.x, atol=1e-3 if offset else 1e-9)
    np.testing.assert_allclose(solve(newton, "nan values", offset=1e6).x, 1, atol=1e-4)


def test_it_survives_what_is_not_smooth(newton):
    np.testing.assert_allclose(solve(newton, "nan gradient").x, 1, atol=1e-6)
    np.testing.assert_allclose(solve(newton, "nan values").x, 1, atol=1e-6)
    entropy = solve(newton, "entropy", [(0, 2)] * 4, [1] * 4)
    np.testing.assert_allclose(entropy.x, np.exp(-1 - 3 * np.arange(4)), rtol=1e-3)
    flat = solve(newton, "plateau", x0=[1.5] * 4)
    assert (flat.fun, flat.status) == (4, Status.CONVERGED)
    assert flat.nfev < 30
    assert solve(newton, "nan values", x0=[2] * 4).status == Status.NOT_FINITE


def test_it_never_exceeds_the_budget(newton):
    for budget in range(1, 30):
        assert solve(newton, "rosenbrock", max_evals=budget).nfev == budget


def test_a_gradient_costs_one_evaluation_and_a_hessian_one_per_variable():
    state = solve(Newton(), "rosenbrock").state
    assert state.nhev > 2
    assert state.nfev == 1 + state.njev + 4 * state.nhev


@slow
def test_it_leaves_the_bound_of_a_logarithmic_variable():
    def objective(x, least):
        return jnp.log(x[0] / (10 * least)) ** 2

    for least in np.geomspace(1e-6, 1, 9):
        bounds = jaxde.Bounds([least], [100 * least], log=True)
        result = jaxde.minimize(objective, bounds, args=(least,), x0=[least], algorithm=Newton())
        assert result.x[0] == pytest.approx(10 * least, rel=1e-6)


@pytest.mark.slow
def test_on_the_host_every_point_is_counted_and_legal_and_integers_stay():
    recorder = Recorder(lambda x: np.sqrt(x[0]) + (x[2] - 2.4) ** 2 + (x[3] - x[2]) ** 2)
    bounds = [(0, 1), (2.1, 2.1), (0, 5), (-3, 3)]
    options = {"integrality": [False, False, True, False], "x0": [0.5, 2.1, 4, 0]}
    result = jaxde.minimize(recorder.objective, bounds, algorithm=Newton(), **options)
    points = np.array(recorder.points)
    assert result.nfev == len(points) < 40
    assert ((points >= [0, 2.1, 4, -3]) & (points <= [1, 2.1, 4, 3])).all()
    np.testing.assert_array_equal(result.x, [0, 2.1, 4, 3])


@slow
def test_finite_differences_need_no_more_evaluations_than_scipys():
    rng = np.random.default_rng(0)
    matrix = np.linalg.qr(rng.normal(size=(10, 10)))[0] * np.logspace(0, 2, 10)
    for function in (lambda x: np.sum((x @ matrix) ** 2), rosenbrock):
        ours, theirs, x0 = Recorder(function), Recorder(function), rng.uniform(0, 2, 10)
        result = jaxde.minimize(ours.objective, box(10), algorithm=Newton(), x0=x0, target=1e-6)
        scipy.optimize.minimize(theirs, x0, method="L-BFGS-B", bounds=box(10), tol=1e-15)
        assert result.success
        assert result.nfev <= np.flatnonzero(np.array(theirs.values) <= 1e-6)[0]


@slow
def test_finite_differences_cross_a_rotated_valley_as_fast_as_scipys_bfgs():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(10, 10)))[0]

    def valley(x):
        y = rotation @ (x - 1)
        return np.logspace(0, 6, 10) @ (y + 0.3 * np.sin(y)) ** 2

    ours, theirs = Recorder(valley), Recorder(valley)
    x0 = rng.uniform(-2, 4, 10)
    result = jaxde.minimize(ours.objective, box(10), algorithm=Newton(), x0=x0, target=1e-4)
    scipy.optimize.minimize(theirs, x0, method="BFGS", tol=1e-15)
    assert result.success
    assert result.nfev <= np.flatnonzero(np.array(theirs.values) <= 1e-4)[0]


@slow
def test_it_carries_on_when_jax_cannot_differentiate_or_values_are_noisy():
    def looping(x):
        return jax.lax.while_loop(lambda y: y > 1e3, lambda y: y / 2, sphere(x - 1))

    result = jaxde.minimize(looping, box(2), algorithm=Newton())
    np.testing.assert_allclose(result.x, 1, atol=1e-6)
    assert result.state.njev == 0

    def noisy(x, key):
        return sphere(x) + jax.random.normal(key)

    result = jaxde.minimize(noisy, box(2), algorithm=Newton(), stochastic=True)
    assert result.status == Status.CONVERGED


@slow
def test_it_works_in_float32_with_ten_thousand_variables_and_bounded_memory():
    weights = np.linspace(1, 100, 10_000, dtype=np.float32)
    bounds = np.float32(box(10_000))
    problem = jaxde.Problem(lambda x: jnp.sum(weights * (x - weights / 25) ** 2), bounds)
    result = jaxde.minimize(problem, algorithm=Newton(), max_evals=200)
    assert result.x.dtype == np.float32
    np.testing.assert_allclose(result.x, weights / 25, atol=1e-4)
    assert sum(leaf.size for leaf in jax.tree.leaves(result.state)) < 100 * 10_000


@pytest.mark.parametrize("constraints", [(), pytest.param(lambda x: x[0], marks=slow)])
def test_a_float32_state_keeps_its_types_under_strict_promotion(newton, constraints):
    bounds = jaxde.Bounds(np.full(3, -5, np.float32), np.full(3, 5, np.float32))
    problem = jaxde.Problem(sphere, bounds, constraints=constraints)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        first = jax.eval_shape(newton.init, 0, problem)
        second = jax.eval_shape(newton.step, first, problem)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(second))


@slow
def test_with_constraints_it_passes_shard_map_and_lowers_for_accelerators():
    mesh, spec = jax.sharding.Mesh(jax.devices()[:1], ("runs",)), jax.sharding.PartitionSpec("runs")

    @jax.shard_map(mesh=mesh, in_specs=spec, out_specs=spec)
    def run(shift):
        options = {"algorithm": Newton(), "constraints": lambda x: x[0], "runs": 2}
        return jaxde.minimize(lambda x: sphere(x - shift), box(3), **options).x

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(jnp.zeros(1))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="hessian=True needs"):
        Newton(derivatives=False, hessian=True)
    with pytest.raises(TypeError, match="derivatives"):
        Newton(derivatives="no")


@pytest.mark.parametrize("kind", [Dense, Limited])
def test_conjugate_steps_teach_a_model_the_whole_hessian(kind):
    rng = np.random.default_rng(1)
    factor, gradient = rng.normal(size=(4, 4)), rng.normal(size=4)
    hessian = factor @ factor.T + np.eye(4)

    @jax.jit
    def newton_step(moves):
        def learn(model, move):
            return model.updated(move, hessian @ move), None

        model = jax.lax.scan(learn, kind.identity(4, float), moves)[0]
        return model.solve(gradient, np.ones(4, bool))

    step = newton_step(np.linalg.eigh(hessian)[1].T)
    np.testing.assert_allclose(step, np.linalg.solve(hessian, gradient), rtol=1e-9)


@pytest.mark.parametrize(("central", "error"), [(False, 1e-6), (True, 1e-8)])
def test_differences_in_batches_give_the_jacobian_without_leaving_the_box(central, error):
    x = np.array([0.0, 0.3, 1.0, 0.5, 0.7])

    def outputs(x):
        return jnp.where(jnp.all((x >= 0) & (x <= 1)), jnp.sin(x[:2] * x[4] + x[2]), jnp.nan)

    @jax.jit
    def differences(x):
        region = Region.of(Box(jnp.zeros(5), jnp.ones(5)), None)

        def batch(slopes):
            points, count = slopes.probes(x, 2)
            return slopes.probed(x, outputs(x), jax.vmap(outputs)(points), count, region)

        slopes = Slopes.unknown(x, 2, region, central)
        slopes = jax.lax.while_loop(lambda slopes: ~slopes.complete, batch, slopes)
        return slopes.matrix, jax.jacfwd(outputs)(x)

    np.testing.assert_allclose(*differences(x), atol=error)


@pytest.mark.parametrize("dim", [25, 26])
def test_the_absolute_hessian_is_numpys_on_both_sides_of_the_change_of_routine(dim, capfd):
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(dim, dim)))[0]
    # Eigenvalues of the same size and opposite signs share their singular vectors.
    curvatures = np.r_[-1, 1, 0, np.linspace(-3, 5, dim - 3)]
    hessian, spectrum = (axes * curvatures) @ axes.T, jax.jit(_absolute_spectrum)
    values, vectors = spectrum(hessian)
    expected = (axes * np.abs(curvatures)) @ axes.T
    np.testing.assert_allclose((vectors * values[None]) @ vectors.T, expected, atol=1e-12)
    for failure in (np.nan, np.inf):
        hessian[0, 0] = failure
        assert not np.isfinite(spectrum(hessian)[0]).all()
    assert capfd.readouterr() == ("", "")
    for platform in ("cuda", "tpu"):
        spectrum.trace(hessian).lower(lowering_platforms=(platform,))
