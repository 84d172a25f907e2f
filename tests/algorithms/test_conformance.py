"""What must hold for every optimizer that jaxde exports."""

import inspect
import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Status, initializers, jumps
from jaxde.algorithms import REGISTRY
from tests.support import Recorder, box, compilations, sphere

SIZE, DIM, BUDGET = 20, 3, 6000

POPULATION_METHODS = {
    # Every stage of a shrinking population compiles the loop again; their own tests cover those.
    name: kind(SIZE, final_pop_size=SIZE // 2) if kind.shrinks else kind(SIZE)
    for name, kind in REGISTRY.items()
    if issubclass(kind, jaxde.Algorithm)
}
OTHERS = {
    "cmaes": jaxde.CMAES(SIZE),
    "lmmaes": jaxde.LMMAES(SIZE),
    "pgpe": jaxde.PGPE(SIZE, sigma_rate=1),
    "newton": jaxde.Newton(),
    "restart": jaxde.Restart(jaxde.DE(SIZE)),
    "chain": jaxde.Chain([(jaxde.DE(SIZE), 0.5), (jaxde.DE(SIZE // 2), 0.5)]),
    "auto": jaxde.Auto(),
}
OPTIMIZERS = POPULATION_METHODS | OTHERS


@pytest.fixture(
    params=[*POPULATION_METHODS, *(pytest.param(name, marks=pytest.mark.slow) for name in OTHERS)],
    scope="module",
)
def algorithm(request):
    return OPTIMIZERS[request.param]


def test_no_optimizer_is_left_out():
    exported = [*(getattr(jaxde, name) for name in jaxde.__all__), *REGISTRY.values()]
    kinds = {k for k in exported if inspect.isclass(k) and issubclass(k, jaxde.Optimizer)}
    bases = {jaxde.Optimizer, jaxde.Method, jaxde.Algorithm}
    assert kinds - bases == {type(each) for each in OPTIMIZERS.values()}


def with_additions(algorithm):
    if not isinstance(algorithm, jaxde.Algorithm):
        return algorithm
    jump, center = algorithm.additions()
    added = {} if jump else {"jump": jumps.CentroidOpposition()}
    added |= {} if center else {"center": jaxde.CenterMember()}
    return algorithm.replace(initializer=initializers.QuasiOpposition(), **added)


def bowl(x, nan_below, offset, scale):
    """One function for many cases, so that they share a compilation."""
    return jnp.where(x[0] < nan_below, jnp.nan, scale * jnp.sum((x - 1) ** 2) + offset)


def solve(algorithm, nan_below=-9.0, offset=0.0, scale=1.0, bounds=None, **options):
    options = {"max_evals": BUDGET, "target": -1.0, "history": 20} | options
    args = (nan_below, offset, scale)
    return jaxde.minimize(bowl, bounds or box(DIM), args=args, algorithm=algorithm, **options)


def assert_spent(budget, algorithm, result):
    """Only a local search may end by itself."""
    if isinstance(algorithm, jaxde.Newton) and result.status == Status.CONVERGED:
        assert result.nfev <= budget
    else:
        assert (result.nfev, result.status) == (budget, Status.MAX_EVALS)


def test_it_finds_the_minimum_and_reports_it_truly(algorithm):
    result = solve(algorithm)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    np.testing.assert_allclose(result.fun, np.sum((np.asarray(result.x) - 1) ** 2), rtol=1e-12)
    assert_spent(BUDGET, algorithm, result)
    assert not result.success
    assert (np.diff(result.history.fun) <= 0).all()
    assert result.history.fun[-1] == result.fun
    size = int(result.state.size)
    population, fitness = np.asarray(result.state.population), np.asarray(result.state.fitness)
    np.testing.assert_allclose(fitness[:size], ((population[:size] - 1) ** 2).sum(1), rtol=1e-12)


@given(budget=st.integers(2 * SIZE, 400), key=st.integers(0, 2**40))
def test_the_budget_is_spent_exactly(algorithm, budget, key):
    # `Auto` would compile a plan for each size of budget, and `Newton` needs few evaluations.
    suited = {jaxde.Auto: BUDGET - budget // 10, jaxde.Newton: budget // SIZE}
    budget = suited.get(type(algorithm), budget)
    assert_spent(budget, algorithm, solve(algorithm, max_evals=budget, key=key))


@pytest.mark.parametrize("name", sorted(OPTIMIZERS.keys() - {"auto", "newton"}))
def test_a_budget_below_the_population_names_both(name):
    with pytest.raises(ValueError, match=r"max_evals is 7.* 20 members"):
        solve(OPTIMIZERS[name], max_evals=7)


def test_it_stops_at_the_target(algorithm):
    result = solve(algorithm, target=1e-3)
    assert (result.status, result.success) == (Status.TARGET_REACHED, True)
    assert result.fun <= 1e-3
    assert result.nfev < BUDGET


def test_nan_ranks_last_and_is_replaced(algorithm):
    result = solve(algorithm, nan_below=0.0)
    np.testing.assert_allclose(result.x, 1, atol=1e-3)
    assert np.isfinite(np.asarray(result.state.fitness)[: int(result.state.size)]).all()


@pytest.mark.parametrize("case", [{"nan_below": 9.0}, {"offset": np.inf}], ids=["nan", "inf"])
def test_no_finite_value_is_no_success(algorithm, case):
    result = solve(algorithm, **case)
    assert (result.status, result.success) == (Status.NOT_FINITE, False)
    assert "NaN" in result.message
    assert np.isfinite(result.state.population).all()


def test_an_offset_or_a_huge_scale_costs_no_accuracy(algorithm):
    np.testing.assert_allclose(solve(algorithm, offset=1e6).x, 1, atol=1e-3)
    # The Hessian, in units of the box, must be finite too.
    scale = 1e300 if isinstance(algorithm, jaxde.Newton) else 1e306
    np.testing.assert_allclose(solve(algorithm, scale=scale).x, 1, atol=1e-3)


def test_changing_a_number_does_not_recompile(algorithm):
    first = solve(algorithm)
    changed = jax.tree.map(lambda number: 0.9 * number, algorithm)
    with compilations() as compiled:
        other = solve(changed, offset=2.0, bounds=[(-3, 4)] * DIM, key=5, max_evals=5977, target=0)
        again = solve(algorithm)
    assert not compiled
    assert other.fun >= 2
    chex.assert_trees_all_equal(first.state, again.state)


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted(OPTIMIZERS.keys() - {"auto"}))
def test_with_additions_every_evaluation_is_counted_legal_and_ranked(name):
    """A jump, a centre, a costly start, a fixed and an integer variable, and a constraint.

    The default has a recipe of its own for these, whose calls test_constrained.py counts.
    """
    algorithm = OPTIMIZERS[name]
    recorder = Recorder(lambda x: np.nan if x[0] > 0.9 else x[0] + (x[2] - 2.4) ** 2 + x[3] ** 2)
    result = jaxde.minimize(
        recorder.objective,
        [(0, 1), (2.1, 2.1), (0, 5), (-3, 3)],
        algorithm=with_additions(algorithm),
        integrality=[False, False, True, False],
        constraints=lambda x: 1 - x[3],
        max_evals=1501,
    )
    points, values = np.array(recorder.points), np.array(recorder.values)
    assert result.nfev == len(points)
    assert_spent(1501, algorithm, result)
    assert ((points >= [0, 2.1, 0, -3]) & (points <= [1, 2.1, 5, 3])).all()
    assert (points[:, 2] % 1 == 0).all()
    assert result.fun == np.nanmin(values[points[:, 3] >= 1])
    assert result.success
    if not isinstance(algorithm, jaxde.Newton):  # It holds integers where they start.
        assert result.x[2] == 2
        assert result.fun < np.nanmin(values[:40][points[:40, 3] >= 1])


@pytest.mark.parametrize("x64", [True, False])
def test_a_float32_state_keeps_its_types_under_strict_promotion(algorithm, x64):
    algorithm = with_additions(algorithm)
    bounds = jaxde.Bounds(np.full(DIM, -5, np.float32), np.full(DIM, 5, np.float32))
    problem = jaxde.Problem(sphere, bounds, constraints=lambda x: x[0])
    with (
        jax.enable_x64(x64),
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
    ):
        first = jax.eval_shape(algorithm.init, 0, problem)
        second = jax.eval_shape(algorithm.step, first, problem)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(second))


@pytest.mark.slow
def test_the_loop_passes_shard_map_and_lowers_for_accelerators_without_the_host(algorithm):
    polish = isinstance(algorithm, jaxde.Restart)  # It takes long to trace, so one case has it.
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("runs",))
    spec = jax.sharding.PartitionSpec("runs")

    @jax.shard_map(mesh=mesh, in_specs=spec, out_specs=spec)
    def run(shift):
        options = {"algorithm": with_additions(algorithm), "history": 3, "runs": 4}
        return jaxde.minimize(lambda x: sphere(x - shift), box(DIM), polish=polish, **options).x

    with jax.enable_x64(False):
        exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(jnp.zeros(1))
    program = exported.mlir_module()
    assert "stablehlo.while" in program
    calls = re.findall(r"custom_call @(\w+)", program)
    assert not any("callback" in name for name in calls)
    # Only Newton's method needs a library's decompositions.
    assert not calls or polish or isinstance(algorithm, jaxde.Newton | jaxde.Auto)
