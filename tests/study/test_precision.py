"""A study computes in its own precision, or in the best that its objective allows."""

import jax
import jax.numpy as jnp
import pytest

import jaxde
from tests.study.common import python, run, small

BOX = [(-5, 5)] * 2

CALLBACKS = """if True:
    import pathlib, sys
    sys.modules.update(dict.fromkeys(["platformdirs", "moocore", "matplotlib", "jinja2"]))
    import numpy as np, jaxde
    from tests.study.common import run, small
    from tests.study.test_changes import BOX, through_a_callback

    folder = pathlib.Path(sys.argv[1])
    (data := folder / "data").write_text("0")
    def level(x):
        return np.sum(x**2) + float(data.read_text())
    kinds = {"own": None, "single": np.float32}
    problems = {n: jaxde.Problem(through_a_callback(level, d), BOX) for n, d in kinds.items()}
    study = small(problems, runs=2, max_evals=80)
    results = run(study, folder / "out")
    exact = np.array([level(x) for x in results.points["x"]])
    np.testing.assert_array_equal(results.runs["fun"], [*exact[:2], *np.float32(exact[2:])])
    assert study.plan(folder / "out").stored == 4
    data.write_text("8")
    assert study.plan(folder / "out").stored == 0
"""


@pytest.mark.slow
def test_callbacks_keep_float64_in_a_process_without_x64_or_the_packages_of_reports(tmp_path):
    child = python("-W", "ignore", "-c", CALLBACKS, tmp_path)
    assert (child.communicate(timeout=300)[1], child.returncode) == ("", 0)


def test_an_objective_that_needs_float32_runs_and_is_known_by_its_trace(tmp_path):
    (data := tmp_path / "data").write_text("0")

    def objective(x):
        def add(total, entry):
            return total + entry**2, None

        return jax.lax.scan(add, jnp.float32(data.read_text()), x)[0]

    study = small([jaxde.Problem(objective, BOX)], runs=1)
    assert run(study, tmp_path / "out").runs["fun"].item() < 1e-3
    assert study.plan(tmp_path / "out").stored == 1
    data.write_text("1e9")
    with pytest.warns(UserWarning, match="have been changed"):
        runs = run(study, tmp_path / "out").runs
    assert runs[["status", "success"]].to_numpy().tolist() == [["precision_limited", False]]
