"""The audit, on a case with a closed form, and its intervals against their coverage."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure

import jaxde
from jaxde import benchmarks
from jaxde._audit import _gains, _moving, audit
from jaxde.cli import main

# The budget is one population, so the error is the squared distance of its best point.
FILE = """
problems = ["classic/sphere"]
dims = [400]
runs = 24
max_evals = 4
target_error = 0

[algorithms.DE]
kind = "de"
pop_size = 4

[algorithms.CIDE]
kind = "de"
pop_size = 4
initializer = { kind = "center_region", fraction = 0.4 }
"""
TWO = {"DE": jaxde.DE(), "ODE": jaxde.ODE()}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    (folder / "study.toml").write_text(FILE)
    return folder


@pytest.fixture(scope="module")
def found(folder):
    return audit(folder / "study.toml", folder, spreads=[1, 0.5], placements=6, progress=False)


def test_the_gain_of_a_central_start_has_its_closed_form(found):
    gains = found.gains.query("measure == 'error'")
    spread = gains["spread"].to_numpy()
    # The variances of the point and of the optimum add.
    expected = (1 + spread**2) / (0.4**2 + spread**2)
    assert spread.tolist() == [0, 0.5, 1]
    assert np.allclose(gains["gain"], expected, rtol=0.05)
    assert np.allclose(gains["surviving"], np.log(expected) / np.log(expected[0]), atol=0.03)
    assert gains.eval("gain_low < gain < gain_high").all()
    assert found.runs.groupby(["algorithm", "spread"]).size().tolist() == [24] * 6


def test_no_gain_has_no_share(found):
    evaluations = found.overall.query("measure == 'evaluations'")
    assert evaluations["gain"].tolist() == [1, 1, 1]
    assert evaluations["surviving"].isna().all()


def test_the_files_and_the_plot_show_the_gains(found, folder):
    pd.testing.assert_frame_equal(pd.read_csv(folder / "audit.csv"), found.gains)
    assert (folder / "audit-error.png").read_bytes().startswith(b"\x89PNG")
    line = found.plot(ax=Figure().subplots()).lines[0]
    assert line.get_ydata().tolist() == found.gains.query("measure == 'error'")["gain"].tolist()
    with pytest.raises(ValueError, match="classic/f1"):
        found.plot("classic/f2")


def test_the_command_resumes_and_prints_the_summary(found, folder, capsys):
    command = ["audit", str(folder / "study.toml"), "--out", str(folder)]
    command += ["--spreads", "0.5", "1", "--placements", "6"]
    assert main([*command, "--dry-run"]) == 0
    assert "144 stored, 0 to do" in capsys.readouterr().out
    assert main(command) == 0
    line = capsys.readouterr().out.splitlines()[1]
    away = found.overall.query("measure == 'error'").iloc[-1]
    assert line.split()[:2] == ["error", "CIDE"]
    assert f"{away['gain']:.3g} ({away['gain_low']:.3g} to" in line


def test_a_placement_moves_along_one_line_from_the_centre():
    own = jaxde.Problem(lambda x: jnp.sum((x - 9) ** 2), [(0, 10)] * 3, optimum=0, optimum_x=9.0)
    study, places = _moving.moved(jaxde.Study([own], TWO, runs=5), [0.5, 1], 2)
    optima = np.array([case.problem.optimum_x for case in study._cases]).reshape(2, 3, 3) - 5
    assert places["spread"].tolist() == [0, 0.5, 1] * 2
    assert study.runs == 3
    assert np.allclose(optima[:, 0], 0)
    assert np.allclose(optima[:, 1], optima[:, 2] / 2)
    assert not np.allclose(optima[0, 2], optima[1, 2])
    assert all(case.problem(case.problem.optimum_x) < 1e-20 for case in study._cases)


@pytest.mark.parametrize(
    ("problem", "algorithms", "options", "message"),
    [
        (jaxde.Problem(jnp.sum, [(0, 1)]), TWO, {}, "optimum of sum is not known"),
        ("classic/f9", [jaxde.DE()], {}, "at least two"),
        ("classic/f9", TWO, {"spreads": [0]}, "a spread above 0"),
        ("classic/f9", TWO, {"spreads": [1.5]}, r"must be in \[0, 1\]"),
        ("classic/f9", TWO, {"placements": 1}, "at least 2"),
        ("classic/f9", TWO, {"placements": 10**6}, "at most 100,000"),
    ],
)
def test_bad_input_is_refused_before_any_run(problem, algorithms, options, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        audit(jaxde.Study([problem], algorithms), tmp_path, **options)
    assert not list(tmp_path.iterdir())


def test_the_intervals_cover_the_truth_95_times_in_100():
    random = np.random.default_rng(0)
    center = random.normal(2, 0.5, (1500, 8))
    away = 0.3 * center + random.normal(0, 0.4, center.shape)
    means = np.array([_gains.mean_interval(sample) for sample in away])
    shares = np.array([_gains.share(*pair) for pair in zip(away, center, strict=True)])
    for intervals, truth in ((means, 0.6), (shares, 0.3)):
        covered = (intervals[:, 1] <= truth) & (truth <= intervals[:, 2])
        assert covered.mean() == pytest.approx(0.95, abs=0.015)


@given(st.floats(-3, 3), st.lists(st.floats(5, 6), min_size=3, max_size=9))
def test_a_fixed_share_is_found_exactly(share, center):
    assert np.allclose(_gains.share(share * np.array(center), np.array(center)), share, atol=1e-6)


@pytest.mark.parametrize("name", ["zdt/1", "zdt/4", "dtlz/2", "dtlz/7"])
def test_a_pareto_set_moves_and_its_front_stays(name):
    study = jaxde.Study([name], {"A": "gde3", "B": "gde3"}, dims=4)
    moved, places = _moving.moved(study, [1], 2)
    original, optima = benchmarks.get(name, 4), []
    center, along = original.space.box.center, original.n_objectives - 1
    on_front = np.where(np.arange(4) < along, 0.2, center * (name in ("zdt/4", "dtlz/2")))
    for (label, _), problem in moved.labelled_problems().items():
        x = on_front + problem.objective.args[1]
        np.testing.assert_allclose(problem(x), original(on_front), atol=1e-12)
        assert np.array_equal(x[along:], center[along:]) == (places.loc[label, "spread"] == 0)
        assert np.array_equal(x, original.space.box.clip(x))
        optima.append(x[-1])
    assert len(set(optima)) == 3


@pytest.mark.slow
def test_an_audit_of_fronts_finds_the_bias_of_a_central_start(tmp_path):
    starts = {"kind": jaxde.GDE3(10), "initializer": ["uniform", {"kind": "center_region"}]}
    study = jaxde.Study(["dtlz/2"], {"GDE3": starts}, dims=30, runs=8, max_evals=20)
    found = jaxde.audit(study, tmp_path, spreads=[1], placements=2, progress=False)
    at_the_centre, anywhere = found.gains["gain"]
    assert at_the_centre > 1.3 * anywhere
    with pytest.raises(ValueError, match="Pareto set of zdt/5 cannot be moved"):
        jaxde.audit(jaxde.Study(["zdt/5"], {"GDE3": starts}), tmp_path)
