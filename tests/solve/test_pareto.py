"""`pareto` and GDE3, against fronts that are known in closed form and a plain NumPy selection."""

import itertools

import chex
import jax
import jax.numpy as jnp
import moocore
import numpy as np
import pytest

import jaxde
from jaxde import GDE3, Status, analysis, benchmarks, initializers
from jaxde._problem.evaluation import as_members
from jaxde.operators.selection import Trials
from tests import plain_fronts as plain
from tests.support import Recorder, box, compilations, sphere

SIZE = 20
SMALL = GDE3(SIZE)


def two_bowls(x, nan_below=-9.0, inf_above=9.0, scale=1.0):
    """The best trade-offs lie on the line from (0, 0) to (2, 0)."""
    first = jnp.where(x[0] < nan_below, jnp.nan, sphere(x))
    second = jnp.where(x[0] > inf_above, jnp.inf, (x[0] - 2) ** 2 + x[1] ** 2)
    return jnp.stack([first, scale * second])


def plain_bowls(x):
    return x @ x, (x[0] - 2) ** 2 + x[1] ** 2


def solve(least=-9.0, nan_below=-9.0, inf_above=9.0, scale=1.0, **options):
    """One program for many cases. The constraint is x[0] >= least."""
    constraint = jaxde.Constraint(_short_of, upper=0, args=(least,))
    options = {"max_evals": 3000, "algorithm": SMALL, "constraints": constraint} | options
    return jaxde.pareto(two_bowls, box(2), args=(nan_below, inf_above, scale), **options)


def _short_of(x, least):
    return least - x[0]


def assert_spans(x, start, end):
    np.testing.assert_allclose(x[:, 1], 0, atol=0.15)
    np.testing.assert_allclose([x[:, 0].min(), x[:, 0].max()], [start, end], atol=0.05)
    assert np.diff(np.sort(x[:, 0])).max() < 2.5 * (end - start) / len(x)


def test_it_finds_the_whole_front_and_reports_it_truly():
    front = solve(max_evals=3007)
    assert (front.x.shape, front.fun.shape, front.mask.shape) == ((SIZE, 2), (SIZE, 2), (SIZE,))
    assert (front.nfev, front.status, front.success) == (3007, Status.MAX_EVALS, True)
    assert front.mask.all()
    assert_spans(front.x, 0, 2)
    np.testing.assert_allclose(front.fun, [plain_bowls(x) for x in np.asarray(front.x)])
    assert (np.diff(front.fun[:, 0]) >= 0).all()


@pytest.mark.parametrize("key", range(5))
def test_the_mask_marks_the_feasible_rows_that_none_dominates(key):
    front = jax.device_get(solve(least=0.5, nan_below=-3.0, max_evals=SIZE + 7, key=key))
    feasible = front.x[:, 0] >= 0.5
    expected = np.zeros(SIZE, bool)
    expected[feasible] = moocore.is_nondominated(front.fun[feasible], keep_weakly=True)
    assert 0 < expected.sum() < feasible.sum() < SIZE
    np.testing.assert_array_equal(front.mask, expected)
    assert front.mask[: expected.sum()].all()
    assert analysis.hypervolume(front, (99, 99)) == moocore.hypervolume(front.fun[expected], ref=99)


@pytest.mark.parametrize("case", [{"least": 1.0}, {"nan_below": 1.0}], ids=["constraint", "nan"])
def test_the_front_ends_where_points_stop_counting(case):
    front = solve(**case)
    assert front.mask.all()
    assert front.x[:, 0].min() >= 1
    assert_spans(front.x, 1, 2)


def test_without_a_feasible_point_the_first_row_is_the_least_violating():
    front = solve(least=7.0)
    assert (front.status, front.success, front.mask.any()) == (Status.INFEASIBLE, False, False)
    assert (front.x[0, 0], front.violation[0]) == (5, 2)
    early = solve(least=7.0, max_evals=SIZE)
    assert early.violation[0] == 7 - early.x[:, 0].max()


def test_nan_everywhere_is_no_success():
    front = solve(nan_below=9.0)
    assert (front.status, front.success, front.mask.any()) == (Status.NOT_FINITE, False, False)


def test_a_constant_or_partly_infinite_objective_does_no_harm():
    constant = solve(scale=0.0)
    np.testing.assert_allclose(constant.x[constant.mask], 0, atol=1e-3)
    assert constant.success
    partly = solve(inf_above=1.0)
    assert_spans(partly.x[partly.mask], 0, 1)


def test_scaling_an_objective_changes_nothing_and_does_not_recompile():
    first = solve()
    with compilations() as compiled:
        scaled = solve(scale=2.0**500)
    assert not compiled
    np.testing.assert_array_equal(first.x, scaled.x)


def test_a_saved_state_goes_on_as_if_it_had_never_stopped(tmp_path):
    jaxde.save_state(tmp_path / "state", solve(max_evals=1000).state)
    constraint = jaxde.Constraint(_short_of, upper=0, args=(-9.0,))
    options = {"args": (-9.0, 9.0, 1.0), "constraints": constraint, "n_objectives": 2}
    problem = jaxde.Problem(two_bowls, box(2), **options)
    state = jaxde.load_state(tmp_path / "state", SMALL, problem)
    np.testing.assert_array_equal(solve(state=state).fun, solve().fun)
    with pytest.raises(ValueError, match="belongs to another problem"):
        solve(state=state, scale=0.5)


def test_the_callback_sees_each_front_and_can_stop_the_run():
    seen = []
    front = solve(callback=lambda front: seen.append(front.fun) or len(seen) == 3)
    assert (front.status, front.nfev) == (Status.STOPPED, 4 * SIZE)
    np.testing.assert_array_equal(seen[-1], front.fun)


def test_a_generation_selects_as_the_paper_says():
    absorb = jax.jit(lambda state, trials: SMALL.absorb(state, trials, None).members.x)
    state, names = solve().state, np.arange(2.0 * SIZE)[:, None] * np.ones(2)
    for seed in range(12):
        rng = np.random.default_rng(seed)
        values = rng.dirichlet([1, 1], 2 * SIZE) * rng.uniform(1, 1.3, (2 * SIZE, 1))
        violation = rng.random(2 * SIZE) * (rng.random(2 * SIZE) < seed / 16)
        pool, joining = [], []
        for x, u in zip(range(SIZE), range(SIZE, 2 * SIZE), strict=True):
            if violation[x] or violation[u]:
                pool.append(u if violation[u] <= violation[x] else x)
            else:
                first, *second = (
                    a for a, b in ((x, u), (u, x)) if not plain.dominates(*values[[b, a]])
                )
                pool, joining = [*pool, first], joining + second
        pool += joining  # The order decides between the two ends of a front, which tie.
        feasible = [row for row in pool if not violation[row]]
        expected = [feasible[i] for i in plain.survivors(values[feasible], SIZE, "crowding")]
        expected += sorted(set(pool) - set(feasible), key=violation.item)[: SIZE - len(expected)]
        parents, trials = (
            as_members(names[half], SIZE, values[half], violation[half])
            for half in (slice(SIZE), slice(SIZE, None))
        )
        found = absorb(state.replace(members=parents), Trials(trials, np.ones(SIZE, bool)))
        assert sorted(found[:, 0].tolist()) == sorted(expected)


def test_a_host_objective_is_called_once_per_evaluation_and_may_reuse_its_array():
    output = np.zeros(2)

    def reusing(x):
        output[:] = plain_bowls(x)
        return output

    recorder, algorithm = Recorder(reusing), GDE3(SIZE, initializer=initializers.Opposition())
    front = jaxde.pareto(recorder.objective, box(2), algorithm=algorithm, max_evals=1507)
    assert front.nfev == len(recorder.points) == 1507
    np.testing.assert_array_equal(front.fun, [plain_bowls(x) for x in np.asarray(front.x)])
    assert_spans(front.x, 0, 2)


@pytest.mark.slow
def test_a_host_run_that_failed_goes_on_from_its_checkpoint_without_repeating_a_call(tmp_path):
    def failing(x):
        if len(recorder.points) == 51:
            raise OSError("The simulator has crashed.")
        return plain_bowls(x)

    def run(objective, **options):
        options |= {"algorithm": SMALL, "max_evals": 100, "constraints": lambda x: x[1]}
        return jaxde.pareto(objective, box(2), **options)

    recorder = Recorder(failing)
    with pytest.raises(OSError, match="simulator"):
        run(recorder.objective, checkpoint=tmp_path / "run")
    resumed = run(recorder.objective, checkpoint=tmp_path / "run")
    assert len(recorder.values) == 100 + 2  # Two calls check that the function is the same.
    np.testing.assert_array_equal(resumed.fun, run(jaxde.host_objective(plain_bowls)).fun)


@pytest.mark.slow
@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd])
def test_a_front_has_no_derivative(transform):
    with pytest.raises(TypeError, match=r"cannot be differentiated.*several objectives"):
        jax.eval_shape(transform(lambda scale: solve(scale=scale).fun.sum()), 1.0)


@pytest.mark.slow
def test_runs_equal_jit_and_vmap_over_their_keys():
    keys = jax.vmap(lambda run: jax.random.fold_in(jax.random.key(0), run))(jnp.arange(3))
    together = solve(runs=3, max_evals=400)
    mapped = jax.jit(jax.vmap(lambda key: solve(key=key, max_evals=400)))(keys)
    alone = solve(key=keys[1], max_evals=400)
    assert together.x.shape == (3, SIZE, 2)
    np.testing.assert_array_equal(together.mask, mapped.mask)
    np.testing.assert_allclose(together.x, mapped.x, atol=1e-12)
    np.testing.assert_allclose(together.fun[1], alone.fun, atol=1e-12)
    assert analysis.hypervolume(together, (4, 4))[1] == pytest.approx(
        analysis.hypervolume(alone, (4, 4))
    )


@pytest.mark.slow
def test_every_form_of_the_objective_gives_the_same_front():
    def run(objective, key=0, **options):
        return jaxde.pareto(objective, box(2), key=key, algorithm=SMALL, max_evals=200, **options).x

    def columns(x):
        return (x**2).sum(axis=1), (x[:, 0] - 2) ** 2 + x[:, 1] ** 2

    host, expected = jaxde.host_objective(plain_bowls), run(two_bowls)
    for found in (
        run(columns, batched=True, chunk_size=8),
        run(jaxde.host_objective(columns), batched=True, chunk_size=8),
        jax.jit(lambda key: run(host, key, n_objectives=2))(0),
    ):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    with pytest.raises(ValueError, match="Say so with n_objectives"):
        jax.jit(lambda key: run(host, key))(0)


@pytest.mark.slow
def test_named_variables_of_mixed_kinds_reach_every_best_trade_off():
    space = {"count": jaxde.Integer(0, 9), "kind": jaxde.Choice(["slow", "fast"])}
    objective = jaxde.host_objective(
        lambda x: (x["count"], (x["count"] - 4) ** 2 + (x["kind"] == "slow"))
    )
    with jax.enable_x64(False):
        front = jaxde.pareto(objective, space, algorithm=SMALL, max_evals=600)
        assert front.fun.dtype == np.float64
        found = zip(front.x["count"][front.mask], front.x["kind"][front.mask], strict=True)
        assert set(found) == {(count, "fast") for count in range(5)}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "count", "most"), [("zdt/4", 2, 0.004), ("dtlz/2", 5, 0.1)])
def test_the_defaults_come_close_to_a_true_front_in_float32(name, count, most):
    with jax.enable_x64(False):
        problem = benchmarks.get(name, n_objectives=count)
        front = jax.jit(lambda: jaxde.pareto(problem, max_evals=25_000))()
    assert analysis.igd_plus(front, benchmarks.pareto_front(name, n_objectives=count)) < most


@pytest.mark.slow
def test_with_one_objective_gde3_is_de():
    ours, theirs = (
        jaxde.minimize(sphere, box(2), algorithm=algorithm, max_evals=300)
        for algorithm in (SMALL, jaxde.DE(SIZE, CR=0.1))
    )
    np.testing.assert_array_equal(ours.state.population, theirs.state.population)


@pytest.mark.slow
@pytest.mark.parametrize("pruning", ["crowding", "shifted"])
def test_it_lowers_for_accelerators_and_passes_the_strict_checks(pruning):
    algorithm = GDE3(SIZE, pruning=pruning, initializer=initializers.Opposition())
    bounds = jaxde.Bounds(np.full(2, -5, np.float32), np.full(2, 5, np.float32))

    def run(shift):
        options = {"algorithm": algorithm, "constraints": lambda x: x[0]}
        return jaxde.pareto(lambda x: (sphere(x), sphere(x - shift)), bounds, **options).fun[None]

    shift, spec = np.ones(1, np.float32), jax.sharding.PartitionSpec("runs")
    exported = jax.export.export(jax.jit(run), platforms=["cuda", "tpu"])(shift)
    assert "custom_call" not in exported.mlir_module()
    mesh = jax.sharding.Mesh(jax.devices()[:1], ("runs",))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        found = jax.eval_shape(jax.shard_map(run, mesh=mesh, in_specs=spec, out_specs=spec), shift)
    chex.assert_type(found, np.float32)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxde.minimize(two_bowls, box(2), algorithm=SMALL), r"shape \(2,\).*jaxde.pareto"),
        (lambda: jaxde.minimize(benchmarks.get("zdt/1"), algorithm=SMALL), "use jaxde.pareto"),
        (lambda: jaxde.pareto(sphere, box(2)), "single objective, use jaxde.minimize"),
        (lambda: jaxde.pareto(benchmarks.get("bbob/f1")), "single objective, use jaxde.minimize"),
        (lambda: solve(n_objectives=3), r"shape \(3,\), not shape \(2,\)"),
        (lambda: solve(algorithm=jaxde.SHADE()), "SHADE looks for one best point.*GDE3"),
        (lambda: solve(algorithm=jaxde.Restart(SMALL)), "Restart looks for one best point"),
        (lambda: solve(algorithm=GDE3(strategy="best/1/bin")), "cannot use the strategy best"),
        (lambda: solve(algorithm=GDE3(center=jaxde.CenterMember(2, True))), "include_center"),
        (lambda: solve(algorithm=GDE3(updating="immediate")), "all trials at once"),
        (
            lambda: jaxde.pareto(lambda x: x, box(3), algorithm=GDE3(pruning="area")),
            "needs two objectives, not 3",
        ),
        (lambda: GDE3(pruning="crowded"), "mean 'crowding'"),
    ],
)
def test_a_mismatch_of_objectives_and_method_says_what_to_use(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("change_at", [3, pytest.param(SIZE, marks=pytest.mark.slow)])
def test_a_host_objective_must_keep_its_number_of_values(change_at):
    calls = itertools.count()
    objective = jaxde.host_objective(lambda x: np.ones(2 + (next(calls) >= change_at)))
    with pytest.raises(ValueError, match="2 values for one point and 3 for another"):
        jaxde.pareto(objective, box(2), algorithm=SMALL)
