"""Studies on a real Dask cluster, on loopback."""

import os
import signal
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.study import Study, StudyError, _plan, _store
from tests.study.common import DE, assert_same_rows, run, save, small

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")


@pytest.fixture(scope="module", autouse=True)
def workers_always_come_back():
    """By default, Dask gives up on a worker that is down again 15 s after it died."""
    with dask.config.set({"distributed.deploy.lost-worker-timeout": "1h"}):
        yield


def local_cluster(folder, workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
    )


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    cluster = local_cluster(tmp_path_factory.mktemp("dask"), workers=2)
    with cluster, distributed.Client(cluster, set_as_default=False) as client:
        yield client


@pytest.mark.slow
def test_killing_a_worker_loses_and_doubles_nothing(tmp_path, client, monkeypatch):
    study = small(algorithms=[{"kind": DE, "F": np.linspace(0.1, 0.9, 80)}])
    expected = run(study, tmp_path / "local")
    workers = client.run(os.getpid)
    written, write = [], _store.Store.write_chunk

    def write_then_kill(self, cell_id, runs, table):
        write(self, cell_id, runs, table)
        written.append(cell_id)
        if len(written) == 3:
            os.kill(next(iter(workers.values())), signal.SIGKILL)

    monkeypatch.setattr(_store.Store, "write_chunk", write_then_kill)
    found = run(study, tmp_path / "cluster", scheduler=client)
    assert len(written) == len(set(written)) == 80
    assert next(iter(workers)) not in client.nthreads()
    assert_same_rows(found, expected)


@pytest.mark.slow
def test_a_study_files_module_reaches_the_workers(tmp_path, client):
    (tmp_path / "only_here.py").write_text("def f(x):\n    return 7 + 0 * x[0]\n")
    text = 'runs = 2\nmax_evals = 16\nproblems = [{objective = "only_here:f", bounds = [[0, 1]]}]\n'
    study = Study.from_file(save(tmp_path, text + "[algorithms.DE]\npop_size = 8"))
    runs = run(study, tmp_path / "out", scheduler=client.scheduler.address).runs
    del sys.modules["only_here"]
    assert runs["fun"].tolist() == [7, 7]


def test_a_local_algorithm_class_reaches_the_workers(tmp_path, client):
    class Jumping(jaxde.DE):
        to: float = 0.0

        def propose(self, state, box, rng):
            return jnp.full_like(state.members.x, self.to), None

    study = small(algorithms=[Jumping(8, to=2**-12)])
    assert run(study, tmp_path, scheduler=client).runs["fun"].tolist() == [2**-23] * 3


def test_cells_that_cannot_be_sent_or_run_are_reported(tmp_path, client):
    lock = threading.Lock()
    problems = {
        "unsendable": jaxde.Problem(lambda x: lock and x[0], [(0, 1)]),
        "raises": jaxde.Problem(lambda x: {}["absent"], [(0, 1)]),
        "fine": "classic/f1",
    }
    with pytest.warns(UserWarning, match="DE failed on"):
        results = run(small(problems), tmp_path, scheduler=client)
    unsendable, raises = results.failures["message"]
    assert "pickle" in unsendable
    assert raises == "KeyError: 'absent'"
    assert results.runs["problem"].tolist() == ["fine"] * 3


def test_float64_data_and_scoped_settings_reach_the_workers(tmp_path, client):
    data = jnp.array([1 + 2**-40, 1 / 3])

    def objective(x, centre):
        precise = jax.config.jax_default_matmul_precision == "highest"
        return jnp.sum((x - centre) ** 2) + data[0] + precise

    study = small([jaxde.Problem(objective, [(-5, 5)] * 2, args=(data,))])
    with jax.enable_x64(False), jax.default_matmul_precision("highest"):
        found = run(study, tmp_path / "cluster", scheduler=client)
        assert_same_rows(found, run(study, tmp_path / "local"))
    assert found.runs["fun"].between(2, 2.1).all()


def test_a_workers_warnings_reach_the_caller(tmp_path, client):
    def objective(x):
        warnings.warn("The solver has not converged.", stacklevel=1)
        return x[0]

    study = small([jaxde.Problem(jaxde.host_objective(objective), [(0, 1)])], max_evals=8, runs=1)
    with pytest.warns(UserWarning, match="The solver has not converged"):
        run(study, tmp_path, scheduler=client)


def test_chunks_are_sized_for_the_workers_devices(tmp_path, client, monkeypatch):
    def here():
        raise AssertionError("The caller's devices do not matter.")

    monkeypatch.setattr(_plan.Machine, "here", here)
    assert run(small(), tmp_path, scheduler=client).missing == 0


@pytest.mark.slow
def test_a_cell_that_kills_its_worker_fails_alone(tmp_path):
    def healthy(x):
        time.sleep(0.01)
        return x[0]

    functions = {"before": healthy, "kills": lambda x: os._exit(1), "after": lambda x: -healthy(x)}
    functions["exits"] = lambda x: sys.exit(3)
    problems = {
        name: jaxde.Problem(jaxde.host_objective(function), [(0, 1)])
        for name, function in functions.items()
    }
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(tmp_path, workers=1) as cluster,
        pytest.warns(UserWarning, match="DE failed on (kills|exits)"),
    ):
        results = run(small(problems, max_evals=8), tmp_path / "out", scheduler=cluster)
    assert results.runs["problem"].tolist() == ["before"] * 3 + ["after"] * 3
    assert [text.split(":")[0] for text in results.failures["message"]] == [
        "KilledWorker",
        "SystemExit",
    ]


def test_a_bad_address_writes_nothing(tmp_path):
    with pytest.raises(StudyError, match="Cannot reach a Dask scheduler at nonsense://"):
        run(small(), tmp_path / "out", scheduler="nonsense://127.0.0.1")
    assert not (tmp_path / "out").exists()
