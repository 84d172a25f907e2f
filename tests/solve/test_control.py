"""The callback, the progress bar, the time limit, saved states and polishing."""

import io
import os
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import box, sphere

DE = jaxde.DE(10, F=0.7)
PROBLEM = jaxde.Problem(sphere, box(3))


def solve(problem=PROBLEM, **options):
    return jaxde.minimize(problem, **{"algorithm": DE, "max_evals": 500} | options)


def test_the_callback_sees_every_generation_and_can_stop():
    seen = []

    def callback(result):
        seen.append((int(result.nit), result.status))
        return result.nit == 5

    result = solve(callback=callback)
    assert seen == [(nit, Status.RUNNING) for nit in range(1, 6)]
    assert (result.status, result.fun) == (Status.STOPPED, solve(max_evals=60).fun)


def test_the_progress_bar_ends_full_at_the_best_value(capsys):
    result = jaxde.maximize(PROBLEM, algorithm=DE, max_evals=500, progress=True)
    last = capsys.readouterr().err.split("\r")[-1]
    assert last.startswith("100%")
    assert f"best {result.fun:.6g}" in last


class Stream(io.StringIO):
    def __init__(self, is_terminal):
        super().__init__()
        self.isatty, self.written = lambda: is_terminal, threading.Event()

    def write(self, text):
        self.written.set()
        return super().write(text)


NotebookStream = type("OutStream", (Stream,), {"__module__": "ipykernel.iostream"})


@pytest.mark.parametrize(
    ("stream", "progress", "delay", "is_shown"),
    [
        (Stream(True), None, 0, True),
        (NotebookStream(False), None, 0, True),
        (Stream(True), None, 1000, False),
        (Stream(True), False, 0, False),
        (Stream(False), None, 0, False),
    ],
)
def test_only_a_person_who_waits_gets_a_bar_unasked(monkeypatch, stream, progress, delay, is_shown):
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setattr("jaxde.solve.progress._DELAY", delay)

    def slow(x):
        # The bar appears while the very first evaluation is still under way.
        assert not is_shown or stream.written.wait(60)
        return np.sum(x**2)

    solve(PROBLEM.replace(objective=jaxde.host_objective(slow)), max_evals=30, progress=progress)
    assert ("%|" in stream.getvalue()) == bool(stream.getvalue()) == is_shown
    assert not any("_draw" in thread.name for thread in threading.enumerate())


def test_the_time_limit():
    result = solve(max_evals=2e9, time_limit=0.2)
    assert (result.status, result.success) == (Status.TIME_LIMIT, True)


def test_control_is_refused_in_a_trace():
    with pytest.raises(ValueError, match="do not work under jit"):
        jax.jit(lambda: solve(time_limit=1).fun)()


@pytest.mark.parametrize("runs", [None, 3])
def test_a_saved_state_resumes_to_the_unbroken_result(tmp_path, runs):
    algorithm = jaxde.LSHADE(12, jump=jaxde.jumps.Opposition()) if runs is None else DE
    options = {"algorithm": algorithm, "runs": runs, "history": 10}
    broken = solve(callback=lambda result: result.nit >= 25, **options)
    jaxde.save_state(tmp_path / "run.npz", broken.state)
    state = jaxde.load_state(tmp_path / "run.npz", algorithm, PROBLEM)
    resumed = jaxde.minimize(PROBLEM, algorithm=algorithm, state=state)
    chex.assert_trees_all_equal(resumed, solve(**options))
    assert (broken.nfev < resumed.nfev).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"history": True}, "kept no history"),
        ({"x0": [0, 0, 0]}, "not both"),
        ({"runs": 3}, "runs="),
    ],
)
def test_settings_that_a_state_cannot_honour_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        solve(state=solve().state, **options)


def test_ask_and_tell_goes_on_from_a_state():
    run = jaxde.AskTell(box(3), algorithm=DE, state=solve(max_evals=100).state, max_evals=500)
    while not run.done:
        run.tell((run.ask() ** 2).sum(axis=1))
    np.testing.assert_allclose(run.result.x, solve().x, rtol=1e-9)


def test_a_wrong_or_damaged_file_is_named(tmp_path):
    path = tmp_path / "run.npz"
    jaxde.save_state(path, solve().state)
    with pytest.raises(ValueError, match=r"run.npz has members.x as float64\[10, 3\].*\[12, 3\]"):
        jaxde.load_state(path, jaxde.DE(12), PROBLEM)
    with pytest.raises(ValueError, match="another algorithm"):
        jaxde.load_state(path, jaxde.ODE(10), PROBLEM)
    whole = path.read_bytes()
    for damaged in (b"", b"text", whole[:-40], whole[:500] + b"x" + whole[501:]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"run.npz is damaged"):
            jaxde.load_state(path, DE, PROBLEM)
    np.savez(path, format_version=2)
    with pytest.raises(ValueError, match="upgrade jaxde"):
        jaxde.load_state(path, DE, PROBLEM)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    jaxde.save_state(path, solve(max_evals=100).state)

    def full_disk(descriptor):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        jaxde.save_state(path, solve().state)
    assert jaxde.load_state(path, DE, PROBLEM).nfev == 100
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.slow
def test_polishing_finishes_rosenbrock_within_the_budget():
    def rosenbrock(x):
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2)

    problem = jaxde.Problem(rosenbrock, [(0, 3)] * 6)
    result = solve(problem, polish=200, runs=5)
    assert (result.fun < 1e-12).all()
    assert ((result.nfev > 300) & (result.nfev <= 500)).all()


def test_polishing_evaluates_nothing_outside_the_box():
    points = []

    def objective(x):
        jax.debug.callback(points.append, x)
        return jnp.sum(jnp.sqrt(x))

    algorithm = jaxde.DE(10, repair="midpoint")
    result = solve(
        jaxde.Problem(objective, [(0, 1)] * 2), algorithm=algorithm, max_evals=60, polish=30
    )
    jax.effects_barrier()
    assert len(points) == result.nfev
    assert ((np.array(points) >= 0) & (np.array(points) <= 1)).all()
    assert result.fun == 0


@pytest.mark.slow
def test_polishing_respects_integers_and_constraints():
    problem = jaxde.Problem(
        lambda x: sphere(x - 1.3), box(2), integrality=[True, False], constraints=lambda x: x[1] - 1
    )
    result = jax.jit(lambda: solve(problem, max_evals=250, polish=100))()
    np.testing.assert_allclose(result.x, [1, 1], atol=1e-6)
    assert result.violation == 0
