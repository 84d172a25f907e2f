"""SciPy's arguments, with SciPy itself as the oracle."""

import functools
import inspect
import multiprocessing
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

from jaxde.compat import differential_evolution
from tests.compat.samples import BOUNDS, MEMBERS, Log, bowl, host_bowl

quick = functools.partial(differential_evolution, rng=0, maxiter=5, polish=False)
BELOW_PLANE = LinearConstraint([[1, 1, 1]], -np.inf, 1.5)
STRATEGIES = [
    mutation + crossover
    for mutation in ("best1", "best2", "rand1", "rand2", "randtobest1", "currenttobest1")
    for crossover in ("bin", "exp")
]


def test_the_signature_is_scipys():
    def described(function):
        return [
            (p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()
        ]

    assert described(differential_evolution) == described(optimize.differential_evolution)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"maxiter": 0},
        {"popsize": 1},
        {"init": "sobol"},
        {"tol": 1e9},
        {"tol": 0, "atol": 1e9},
        {"callback": lambda x, convergence: True},
        {"bounds": [(0, 1), (2, 2), (0, 3)], "popsize": 1},
    ],
    ids=lambda options: ",".join(options),
)
def test_counts_shapes_and_messages_are_scipys(options):
    options = {"bounds": BOUNDS, "rng": 0, "maxiter": 3, "polish": False} | options
    ours = differential_evolution(host_bowl, **options)
    theirs = optimize.differential_evolution(host_bowl, **options)
    assert isinstance(ours, optimize.OptimizeResult)
    assert set(ours) == {*theirs, "compiled"}
    for name in ("nit", "nfev", "success", "message"):
        assert ours[name] == theirs[name]
    for name in theirs:
        assert (type(ours[name]), np.shape(ours[name])) == (
            type(theirs[name]),
            np.shape(theirs[name]),
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("strategy", "updating"),
    [("best1bin", "immediate"), *((strategy, "deferred") for strategy in STRATEGIES)],
)
def test_each_strategy_makes_scipys_progress(strategy, updating):
    def progress(solve):
        options = {"strategy": strategy, "updating": updating, "mutation": 0.4, "polish": False}
        runs = [solve(host_bowl, BOUNDS, rng=seed, maxiter=6, **options) for seed in range(20)]
        return [np.median(run.population_energies) for run in runs]

    ours, theirs = progress(differential_evolution), progress(optimize.differential_evolution)
    assert stats.mannwhitneyu(ours, theirs).pvalue > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": BELOW_PLANE},
        {"updating": "deferred", "strategy": "randtobest1exp", "integrality": [1, 0, 0]},
    ],
    ids=lambda options: ",".join(options),
)
def test_the_compiled_search_is_the_hosts(options):
    compiled, host = (quick(f, BOUNDS, maxiter=12, **options) for f in (bowl, host_bowl))
    assert (compiled.compiled, host.compiled) == (True, False)
    assert compiled.nfev == host.nfev
    np.testing.assert_allclose(compiled.population, host.population, atol=1e-9)
    np.testing.assert_allclose(compiled.population_energies, host.population_energies, atol=1e-9)


@pytest.mark.parametrize("solve", [differential_evolution, optimize.differential_evolution])
def test_each_generation_begins_with_a_trial_for_the_best_member(solve):
    points = []

    def logged(x):
        points.append(x.copy())
        return host_bowl(x)

    solve(logged, BOUNDS, rng=0, recombination=0, maxiter=8, tol=0, polish=False)
    for first in range(MEMBERS, 9 * MEMBERS, MEMBERS):
        best = min(points[:first], key=host_bowl)
        assert np.sum(points[first] != best) == 1


def test_a_minimum_of_zero_at_zero_converges_as_soon_as_in_scipy():
    ours = differential_evolution(bowl, BOUNDS, (0.0,), rng=0)
    theirs = optimize.differential_evolution(bowl, BOUNDS, (0.0,), rng=0)
    assert ours.success
    assert ours.fun < 1e-28
    assert ours.nit == pytest.approx(theirs.nit, rel=0.25)


@pytest.mark.parametrize("objective", [bowl, lambda x, c: float(jnp.sum((x - c) ** 2))])
def test_answers_are_float64_without_x64(objective):
    with jax.enable_x64(False):
        result = differential_evolution(objective, BOUNDS, (1 / 3,), rng=0)
        assert not jax.config.jax_enable_x64
    np.testing.assert_allclose(result.x, 1 / 3, rtol=1e-10)


def test_rosen_runs_on_the_host():
    result = differential_evolution(optimize.rosen, optimize.Bounds([0, 0, 0], [2, 2, 2]), rng=0)
    assert not result.compiled
    np.testing.assert_allclose(result.x, 1)


def test_every_kind_of_seed_repeats():
    def global_state():
        np.random.seed(3)
        return {"rng": None}

    for seeded in (
        lambda: {"rng": 3},
        lambda: {"rng": np.random.default_rng(3)},
        lambda: {"rng": None, "seed": 3},
        lambda: {"rng": None, "seed": np.random.RandomState(3)},
        global_state,
    ):
        assert quick(host_bowl, BOUNDS, **seeded()).fun == quick(host_bowl, BOUNDS, **seeded()).fun
    for shared in (np.random.default_rng(3), None):
        assert quick(host_bowl, BOUNDS, rng=shared).fun != quick(host_bowl, BOUNDS, rng=shared).fun


@pytest.mark.parametrize(
    ("init", "even"), [("latinhypercube", True), ("sobol", True), ("random", False)]
)
def test_stratified_starts_have_one_member_in_each_slice(init, even):
    population = quick(host_bowl, BOUNDS, init=init, maxiter=0).population
    slices = np.sort(((population + 5) / 10 * len(population)).astype(int), axis=0)
    assert np.all(slices == np.arange(len(population))[:, None]) == even


def test_halton_is_more_even_than_random():
    halton, random = (
        stats.qmc.discrepancy((quick(host_bowl, BOUNDS, init=init, maxiter=0).population + 5) / 10)
        for init in ("halton", "random")
    )
    assert halton < random / 3


def test_an_init_array_is_clipped_and_x0_replaces_its_first_row():
    log, init = Log(), np.linspace(-8, 8, 15).reshape(5, 3)
    quick(log, BOUNDS, init=init, x0=[1, 2, 3], maxiter=0)
    np.testing.assert_allclose(log.points, [[1, 2, 3], *init[1:].clip(-5, 5)], atol=1e-14)


@given(st.floats(-1e9, 1e9), st.floats(0, 1e6), st.integers(0, 2**32))
def test_points_stay_in_the_bounds_and_integers_are_whole(low, width, seed):
    log, bounds = Log(), np.array([(low, low + width), (2, 2), (-0.5, 3.7)])
    result = quick(log, bounds, integrality=[0, 0, 1], popsize=1, x0=bounds[:, 1], rng=seed)
    points = np.array(log.points)
    assert np.all((bounds[:, 0] <= points) & (points <= bounds[:, 1]))
    assert set(points[:, 2]) <= {0, 1, 2, 3}
    assert result.nfev == len(points)
    assert result.fun == host_bowl(result.x) == min(map(host_bowl, points))


def test_every_integer_has_an_equal_share():
    population = quick(host_bowl, [(0, 2)] * 3, integrality=True, maxiter=0).population
    assert list(np.bincount(population[:, 0].astype(int))) == [MEMBERS // 3] * 3


@pytest.mark.parametrize("objective", [bowl, host_bowl])
def test_the_callback_sees_each_generation_and_can_stop(objective, capsys):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result)
        if intermediate_result.nit == 4:
            raise StopIteration

    result = quick(objective, BOUNDS, callback=callback, disp=True)
    assert [(r.nit, r.nfev) for r in seen] == [(n, MEMBERS * (n + 1)) for n in (1, 2, 3, 4)]
    for r in seen:
        np.testing.assert_allclose(r.population_energies, list(map(bowl, r.population)))
        assert r.fun == r.population_energies.min() == r.population_energies[0]
    assert not result.success
    assert result.fun == quick(objective, BOUNDS, maxiter=4).fun
    assert capsys.readouterr().out.splitlines()[-1].endswith(f"step 4: f(x)= {result.fun}")


def test_the_older_callbacks_convergence_passes_one_at_the_end():
    seen = []
    quick(lambda x: host_bowl(x) + 1, BOUNDS, maxiter=99, callback=lambda x, c: seen.append(c))
    assert max(seen[:-1]) < 1 <= seen[-1]


@pytest.mark.parametrize("updating", ["immediate", "deferred"])
def test_a_strategy_function_gets_the_best_member_first(updating):
    generator = np.random.default_rng(0)

    def strategy(candidate, population, rng=None):
        assert rng is generator
        assert np.argmin(((population - 1) ** 2).sum(axis=1)) == 0
        first, second = population[rng.integers(len(population), size=2)]
        return population[0] + 0.7 * (first - second)

    result = quick(bowl, BOUNDS, strategy=strategy, updating=updating, rng=generator, maxiter=40)
    assert result.fun < 1e-6


@pytest.mark.parametrize("compiled", [True, False])
def test_vectorized_functions_get_a_point_a_column(compiled):
    def columns(x):
        return (((x if compiled else np.asarray(x)) - 1) ** 2).sum(axis=0)

    options = {"updating": "deferred", "constraints": NonlinearConstraint(lambda x: x[:2], -9, 0.5)}
    result = quick(columns, BOUNDS, vectorized=True, **options)
    assert (result.compiled, result.nfev) == (compiled, 6)
    np.testing.assert_allclose(result.population, quick(host_bowl, BOUNDS, **options).population)


def test_a_map_gets_every_point_and_defers_updating():
    sizes = []
    with ThreadPoolExecutor(2) as executor, pytest.warns(UserWarning, match="'workers'"):
        result = quick(
            bowl, BOUNDS, workers=lambda f, x: sizes.append(len(x)) or executor.map(f, x)
        )
    assert sizes == [MEMBERS] * 6
    assert result.fun == quick(host_bowl, BOUNDS, updating="deferred").fun


def process_number(x):
    return os.getpid()


@pytest.mark.slow
def test_workers_are_other_processes():
    result = quick(process_number, BOUNDS, workers=2, updating="deferred", maxiter=0)
    assert os.getpid() not in result.population_energies


def with_jax_on_the_host(x):
    return float(jnp.sum((x - 1) ** 2))


@pytest.mark.slow
def test_workers_run_again_after_another_pool_has_made_fork_the_default():
    options = {"workers": 2, "updating": "deferred", "maxiter": 0}
    before = multiprocessing.get_start_method(allow_none=True)
    first = quick(with_jax_on_the_host, BOUNDS, **options)
    assert multiprocessing.get_start_method(allow_none=True) == before
    multiprocessing.get_start_method()  # As creating any pool or lock does.
    assert quick(with_jax_on_the_host, BOUNDS, **options).fun == first.fun


def test_scoped_settings_hold_in_workers_and_any_generator_will_do():
    seen = set()

    def objective(x):
        seen.add((jnp.zeros(()).dtype.name, jax.default_prng_impl.value))
        return host_bowl(x)

    expected = quick(host_bowl, BOUNDS, updating="deferred").fun
    with ThreadPoolExecutor(2) as executor, jax.default_prng_impl("rbg"), jax.enable_x64(False):
        assert quick(objective, BOUNDS, workers=executor.map, updating="deferred").fun == expected
        assert quick(bowl, BOUNDS).compiled
    assert seen == {("float64", "rbg")}


@pytest.mark.parametrize("workers", [1, map])
def test_an_output_that_is_reused_or_masked(workers):
    buffer = np.zeros(1)

    def objective(x):
        buffer[0] = host_bowl(x)
        return np.ma.masked if x[0] < 0 else buffer

    masked_below = NonlinearConstraint(lambda x: np.ma.masked if x[1] < 2 else 0.0, -1, 1)
    options = {"workers": workers, "updating": "deferred", "constraints": masked_below}
    result = quick(objective, BOUNDS, **options)
    assert result.x[0] >= 0
    assert result.x[1] >= 2
    assert result.fun == host_bowl(result.x)


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize(
    "constraints",
    [
        BELOW_PLANE,
        LinearConstraint(sparse.csr_array([[1, 1, 1]]), -np.inf, 1.5),
        [NonlinearConstraint(lambda x: [x @ x, x[0]], -np.inf, [0.75, np.inf])],
        optimize.Bounds(-np.inf, [0.5, 0.5, 0.5]),
    ],
)
def test_the_objective_is_called_only_where_the_constraints_hold(constraints):
    log = Log()
    result = quick(log, BOUNDS, constraints=constraints, maxiter=150, tol=1e-6)
    np.testing.assert_allclose(result.x, 0.5, atol=5e-3)
    assert (result.success, result.maxcv, result.nfev) == (True, 0, len(log.points))
    assert np.sum(log.points, axis=1).max() <= 1.5 + 1e-12


def test_a_search_with_no_feasible_start_compiles_once_it_finds_one():
    corner = LinearConstraint([[1, 1, 1]], -np.inf, -14)
    assert quick(bowl, BOUNDS, constraints=corner, maxiter=0).nfev == 0
    result = quick(bowl, BOUNDS, constraints=corner, maxiter=300, tol=1e-9)
    assert result.compiled
    np.testing.assert_allclose(result.x, -14 / 3, atol=1e-3)


def test_an_infeasible_result_says_by_how_much():
    beyond = [optimize.Bounds([7, -9, 6], 9), NonlinearConstraint(lambda x: x[1], -9, 9)]
    result = quick(host_bowl, BOUNDS, constraints=beyond, maxiter=60)
    assert not result.success
    assert f"MAXCV = {result.maxcv}" in result.message
    np.testing.assert_allclose(np.concatenate(result.constr), [2, 0, 1, 0], atol=1e-3)


def test_a_constraint_that_is_nan_is_not_met():
    half = NonlinearConstraint(lambda x: np.nan if x[0] > 0 else 0, -1, 1)
    assert -0.01 < quick(host_bowl, BOUNDS, constraints=half, maxiter=50).x[0] <= 0


@pytest.mark.parametrize("xp", [np, jnp])
def test_nan_is_never_the_best(xp):
    def objective(x, edge):
        return xp.where(x[0] < edge, np.nan, bowl(x))

    result = quick(objective, BOUNDS, (0.0,), maxiter=200)
    assert (result.success, result.compiled) == (True, xp is jnp)
    np.testing.assert_allclose(result.x, 1)
    nowhere = quick(objective, BOUNDS, (9.0,), polish=True)
    assert not nowhere.success
    assert "NaN" in nowhere.message


def test_polishing_improves_the_result_and_keeps_integers():
    result = quick(host_bowl, BOUNDS, (1.2,), integrality=[1, 0, 0], polish=True)
    np.testing.assert_allclose(result.x, [1, 1.2, 1.2], atol=1e-6)
    assert "jac" in result
    assert result.fun == result.population_energies[0] == host_bowl(result.population[0], 1.2)


@pytest.mark.filterwarnings("ignore:delta_grad")
@pytest.mark.parametrize("constraints", [(), BELOW_PLANE])
def test_polishing_stays_in_the_box_and_is_counted(constraints):
    log = Log(lambda x: np.sqrt(x).sum())
    result = quick(log, [(0, 1)] * 3, constraints=constraints, polish=True)
    assert np.min(log.points) >= 0
    assert result.nfev == len(log.points) > 6 * MEMBERS


@pytest.mark.parametrize("extra", [{}, {"args": (2.0,)}])
def test_a_polishing_function_minimizes_the_objective_with_its_args(extra):
    polish = functools.partial(optimize.minimize, method="SLSQP", **extra)
    np.testing.assert_allclose(quick(host_bowl, BOUNDS, (2.0,), polish=polish).x, 2, atol=1e-5)


def test_polishing_does_not_trade_a_feasible_point_for_an_infeasible_one():
    def careless(func, x0, **limits):
        return optimize.minimize(func, x0)

    result = quick(host_bowl, BOUNDS, constraints=BELOW_PLANE, polish=careless)
    assert result.x.sum() <= 1.5


@pytest.mark.parametrize("kind", [TypeError, ValueError, KeyboardInterrupt, StopIteration])
def test_the_objectives_exception_reaches_the_caller(kind):
    def objective(x):
        raise kind("mine")

    with pytest.raises(kind, match="mine"):
        quick(objective, BOUNDS)


@pytest.mark.parametrize(
    ("options", "kind", "cause"),
    [
        ({"func": 3}, TypeError, "func must be a function"),
        ({"func": lambda x: x}, RuntimeError, r"a scalar, not shape \(3,\)"),
        ({"func": lambda x: None}, TypeError, "real numbers, not None"),
        ({"vectorized": True, "updating": "deferred"}, RuntimeError, r"shape \(45,\)"),
        ({"bounds": [(0, 1), (1, 0)]}, ValueError, "coordinate 1"),
        ({"bounds": [(0, 1), (0, None)]}, ValueError, "coordinate 1"),
        ({"bounds": [(0, 1), (0, 1, 2)]}, ValueError, "pair"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "must hold an integer"),
        ({"strategy": "best1bim"}, ValueError, "Did you mean 'best1bin'"),
        ({"strategy": "rand2bin", "popsize": 1}, ValueError, "at least 6"),
        ({"strategy": lambda i, x, rng: x}, RuntimeError, r"one point of shape \(3,\)"),
        ({"mutation": 2}, ValueError, "mutation"),
        ({"mutation": (0.5, np.nan)}, ValueError, "mutation"),
        ({"recombination": 7}, ValueError, "recombination"),
        ({"updating": "later"}, ValueError, "updating"),
        ({"init": "grid"}, ValueError, "init"),
        ({"init": np.zeros((4, 3))}, ValueError, "at least 5"),
        ({"x0": [0, 0, 6]}, ValueError, "coordinate 2.*must contain x0"),
        ({"x0": [0, 0]}, ValueError, "x0 must have the shape"),
        ({"seed": 1}, TypeError, "not both"),
        ({"workers": 0}, ValueError, "workers"),
        ({"workers": lambda f, x: [1], "updating": "deferred"}, RuntimeError, "one value a point"),
        ({"constraints": {"type": "ineq"}}, ValueError, "NonlinearConstraint"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0], 1)}, RuntimeError, "length 2"),
        ({"polish": lambda f, x, **limits: x}, ValueError, "OptimizeResult"),
    ],
)
def test_bad_input_names_its_cause(options, kind, cause):
    with pytest.raises(kind, match=cause):
        quick(**{"func": host_bowl, "bounds": BOUNDS} | options)
