"""Restarts, chains and rankings, judged by the points that reach the objective."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Chain, Restart, Status, initializers
from tests.support import Recorder, box

DE = jaxde.DE(8, F=0.7)
NESTED = Chain([(jaxde.LSHADE(6), 0.2), (Restart(DE, growth=2), 0.8)])


def bowl(x, scale=1.0, offset=0.0):
    return scale * ((x - 1) ** 2).sum(-1) + offset


def solve(algorithm, objective=bowl, **options):
    return jaxde.minimize(objective, box(2), algorithm=algorithm, **{"max_evals": 3000} | options)


def batch_sizes(algorithm, function, **options):
    recorder = Recorder(function)
    result = solve(algorithm, recorder.objective, batched=True, **options)
    assert result.nfev == sum(map(len, recorder.points))
    assert result.fun == min(map(np.min, recorder.values))
    return list(map(len, recorder.points)), recorder, result


def test_the_first_start_is_the_run_that_the_method_makes_alone():
    alone, restarted = solve(DE, max_evals=200), solve(Restart(DE), max_evals=200)
    np.testing.assert_allclose(restarted.state.population, alone.state.population, rtol=1e-9)
    assert restarted.state.memory.starts == 1


def test_restarts_use_the_initializer_and_keep_the_best_point():
    method = jaxde.DE(12, F=0.9, initializer=initializers.CenterRegion(0.15))
    _, recorder, result = batch_sizes(Restart(method), bowl, max_evals=5000)
    fresh = [points for points in recorder.points if np.abs(points).max() <= 0.75]
    assert 2 < result.state.memory.starts <= len(fresh)
    assert len({points.tobytes() for points in fresh}) == len(fresh)
    assert (result.nfev, result.status) == (5000, Status.MAX_EVALS)


def test_the_trigger_ignores_scale_and_shift():
    def starts(*args):
        result = solve(Restart(DE), args=args, max_evals=6000)
        return int(result.state.memory.starts), int(result.state.memory.states[0].nfev)

    assert starts(1.0, 0.0) == starts(2.0**-200, 0.0) == starts(2.0**90, 0.0)
    assert starts(1.0, 0.0)[0] > 5
    assert starts(1.0, -3.0)[0] == pytest.approx(starts(1.0, 0.0)[0], abs=1)


@pytest.mark.parametrize("objective", [lambda x: x[0] ** 2, lambda x: 0 * x[0]])
def test_restarts_happen_although_a_variable_is_ignored(objective):
    assert solve(Restart(DE), objective, max_evals=6000).state.memory.starts > 2


def test_a_population_grows_and_the_end_of_the_budget_is_exact():
    sizes, _, result = batch_sizes(Restart(DE, growth=2), lambda x: 0 * x[:, 0], max_evals=650)
    assert sizes == [8, 8, 16, 16, *[32] * 18, 26]
    assert result.state.size == 32


def test_a_chain_keeps_to_its_shares_and_hands_its_members_over():
    chain = Chain([(jaxde.DE(20), 0.8), (jaxde.DE(5), 0.1), (jaxde.DE(25), 0.1)])
    sizes, recorder, _ = batch_sizes(chain, bowl, max_evals=1000)
    # The last stage inherits 5 members, and samples 20 more.
    assert sizes == [20] * 40 + [5] * 20 + [20, 25, 25, 25, 5]
    assert recorder.values[40].max() < 1e-3 < recorder.values[60].min()


def test_inside_a_restart_a_converged_stage_hands_over_at_once():
    sizes, _, _ = batch_sizes(Restart(Chain([(DE, 0.9), (jaxde.DE(5), 0.1)])), bowl)
    assert sum(sizes[: sizes.index(5)]) < 1500
    assert 8 in sizes[sizes.index(5) :]


@pytest.mark.slow
def test_a_nested_algorithm_makes_one_run_however_it_is_driven(tmp_path):
    options = {"max_evals": 330, "history": 5, "args": (1.0, 0.0)}

    def steps(x, *args):
        return jnp.floor(bowl(x, *args))

    runs = solve(NESTED, steps, runs=3, **options)
    assert (runs.state.memory.states[1].memory.starts > 1).all()
    key = jax.random.fold_in(jax.random.key(0), 2)
    traced = jax.jit(lambda: solve(NESTED, steps, runs=3, **options))()
    np.testing.assert_allclose(traced.state.population, runs.state.population, rtol=1e-9)

    run = jaxde.AskTell(box(2), algorithm=NESTED, key=key, max_evals=330, history=5)
    for _ in range(20):
        run.tell(np.floor(bowl(run.ask())))
    jaxde.save_state(tmp_path / "run.npz", run.result.state)
    state = jaxde.load_state(tmp_path / "run.npz", NESTED, run.problem)
    run = jaxde.AskTell(box(2), algorithm=NESTED, state=state)
    while not run.done:
        run.tell(np.floor(bowl(run.ask())))
    np.testing.assert_allclose(run.result.state.population, runs.state.population[2], rtol=1e-9)
    np.testing.assert_array_equal(run.result.history.fun, runs.history.fun[2])


@pytest.mark.slow
def test_own_loops_and_callbacks_under_vmap_count_every_call():
    algorithm, recorder = Restart(Chain([(DE, 0.5), (jaxde.DE(5), 0.5)])), Recorder(np.floor)
    problem = jaxde.Problem(recorder.objective, box(1))
    nfev = jax.jit(
        lambda: jaxde.minimize(problem, algorithm=algorithm, runs=3, max_evals=99).nfev
    )()
    assert (nfev.tolist(), len(recorder.points)) == ([99] * 3, 297)

    problem = jaxde.Problem(bowl, box(2))
    state, step = algorithm.init(0, problem, max_evals=99), jax.jit(algorithm.step)
    while state.nfev < 99:
        state, before = step(state, problem), state
        chex.assert_trees_all_equal_shapes_and_dtypes(state, before)
    np.testing.assert_allclose(state.best.x, solve(algorithm, max_evals=99).x, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("x64", [True, False])
def test_a_nested_float32_run_passes_strict_promotion_and_shard_map(x64):
    bounds = jaxde.Bounds(np.full(2, -5, np.float32), np.full(2, 5, np.float32))
    spec, algorithm = (
        jax.sharding.PartitionSpec("runs"),
        Restart(Chain([(jaxde.LSHADE(5), 0.5), (DE, 0.5)])),
    )

    @jax.shard_map(mesh=jax.sharding.Mesh(jax.devices()[:1], "runs"), in_specs=spec, out_specs=spec)
    def run(shift):
        options = {"algorithm": algorithm, "constraints": lambda x: x[0], "history": 3}
        return jaxde.minimize(lambda x: bowl(x - shift), bounds, **options).x[None]

    with jax.enable_x64(x64), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(run, jnp.zeros(1, np.float32)).dtype == np.float32


class Careless(jaxde.rankings.Ranking):
    def penalty(self, members, memory):
        return jnp.zeros_like(members.violation)


def test_a_ranking_steers_the_search_but_the_best_point_stays_feasible():
    result = solve(Restart(DE, ranking=Careless()), constraints=lambda x: x[0], max_evals=320)
    np.testing.assert_allclose(result.state.population, 1, atol=0.01)
    assert (result.violation, result.success) == (0, True)
    assert result.x[0] <= 0


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: Restart(jaxde.DE), TypeError, "parentheses"),
        (lambda: Restart(DE, growth=0.5), ValueError, "growth must be"),
        (lambda: Chain([DE, DE]), TypeError, r"\(algorithm, share\) pairs"),
        (lambda: Chain([]), ValueError, "add up to 0"),
        (lambda: Chain([(DE, 0.8), (DE, 0.3)]), ValueError, "add up to 1.1"),
        (lambda: solve(Chain([(DE, 0.001), (DE, 0.999)])), ValueError, "share.*too small"),
        (lambda: jaxde.DE(ranking="epsilon"), TypeError, "ranking must be"),
    ],
)
def test_bad_settings_name_the_cause(make, error, message):
    with pytest.raises(error, match=message):
        make()
