"""`Real`, `Integer`, `Choice` and `Permutation`: what user code gets, and what it may give."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxde
from jaxde import Choice, Integer, Permutation, Problem, Real, benchmarks, host_objective
from jaxde.initializers import Uniform
from tests.support import sphere

ODD = [None, 0, False, "0", math.nan, 0.0, (1, 2), [1, 2], {"a": 1}, len]
SPACE = {
    "rate": Real(1e-6, 1, log=True),
    "layers": Integer(1, 8),
    "kind": Choice(ODD),
    "order": Permutation(4),
    "pair": (0, 2),
}


@given(st.sampled_from(ODD), st.integers(1, 8), st.permutations(range(4)))
def test_a_point_survives_the_way_to_search_coordinates_and_back(kind, layers, order):
    space = Problem(sphere, SPACE).space
    x0 = {"rate": 0.01, "layers": layers, "kind": kind, "order": order, "pair": 1}
    point = space.bounds.layout.unflatten(space.decode(space.seeds(x0, 1))[0])
    assert point["kind"] is kind
    assert [type(point[name]) for name in ("rate", "layers", "pair")] == [float, int, float]
    assert (point["rate"], point["layers"]) == (pytest.approx(0.01), layers)
    assert point["order"].dtype.kind == "i"
    assert point["order"].tolist() == order


def test_options_integers_and_orders_start_equally_likely():
    space = {"kind": Choice([*"abcde"]), "count": Integer(-1, 2), "order": Permutation(3)}
    points = Uniform()(0, space, 6000)
    points["order"] = points["order"] @ [9, 3, 1]
    for name, size in (("kind", 5), ("count", 4), ("order", 6)):
        _, counts = np.unique(points[name], return_counts=True)
        assert len(counts) == size
        assert stats.chisquare(counts).pvalue > 1e-3


def test_no_option_lies_between_two_others():
    space = Problem(sphere, Choice(range(9))).space
    first, last = space.seeds([0, 8], 2)
    line = first + np.linspace(0, 1, 50)[:, None] * (last - first)
    assert set(space.bounds.layout.unflatten(space.decode(line)).tolist()) == {0, 8}


def test_a_compiled_objective_gets_numbers_and_can_index_with_them():
    def objective(p):
        assert [p[name].dtype.kind for name in ("row", "order", "flag")] == ["i", "i", "b"]
        return jnp.arange(10.0)[p["row"]] + p["size"][1] * p["order"][0] + p["flag"] * p["scale"]

    space = {
        "row": Integer(0, 9),
        "order": Permutation(3),
        "flag": Choice([False, True]),
        "size": Choice([(1, 10), (2, 20)]),
        "scale": Choice([0.5, 100]),
    }
    point = {"row": 3, "order": [2, 0, 1], "flag": True, "size": (2, 20), "scale": 0.5}
    problem = Problem(objective, space)
    assert jax.jit(problem.__call__)(point) == 43.5


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ([1, "tanh"], TypeError, r"x\['kind'\] has the option 'tanh'.*host_objective"),
        ([1, None], TypeError, "has the option None"),
        ([(1, 2), (1, 2, 3)], TypeError, "different shapes"),
        ([1, 2**40], ValueError, "int32 cannot hold.*jax_enable_x64"),
        ([1.0, 1 + 1e-12], ValueError, "float32 cannot hold"),
        ([1.0, 1e-60], ValueError, "float32 cannot hold"),
    ],
)
def test_options_that_compiled_code_cannot_hold(options, error, match):
    def solve():
        return jaxde.minimize(lambda p: p["kind"] == "tanh", {"kind": Choice(options)})

    with jax.enable_x64(False), pytest.raises(error, match=match):
        jax.eval_shape(solve)


@pytest.mark.parametrize(
    ("build", "match"),
    [
        (lambda: Real(1, 0), "lower <= upper"),
        (lambda: Real(0, math.nan), "finite"),
        (lambda: Real(0, 1, log=True), "positive"),
        (lambda: Real("0", 1), "real numbers"),
        (lambda: Integer(0.5, 3), "whole limits"),
        (lambda: Choice([]), "at least one"),
        (lambda: Choice("relu"), "list of options"),
        (lambda: Choice({1, 2}), "not a set"),
        (lambda: Choice([1, 2, 1]), "option 1 twice"),
        (lambda: Permutation(0), "at least 1"),
        (lambda: Permutation("abc"), "whole number"),
        (lambda: Problem(sphere, {"a": Real(0, 1), "b": 3}), r"bounds\['b'\].*Choice\(\[value\]\)"),
        (lambda: Problem(sphere, {"a": (1, 0)}), r"x\['a'\].*order"),
        (lambda: Problem(sphere, {}), "at least one"),
        (lambda: Problem(sphere, SPACE, integrality=True), "integrality cannot"),
        (lambda: jaxde.Bounds(SPACE, SPACE), "in place of bounds"),
        (lambda: benchmarks.shifted(Problem(sphere, SPACE), 0), "cannot be shifted"),
    ],
)
def test_bad_variables_are_refused(build, match):
    with pytest.raises((TypeError, ValueError), match=match):
        build()


@pytest.mark.parametrize(
    ("change", "match"),
    [
        ({"kind": "zero"}, r"x0\['kind'\] must be one of"),
        ({"kind": True}, r"x0\['kind'\] must be one of"),
        ({"layers": 2.5}, "whole number"),
        ({"layers": 9}, "must contain x0"),
        ({"layers": [1, 2]}, "shape of the bounds"),
        ({"order": [0, 1, 1, 2]}, "each of 0 to 3 once"),
        ({"order": [0, 1, 2]}, "shape of the bounds"),
        ({"extra": 1}, "shape of the bounds"),
    ],
)
def test_a_bad_x0_is_refused(change, match):
    x0 = {"rate": 0.1, "layers": 2, "kind": None, "order": [0, 1, 2, 3], "pair": 1} | change
    with pytest.raises(ValueError, match=match):
        Problem(sphere, SPACE).space.seeds(x0, 5)


def test_spaces_share_a_compilation_only_if_their_options_are_interchangeable():
    def structure(*options):
        return jax.tree.structure(Problem(sphere, Choice(options)))

    assert structure("a", math.nan, (1, 2)) == structure("a", float("nan"), (1, 2))
    assert structure(0, 1) != structure(False, True)
    assert structure([1]) != structure([1])


def test_a_problem_can_be_pickled_and_called_on_several_points():
    problem = pickle.loads(pickle.dumps(Problem(host_objective(len), Choice(["a", [1, 2], "xyz"]))))
    assert problem(["xyz", [1, 2], "a"]).tolist() == [3, 2, 1]
