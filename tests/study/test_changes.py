"""Rows belong to one problem, also where only calling its functions shows a change."""

import shutil
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.study import _changes
from jaxde.study._cells import build_cells
from jaxde.study._samples import Samples
from tests.study.common import assert_same_rows, run, small

pytestmark = pytest.mark.filterwarnings("ignore:.*have been changed or removed")

BOX = [(-5, 5)] * 2
host = jaxde.host_objective


@pytest.fixture
def data(tmp_path):
    """A data file that holds one number."""
    path = tmp_path / "data"
    path.write_text("0")
    return path


def read(path):
    return float(path.read_text())


def through_a_callback(function, dtype=None):
    def objective(x):
        shape = jax.ShapeDtypeStruct((), dtype or x.dtype)
        return jax.pure_callback(
            lambda x: np.asarray(function(np.asarray(x)), shape.dtype),
            shape,
            x,
            vmap_method="sequential",
        )

    return objective


def problem_reading(data, kind):
    rng = np.random.default_rng(0)

    def level(x):
        return (x**2).sum(axis=-1) + read(data)

    def keyed(x, key):
        return level(x) + 100 * np.random.default_rng(jax.random.key_data(key).tolist()).normal()

    def mixed(v):
        return v["n"] * len(v["word"]) + v["rate"] + read(data)

    variables = {
        "word": jaxde.Choice(["a", "bb", "ccc"]),
        "rate": jaxde.Real(0.1, 10, log=True),
        "n": jaxde.Integer(0, 9),
    }
    objective, options = {
        "faint noise": (host(lambda x: level(x) + 1e-6 * rng.normal()), {}),
        "strong noise": (host(lambda x: level(x) + rng.normal()), {}),
        "heavy tails": (host(lambda x: level(x) + 0.01 * rng.standard_cauchy()), {}),
        "executor": (host(lambda x: level(x) + 1e-6 * rng.normal(), ThreadPoolExecutor(1)), {}),
        "noise from the key": (host(keyed), {"stochastic": True}),
        "batched": (host(lambda x: level(x) + rng.normal(size=len(x))), {"batched": True}),
        "away from the best": (host(lambda x: max(abs(x[0]) - 1, 0) * (1 + read(data))), {}),
        "looser limit": (host(np.sum), {"constraints": host(lambda x: -x[0] - 1 - read(data))}),
        "named": (host(mixed), {"bounds": variables}),
        "noisy callback": (through_a_callback(lambda x: level(x) + rng.normal()), {}),
    }[kind]
    return jaxde.Problem(objective, **{"bounds": BOX} | options)


@pytest.mark.parametrize(
    "kind",
    [
        "faint noise",
        "strong noise",
        "heavy tails",
        "executor",
        "noise from the key",
        "away from the best",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("batched", "looser limit", "named", "noisy callback")
        ),
    ],
)
def test_rows_stay_until_a_data_file_changes(kind, data, tmp_path):
    study, folder = small([problem_reading(data, kind)], runs=2, max_evals=64), tmp_path / "study"
    first = run(study, folder)
    assert study.plan(folder).stored == 2
    data.write_text("8")
    with pytest.warns(UserWarning, match="has changed: at the stored point"):
        second = run(study, folder)
    assert second.missing == 0
    assert second.manifest["cells"][0]["id"] != first.manifest["cells"][0]["id"]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*has changed")
        assert_same_rows(run(study, folder), second)
        data.write_text("0")
        assert_same_rows(run(study, folder), first)


def test_the_rows_of_an_earlier_version_may_be_deleted(data, tmp_path):
    study = small([problem_reading(data, "faint noise")], runs=1, max_evals=16)
    (earlier,) = run(study, tmp_path / "study").manifest["cells"]
    data.write_text("8")
    with pytest.warns(UserWarning, match="has changed"):
        run(study, tmp_path / "study")
    shutil.rmtree(tmp_path / "study" / "chunks" / earlier["id"])
    assert study.plan(tmp_path / "study").stored == 1


NOISES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "coin": lambda rng, n: rng.integers(2, size=n),
    "failures": lambda rng, n: np.where(rng.random(n) < 0.2, np.nan, rng.normal(size=n)),
}


def share_found_changed(noise, shift, monkeypatch):
    rng, problem = np.random.default_rng(0), jaxde.Problem(host(np.sum), BOX)

    def samples(level):
        return Samples([[0, 0]] * 4, None, (level + NOISES[noise](rng, 4))[:, None].tolist())

    monkeypatch.setattr(Samples, "at", lambda *_: samples(shift))
    return np.mean([bool(_changes._at_samples(problem, samples(0.0))) for _ in range(200)])


@pytest.mark.parametrize("noise", NOISES)
def test_noise_alone_is_hardly_ever_taken_for_a_change(noise, monkeypatch):
    assert share_found_changed(noise, 0.0, monkeypatch) <= 0.01


@pytest.mark.parametrize("shift", [-8.0, 8.0])
def test_a_shift_of_eight_deviations_is_noticed(shift, monkeypatch):
    assert share_found_changed("normal", shift, monkeypatch) >= 0.98


def cell_id(problem, **settings):
    (found,) = build_cells(small([problem], **settings))[0]
    return found


@pytest.mark.parametrize("wrap", [lambda f: f, host], ids=["traced", "host"])
def test_every_part_of_a_problem_counts(wrap):
    def loss(x, scale=1.0):
        return (scale * x**2).sum()

    def limited(upper=1.0, **options):
        return jaxde.Constraint(wrap(loss), upper=upper, **options)

    changes = [
        {},
        {"bounds": [(-50, 50)] * 2},
        {"bounds": jaxde.Bounds([1, 1], [5, 5])},
        {"bounds": jaxde.Bounds([1, 1], [5, 5], log=True)},
        *({"args": (scale,)} for scale in (0.001, 0.004, 1.7e9, 1.7e9 + 1, 2**40, 2**40 + 1)),
        {"constraints": limited()},
        {"constraints": limited(2.0)},
        {"constraints": limited(lower=1.0)},
        {"constraints": limited(lower=1.0, tolerance=0.1)},
        {"constraints": limited(args=(2.0,))},
        {"integrality": [True, False]},
        {"integrality": [False, True]},
        {"bias": 1.0},
        {"bounded": False},
    ]
    ids = {cell_id(jaxde.Problem(wrap(loss), **{"bounds": BOX} | each)) for each in changes}
    assert len(ids) == len(changes)


@pytest.mark.parametrize(("wrap", "dtype"), [(lambda f: f, "float32"), (host, "float64")])
def test_an_array_that_is_edited_in_place_gives_new_rows(wrap, dtype, tmp_path):
    enclosed, given = np.zeros(2), np.zeros(2)

    def objective(x, given):
        return 0 * x[0] + jnp.sum(0 * x + enclosed + given)

    problem = jaxde.Problem(wrap(objective), BOX, args=(given,))
    study = small([problem], runs=1, max_evals=16, dtype=dtype)
    found = []
    with jax.enable_x64(False):
        for array in (enclosed, given, enclosed):
            found.append(run(study, tmp_path).runs["fun"].item())
            array += 1
    assert found == [0, 2, 4]


def test_values_that_are_not_finite_are_no_change(tmp_path):
    problem = jaxde.Problem(host(lambda x: np.nan if x[0] < 0 else np.inf), BOX)
    study = small([problem], runs=1, max_evals=16)
    assert run(study, tmp_path).missing == 0
    assert study.plan(tmp_path).stored == 1


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="Another JAX writes another trace.")
def test_products_with_a_shared_array_keep_the_id_that_commit_0d04f63_gave_them():
    A = np.arange(6.0).reshape(3, 2)
    problem = jaxde.Problem(lambda x: (A @ x).sum(), BOX, constraints=lambda x: A @ x, name="mine")
    assert cell_id(problem) == "eba91e7f0864f111"


def test_an_array_that_only_a_constraint_reads_is_read_anew():
    limit = np.zeros(2)
    problem = jaxde.Problem(jnp.sum, BOX, constraints=lambda x: x - limit)
    with jax.enable_x64(False):
        kept = jax.make_jaxpr(problem.constraints[0].function)(np.zeros(2))  # It holds JAX's copy.
    before = cell_id(problem, dtype="float32")
    limit += 1
    assert cell_id(problem, dtype="float32") != before
    assert kept.consts
