"""What a cell's random stream and its stored rows depend on."""

import functools
import shutil
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import benchmarks, initializers
from jaxde.study import load_results
from jaxde.study._cells import build_cells
from tests.study import users_functions
from tests.study.common import DE, assert_same_rows, run, small


def identity(*arguments, **settings):
    (cell,) = build_cells(small(*arguments, **settings))[0].values()
    return cell.key, cell.id


def id_of(objective, **options):
    return identity([jaxde.Problem(objective, [(-5, 5)] * 2, name="mine", **options)])[1]


def defined(source):
    """The `f` of some source code, as a script or a notebook would define it."""
    namespace = {"__name__": "__main__", "np": np, "jax": jax, "jnp": jnp, "pd": pd, "jaxde": jaxde}
    exec(source, namespace)
    return namespace["f"]


def test_labels_spellings_and_run_counts_do_not_count():
    spelt_out = {"kind": "DE", "pop_size": 8.0, "F": [0.5], "initializer": "uniform"}
    assert identity({"Sphere": "classic/sphere"}, {"Other": spelt_out}, runs=9) == identity()


def test_new_rules_of_the_default_change_the_ids_of_the_cells_that_hold_it(monkeypatch):
    def ids():
        algorithms = jaxde.Auto(), jaxde.Chain([(DE, 0.5), (jaxde.Auto(), 0.5)]), DE
        return np.array([identity(algorithms={"A": algorithm})[1] for algorithm in algorithms])

    before = ids()
    monkeypatch.setattr("jaxde.plans.auto.REVISION", 0)
    assert (ids() == before).tolist() == [False, False, True]


def test_a_benchmark_object_has_the_stream_of_its_name():
    assert identity([benchmarks.get("classic/f1", 2)])[0] == identity()[0]


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"dims": 3},
        {"problems": ["classic/f5"]},
        {"problems": {"classic/f1": {"benchmark": "classic/f1", "shift": True}}},
        {"algorithms": {"DE": DE.replace(F=0.5000001)}},
        {"algorithms": {"DE": DE.replace(initializer=initializers.CenterRegion())}},
        {"algorithms": {"DE": jaxde.ODE(pop_size=8)}},
    ],
)
def test_another_run_has_another_stream(change):
    assert all(new != old for new, old in zip(identity(**change), identity(), strict=True))


@pytest.mark.parametrize(
    "change",
    [
        {"max_evals": 401},
        {"target_error": None},
        {"xtol": 0},
        {"history": False},
        {"dtype": "float32"},
    ],
)
def test_another_protocol_keeps_the_stream_but_not_the_rows(change):
    (key, cell_id), (old_key, old_id) = identity(**change), identity()
    assert key == old_key
    assert cell_id != old_id


def test_a_later_release_may_add_a_field_with_a_default():
    def release(**fields):
        namespace = {"__module__": "jaxde.algorithms.later", **fields}
        namespace["__annotations__"] = dict.fromkeys(fields, float)
        return type("Later", (jaxde.DE,), namespace)

    before, after = release(), release(decay=0.5)
    assert identity(algorithms=[after(8)]) == identity(algorithms=[before(8)])
    assert identity(algorithms=[after(8, decay=0.6)]) != identity(algorithms=[before(8)])


ALGORITHM = """
class f(jaxde.DE):
    boost: float = 0.1
    def propose(self, state, box, rng):
        return state.members.x * 2 + self.boost, None
"""


@pytest.mark.parametrize(("old", "new"), [("0.1", "0.2"), ("* 2", "* 3")])
def test_editing_a_users_algorithm_changes_the_rows(old, new):
    def cell_id(source):
        return identity(algorithms=[defined(source)(8)])[1]

    assert cell_id(ALGORITHM) == cell_id(f"# A comment.\n{ALGORITHM}")
    assert cell_id(ALGORITHM) != cell_id(ALGORITHM.replace(old, new))


OBJECTIVES = {
    "constant": "def f(x): return (x[0] - VALUE) ** 2",
    "global": "c = np.arange(5000.0); c[2500] = VALUE\ndef f(x): return (x[0] * c).sum()",
    "nested": "c = np.arange(5000.0); c[2500] = VALUE\nf = jax.jit(lambda x: (x[0] * c).sum())",
    "closure": "def make(c): return lambda x: x[0] - c\nf = make(VALUE)",
    "default": "def f(x, c=VALUE): return x[0] - c",
    "helper": "def g(x): return x - VALUE\ndef f(x): return g(x[0])",
    "table": "t = pd.DataFrame({'c': [VALUE]})\ndef f(x): return x[0] - t['c'].sum()",
    "object": "class F:\n def __call__(self, x): return x[0] - self.c\nf = F(); f.c = VALUE",
    "method": "class F:\n def g(self, x): return x[0] - VALUE\nf = F().g",
}


@pytest.mark.parametrize("wrap", [lambda f: f, jaxde.host_objective], ids=["traced", "host"])
@pytest.mark.parametrize("kind", OBJECTIVES)
def test_editing_a_users_objective_changes_the_rows(kind, wrap):
    def cell_id(value, prefix=""):
        return id_of(wrap(defined(prefix + OBJECTIVES[kind].replace("VALUE", value))))

    assert cell_id("1.5") == cell_id("1.5", "# A comment.\n\n")
    assert cell_id("1.5") != cell_id("2.5")


def test_arguments_and_constraints_count():
    def f(x, c=0.0):
        return jnp.sum((x - c) ** 2)

    ids = [
        id_of(f),
        id_of(f, args=(np.zeros(2),)),
        id_of(f, args=(np.ones(2),)),
        id_of(functools.partial(f, c=2.0)),
        id_of(f, constraints=lambda x: x[0]),
        id_of(f, constraints=lambda x: x[1]),
        id_of(f, integrality=True),
        id_of(f, optimum=0),
    ]
    assert len(set(ids)) == len(ids)


def host_study(function, **settings):
    return small([jaxde.Problem(jaxde.host_objective(function), [(-5, 5)] * 2)], **settings)


@pytest.mark.parametrize(
    "source",
    [
        "log = []\ndef f(x): log.append(x); return x[0]",
        "n = [0]\ndef f(x): n[0] += 1; return x[0]",
        "n = 0\ndef f(x):\n global n; n += 1; return x[0]",
        "def f(x): return x[0] + np.random.normal()",
    ],
)
def test_a_host_objectives_own_counter_or_noise_is_no_change(source, tmp_path, recwarn):
    first = run(study := host_study(defined(source), max_evals=16), tmp_path)
    for again in (study, host_study(defined(source), max_evals=16)):
        assert again.plan(tmp_path).stored == 3
        assert_same_rows(run(again, tmp_path), first)
    assert not recwarn


@pytest.mark.filterwarnings("ignore:.*have been changed or removed")
def test_a_global_counts_even_where_no_stored_point_shows_it(tmp_path):
    f = defined("T, log = 0.0, []\ndef f(x): log.append(x); return 0.0 if x[0] < T < x[1] else 1.0")
    run(study := host_study(f, max_evals=16), tmp_path)
    f.__globals__["T"] = 1e-9
    assert study.plan(tmp_path).stored == 0


@pytest.mark.filterwarnings("ignore:.*have been changed or removed")
def test_a_changed_file_is_seen_at_a_stored_point(tmp_path):
    path, folder = tmp_path / "level", tmp_path / "study"
    study = host_study(lambda x: abs(x[0]) + float(path.read_text()), max_evals=16)
    path.write_text("0")
    first = run(study, folder)
    path.write_text("100")
    with pytest.warns(UserWarning, match=r"has changed: at the stored point .* and is 10\d"):
        second = run(study, folder)
    np.testing.assert_allclose(second.runs["fun"], first.runs["fun"] + 100)
    assert study.plan(folder).stored == 3
    path.write_text("0")
    assert_same_rows(run(study, folder), first)


def test_a_folder_of_the_first_release_with_users_functions_resumes_whole(tmp_path, monkeypatch):
    folder = shutil.copytree(Path(__file__).with_name("format_1_functions"), tmp_path / "study")
    stored = load_results(folder)
    (made_with,) = stored.manifest["environments"]
    if made_with["jax"] != jax.__version__ or sys.version_info[:2] != (3, 11):
        pytest.skip("An upgrade of JAX or Python counts as a change of a user's function.")
    for _ in range(2):
        assert users_functions.study().plan(folder).stored == len(stored.runs) == 24
        assert_same_rows(run(users_functions.study(), folder), stored)
    assert len(users_functions.CALLS) < 40  # One run makes that many.
    monkeypatch.setattr(users_functions, "LEVEL", 2.0)
    # Only the plain DE on the two problems that do not read it is left.
    assert users_functions.study().plan(folder).stored == 4
