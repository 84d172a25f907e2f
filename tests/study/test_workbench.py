"""Recorded quantities, several objectives and other libraries' optimizers in a study."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymoo.indicators.hv import HV
from pymoo.indicators.igd_plus import IGDPlus
from scipy import optimize

import jaxde
from jaxde import benchmarks, cli
from jaxde.study import Study, StudyError, _compute, _plan
from jaxde.study._cells import build_cells
from tests.study.common import DE, FILE, assert_same_rows, run, save, small
from tests.support import Recorder, box

FRONTS = """\
problems = ["zdt/3"]
dims = 3
runs = 4
max_evals = 400
history = 5
record = "diversity"

[algorithms.GDE3]
pop_size = 10
center = true

[algorithms.random]
adapter = "random_fronts:sample"
"""
SAMPLER = """\
import numpy as np

def sample(objective, bounds, max_evals, seed):
    points = np.random.default_rng(seed).uniform(*bounds.T, (max_evals + 3, len(bounds)))
    objective(points)
    return points[-13:]
"""


def sample(objective, bounds, max_evals, seed, batch=7):
    rng = np.random.default_rng(seed)
    while True:
        objective(rng.uniform(*bounds.T, (batch, len(bounds))))


def one_run(directory, problem, adapter, **settings):
    return run(small([problem], {"A": adapter}, runs=1, **settings), directory)


def parabolas(x):
    return x[0] ** 2, 100 * ((x[0] - 2) ** 2 + x[1] ** 2)


def test_records_are_those_of_minimize_and_leave_the_runs_as_they_were(tmp_path):
    record = {"diversity": "diversity", "first": lambda state: state.population[0]}
    results = run(small(record=record, algorithms={"DE": DE, "random": sample}), tmp_path / "a")
    key = jnp.array(results.manifest["cells"][0]["key"], jnp.uint32)
    call = {"runs": 3, "max_evals": 400, "target_error": 1e-6, "history": 50, "record": record}
    history = jaxde.minimize(benchmarks.get("classic/f1", 2), algorithm=DE, key=key, **call).history
    rows = results.histories.query("algorithm == 'DE' and run == 1")
    slots = np.unique(history.nfev[1], return_index=True)[1]
    np.testing.assert_allclose(rows["diversity"], history.recorded["diversity"][1][slots])
    np.testing.assert_allclose(np.stack(rows["first"]), history.recorded["first"][1][slots])
    assert results.histories.query("algorithm == 'random'")["diversity"].isna().all()
    np.testing.assert_allclose(results.runs["fun"][:3], run(small(), tmp_path / "b").runs["fun"])


def test_a_file_can_set_a_count_to_none():
    study = small(algorithms={"PSO": {"neighbors": "none"}})
    assert study.labelled_algorithms(2)["PSO"].neighbors is None


def test_an_edited_measure_is_a_change(tmp_path):
    def ids(**settings):
        return set(build_cells(small(**settings))[0])

    least, most = {"x": lambda s: s.fitness.min()}, {"x": lambda s: s.fitness.max()}
    assert ids() != ids(record=least) != ids(record=most)
    assert ids(record=least) == ids(record={"x": lambda s: s.fitness.min()})
    (tmp_path / "measures.py").write_text("def least(s):\n    return s.fitness.min()\n")
    study = Study.from_file(save(tmp_path, 'record = { x = "measures:least" }\n' + FILE))
    assert set(build_cells(study)[0]) >= ids(record=least)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"record": {"error": "diversity"}}, "have a column error already"),
        ({"record": "diversity", "history": False}, "cannot be off"),
        ({"problems": ["zdt/1"]}, "algorithms.DE: zdt/1 has several objectives"),
        ({"problems": [{"benchmark": "zdt/1", "front": [[0, 1, 2]]}]}, "two or more points"),
        ({"problems": [{"benchmark": "bbob/f1", "front": [[0, 1]]}]}, "Give n_objectives"),
        ({"algorithms": {"A": {"adapter": sample, "size": 3}}}, "keyword argument 'size'"),
        ({"algorithms": {"A": {"adapter": "scipy"}}}, 'adapter must be "module:function"'),
    ],
)
def test_mistakes_are_named_before_anything_runs(settings, message):
    with pytest.raises(StudyError, match=message):
        small(**settings)


@pytest.fixture(scope="module")
def fronts(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fronts")
    (folder / "random_fronts.py").write_text(SAMPLER)
    return run(Study.from_file(save(folder, FRONTS)), folder / "results")


def assert_measured_against(truth, results):
    low, span = truth.min(axis=0), np.ptp(truth, axis=0)
    scaled = [(front - low) / span for front in results.fronts["fun"]]
    volumes, distances = HV(ref_point=[1.1, 1.1]), IGDPlus((truth - low) / span)
    np.testing.assert_allclose(results.runs["hypervolume"], list(map(volumes, scaled)))
    np.testing.assert_allclose(results.runs["igd_plus"], list(map(distances, scaled)), atol=1e-12)
    np.testing.assert_array_equal(results.runs["error"], results.runs["igd_plus"])


def undominated(points):
    return points[[not ((points <= p).all(1) & (points < p).any(1)).any() for p in points]]


def test_fronts_are_stored_with_the_indicators_that_pymoo_gives(fronts):
    assert_measured_against(benchmarks.pareto_front("zdt/3"), fronts)
    assert (fronts.runs["nfev"] == 400).all()
    for front in fronts.fronts.itertuples():
        np.testing.assert_array_equal(front.fun, undominated(front.fun))
    values, points = (np.vstack(fronts.fronts[name]) for name in ("fun", "x"))
    np.testing.assert_allclose(jax.jit(benchmarks.get("zdt/3", 3).__call__)(points), values)
    curves = fronts.histories.groupby("run")["error"]
    np.testing.assert_allclose(curves.last(), fronts.runs["igd_plus"][:4])
    assert (curves.first() > curves.last()).all()


def test_the_report_compares_and_draws_fronts_and_diversity(fronts):
    assert cli.main(["report", str(fronts.directory)]) == 0
    report = fronts.directory / "report"
    mean = fronts.runs["hypervolume"][:4].mean()
    row = (report / "tables" / "hypervolume.md").read_text("utf-8").splitlines()[4]
    assert f"**{mean:.4f} ±" in row
    assert row.endswith("\N{MINUS SIGN} |")
    figures = {path.name.split("_")[0]: path.read_text() for path in report.glob("figures/*")}
    assert "IGD+" in figures["problem"]
    assert "objective 2" in figures["front"]
    assert "diversity" in figures["recorded"]


@pytest.mark.slow
def test_without_a_true_front_the_best_points_of_all_runs_stand_in(tmp_path, computed):
    table = {"objective": parabolas, "bounds": box(2), "n_objectives": 2, "host": True}
    study = small({"own": table}, {"GDE3": jaxde.GDE3(8)}, max_evals=80)
    results = run(study, tmp_path)
    assert_measured_against(undominated(np.vstack(results.fronts["fun"])), results)
    assert_same_rows(run(study, tmp_path), results)
    assert len(computed) == 3


@pytest.mark.slow
def test_the_default_runs_beside_one_objective_and_an_empty_front_is_reported(tmp_path):
    impossible = jaxde.Problem(parabolas, box(2), constraints=lambda x: 1.0, n_objectives=2)
    problems = {"single": jaxde.Problem(lambda x: x[0], box(2)), "impossible": impossible}
    results = run(small(problems, {"GDE3": jaxde.GDE3(8)}), tmp_path)
    assert [front.shape for front in results.fronts["fun"]] == [(0, 2)] * 3
    assert results.runs["hypervolume"].fillna(-1).tolist() == [-1] * 3 + [0] * 3
    assert cli.main(["report", str(tmp_path)]) == 0
    (cell,) = build_cells(small([impossible], ["auto"]))[0].values()
    assert isinstance(cell.algorithm, jaxde.GDE3)


@pytest.mark.slow
def test_fronts_of_several_problems_go_side_by_side_as_on_an_accelerator():
    study = small(["zdt/1", "zdt/2"], {"GDE3": jaxde.GDE3(8)}, record="diversity")
    chunks = [_plan.Chunk(cell, range(3)) for cell in build_cells(study)[0].values()]
    assert len(_plan.side_by_side(chunks, 10**9, _plan.Machine(False, 1))) == 1
    for chunk, table in zip(chunks, _compute.compute_together(chunks), strict=True):
        alone = _compute.compute(chunk, 10**9)
        for name in ("hypervolume", "recorded_diversity"):
            np.testing.assert_allclose(table[name].to_pylist(), alone[name].to_pylist(), 1e-6)


@given(st.integers(1, 60), st.integers(1, 25))
def test_an_adapter_gets_exactly_the_budget_and_its_best_point_counts(budget, batch):
    function = Recorder()
    problem = jaxde.Problem(function.objective, box(2), bias=5.0, optimum=5.0)
    study = small([problem], [{"adapter": sample, "batch": batch}], max_evals=budget)
    (cell,) = build_cells(study)[0].values()
    (row,) = _compute.compute(_plan.Chunk(cell, range(1)), 10**9).to_pylist()
    assert (row["nfev"], len(function.values), row["status"]) == (budget, budget, "max_evals")
    assert (row["error"], row["fun"]) == (min(function.values), min(function.values) + 5)
    assert row["x"] == function.points[np.argmin(function.values)].tolist()
    assert row["history_error"] == [min(function.values[:n]) for n in row["history_nfev"]]


def scipy_de(objective, bounds, max_evals, seed, popsize):
    limits = optimize.NonlinearConstraint(objective.constraints, -np.inf, 0)
    optimize.differential_evolution(
        objective, bounds, rng=seed, popsize=popsize, constraints=limits, tol=0, polish=False
    )


def test_scipy_reaches_a_constrained_target_and_its_study_resumes(tmp_path, computed):
    problem = jaxde.Problem(jnp.sum, box(2), constraints=lambda x: x @ x - 2, optimum=-2.0)
    algorithms = {"SciPy": {"adapter": scipy_de, "popsize": [5, 8]}}
    study = small([problem], algorithms, runs=1, max_evals=3000, target_error=0.01)
    run(study, tmp_path)
    runs = run(dataclasses.replace(study, runs=2), tmp_path).runs
    assert len(computed) == 4
    assert runs["popsize"].tolist() == [5, 5, 8, 8]
    assert (runs["status"] == "target_reached").all()
    assert runs["error"].between(0, 0.01).all()
    assert runs["error"].is_unique
    again = _compute.compute(computed[0], 10**9)
    assert again["error"].to_pylist() == runs["error"][:1].tolist()


def test_a_point_outside_is_no_answer_and_constraints_cost_nothing_more(tmp_path):
    def adapter(objective, bounds, max_evals, seed):
        assert objective.constraints([1.2, 1]).tolist() == [-2]
        assert objective([[1.2, 1], [-9, 0], [4, -5]]).tolist() == [2, -9, -1]
        objective([1.2, 1])

    limit = jaxde.host_objective(lambda x: x[0] - 3)
    problem = jaxde.Problem(jaxde.host_objective(sum), box(2), constraints=limit, integrality=True)
    row = one_run(tmp_path, problem, adapter).runs.iloc[0]
    assert (row["fun"], row["nfev"], row["status"]) == (2, 4, "converged")


def swallowing(objective, bounds, max_evals, seed):
    try:
        objective(bounds[:, 0])
    except Exception:
        return


@pytest.mark.parametrize(
    ("function", "objectives", "adapter", "message"),
    [
        (lambda x: 1 / 0, 1, swallowing, "ZeroDivisionError"),
        (sum, 1, lambda *_: None, "never called the objective"),
        (sum, 1, lambda f, bounds, *_: f(np.zeros(3)), r"must have the shape \(2,\)"),
        (sum, 1, lambda f, *_: [f(np.zeros((400, 2))), {}["bug"]], "KeyError"),
        (parabolas, 2, sample, "return the points of its front"),
        (parabolas, 2, lambda f, bounds, *_: f(bounds), "points that it has evaluated"),
    ],
)
def test_a_fault_in_an_adapter_fails_its_cell(tmp_path, function, objectives, adapter, message):
    problem = jaxde.Problem(jaxde.host_objective(function), box(2), n_objectives=objectives)
    with pytest.warns(UserWarning, match=message):
        assert one_run(tmp_path, problem, adapter).runs.empty
