"""Variables within the options of a choice, and starting points as a list of dicts."""

import functools
import pickle
import types

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Choice, Integer, Permutation, Real

DE = jaxde.DE(8)
MODEL = Choice(
    [
        {"kind": "flat", "layers": (64, 64)},
        {"kind": "curved", "bend": Real(1e-3, 5, log=True), "weights": Real([0, 0], [1, 1])},
        {"kind": "tree", "depth": Choice([None, Integer(1, 9)]), "order": Permutation(3)},
        ("pair", Real(0, 1)),
        ("pair", Real(5, 6)),
    ]
)
SPACE = {"model": MODEL, "rate": Real(0, 1)}
PROBLEM = jaxde.Problem(jaxde.host_objective(lambda p: 0.0), SPACE)


def point_at(unit):
    space = PROBLEM.space
    lower, upper = np.asarray(space.box.lower), np.asarray(space.box.upper)
    return space.decode(lower + np.array(unit) * (upper - lower))


@given(st.lists(st.floats(0, 1), min_size=PROBLEM.dim, max_size=PROBLEM.dim))
def test_a_point_holds_only_what_applies_and_can_be_given_back(unit):
    layout, flat = PROBLEM.bounds.layout, point_at(unit)
    model = (x := layout.unflatten(flat))["model"]
    if isinstance(model, tuple):
        assert 0 <= model[1] <= 1 or 5 <= model[1] <= 6
    elif model["kind"] == "curved":
        assert list(model) == ["kind", "bend", "weights"]
        assert (type(model["bend"]), model["weights"].shape) == (float, (2,))
        assert 1e-3 <= model["bend"] <= 5
    elif model["kind"] == "tree":
        assert model["depth"] in (None, *range(1, 10))
        assert sorted(model["order"]) == [0, 1, 2]
    else:
        assert model is MODEL.options[0]
    # So two flat points are equal whenever the objective cannot tell them apart.
    np.testing.assert_array_equal(layout.flatten("x", x), flat)
    copy = pickle.loads(pickle.dumps(layout))
    np.testing.assert_array_equal(copy.flatten("x", copy.unflatten(flat)), flat)


def test_compiled_code_decodes_as_numpy_does():
    z = np.asarray(PROBLEM.space.box.at(np.random.default_rng(0).random((40, PROBLEM.dim))))
    np.testing.assert_allclose(jax.jit(PROBLEM.space.decode)(z), PROBLEM.space.decode(z))


def test_every_point_of_a_small_space_is_evaluated_once():
    space = {"a": Choice(["off", {"n": Integer(1, 3), "b": Choice([0, [Integer(1, 2)]])}])}
    calls = []

    def loss(p):
        calls.append(repr(p["a"]))
        return 0 if p["a"] == {"n": 3, "b": [2]} else 1

    start = [{"a": "off"}, {"a": {"b": [1], "n": 2}}]
    result = jaxde.minimize(jaxde.host_objective(loss), space, algorithm=DE, x0=start)
    assert calls[:2] == ["'off'", "{'n': 2, 'b': [1]}"]
    assert len(set(calls)) == len(calls) == 1 + 3 * 3
    assert (result.x, result.status) == ({"a": {"n": 3, "b": [2]}}, jaxde.Status.EXHAUSTED)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"kind": "curved", "bend": 7, "weights": [0, 0]}, r"x\['model'\]\['bend'\].*contain x0"),
        ({"kind": "curved", "bend": 1, "weights": 0}, r"\['weights'\] has the wrong shape"),
        ({"kind": "curved", "bend": np.nan, "weights": [0, 0]}, r"NaN.*\['bend'\]"),
        ({"kind": "tree", "depth": 1.5, "order": [0, 1, 2]}, r"\['depth'\] must be a whole"),
        ({"kind": "curved"}, r"x0\[1\]\['model'\] must be one of"),
        (("pair", 3), r"x\['model'\]\[1\].*contain x0"),
    ],
)
def test_a_bad_start_is_named(model, message):
    start = [{"model": ("pair", 5.5), "rate": 0}, {"model": model, "rate": 0}]
    with pytest.raises(ValueError, match=message):
        PROBLEM.space.seeds(start, 8)


def test_a_missing_name_is_named():
    with pytest.raises(ValueError, match=r"x0\[0\].*lacks 'rate'.*'rat' is no variable"):
        PROBLEM.space.seeds([{"model": ("pair", 5.5), "rat": 0}], 8)


@pytest.mark.parametrize(
    ("option", "error", "message"),
    [
        ({"a": Real(0, None)}, ValueError, r"\['a'\] in a Choice needs finite limits"),
        (types.SimpleNamespace(a=Real(0, 1)), TypeError, "inside a SimpleNamespace"),
        ({"f": functools.partial(round, ndigits=Integer(0, 3))}, TypeError, "inside a partial"),
    ],
)
def test_a_variable_that_cannot_be_searched_is_refused(option, error, message):
    with pytest.raises(error, match=message):
        Choice([None, option])


def test_a_compiled_objective_is_refused():
    with pytest.raises(TypeError, match=r"x\['model'\] hold variables.*host_objective"):
        jaxde.minimize(lambda p: p["rate"], SPACE, algorithm=DE)
