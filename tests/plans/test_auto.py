"""The algorithm that `minimize` uses when it is given none."""

import itertools
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxde
from jaxde import Auto, Status
from jaxde.algorithms.plan import Context
from jaxde.benchmarks._cec2006_formulas import g06
from jaxde.plans.stages import END, stage_number
from tests.support import Recorder, assert_holds, box, compilations, sphere

DIM = 3
SMOOTH, KINKED, STEPS, NAN_SLOPE, RUGGED, LINEAR, WELL, ISLAND, TRAP, IGNORING, CONE = range(11)


def landscape(x, kind, scale=1.0, offset=0.0):
    """One function for many cases, so that they share a compilation. The optimum is at 4."""
    y = x - 4
    mixed = jnp.cumsum(y) * jnp.array([1, 30, 900], x.dtype)
    cases = [
        lambda: jnp.sum(100 * (y[1:] + 1 - (y[:-1] + 1) ** 2) ** 2 + y[:-1] ** 2),
        lambda: jnp.max(jnp.abs(mixed)),
        lambda: jnp.sum(jnp.floor(jnp.abs(mixed))),
        lambda: jnp.sum(y**2) + jnp.sqrt(0 * y[0]),
        lambda: jnp.sum(y**2 + 10 - 10 * jnp.cos(2 * jnp.pi * y)),
        lambda: -jnp.sum(x),
        lambda: jnp.minimum(jnp.floor(1e3 * jnp.abs(y)).max(), 30),
        lambda: jnp.where(jnp.abs(y - 0.1).max() < 0.4, jnp.max(jnp.abs(mixed)), jnp.nan),
        lambda: jnp.minimum(1 + jnp.sum((x + 1) ** 2), 2 * jnp.sum(y**2)),
        lambda: jnp.sum(y[:2] ** 2),
        lambda: jnp.max(jnp.abs(jnp.cumsum(y))),
    ]
    return scale * jax.lax.switch(kind, cases) + offset


def solve(kind, scale=1.0, offset=0.0, **options):
    options = {"max_evals": 30_000} | options
    return jaxde.minimize(landscape, box(DIM), args=(np.int32(kind), scale, offset), **options)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [SMOOTH, KINKED, STEPS, NAN_SLOPE, RUGGED])
def test_it_solves_each_kind_of_objective_and_spends_the_budget(kind):
    result = solve(kind)
    assert result.fun < 1e-8
    assert (result.nfev, result.status) == (30_000, Status.MAX_EVALS)
    assert result.njev > 0


@pytest.mark.parametrize("kind", [SMOOTH, CONE, IGNORING])
def test_without_a_budget_it_stops_once_searches_agree(kind):
    result = solve(kind, max_evals=None)
    assert (result.status, result.success) == (Status.CONVERGED, True)
    assert result.fun < 1e-8
    assert result.nfev < 10_000


def test_it_does_not_stop_in_a_wide_basin_beside_a_narrow_and_deeper_one():
    assert solve(TRAP, max_evals=None).fun < 1e-8


@pytest.mark.slow
def test_searches_that_end_on_a_plateau_do_not_count_as_agreeing():
    result = solve(WELL, max_evals=None)
    assert (result.fun, result.nfev, result.status) == (30, 30_000, Status.MAX_EVALS)


@pytest.mark.slow
def test_a_resumed_run_stops_early_only_if_no_budget_was_ever_named():
    stopped = solve(SMOOTH, max_evals=None)
    assert solve(SMOOTH, max_evals=None, state=stopped.state).nfev == stopped.nfev
    assert solve(SMOOTH, state=stopped.state).nfev == 30_000
    for budget, status in ((None, Status.CONVERGED), (30_000, Status.MAX_EVALS)):
        paused = solve(SMOOTH, max_evals=budget, callback=lambda result: result.nit > 5)
        assert solve(SMOOTH, max_evals=None, state=paused.state).status == status


def test_it_finds_and_solves_a_function_that_is_finite_on_a_twentieth_of_a_percent():
    assert all(solve(ISLAND, key=key).fun < 1e-8 for key in range(2))


@pytest.mark.slow
def test_a_python_function_gains_from_a_good_x0_and_loses_at_most_a_tenth_to_a_poor_one():
    def rosenbrock(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def solve(x0, **options):
        objective = jaxde.host_objective(lambda x: rosenbrock(x - 0.01))
        return jaxde.minimize(objective, box(10), x0=np.full(10, x0), target=1e-6, **options)

    good = solve(1.0)
    assert good.success
    assert good.nfev <= 500

    spent = []

    def note(result):
        spent.append(int(result.nfev))
        return bool(result.state.memory.stage == stage_number("strategy anew"))

    # From here the local search would take about 900 evaluations.
    solve(-4.0, max_evals=3000, callback=note)
    assert spent[-2] == 300 + 1  # One evaluation has looked for noise meanwhile.


def test_states_of_b02db3b_open_in_their_stage_and_go_on():
    path = Path(__file__).parents[1] / "solve" / "release_b02db3b" / "default.npz"
    problem = jaxde.Problem(landscape, box(DIM), args=(np.int32(KINKED), 1.0, 0.0))
    state = jaxde.load_state(path, Auto(), problem)
    with np.load(path) as stored:
        assert_holds(state, stored)
    stages = "first population", "early hop", "strategy", "local", "small de"
    assert state.memory.stage.tolist() == list(map(stage_number, stages))
    # A history would need programs of its own. The older releases' tests go on with one.
    result = jaxde.minimize(problem, state=state.replace(record=None))
    assert np.all(result.nfev == 30_000)
    assert np.all(result.fun < 1e-8)


def test_it_reaches_a_corner():
    np.testing.assert_array_equal(solve(LINEAR).x, 5)


@pytest.mark.parametrize(("scale", "offset"), [(1e-100, 0.0), (1e100, 0.0), (1.0, 1e6)])
def test_the_scale_of_the_objective_does_not_matter(scale, offset):
    np.testing.assert_allclose(solve(KINKED, scale, offset).x, 4, atol=1e-7)


@pytest.mark.slow
def test_a_run_goes_on_with_a_budget_that_would_have_chosen_other_methods():
    first = solve(SMOOTH)
    second = solve(SMOOTH, state=first.state, max_evals=300_000)
    assert second.nfev == 300_000
    assert second.fun <= first.fun


@pytest.mark.slow
def test_a_good_x0_reaches_a_whole_population_where_derivatives_are_useless():
    def is_whole(state):
        return (state.size > 8) & jnp.isfinite(state.fitness).all()

    result = solve(WELL, x0=np.full(DIM, 4.02), stop=is_whole)
    assert result.status == Status.STOPPED
    assert result.state.fitness.min() == result.fun < 30


@given(dim=st.integers(1, 10_000), budget=st.integers(1, 200) | st.integers(1, 2**31 - 1))
@example(dim=1, budget=1)
@example(dim=5000, budget=10)
@example(dim=10_000, budget=100_000_000)
def test_it_plans_for_any_budget_and_stays_small(dim, budget):
    assert Auto().checked_budget(budget, dim) == budget
    plan = Auto().plan(Context(jaxde.Problem(sphere, box(dim)), budget))
    assert plan.largest_size * dim <= 2.6e6
    # No stage that a run can come to is a dead end.
    rows = [(np.atleast_1d(sources), *rest) for sources, *rest in plan.transitions() if rest[0]]
    reached = {"first population"}
    for _ in rows:
        reached |= {to for sources, _, to in rows if reached.intersection(sources)} - {END}
    assert reached <= {name for sources, holds, _ in rows if holds is True for name in sources}
    assert all(plan.stages()[name].method < len(plan.parts) for name in reached)


def test_its_memory_is_linear_at_10000_variables():
    state = jax.eval_shape(Auto().init, 0, jaxde.Problem(sphere, box(10_000)))
    assert sum(leaf.size for leaf in jax.tree.leaves(state)) < 2000 * 10_000


@pytest.mark.slow
def test_a_host_objective_is_counted_exactly_down_to_one_evaluation():
    for budget in (1, 2, 5, 13, 60, 400):
        recorder = Recorder(lambda x: np.sum(np.abs(x - 1)))
        result = jaxde.minimize(recorder.objective, box(DIM), max_evals=budget, x0=[2, 2, 2])
        assert result.nfev == len(recorder.points) == budget
        assert result.fun == min(recorder.values)
        np.testing.assert_array_equal(recorder.points[0], 2)
    assert result.fun < 1e-2


@pytest.mark.slow
def test_a_traced_budget_is_spent_exactly_in_float32():
    with jax.enable_x64(False):
        algorithm = Auto(derivatives=False)
        run = jax.jit(lambda n: jaxde.minimize(sphere, box(DIM), algorithm=algorithm, max_evals=n))
        assert [int(run(budget).nfev) for budget in (3, 10, 5000)] == [3, 10, 5000]
        assert np.isfinite(run(3).fun)
        assert run(5000).fun < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("xtol", [1e-3, 1e-12])
def test_xtol_stops_it_once_it_has_converged(xtol):
    result = jaxde.minimize(sphere, box(DIM), xtol=xtol, algorithm=Auto(derivatives=False))
    assert result.status == Status.CONVERGED
    assert np.abs(result.x).max() < 10 * xtol
    assert result.nfev < 15_000


@pytest.mark.slow
def test_a_large_budget_includes_rde26_and_still_solves_a_separable_function():
    def rastrigin(x):
        return jnp.sum((x - 4) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 4)))

    options = {"algorithm": Auto(derivatives=False), "max_evals": 100_000, "runs": 12}
    result = jaxde.minimize(rastrigin, box(10), **options)
    assert np.all(result.nfev == 100_000)
    # About nine runs in ten solve it, although its optimum lies one period from the bounds.
    assert np.sum(result.fun < 1e-8) >= 8
    assert np.all(result.state.memory.states[-1].nit > 0)


@pytest.mark.slow
def test_hopping_polishes_better_basins_and_gives_up_on_worse_ones():
    def rastrigin(x):
        return jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * (x - 1)))

    hops = {}

    def note(result):
        parts = result.state.memory
        strategy, search = parts.states[:2]
        if parts.active == 1 and search.memory.done:
            slope = np.abs(jax.grad(rastrigin)(search.best.x)).max()
            hops[int(parts.starts)] = search.best.value - result.fun, slope, search.nhev
        return bool(strategy.nit > 0)

    jaxde.minimize(rastrigin, box(10), max_evals=49_000, callback=note)
    gaps, slopes, hessians = np.transpose(list(hops.values()))
    assert len(hops) > 50
    assert np.sum(gaps == 0) >= 5
    assert np.all(slopes[gaps == 0] < 1e-4)
    # A search that goes on to the end confirms its point with a second Hessian.
    assert np.median(hessians[gaps > 0.5]) == 1


@pytest.mark.slow
def test_hopping_goes_on_after_cma_es_only_if_it_has_found_the_better_basin():
    wells = np.random.default_rng(0).uniform(-4.5, 4.5, (60, 4))

    def landscape(x, spread):
        return jnp.min(jnp.sum((x - wells) ** 2, axis=1) + spread * np.arange(60.0))

    def after_cma_es(spread, key):
        """How far CMA-ES and Newton end behind the best value, and how many hops follow."""
        searches = {}

        def note(result):
            parts = result.state.memory
            if parts.active == 1 and parts.states[0].nit > 0:
                searches[int(parts.starts)] = parts.states[1].best.value - result.fun
            return bool(parts.active == 2)

        jaxde.minimize(landscape, box(4), args=(spread,), max_evals=8000, key=key, callback=note)
        return searches[min(searches)], len(searches) - 1

    cases = itertools.product([0.01, 100.0], range(4))
    gaps, hops = np.transpose([after_cma_es(*case) for case in cases])
    assert 2 <= np.sum(gaps > 1e-3) <= 4
    assert np.all(hops[gaps > 1e-3] > 20)
    assert np.all(hops[4:] == 0)


@pytest.mark.slow
def test_a_small_budget_goes_to_newton_early_only_if_the_function_looks_convex():
    def bowl(x, depth):
        y = jnp.logspace(0, 2, 10) * jnp.cumsum(x - 1)
        return jnp.sum(y**2 + y**4 / 100) + depth * jnp.sum(1 - jnp.cos(9 * x))

    def first_search(depth, key):
        seen = []

        def note(result):
            seen.append((int(result.state.memory.active), int(result.nfev)))

        options = {"algorithm": Auto(derivatives=False), "max_evals": 1000, "callback": note}
        result = jaxde.minimize(bowl, box(10), args=(depth,), key=key, **options)
        assert result.nfev == 1000
        return next(nfev for active, nfev in seen if active == 1), result.fun

    begins_at, values = np.transpose([first_search(0.0, key) for key in range(10)])
    # In about one run in four, a sample that is folded at a bound hides the convexity.
    assert np.sum(begins_at < 200) >= 4
    assert np.all(values < 1e-6)
    assert all(first_search(1e9, key)[0] > 750 for key in range(3))


def solve_g06(is_kinked, **options):
    """CEC-2006's g06 with a penalty, or else a smooth curved valley in the same box."""

    def objective(x, is_kinked):
        cost, limits, _ = g06(x)
        valley = 1e4 * (x[1] - x[0] ** 2 / 50) ** 2 + (x[0] - 20) ** 2
        return jnp.where(is_kinked, cost + 1e5 * jnp.maximum(jnp.array(limits), 0).sum(), valley)

    options |= {"algorithm": Auto(derivatives=False), "max_evals": 2000, "args": (is_kinked,)}
    return jaxde.minimize(objective, [(13, 100), (0, 100)], **options)


@pytest.mark.slow
def test_it_converges_in_a_corner_of_penalized_constraints():
    best_known = -6961.81387558014
    assert np.sum(solve_g06(True, runs=20).fun - best_known < 1e-3) >= 15


@pytest.mark.slow
def test_an_unfinished_cma_es_goes_on_after_newton_once_and_only_at_a_kink():
    def methods_in_turn(is_kinked, key):
        states = []
        solve_g06(is_kinked, key=key, callback=lambda result: states.append(result.state.memory))
        assert not next(parts for parts in states if parts.active).states[0].convergence.reached
        names = ("CNS"[parts.active] for parts in states)
        return "".join(name for name, _ in itertools.groupby(names))

    assert [methods_in_turn(True, key)[:5] for key in range(4)] == ["CNCNS"] * 4
    assert [methods_in_turn(False, key)[:3] for key in range(4)] == ["CNS"] * 4


def ridged(x, steepness):
    """Half of the rotated coordinates are rugged, and the others are smooth and may be steep."""
    y = np.linalg.qr(np.random.default_rng(0).normal(size=(10, 10)))[0] @ (x - 1)
    ripples = y[5:] ** 2 + 10 - 10 * jnp.cos(2 * jnp.pi * y[5:])
    return steepness * jnp.sum(y[:5] ** 2) + jnp.sum(ripples)


@pytest.mark.slow
def test_rde26_is_compiled_and_run_only_for_a_function_that_is_rugged_and_narrow():
    def spent_by_de(steepness):
        options = {"algorithm": Auto(derivatives=False), "max_evals": 10_000, "runs": 10}
        result = jaxde.minimize(ridged, box(10), args=(steepness,), **options)
        return result.nfev, *(part.nfev for part in result.state.memory.states[2:])

    wide = spent_by_de(1.0)
    with compilations() as compiled:
        narrow = spent_by_de(1e8)
    assert compiled

    traced = jax.jit(jax.vmap(spent_by_de))(np.array([1.0, 1e8]))
    for total, shade, rde26 in (np.stack([wide, narrow], axis=1), traced):
        assert np.all(total == 10_000)
        assert np.all(shade[0] > 0)
        assert np.all(rde26[0] == 0)
        # About two runs in three notice in time that the function is narrow.
        assert np.sum((shade[1] == 0) & (rde26[1] > 5000)) >= 3


@pytest.mark.slow
def test_a_noisy_objective_gets_no_local_search():
    def noisy(x, key):
        return jnp.sum((x - 1) ** 2) + 0.1 * jax.random.normal(key)

    result = jaxde.minimize(jaxde.Problem(noisy, box(DIM), stochastic=True), max_evals=800)
    assert (result.nfev, result.njev) == (800, 0)
    np.testing.assert_allclose(result.x, 1, atol=0.4)


@pytest.mark.parametrize(("dim", "budget"), [(DIM, 100), (10, 10_000)])
def test_a_float32_state_keeps_its_types_under_strict_promotion(dim, budget):
    bounds = jaxde.Bounds(np.full(dim, -5, np.float32), np.full(dim, 5, np.float32))
    problem = jaxde.Problem(sphere, bounds)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        first = jax.eval_shape(lambda: Auto().init(0, problem, max_evals=budget))
        second = jax.eval_shape(lambda state: Auto().step(state, problem), first)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, second)
    assert all(leaf.dtype.itemsize <= 4 for leaf in jax.tree.leaves(second))
