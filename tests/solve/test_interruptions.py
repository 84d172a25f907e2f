"""Ctrl-C, the objective's exceptions and the time limit keep every value, and leave no work."""

import contextlib
import os
import signal
import threading
import types
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxde
from jaxde import Status
from jaxde._core.interruption import uninterrupted
from jaxde._problem import batches
from jaxde.solve import control, dispatch, host_pool
from tests.support import Recorder, box, sphere

DE = jaxde.DE(10, F=0.7)


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def solve(objective, **options):
    return jaxde.minimize(objective, box(2), **{"algorithm": DE, "max_evals": 100} | options)


def failing(call, error, function=bowl):
    def objective(x):
        if len(recorder.points) == call:
            raise error
        return function(x)

    recorder = Recorder(objective)
    return recorder


def press():
    os.kill(os.getpid(), signal.SIGINT)


@pytest.mark.slow
@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize("work_worth_fusing", [0, np.inf])
def test_ctrl_c_leaves_the_users_loop_and_the_runs_can_go_on(monkeypatch, work_worth_fusing):
    monkeypatch.setattr("jaxde.solve.apart._WORK_WORTH_FUSING", work_worth_fusing)
    solve(sphere, runs=4)
    threading.Timer(0.5, press).start()
    with pytest.raises(KeyboardInterrupt) as caught:
        [solve(sphere, runs=4, max_evals=2e9, time_limit=60) for _ in range(3)]
    result = caught.value.partial_result
    assert (result.status == Status.INTERRUPTED).all()
    assert not result.success.any()
    budget = int(result.nfev.max()) + 50
    resumed = solve(sphere, state=result.state, max_evals=budget)
    np.testing.assert_array_equal(resumed.fun, solve(sphere, runs=4, max_evals=budget).fun)


@settings(max_examples=12)
@given(call=st.integers(2, 100), kind=st.sampled_from([KeyboardInterrupt, OSError, StopIteration]))
def test_an_exception_carries_every_value_and_the_run_goes_on_unbroken(call, kind):
    recorder, unbroken = failing(call, error := kind()), Recorder(bowl)
    options = {"history": 5}
    with pytest.raises(kind) as caught:
        solve(recorder.objective, x0=[3, 3], **options)
    partial = caught.value.partial_result
    assert caught.value is error
    assert (partial.nfev, partial.fun) == (call - 1, min(recorder.values))
    assert bowl(partial.x) == partial.fun
    assert f"{partial.fun:g}" in error.__notes__[0]
    resumed = solve(recorder.objective, state=partial.state)
    whole = solve(unbroken.objective, x0=[3, 3], **options)
    np.testing.assert_allclose(recorder.values, unbroken.values, rtol=1e-12)
    np.testing.assert_allclose(resumed.history.fun, whole.history.fun, rtol=1e-12)


def test_ctrl_c_in_a_compiled_objectives_callback_is_ctrl_c():
    recorder = failing(200, KeyboardInterrupt)

    def objective(x):
        return jax.pure_callback(recorder, x[0], x, vmap_method="sequential")

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(objective, max_evals=1000)
    assert 0 < caught.value.partial_result.nfev < 200


def test_before_any_value_there_is_no_result():
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(failing(1, KeyboardInterrupt).objective)
    assert caught.value.partial_result is None


@pytest.mark.parametrize(("call", "counts"), [(4, [3, 0, 0]), (15, [10, 4, 0])])
def test_several_runs_with_constraints_keep_their_values(call, counts):
    recorder = failing(call, OSError)
    limits = jaxde.host_objective(lambda x: x - 9)
    with pytest.raises(OSError) as caught:  # noqa: PT011
        solve(recorder.objective, runs=3, constraints=limits)
    partial = caught.value.partial_result
    assert partial.nfev.tolist() == counts
    assert np.nanmin(partial.fun) == min(recorder.values)


@pytest.mark.parametrize("call", [5, 25])
def test_so_does_a_front(call):
    recorder = failing(call, OSError, lambda x: (bowl(x), bowl(x + 2), x[0]))
    with pytest.raises(OSError) as caught:  # noqa: PT011
        jaxde.pareto(recorder.objective, box(2), algorithm=jaxde.GDE3(10))
    front = caught.value.partial_result
    assert front.nfev == call - 1
    assert front.mask.any()
    assert {tuple(row) for row in front.fun[front.mask]} <= set(recorder.values)


def test_so_does_an_exception_of_the_callback():
    with pytest.raises(ZeroDivisionError) as caught:
        solve(sphere, callback=lambda result: 0 / (int(result.nit) - 3))
    assert caught.value.partial_result.nfev == 40


@contextlib.contextmanager
def workers(kind, count):
    with ThreadPool(count) if kind == "map" else ThreadPoolExecutor(count) as pool:
        yield lambda function: jaxde.host_objective(function, pool, asynchronous=kind == "free")


@pytest.mark.usefixtures("keyboard")
@pytest.mark.parametrize("kind", ["batches", "map", "free"])
@pytest.mark.parametrize("cause", [OSError, KeyboardInterrupt])
def test_queued_calls_are_cancelled(kind, cause, tmp_path):
    returned = threading.Event()

    def simulate(x):
        if len(recorder.points) == 23:
            if cause is OSError:
                raise OSError
            press()
        assert len(recorder.points) < 23 or returned.wait(60)
        return bowl(x)

    recorder = Recorder(simulate)
    with workers(kind, 1) as wrapped:
        with pytest.raises(cause) as caught:
            solve(wrapped(recorder), checkpoint=tmp_path / "run.npz")
        returned.set()
    assert len(recorder.points) <= 24
    partial = caught.value.partial_result
    assert (partial.nfev, partial.fun) == (22, min(recorder.values[:22]))


@pytest.fixture
def clock(monkeypatch):
    """A clock that only the objective moves."""
    clock = types.SimpleNamespace(now=0.0)
    clock.monotonic = lambda: clock.now
    for module in (control, dispatch, host_pool, batches):
        monkeypatch.setattr(module, "time", clock)
    return clock


@pytest.mark.parametrize(("limit", "calls"), [(0, 1), (1, 4), (3.1, 13)])
def test_the_time_limit_holds_to_one_evaluation(clock, limit, calls):
    def slow(x):
        clock.now += 0.25
        return bowl(x)

    recorder = Recorder(slow)
    result = solve(recorder.objective, time_limit=limit)
    assert (result.status, result.success) == (Status.TIME_LIMIT, True)
    assert (result.nfev, result.fun) == (calls, min(recorder.values))


@pytest.mark.parametrize("kind", ["batches", "map", "free"])
@pytest.mark.parametrize("answered", [0, 14])
def test_the_time_limit_does_not_wait_for_a_worker_that_hangs(clock, kind, answered):
    returned = threading.Event()

    def simulate(x):
        if len(recorder.points) > answered:
            clock.now = 10
            assert returned.wait(60)
        return bowl(x)

    recorder = Recorder(simulate)
    with workers(kind, 1) as wrapped:
        result = solve(wrapped(recorder), time_limit=3)
        assert len(recorder.values) == answered
        returned.set()
    assert (result.status, result.nfev, result.success) == (
        Status.TIME_LIMIT,
        answered,
        answered > 0,
    )


@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_waits_for_the_end_of_a_protected_block():
    steps = []

    def protected():
        with uninterrupted():
            for step in range(2):
                signal.raise_signal(signal.SIGINT)
                steps.append(step)

    with pytest.raises(KeyboardInterrupt):
        protected()
    assert (steps, signal.getsignal(signal.SIGINT)) == ([0, 1], signal.default_int_handler)
