"""Evaluations that end in any order, and runs that are killed."""

import math
import multiprocessing
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxde
from jaxde import Status
from tests.support import ROOT, Recorder, box

DE = jaxde.DE(10, F=0.7)


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def ask_tell(**options):
    return jaxde.AskTell(box(2), **{"algorithm": DE, "max_evals": 600} | options)


def serve(run, workers, seed, lost=0.0, function=bowl, most=math.inf):
    """Keep some trials out, and report or lose a random one. Return the values reported."""
    rng, out, values = np.random.default_rng(seed), [], []
    while not run.done and len(values) < most:
        out += [run.suggest() for _ in range(workers - len(out))]
        trial = out.pop(rng.integers(len(out)))
        if rng.random() >= lost:
            values.append(function(trial.x))
            run.report(trial, values[-1])
    return values


def test_one_trial_at_a_time_is_the_run_of_minimize():
    run = ask_tell(max_evals=205)
    serve(run, 1, 0)
    whole = jaxde.minimize(jaxde.host_objective(bowl), box(2), algorithm=DE, max_evals=205)
    np.testing.assert_array_equal(run.result.state.population, whole.state.population)


@settings(max_examples=6)
@given(workers=st.integers(2, 25), seed=st.integers(0, 99), lost=st.sampled_from([0, 0.3]))
def test_every_value_counts_once_in_any_order(workers, seed, lost):
    run = ask_tell(key=seed)
    values = serve(run, workers, seed, lost)
    result = run.result
    assert (result.nfev, len(values), result.status) == (600, 600, Status.MAX_EVALS)
    assert result.fun == min(values) == bowl(result.x)
    assert result.fun < 1e-2


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [None, jaxde.CenterDE(8), jaxde.Restart(jaxde.Chain([(DE, 0.5), (jaxde.Newton(), 0.5)]))],
)
def test_so_it_does_for_methods_that_need_their_own_points(algorithm):
    run = ask_tell(algorithm=algorithm)
    values = serve(run, 8, 0, lost=0.05)
    assert (run.result.nfev, run.result.fun) == (600, min(values))
    assert run.result.fun < 1e-3


def test_a_small_discrete_space_is_searched_once():
    space = {"kind": jaxde.Choice(["a", "b", "c"]), "n": jaxde.Integer(1, 4)}
    seen = []

    def loss(x):
        seen.append((x["kind"], x["n"]))
        return (x["kind"] != "b") + abs(x["n"] - 3)

    with ThreadPoolExecutor(5) as executor:
        objective = jaxde.host_objective(loss, executor, asynchronous=True)
        result = jaxde.minimize(objective, space, algorithm=DE)
    assert result.x == {"kind": "b", "n": 3}
    assert len(seen) == len(set(seen)) == result.nfev


def test_a_very_late_trial_counts_and_can_be_the_best():
    run = ask_tell()
    late = run.suggest()
    serve(run, 1, 0, most=200)
    run.report(late, -1.0)
    assert (run.result.nfev, run.result.fun) == (201, -1)
    serve(run, 1, 0)
    np.testing.assert_array_equal(run.result.x, late.x)


def test_a_bad_report_changes_nothing():
    run = ask_tell(max_evals=10)
    first, second = run.suggest(), run.suggest()
    run.report(first, 3.0)
    with pytest.raises(ValueError, match="reported already"):
        run.report(first, 0.0)
    with pytest.raises(ValueError, match=r"scalar.*\(2,\)"):
        run.report(second, [0.0, 0.0])
    with pytest.raises(ValueError, match="another AskTell"):
        run.report(ask_tell(key=1).suggest(), 0.0)
    assert (run.result.nfev, run.result.fun, run.remaining) == (1, 3, 8)
    run.tell(np.full(len(run.ask()), 5))
    with pytest.warns(UserWarning, match="budget is spent"):
        run.report(second, 0.0)
    assert (run.result.nfev, run.done) == (10, True)


@pytest.mark.parametrize("reported", [4, 34])
def test_a_saved_run_keeps_half_a_generation(tmp_path, reported):
    options = {"key": 3, "x0": np.ones((7, 2)) * np.arange(-3, 4)[:, None], "history": 4}
    unbroken, run = ask_tell(max_evals=60, **options), ask_tell(max_evals=60, **options)
    values = serve(run, 1, 0, most=reported)
    jaxde.save_state(tmp_path / "run.npz", run.result.state)
    state = jaxde.load_state(tmp_path / "run.npz", run.algorithm, run.problem)
    run = jaxde.AskTell(box(2), algorithm=DE, state=state)
    assert run.result.nfev == reported
    assert values + serve(run, 1, 0) == serve(unbroken, 1, 0)
    np.testing.assert_array_equal(run.result.history.fun, unbroken.result.history.fun)


def test_workers_go_on_while_one_evaluation_hangs():
    release, recorder = threading.Event(), Recorder(bowl)

    def simulate(x):
        value = recorder(x)
        if recorder.points[0] is x:
            assert release.wait(60)
        elif len(recorder.points) > 100:
            release.set()
        return value

    with ThreadPoolExecutor(3) as executor:
        objective = jaxde.host_objective(simulate, executor, asynchronous=True)
        result = jaxde.minimize(objective, box(2), algorithm=DE, target=1e-5)
    assert (result.success, result.nfev) == (True, len(recorder.points))
    assert result.fun == bowl(result.x)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_process_pools_and_dask_work_asynchronously(kind, tmp_path):
    def solve(executor):
        objective = jaxde.host_objective(np.linalg.norm, executor, asynchronous=True)
        assert objective.workers == 2
        result = jaxde.minimize(objective, box(2), algorithm=DE, max_evals=100)
        assert (result.nfev, result.fun) == (100, np.linalg.norm(result.x))

    if kind == "processes":
        with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as executor:
            return solve(executor)
    from dask.distributed import Client, LocalCluster

    cluster = LocalCluster(
        n_workers=1,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, Client(cluster) as client:
        # Dask makes equal calls only once, unless they are told apart.
        log = tmp_path / "calls"

        def logged(x):
            with open(log, "a") as file:
                return file.write(".") + x.sum()

        counted = jaxde.host_objective(logged, client.get_executor())
        jaxde.minimize(counted, [(0, 2)] * 2, integrality=True, algorithm=DE, max_evals=50)
        assert log.read_text() == "." * 50
        return solve(client.get_executor())


KILLED = """
import os, signal, sys, jaxde
calls = []
def simulate(x):
    calls.append(x)
    if len(calls) == 137:
        os.kill(os.getpid(), signal.SIGKILL)
    return ((x - 1) ** 2).sum()
jaxde.minimize(jaxde.host_objective(simulate), [(-5, 5)] * 2, algorithm=jaxde.DE(10, F=0.7),
               max_evals=200, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_after_a_kill_only_the_evaluation_under_way_is_repeated(tmp_path):
    path, unbroken, resumed = tmp_path / "run.npz", Recorder(bowl), Recorder(bowl)
    killed = subprocess.run([sys.executable, "-c", KILLED, path], cwd=ROOT, timeout=300)
    assert killed.returncode == -signal.SIGKILL
    with open(f"{path}.journal", "a") as journal:
        journal.write("\n[10, [[0.5")
    expected = jaxde.minimize(unbroken.objective, box(2), algorithm=DE, max_evals=200)
    for times in (1, 2):
        result = jaxde.minimize(
            resumed.objective, box(2), algorithm=DE, max_evals=200, checkpoint=path
        )
        # Each call begins by checking two stored points.
        assert len(resumed.points) == 64 + 2 * times
        np.testing.assert_allclose(resumed.points[2:66], unbroken.points[136:], rtol=1e-14)
        assert (result.nfev, result.fun) == (200, pytest.approx(expected.fun))
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("asynchronous", [False, True])
@pytest.mark.parametrize("crash_at", [6, 57])
def test_a_checkpoint_keeps_the_values_before_a_crash(tmp_path, asynchronous, crash_at):
    def simulate(x):
        if len(recorder.points) == crash_at:
            raise OSError("The licence server is down.")
        return bowl(x)

    def solve(**options):
        objective = jaxde.host_objective(recorder, executor, asynchronous=asynchronous)
        path = tmp_path / "run.npz"
        return jaxde.minimize(
            objective, box(2), algorithm=DE, max_evals=90, checkpoint=path, **options
        )

    recorder, executor = Recorder(simulate), ThreadPoolExecutor(1) if asynchronous else None
    with pytest.raises(OSError, match="licence"):
        solve()
    result = solve()
    assert (result.nfev, result.fun) == (90, min(recorder.values))
    assert len(recorder.values) == 90 + (1 if crash_at == 6 else 2)  # Stored points are checked.
    with pytest.raises(ValueError, match="key changed"):
        solve(key=1)


def test_a_compiled_run_goes_on_from_its_checkpoint(tmp_path):
    options = {"algorithm": DE, "max_evals": 300, "runs": 2, "x0": [0, 0]}
    path = tmp_path / "run.npz"
    jaxde.minimize(bowl, box(2), checkpoint=path, callback=lambda r: r.nit >= 9, **options)
    seen = []
    result = jaxde.minimize(bowl, box(2), checkpoint=path, callback=seen.append, **options)
    assert len(seen) == 20
    np.testing.assert_array_equal(result.x, jaxde.minimize(bowl, box(2), **options).x)
