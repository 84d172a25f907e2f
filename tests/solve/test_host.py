"""Objectives outside JAX, and ask and tell."""

import threading
from concurrent.futures import ThreadPoolExecutor

import cocoex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import Recorder, box, sphere

ODE = jaxde.ODE(10, F=0.7)


def solve(objective, **options):
    return jaxde.minimize(objective, box(3), **{"algorithm": ODE, "max_evals": 305} | options)


@pytest.mark.parametrize("updating", ["deferred", "immediate"])
def test_compiled_host_and_ask_tell_are_the_same_run(updating):
    algorithm = ODE.replace(updating=updating)
    compiled, recorder = solve(sphere, algorithm=algorithm), Recorder()
    hosted = solve(recorder.objective, algorithm=algorithm)
    run = jaxde.AskTell(box(3), algorithm=algorithm, max_evals=305)
    while not run.done:
        run.tell((run.ask() ** 2).sum(axis=1))
    for other in (hosted, run.result):
        np.testing.assert_allclose(other.state.population, compiled.state.population, rtol=1e-9)
    assert len(recorder.points) == hosted.nfev == run.result.nfev == 305
    assert {type(point) for point in recorder.points} == {np.ndarray}


def test_calls_match_nfev_with_runs_and_under_vmap():
    recorder = Recorder()
    result = solve(recorder.objective, runs=3, target=0.5)
    assert len(np.unique(result.nfev)) > 1
    assert len(recorder.points) == result.nfev.sum()
    recorder.points.clear()
    traced = jax.jit(lambda: solve(recorder.objective, runs=3, target=0.5).nfev)()
    assert traced.tolist() == result.nfev.tolist()
    assert len(recorder.points) == traced.sum()


def test_the_objective_may_use_jax_and_spoil_its_input_and_keep_its_arguments():
    def objective(x, log):
        value = sphere(jnp.asarray(x))
        x[:] = 99
        log.append(value)
        return value

    log = []
    result = solve(jaxde.host_objective(objective), args=(log,))
    np.testing.assert_allclose(result.x, solve(Recorder().objective).x)
    assert len(log) == 305


@pytest.mark.parametrize("parallel", [False, True])
def test_its_exception_arrives_with_its_traceback(parallel):
    def simulator(x):
        raise ZeroDivisionError("mesh collapsed")

    with ThreadPoolExecutor(2) as executor, pytest.raises(ZeroDivisionError) as caught:
        solve(jaxde.host_objective(simulator, executor if parallel else None))
    assert caught.traceback[-1].name == "simulator"


def test_an_executor_does_the_work_in_order():
    threads = set()

    def objective(x):
        threads.add(threading.current_thread())
        return np.sum(x**2)

    with ThreadPoolExecutor(2) as executor:
        result = solve(jaxde.host_objective(objective, executor))
    assert result.fun == solve(Recorder().objective).fun
    assert threading.main_thread() not in threads


def test_a_batched_host_objective_gets_only_live_rows():
    recorder = Recorder(lambda points: (points**2).sum(axis=1))
    solve(recorder.objective, batched=True, max_evals=33)
    assert list(map(len, recorder.points)) == [10, 10, 10, 3]


def test_coco_s_own_suite():
    suite = cocoex.Suite("bbob", "", "dimensions:2 instance_indices:1")
    solved = 0
    for problem in suite:
        bounds = jaxde.Bounds(problem.lower_bounds, problem.upper_bounds)
        objective = jaxde.host_objective(problem)
        result = jaxde.minimize(objective, bounds, algorithm=jaxde.DE(25), max_evals=2000)
        assert (problem.evaluations, problem.best_observed_fvalue1) == (result.nfev, result.fun)
        solved += problem.final_target_hit
    assert solved >= 12


def test_a_wrong_tell_loses_nothing():
    run = jaxde.AskTell(box(3), algorithm=ODE, max_evals=20)
    with pytest.raises(RuntimeError, match="no result until"):
        _ = run.result
    points = run.ask()
    with pytest.raises(ValueError, match=r"shape \(10,\), one per point, not \(9,\)"):
        run.tell(np.zeros(9))
    with pytest.raises(ValueError, match="constrained=True"):
        run.tell(np.zeros(10), np.zeros(10))
    np.testing.assert_array_equal(run.ask(), points)
    run.tell([np.nan, *range(9)])
    run.tell(np.full(10, 5))
    np.testing.assert_array_equal(run.result.x, points[1])
    with pytest.raises(RuntimeError, match="has ended"):
        run.ask()


def test_ask_and_tell_with_violations():
    run = jaxde.AskTell(box(1), algorithm=jaxde.DE(10, F=0.8), constrained=True, max_evals=900)
    while not run.done:
        x = run.ask()[:, 0]
        run.tell(x**2, violations=2 - x)
    assert run.result.x[0] == pytest.approx(2, abs=1e-5)
    assert run.result.violation == 0


@pytest.mark.slow
def test_a_host_objective_runs_with_jit_disabled():
    def few_steps():
        return solve(Recorder().objective, algorithm=jaxde.DE(5), max_evals=15).state.population

    expected = few_steps()
    with jax.disable_jit():
        np.testing.assert_allclose(few_steps(), expected)
