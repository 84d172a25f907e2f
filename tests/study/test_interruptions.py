"""Ctrl-C keeps the rows that have arrived, and leaves no work behind."""

import time

import numpy as np
import pytest

import jaxde
from jaxde.study import Results, StudyError, _store, load_results
from tests.study.common import DE, assert_same_rows, run, small
from tests.study.test_changes import BOX, through_a_callback


@pytest.mark.parametrize("calls_before", [3, 2 * 24 + 3, 2 * 24 + 12])
def test_the_interruption_carries_the_whole_runs(calls_before, tmp_path):
    calls = []

    def objective(x):
        calls.append(x)
        if len(calls) == calls_before + 1:
            raise KeyboardInterrupt
        return np.sum(x**2)

    study = small([jaxde.Problem(jaxde.host_objective(objective), BOX)], max_evals=24)
    with pytest.raises(KeyboardInterrupt) as caught:
        run(study, tmp_path / "cut")
    partial, (note,) = caught.value.partial_result, caught.value.__notes__
    assert isinstance(partial, Results)
    assert partial.runs["nfev"].tolist() == [24] * (calls_before // 24)
    assert f"lacks {partial.missing}." in note
    assert len(calls) == calls_before + 1
    assert_same_rows(run(study, tmp_path / "cut"), run(study, tmp_path / "whole"))


def test_ctrl_c_in_a_callback_ends_the_study(tmp_path):
    def press(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        run(small([jaxde.Problem(through_a_callback(press), BOX)], runs=1), tmp_path)
    assert caught.value.partial_result.failures.empty


@pytest.mark.slow
def test_a_cluster_hands_in_what_has_ended_and_drops_the_rest(tmp_path, monkeypatch):
    distributed = pytest.importorskip("distributed")
    study = small(algorithms=[{"kind": DE, "F": np.linspace(0.1, 0.9, 60)}])
    place = {"processes": False, "dashboard_address": None, "local_directory": str(tmp_path)}
    place["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    write = _store.Store.write_chunk

    def wait_until(is_met):
        deadline = time.monotonic() + 120
        while not is_met():
            assert time.monotonic() < deadline
            time.sleep(0.01)

    def press(*_):
        monkeypatch.setattr(_store.Store, "write_chunk", write)
        wait_until(lambda: sum(f.status == "finished" for f in list(client.futures.values())) > 3)
        raise KeyboardInterrupt

    monkeypatch.setattr(_store.Store, "write_chunk", press)
    options = {"n_workers": 1, "threads_per_worker": 1, "set_as_default": False}
    with distributed.Client(**options, **place) as client:
        with pytest.raises(KeyboardInterrupt) as caught:
            run(study, tmp_path / "out", scheduler=client)
        wait_until(lambda: not client.cluster.scheduler.tasks)
        (worker,) = client.cluster.workers.values()
        assert worker.state.executed_count < 60
    assert 4 * 3 <= len(caught.value.partial_result.runs) < 60 * 3
    assert_same_rows(load_results(tmp_path / "out"), caught.value.partial_result)


@pytest.mark.parametrize(
    ("settings", "name"),
    [
        ({"runs": 10**9}, "Lower runs"),
        ({"dims": 10**9, "problems": [{"objective": "numpy:sum", "bounds": [0, 1]}]}, "dims"),
        ({"dims": 10**5, "problems": [{"benchmark": "classic/f1", "rotate": True}]}, "dims"),
        *(
            (
                {"algorithms": [{"kind": kind, "pop_size": 10**9}], "max_evals": 2 * 10**9},
                "pop_size",
            )
            for kind in ("de", "lshade", "cmaes")
        ),
        ({"algorithms": ["auto"], "dims": 10**5, "max_evals": 10**8}, "dims"),
    ],
)
def test_a_size_that_cannot_fit_is_refused_by_name(settings, name, tmp_path):
    with pytest.raises(StudyError, match=name):
        run(small(**settings), tmp_path)
