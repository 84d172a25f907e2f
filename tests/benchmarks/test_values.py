"""Every function against something independent, at its optimum, and with a NaN coordinate."""

import importlib.util
import json
import random
from pathlib import Path

import cocoex
import ioh
import jax
import minionpy
import numpy as np
import pytest
from optproblems import cec2005

from jaxde import benchmarks
from tests.benchmarks import plain

# XLA reduces large arrays with other kernels than small ones, so the batch is of a realistic size.
BATCH = 512


def assert_agrees(problem, oracle, *, outside=True):
    """One batch: points in the box, near the optimum, at it and outside, then NaN coordinates."""
    rng = np.random.default_rng(list(problem.name.encode()))
    lower, upper = problem.bounds.lower, problem.bounds.upper
    points = rng.uniform(lower, upper, (BATCH, problem.dim))
    if problem.optimum is not None:
        points[:3] = problem.optimum_x + [[0], [1e-3], [3e-2]] * (points[:3] - (lower + upper) / 2)
    points[3] = 1.7 * points[3]
    points[1:3] = points[1:3] if outside else np.clip(points[1:3], lower, upper)
    rows = [0, 1, 2, *range(3 if outside else 4, 10)]
    spoiled = np.arange(min(problem.dim, 100))
    points[10 + spoiled, spoiled] = np.nan
    values = np.asarray(problem(points))
    expected = np.array([oracle(point) for point in points[rows]])
    assert np.all(np.abs(values[rows] - expected) <= 1e-9 * np.maximum(1, np.abs(expected)))
    assert np.isnan(values[10 + spoiled]).all()
    if problem.optimum is not None:
        assert values[0] == pytest.approx(problem.optimum, rel=1e-15, abs=1e-17)
        assert np.nanmin(values) >= values[0]


@pytest.mark.parametrize("number", range(1, 35))
def test_classic_equals_the_printed_formula(number):
    assert_agrees(benchmarks.get(f"classic/f{number}"), plain.CLASSIC[number])


@pytest.mark.parametrize(("number", "dim"), [(3, 200), (5, 1), (13, 2), (15, 7)])
def test_classic_scales(number, dim):
    assert_agrees(benchmarks.get(f"classic/f{number}", dim), plain.CLASSIC[number])


def test_classic_dimensions_are_the_papers():
    printed = "30 30 20 30 10 30 30 30 2 4 2 2 30 2 4 10 30 30 30 30 30 4 4 4 4 2 2 30 2 5 5 2 2 2"
    assert [str(problem.dim) for problem in benchmarks.suite("classic")] == printed.split()


@pytest.mark.parametrize(
    ("name", "dim", "constant", "least"),
    [
        ("michalewicz", 2, 9.66015, -1.8013034),
        ("michalewicz", 5, 9.66015, -4.6876582),
        ("michalewicz", 10, 9.66015, -9.6601517),
        ("six_hump_camel", 2, 1.0316285, -1.0316285),
        ("shekel_5", 4, 10.1499, -10.15319968),
        ("shekel_7", 4, 10.3999, -10.40294057),
        ("shekel_10", 4, 10.5319, -10.53640982),
    ],
)
def test_classic_optima_are_the_known_ones(name, dim, constant, least):
    optimum = benchmarks.get(f"classic/{name}", dim).optimum
    assert optimum - constant == pytest.approx(least, abs=1e-7)


def test_michalewicz_takes_the_highest_peak_of_each_term():
    best = benchmarks.get("classic/michalewicz", 60).optimum_x
    index, grid = np.arange(1, 61), np.linspace(0, np.pi, 20_001)[:, None]
    found, searched = (np.sin(x) * np.sin(index * x**2 / np.pi) ** 20 for x in (best, grid))
    assert np.all(found >= searched.max(axis=0) - 1e-15)


@pytest.mark.parametrize("number", range(1, 25))
@pytest.mark.parametrize("instance", [1, 2, 77])
def test_bbob_equals_coco(number, instance):
    problem = benchmarks.get(f"bbob/f{number}", 10, instance=instance)
    assert_agrees(problem, cocoex.BareProblem("bbob", number, 10, instance))


@pytest.mark.parametrize(("number", "dim"), [(9, 100), (21, 2)])
def test_bbob_equals_ioh_in_other_dimensions(number, dim):
    problem = benchmarks.get(f"bbob/f{number}", dim, instance=3)
    assert_agrees(problem, ioh.get_problem(number, 3, dim))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "dim"), [*((number, 10) for number in range(1, 31)), (13, 30), (9, 100)]
)
def test_cec2017_equals_minionpy(number, dim):
    oracle = minionpy.CEC2017Functions(number, dim)
    assert_agrees(benchmarks.get(f"cec2017/f{number}", dim), lambda x: oracle([x.tolist()])[0])


@pytest.mark.parametrize("number", range(1, 13))
@pytest.mark.parametrize("dim", [10, pytest.param(20, marks=pytest.mark.slow)])
def test_cec2022_equals_minionpy(number, dim):
    oracle = minionpy.CEC2022Functions(number, dim)
    assert_agrees(benchmarks.get(f"cec2022/f{number}", dim), lambda x: oracle([x.tolist()])[0])


@pytest.mark.parametrize(("number", "dim"), [*((number, 10) for number in range(1, 26)), (5, 30)])
@pytest.mark.slow
def test_cec2005_equals_optproblems(number, dim, monkeypatch):
    monkeypatch.setattr(random, "gauss", lambda *_: 0.0)
    oracle = getattr(cec2005, f"F{number}")(dim)
    problem = benchmarks.get(f"cec2005/f{number}", dim)
    assert_agrees(problem, lambda x: oracle(x.tolist()), outside=not problem.bounded)


@pytest.mark.parametrize(
    ("number", "file", "function", "bias"),
    [
        (1, "sphere", plain.sphere, -450),
        (2, "schwefel", plain.CLASSIC[19], -450),
        (3, "rosenbrock", lambda z: plain.rosenbrock(z + 1), 390),
        (4, "rastrigin", plain.rastrigin, -330),
        (5, "griewank", plain.griewank, -180),
        (6, "ackley", plain.ackley, -140),
    ],
)
def test_cec2008_equals_its_report(number, file, function, bias):
    package = Path(importlib.util.find_spec("opfunu").origin).parent
    shift = np.loadtxt(next(package.rglob(f"{file}_shift_func_data.txt")))
    assert_agrees(benchmarks.get(f"cec2008/f{number}", 1000), lambda x: function(x - shift) + bias)


def test_fast_fractal_equals_its_recipe_and_an_official_value():
    problem = benchmarks.get("cec2008/f7", 100)
    assert problem.optimum is None
    assert_agrees(problem, plain.fast_fractal)
    pinned = json.loads(Path(__file__).with_name("fast_fractal_point.json").read_text())
    assert plain.fast_fractal(pinned["x"]) == pytest.approx(pinned["value"], rel=1e-12)


FIRST_BLEND = np.repeat(
    [plain.rastrigin, plain.weierstrass, plain.griewank, plain.ackley, plain.sphere], 2
)


def blend_parts(problem):
    _, best, arms, matrices, _ = problem.args
    return best - arms, [np.eye(problem.dim)] * 10 if matrices is None else matrices


@pytest.mark.parametrize(
    ("number", "function"),
    [
        (1, plain.sphere),
        (2, plain.schwefel_1_2),
        (3, lambda z: plain.rosenbrock(z + 1)),
        (4, plain.schwefel_1_2),
        (5, plain.ackley),
        (6, plain.ackley),
        (7, plain.griewank),
        (8, plain.griewank),
        (9, plain.rastrigin),
        (10, plain.rastrigin),
        (11, lambda z: plain.rastrigin(np.where(abs(z) < 0.5, z, np.round(2 * z) / 2))),
    ],
)
def test_sade_equals_its_formulas(number, function):
    problem = benchmarks.get(f"sade/f{number}")
    matrix = problem.args[1] if number in (6, 8, 10) else np.eye(10)
    assert np.linalg.cond(matrix) == pytest.approx({8: 3, 10: 2}.get(number, 1))
    assert_agrees(problem, lambda x: function(matrix @ (x - problem.optimum_x)))


def test_sade_schwefel_and_compositions_equal_their_formulas():
    schwefel, spheres, mixed = benchmarks.suite("sade")[11:]
    assert_agrees(schwefel, plain.schwefel, outside=False)
    parts = blend_parts(spheres)
    assert_agrees(spheres, lambda x: plain.blend(x, [plain.sphere] * 10, [0.05] * 10, *parts))
    optima, matrices = blend_parts(mixed)
    stretches = np.repeat([0.2, 10, 0.05, 5 / 32, 0.05], 2)
    assert_agrees(mixed, lambda x: plain.blend(x, FIRST_BLEND, stretches, optima, matrices))
    assert np.linalg.cond(matrices) == pytest.approx([2, 3, 2, 3, 2, 3, 20, 30, 200, 300])
    assert not optima[9].any()


def test_sade_griewank_has_its_optimum_outside_the_start_box():
    problem = benchmarks.get("sade/f8", 30)
    assert not problem.bounded
    assert np.all(problem.optimum_x < problem.bounds.lower)


TABLE_I = (
    "8/1 8/2 5/2 5/3 5/4 5/5 8/3 8/4 8/5 8/6 8/7 5/11 5/12 5/13 5/14 "
    "5/16 5/17 5/18 5/19 5/20 5/21 5/23 5/24 5/25"
)


@pytest.mark.parametrize(("number", "source"), list(enumerate(TABLE_I.split(), 1)))
def test_code_takes_table_one_from_the_cec_suites(number, source):
    problem = benchmarks.get(f"code/f{number}", 10)
    original = benchmarks.get("cec200" + source.replace("/", "/f"), 10)
    for name in ("objective", "optimum", "bounded", "stochastic"):
        ours, theirs = getattr(problem, name), getattr(original, name)
        assert getattr(ours, "func", ours) == getattr(theirs, "func", theirs)
    np.testing.assert_array_equal(problem.optimum_x, original.optimum_x)
    np.testing.assert_array_equal(problem.bounds.lower, original.bounds.lower)
    matrices = np.array(blend_parts(problem)[1] if number >= 16 else [problem.args[1]])
    if number == 6:
        matrices = np.linalg.solve(original.args[1], matrices)
    np.testing.assert_allclose(matrices @ matrices.mT - np.eye(10), 0, atol=1e-12)
    assert np.abs(matrices).max() < 0.999


def test_code_rotates_about_the_optimum():
    problem = benchmarks.get("code/f13", 10)
    best, matrix = problem.args[:2]
    oracle = cec2005.F12(10).objective_function
    assert_agrees(problem, lambda x: oracle((best + matrix @ (x - best)).tolist()))
    problem = benchmarks.get("code/f16", 10)
    parts = np.repeat([1, 10, 5 / 60, 5 / 32, 5 / 100], 2), *blend_parts(problem)
    assert_agrees(problem, lambda x: plain.blend(x, FIRST_BLEND, *parts) + 120)


@pytest.mark.parametrize(
    ("name", "measure", "mean"),
    [
        ("classic/f21", lambda noisy, clean: noisy - clean, 0.5),
        ("cec2005/f4", lambda noisy, clean: noisy / clean - 1, 0.4 * np.sqrt(2 / np.pi)),
    ],
)
def test_noise_has_the_published_size(name, measure, mean):
    problem = benchmarks.get(name, 10)
    points = np.ones((4000, 10))
    noise = measure(problem(points, key=1) - problem.bias, problem(points) - problem.bias)
    assert noise.min() >= -1e-12
    assert noise.mean() == pytest.approx(mean, rel=0.04)
    np.testing.assert_array_equal(problem(points, key=1), problem(points, key=jax.random.key(1)))


def test_noise_in_the_last_component_equals_optproblems(monkeypatch):
    monkeypatch.setattr(random, "gauss", lambda *_: 0.0)
    oracle, problem, key = cec2005.F24(10), benchmarks.get("cec2005/f24", 10), jax.random.key(4)
    point = blend_parts(problem)[0][9] * 0.7
    quiet = oracle(point.tolist())
    monkeypatch.setattr(random, "gauss", lambda *_: float(jax.random.normal(key)))
    assert float(problem(point, key=key)) == pytest.approx(oracle(point.tolist()), rel=1e-9)
    assert oracle(point.tolist()) > quiet + 1
