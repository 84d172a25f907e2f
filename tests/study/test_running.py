"""Rows are those of `minimize`, whatever the grid, the chunks and the devices."""

import math
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import benchmarks, initializers
from jaxde.study import Study, _compute, _plan, load_results
from jaxde.study._store import Store
from tests.study.common import DE, assert_same_rows, python, run, save, small
from tests.support import compilations

BOX = [(-5, 5)] * 2


def test_rows_are_what_minimize_gives_for_the_cells_key(tmp_path):
    results = run(small(runs=5), tmp_path)
    problem = benchmarks.get("classic/f1", 2)
    key = jnp.array(results.manifest["cells"][0]["key"], jnp.uint32)
    expected = jaxde.minimize(
        problem, algorithm=DE, key=key, runs=5, max_evals=400, target_error=1e-6
    )
    assert results.runs["run"].tolist() == [0, 1, 2, 3, 4]
    assert results.runs["nfev"].tolist() == expected.nfev.tolist()
    assert results.runs["success"].tolist() == expected.success.tolist()
    np.testing.assert_allclose(results.runs["error"], expected.error, rtol=1e-6)
    points = np.stack(results.points["x"])
    np.testing.assert_allclose(results.runs["fun"], (points**2).sum(axis=1), rtol=1e-12)


def test_xtol_ends_runs_whose_population_has_gathered(tmp_path):
    results = run(small(xtol=0.01, target_error=None), tmp_path)
    key = jnp.array(results.manifest["cells"][0]["key"], jnp.uint32)
    problem = benchmarks.get("classic/f1", 2)
    expected = jaxde.minimize(problem, algorithm=DE, key=key, runs=3, max_evals=400, xtol=0.01)
    assert results.runs["nfev"].tolist() == expected.nfev.tolist()
    assert set(results.runs["status"]) == {"converged"}


def test_histories_fall_to_the_final_value(tmp_path):
    results = run(small(), tmp_path)
    curves = results.histories.groupby("run")
    assert (curves["nfev"].diff().dropna() > 0).all()
    assert (curves["error"].diff().dropna() <= 0).all()
    assert curves.size().min() > 10
    columns = ["nfev", "fun", "error"]
    assert curves[columns].last().to_numpy().tolist() == results.runs[columns].to_numpy().tolist()


def test_a_grid_gets_labels_and_columns(tmp_path):
    results = run(Study.from_file(save(tmp_path)), tmp_path / "out")
    cells = results.runs.drop_duplicates("algorithm")
    assert cells["algorithm"].tolist() == ["DE", "CIDE (fraction=0.4)", "CIDE (fraction=0.6)"]
    assert cells["method"].tolist() == ["DE", "CIDE", "CIDE"]
    np.testing.assert_array_equal(cells["initializer.fraction"], [np.nan, 0.4, 0.6])
    assert (results.baseline, results.target_error, results.missing) == ("DE", 1e-6, 0)
    assert results.manifest["environments"][0]["jax"] == jax.__version__
    assert results.manifest["study"]["algorithms"]["DE"]["strategy"] == "rand/1/bin"


def test_rows_do_not_depend_on_the_grid_or_the_chunks(tmp_path, monkeypatch, computed):
    alone = run(small(runs=70), tmp_path / "alone")
    monkeypatch.setattr(_plan, "_chunk_length", lambda *_: 9)
    computed.clear()
    crowded = run(small(algorithms={"A": DE.replace(F=0.7), "DE": DE}, runs=70), tmp_path / "crowd")
    assert len(computed) == 16
    rows = crowded.runs.query("algorithm == 'DE'").reset_index(drop=True)
    pd.testing.assert_frame_equal(rows, alone.runs, check_exact=True)
    assert crowded.runs["fun"].is_unique


@pytest.mark.slow
def test_rows_do_not_depend_on_the_devices(tmp_path):
    script = """if True:
        import sys
        from tests.study.common import run, small
        run(small(runs=7), sys.argv[1])
        run(small(runs=301), sys.argv[1])
    """
    child = python("-c", script, tmp_path / "four", JAX_NUM_CPU_DEVICES="4")
    expected = run(small(runs=301), tmp_path / "one")
    assert child.communicate(timeout=300)[1] == ""
    found = load_results(tmp_path / "four")
    assert found.manifest["environments"][0]["devices"] == 4
    assert_same_rows(found, expected)


def test_equal_cells_are_computed_once(tmp_path, computed):
    runs = run(small(algorithms={"A": DE, "B": DE}), tmp_path).runs
    assert len(computed) == 1
    assert runs["fun"][:3].tolist() == runs["fun"][3:].tolist()


def test_a_users_algorithm_and_objective(tmp_path):
    class Halving(jaxde.DE):
        factor: float = 0.5

        def propose(self, state, box, rng):
            return self.factor * state.members.x, None

    floor = [1.0]

    def bowl(p):
        return p["a"] ** 2 + jnp.sum(p["b"] ** 2) + floor[0]

    bounds = jaxde.Bounds({"a": -1.0, "b": [-1.0, -1.0]}, {"a": 1.0, "b": [1.0, 1.0]})
    table = {"kind": Halving, "pop_size": 8, "factor": [0.0, 1.0]}
    study = small([jaxde.Problem(bowl, bounds)], [table], history=False)
    results = run(study, tmp_path)
    assert results.runs["problem"].unique().tolist() == ["bowl"]
    assert (results.runs["fun"] == 1).tolist() == [True] * 3 + [False] * 3
    assert results.runs["error"].isna().all()
    assert not results.runs["success"].any()
    assert results.points["x"][0].tolist() == [0, 0, 0]
    assert results.histories.empty

    # The function is the same object, so JAX alone would reuse the old program.
    floor[0] = 2.0
    with pytest.warns(UserWarning, match="2 of the cells .* changed"):
        assert run(study, tmp_path).runs["fun"].min() == 2


@pytest.mark.slow
def test_restarts_of_a_users_method_without_a_population(tmp_path):
    class Halving(jaxde.Method):
        def propose(self, state, box, rng):
            return state.members.x / 2, None

        def absorb(self, state, trials, rng):
            return state.replace(members=trials.members)

    chain = jaxde.Restart(jaxde.Chain([(DE, 0.1), (Halving(), 0.9)]))
    runs = run(small(algorithms={"alone": Halving(), "chain": chain}), tmp_path).runs
    assert runs["success"].tolist() == [True] * 6
    assert (runs["nfev"] < 60).all()


@pytest.mark.parametrize(
    "start",
    [
        {"kind": "center_region", "fraction": [0.4, 0.8]},
        pytest.param(["opposition", "latin_hypercube"], marks=pytest.mark.slow),
    ],
)
def test_an_accelerator_computes_a_grid_side_by_side(tmp_path, monkeypatch, computed, start):
    study = small(algorithms={"A": {"kind": DE, "F": [0.4, 0.8], "initializer": start}})
    expected = run(study, tmp_path / "cpu")
    computed.clear()
    one_cell = study.plan().memory
    monkeypatch.setattr(_plan.Machine, "here", lambda: _plan.Machine(is_cpu=False, devices=1))
    assert study.plan().memory == 4 * one_cell
    assert study.plan(memory_limit=3.5 * one_cell).memory == 3 * one_cell
    found = run(study, tmp_path / "accelerator")
    assert not computed
    for table in ("runs", "histories"):
        pd.testing.assert_frame_equal(getattr(found, table), getattr(expected, table), rtol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [
        {"kind": DE, "F": [0.4, 0.8]},
        pytest.param(jaxde.LSHADE(12), marks=pytest.mark.slow),
        pytest.param(jaxde.Newton(), marks=pytest.mark.slow),
        pytest.param(jaxde.DE(5, updating="immediate"), marks=pytest.mark.slow),
    ],
)
def test_an_accelerator_computes_all_problems_in_one_block(
    tmp_path, monkeypatch, computed, algorithm
):
    broken = jaxde.Problem(lambda x: math.sin(x[0]), BOX, name="broken")
    problems = ["classic/f1", "classic/f5", "classic/f2"]
    study = small(problems, [algorithm], max_evals=200)
    expected = run(study, tmp_path / "cpu")
    computed.clear()
    monkeypatch.setattr(_plan.Machine, "here", lambda: _plan.Machine(is_cpu=False, devices=1))
    found = run(study, tmp_path / "accelerator")
    # A method that evaluates one member at a time is fused with each problem.
    assert bool(computed) == getattr(algorithm, "is_sequential", False)
    assert found.runs["problem"].tolist() == expected.runs["problem"].tolist()
    # L-SHADE draws F in float32, which the two programs round differently.
    np.testing.assert_allclose(found.runs["fun"], expected.runs["fun"], rtol=1e-2, atol=1e-9)
    beside = small([broken.replace(optimum=0), *problems], [algorithm], max_evals=200)
    with pytest.warns(UserWarning, match="failed on broken"):
        assert len(run(beside, tmp_path / "beside").runs) == len(expected.runs)


def test_a_further_problem_compiles_only_its_objective(tmp_path):
    run(small(["classic/f1"]), tmp_path)
    with compilations() as names:
        run(
            small(["classic/f1", jaxde.Problem(lambda x: jnp.cosh(x).prod(), BOX, optimum=1)]),
            tmp_path,
        )
    assert names == ["jit(_answer)"]


@pytest.mark.usefixtures("keyboard")
def test_ctrl_c_ends_the_cells_that_other_threads_compute(tmp_path, monkeypatch):
    monkeypatch.setattr(_plan.Machine, "here", lambda: _plan.Machine(True, devices=1, cores=2))
    compute, begun = _compute.compute, []

    def pressed_in_the_second(chunk, memory_limit):
        begun.append(chunk)
        if len(begun) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        return compute(chunk, memory_limit)

    monkeypatch.setattr(_compute, "compute", pressed_in_the_second)
    endless = {"max_evals": 2 * 10**9, "runs": 1, "target_error": None}
    with pytest.raises(KeyboardInterrupt) as caught:
        run(small(algorithms=[{"kind": DE, "F": [0.4, 0.6, 0.8]}], **endless), tmp_path)
    assert len(begun) == 2
    assert caught.value.partial_result.missing == 3
    assert not any(thread.name.startswith("jaxde") for thread in threading.enumerate())


@pytest.mark.slow
def test_a_variable_that_a_users_algorithm_reads_is_read_anew(tmp_path):
    class Jumping(jaxde.DE):
        def propose(self, state, box, rng):
            return jnp.full_like(state.members.x, to), None

    for name, power in {"first": -12, "second": -13}.items():
        to = 2.0**power
        runs = run(small(algorithms=[Jumping(8)], runs=1), tmp_path / name).runs
        assert runs["fun"].item() == 2 * to**2


def test_a_host_objective_is_called_once_an_evaluation(tmp_path):
    calls = []

    def objective(x):
        calls.append(x)
        return math.hypot(*x)

    problem = jaxde.Problem(jaxde.host_objective(objective), BOX, optimum=0)
    first = run(small([problem], runs=1, max_evals=40), tmp_path)
    assert len(calls) == 40
    runs = run(small([problem], runs=2, max_evals=40), tmp_path).runs
    # Resuming first checks the objective at the first points and at the best one.
    known = [*calls[:4], first.points["x"][0]]
    assert all(any(np.array_equal(x, point) for point in known) for x in calls[40:-40])
    assert runs["nfev"].sum() == 80 < len(calls) <= 86


def test_a_failing_cell_is_reported_and_the_others_finish(tmp_path):
    broken = jaxde.Problem(lambda x: math.sin(x[0]), BOX, name="broken")
    with pytest.warns(UserWarning, match="DE failed on broken, D = 2: .*host_objective"):
        run(small([broken, "classic/f1"]), tmp_path)
    results = load_results(tmp_path)
    assert results.runs["problem"].tolist() == ["classic/f1"] * 3
    assert results.missing == 3
    assert "math.sin(x[0])" in results.failures["traceback"].item()


def test_precision_is_the_studys_and_jax_is_left_as_it_was(tmp_path):
    def is_single(results):
        points = np.stack(results.points["x"])
        return np.array_equal(points, points.astype(np.float32))

    settings = dict(jax.config.values)
    with jax.enable_x64(False):
        assert not is_single(run(small(), tmp_path / "double"))
    assert is_single(run(small(dtype=jnp.float32), tmp_path / "single"))
    assert jax.config.values == settings


def test_numbers_and_initializers_share_a_loop(tmp_path, caplog):
    run(small(), tmp_path / "first")
    starts = [initializers.Uniform(), initializers.CenterRegion(0.3)]
    grid = {"kind": DE, "F": [0.4, 0.8], "initializer": starts}
    run(small(algorithms=[grid]), tmp_path / "second")
    grid = {"kind": DE, "CR": [0.1, 0.2], "initializer": [starts[0], starts[1].replace(fraction=1)]}
    with jax.log_compiles():
        run(small(algorithms=[grid], max_evals=300, seed=5), tmp_path / "third")
    assert "Compiling" not in caplog.text


def test_no_setting_changes_while_a_study_runs(tmp_path, monkeypatch):
    seen, write = [], Store.write_chunk

    def look_then_write(*arguments):
        with ThreadPoolExecutor(1) as another_thread:
            seen.append(another_thread.submit(lambda: dict(jax.config.values)).result())
        write(*arguments)

    monkeypatch.setattr(Store, "write_chunk", look_then_write)
    settings = dict(jax.config.values)
    run(small(), tmp_path)
    assert seen == [settings]


def test_scoped_settings_reach_the_threads_that_compile(tmp_path):
    seen = set()

    def objective(x):
        seen.add(jax.config.jax_default_matmul_precision)
        return x @ x

    study = small([jaxde.Problem(objective, BOX)], [{"kind": DE, "pop_size": [4, 5]}], runs=1)
    with jax.default_matmul_precision("highest"):
        run(study, tmp_path)
    assert seen == {"highest"}


@pytest.mark.slow
def test_truncated_entries_of_the_disk_cache_do_no_harm(tmp_path):
    def run_anew(name):
        script = "import sys; from tests.study.common import *; run(small(), sys.argv[1])"
        cache = {
            "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache"),
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        with python("-c", script, tmp_path / name, **cache) as child:
            child.communicate(timeout=300)
        return {path: path.stat().st_size for path in tmp_path.glob("cache/*-cache")}

    whole = run_anew("first")
    for path, size in whole.items():
        os.truncate(path, size // 2)
    run_anew("second")
    assert whole
    assert_same_rows(load_results(tmp_path / "second"), load_results(tmp_path / "first"))


def test_runs_below_the_stated_optimum_are_pointed_out(tmp_path):
    sphere = benchmarks.get("classic/f1", 2)
    problems = {"wrong": sphere.replace(optimum=0.5), "right": sphere}
    with pytest.warns(UserWarning, match="On wrong, D = 2, 3 of the runs went below") as caught:
        runs = run(small(problems), tmp_path).runs
    assert len(caught) == 1
    with pytest.warns(UserWarning, match="3 of the runs went below the stated optimum"):
        jaxde.analysis.summarize(runs)


@pytest.mark.slow
def test_each_study_may_have_a_process_pool_of_its_own(tmp_path):
    expected = None
    for name in ("first", "second"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            problem = jaxde.Problem(jaxde.host_objective(np.linalg.norm, pool), BOX)
            found = run(small([problem], max_evals=24), tmp_path / name)
        assert found.missing == 0
        assert_same_rows(found, expected := expected or found)


def test_progress_shows_runs_and_time_left(tmp_path, capsys):
    small().run(tmp_path)
    assert "3/3 runs" in (shown := capsys.readouterr().err)
    assert "00:00 left" in shown
