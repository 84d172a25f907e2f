"""CMA-ES against the `cma` package, and on inputs that have broken other implementations."""

import warnings

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxde
from jaxde import CMAES, Status, initializers
from jaxde._core.box import Box
from jaxde.operators import quadratic_model
from jaxde.operators.folding import fold, unfold
from jaxde.operators.gaussian import Gaussian, Rates
from jaxde.operators.mirroring import cancellation, mirrored_orthogonal_normals
from jaxde.random import Stream
from tests.support import Recorder, box, sphere

with warnings.catch_warnings(action="ignore"):
    import cma

DIM = 8
ROTATION = stats.ortho_group.rvs(DIM, random_state=0)
ELLIPSOID = 1e3 ** np.linspace(0, 1, DIM)
QUIET = {"verbose": -9, "verb_log": 0}
WITH_OPTIONS = CMAES(orthogonal=True, quadratic=True, diagonal_acceleration=True)


def bowl(x, matrix, slope=0.0, nan_below=-9.0):
    """One function for many cases, so that they share a compilation."""
    value = jnp.sum((matrix @ (x - 1)) ** 2) + slope * jnp.sum(x)
    return jnp.where(x[0] < nan_below, jnp.nan, value)


def solve(matrix, slope=0.0, nan_below=-9.0, algorithm=None, bounds=None, **options):
    options = {"max_evals": 6000, "target": -np.finfo("f").max, "x0": np.full(DIM, -1.0)} | options
    args = (matrix, slope, nan_below)
    algorithm = algorithm or CMAES()
    return jaxde.minimize(bowl, bounds or box(DIM), args=args, algorithm=algorithm, **options)


@pytest.mark.parametrize(("size", "dim"), [(10, 10), (7, 3), (60, 20)])
def test_the_constants_are_those_of_cma(size, dim):
    theirs = cma.CMAEvolutionStrategy(np.zeros(dim), 1, QUIET | {"popsize": size})
    ours, sp = Rates.of(size, dim), theirs.sp
    np.testing.assert_allclose(ours.weights, sp.weights, atol=1e-12)
    np.testing.assert_allclose(
        [ours.mu_eff, ours.c_c, ours.c_1, ours.c_mu], [sp.weights.mueff, sp.cc, sp.c1, sp.cmu]
    )


def test_an_update_is_the_tutorials_to_first_order():
    dim, rng = 20, np.random.default_rng(0)
    rates, factor = Rates.of(12, dim), np.eye(dim) + 0.1 * rng.normal(size=(dim, dim))
    z = rng.normal(size=(12, dim))
    shift, after = jax.jit(lambda: Gaussian.start(jnp.array(factor)).updated(z, rates))()

    w, y, before = rates.weights, z @ factor.T, factor @ factor.T
    np.testing.assert_allclose(shift, w[:6] @ y[:6])
    p_c = np.sqrt(rates.c_c * (2 - rates.c_c) * rates.mu_eff) * shift
    p_sigma = np.sqrt(rates.c_sigma * (2 - rates.c_sigma) * rates.mu_eff) * w[:6] @ z[:6]
    active = np.where(w < 0, w * dim / (z**2).sum(1), w)
    change = rates.c_1 * (np.outer(p_c, p_c) - before)
    change += rates.c_mu * ((y.T * active) @ y - w.sum() * before)
    length = np.linalg.norm(p_sigma) / stats.chi(dim).mean()
    sigma = np.exp(rates.c_sigma / rates.d_sigma * (length - 1))
    ours = after.factor @ after.factor.T / sigma**2 - before
    assert np.linalg.norm(ours - change) < 0.03 * np.linalg.norm(change)


@pytest.mark.slow
@pytest.mark.parametrize("diagonal", [False, True])
def test_it_needs_as_many_evaluations_as_cma(diagonal):
    matrix = np.diag(ELLIPSOID) @ (np.eye(DIM) if diagonal else ROTATION)

    def theirs(seed):
        options = QUIET | {"seed": seed, "ftarget": 1e-8, "CMA_diagonal": diagonal}
        search = cma.CMAEvolutionStrategy(np.full(DIM, -1.0), 2, options)
        return search.optimize(lambda x: np.sum((matrix @ (x - 1)) ** 2)).countevals

    ours = solve(matrix, algorithm=CMAES(diagonal=diagonal), target=1e-8, runs=8)
    assert ours.success.all()
    assert 0.8 < np.median(ours.nfev) / np.median([theirs(seed) for seed in range(1, 6)]) < 1.2


def test_it_learns_the_inverse_hessian():
    matrix = np.diag(ELLIPSOID) @ ROTATION
    result = solve(matrix, target=1e-12)
    assert result.status == Status.TARGET_REACHED
    assert np.linalg.cond(matrix @ result.state.memory.gaussian.factor) < 5


def test_a_linear_function_ends_in_the_corner():
    np.testing.assert_allclose(solve(np.zeros((DIM, DIM)), slope=1.0).x, -5, atol=1e-13, rtol=0)


@pytest.mark.parametrize("nan_below", [-9.0, 9.0], ids=["constant", "nan"])
def test_a_function_without_information_leaves_the_state_finite(nan_below):
    result = solve(np.zeros((DIM, DIM)), nan_below=nan_below, max_evals=50_000)
    assert result.nfev == 50_000
    chex.assert_tree_all_finite((result.state.memory, result.state.population))


@pytest.mark.parametrize("algorithm", [CMAES(), pytest.param(WITH_OPTIONS, marks=pytest.mark.slow)])
def test_5000_generations_in_float32_keep_the_covariance_positive_definite(algorithm):
    """The function ignores three directions in one case, and three variables in the other."""
    with jax.enable_x64(False):
        for matrix in (ROTATION, np.eye(DIM)):
            matrix = matrix * (np.arange(DIM) < 5)[:, None]
            result = solve(matrix, algorithm=algorithm, max_evals=50_010, x0=-np.ones(DIM, "f"))
            assert result.x.dtype == np.float32
            factor = np.asarray(result.state.memory.gaussian.factor, float)
            assert (result.nit, np.isfinite(factor).all()) == (5000, True)
            assert np.linalg.matrix_rank(factor / np.abs(factor).max(1)[:, None], tol=1e-13) == DIM
            assert result.fun < 1e-11


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [CMAES(), WITH_OPTIONS])
def test_one_variable_and_a_plateau(algorithm):
    def steps(x):
        return jnp.floor(jnp.abs(x[0] - 3))

    result = jaxde.minimize(steps, box(1), algorithm=algorithm, max_evals=3000)
    assert (result.fun, result.nfev) == (0, 3000)
    chex.assert_tree_all_finite((result.state.memory.mean, result.state.memory.gaussian))


@pytest.mark.slow
def test_a_fixed_and_an_integer_variable():
    recorder = Recorder(lambda x: (x[1] - 2.4) ** 2 + x[2])
    result = jaxde.minimize(
        recorder.objective,
        [(2.1, 2.1), (0, 5), (0.1, 1)],
        algorithm=WITH_OPTIONS.replace(initializer=initializers.Opposition()),
        integrality=[False, True, False],
        max_evals=700,
    )
    points = np.array(recorder.points)
    assert ((points >= [2.1, 0, 0.1]) & (points <= [2.1, 5, 1])).all()
    assert (points[:, 1] % 1 == 0).all()
    assert result.nfev == len(points) <= 700
    np.testing.assert_allclose(result.x, [2.1, 2, 0.1], atol=1e-6)


@pytest.mark.slow
def test_ipop_restarts_although_a_variable_is_ignored_and_keeps_to_the_budget():
    recorder = Recorder(lambda x: (x[0] - 1) ** 2)
    algorithm = jaxde.Restart(CMAES(), growth=2)
    result = jaxde.minimize(recorder.objective, box(2), algorithm=algorithm, max_evals=2501)
    assert result.nfev == len(recorder.points) == 2501
    assert result.state.memory.starts > 1
    assert result.state.size > 6


@pytest.mark.slow
def test_the_options_save_most_evaluations_on_a_quadratic():
    matrix = np.diag(ELLIPSOID) @ ROTATION
    plain, helped = (
        [solve(matrix, algorithm=algorithm, target=1e-8, key=key) for key in range(9)]
        for algorithm in (CMAES(), WITH_OPTIONS)
    )
    assert all(run.success for run in helped)
    assert np.median([run.nfev for run in helped]) < np.median([run.nfev for run in plain]) / 5


@pytest.mark.slow
def test_diagonal_acceleration_helps_on_bad_scales_and_does_no_harm_on_a_rotation():
    def cost(matrix, accelerated):
        algorithm = CMAES(diagonal_acceleration=accelerated)
        return solve(matrix, algorithm=algorithm, target=1e-8, runs=200).nfev.mean()

    scaled, rotated = np.diag(ELLIPSOID), np.diag(ELLIPSOID) @ ROTATION
    assert cost(scaled, True) < 0.8 * cost(scaled, False)
    assert cost(rotated, True) < 1.1 * cost(rotated, False)


@pytest.mark.slow
def test_nor_does_it_blur_the_correlations_that_a_large_population_learns():
    matrix = np.diag(1e3 ** np.linspace(0, 1, 20)) @ stats.ortho_group.rvs(20, random_state=0)
    options = {"bounds": box(20), "x0": None, "max_evals": 100_000, "target": 1e-8, "runs": 8}
    method = CMAES(200, orthogonal=True, learning_rate=2)
    plain, accelerated = (
        solve(matrix, algorithm=method.replace(diagonal_acceleration=choice), **options)
        for choice in (False, True)
    )
    assert plain.success.all()
    assert accelerated.nfev.mean() < 1.15 * plain.nfev.mean()


def test_the_model_finds_the_minimum_of_a_quadratic_and_skips_nan():
    rng, hessian = np.random.default_rng(0), np.array([[9.0, 2, 0], [2, 3, 1], [0, 1, 1]])
    z, best = rng.normal(size=(30, 3)), np.array([0.5, -2, 1])
    values = 1e9 + 1e6 * np.einsum("ni,ij,nj->n", z - best, hessian, z - best)
    values[::7] = np.nan
    stretch, step, misfit = jax.jit(quadratic_model.advise)(z, values)
    np.testing.assert_allclose(stretch @ step, best, rtol=1e-8)
    np.testing.assert_allclose(np.linalg.det(stretch), 1)
    assert np.linalg.cond(stretch @ hessian @ stretch) < np.linalg.cond(hessian) / 2
    assert misfit < 1e-12


def test_a_model_that_fits_badly_says_so_and_suggests_no_step():
    z = np.random.default_rng(0).normal(size=(30, 3))
    values = np.sum(z**2, axis=1) + 1e3 * (z[:, 0] * z[:, 1] * z[:, 2] > 0)
    advice = jax.jit(quadratic_model.advise)(z, values)
    assert advice.misfit > 0.3
    np.testing.assert_array_equal(advice.step, 0)


def test_orthogonal_samples_are_mirrored_and_standard_normal():
    def draw(key):
        return mirrored_orthogonal_normals(Stream.from_key(key).sampler(), 11, 3, float)

    z = np.asarray(jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 2000)))
    np.testing.assert_array_equal(z[:, :-1:2], -z[:, 1::2])
    blocks = z[:, ::2].reshape(-1, 3, 3)
    np.testing.assert_allclose(np.triu(blocks @ blocks.transpose(0, 2, 1), 1), 0, atol=1e-12)
    assert min(stats.kstest(entry, "norm").pvalue for entry in blocks.reshape(-1, 18).T) > 1e-3


@given(order=st.sampled_from([2, 7, 12]).flatmap(lambda size: st.permutations(range(size))))
def test_cancellation_is_the_length_of_a_step_from_unit_pairs_at_right_angles(order):
    weights = np.maximum(np.log((len(order) + 1) / 2 / np.arange(1, len(order) + 1)), -0.1)
    z = np.kron(np.eye(6), [[1], [-1]])[order]
    expected = np.linalg.norm(weights.clip(0) @ z) / np.linalg.norm(weights.clip(0))
    np.testing.assert_allclose(jax.jit(cancellation)(weights, np.array(order)), expected)


def test_folding_is_that_of_cma():
    """`cma` chooses its margins from the size of the bounds, so they are set to ours."""
    limits, points = Box(jnp.array([-20.0]), jnp.array([20.0])), np.linspace(-150, 150, 601)
    theirs = cma.transformations.BoxConstraintsLinQuadTransformation([[-20, 20]])
    theirs.initialize(1)
    theirs._al, theirs._au = np.array([2.0]), np.array([2.0])
    folded = jax.jit(fold)(points[:, None], limits)
    np.testing.assert_allclose(folded, [theirs(np.array([point])) for point in points], atol=1e-12)
    again = jax.jit(lambda x: fold(unfold(x, limits), limits))(folded)
    np.testing.assert_allclose(again, folded, atol=1e-12)


def test_the_diagonal_form_is_linear_in_memory():
    state = jax.eval_shape(CMAES(orthogonal=True).init, 0, jaxde.Problem(sphere, box(10_000)))
    assert max(leaf.size for leaf in jax.tree.leaves(state)) == 31 * 10_000


@pytest.mark.parametrize("x64", [True, False])
def test_a_float32_state_keeps_its_types_under_strict_promotion(x64):
    bounds = jaxde.Bounds(np.full(3, -5, np.float32), np.full(3, 5, np.float32))
    problem = jaxde.Problem(sphere, bounds, constraints=lambda x: x[0])
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        first = jax.eval_shape(WITH_OPTIONS.init, 0, problem)
        second = jax.eval_shape(WITH_OPTIONS.step, first, problem)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(second))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"pop_size": 1}, "pop_size must be at least 2"),
        ({"sigma": 0}, r"sigma must be in \(0"),
        ({"quadratic": True, "diagonal": True}, "needs the full covariance"),
        ({"diagonal_acceleration": True, "diagonal": True}, "needs the full covariance"),
        ({"quadratic": True}, "too slow for 60 variables"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(sphere, box(60), algorithm=CMAES(**settings))
