"""Named variables and data arrive in the order in which they were written."""

import collections
import pickle

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Bounds, Problem
from jaxde._problem.key_order import hold_order, release_order
from jaxde.study._fingerprint import Fingerprint

LINE = {"slope": (0, 5), "offset": (0, 5)}
SWAPPED = {"offset": (0, 5), "slope": (0, 5)}
QUICK = {"algorithm": jaxde.DE(pop_size=12, F=0.7), "max_evals": 1200}

trees = st.recursive(
    st.just((0.0, 1.0)),
    lambda inner: (
        st.dictionaries(st.sampled_from("abcd"), inner, min_size=1)
        | st.lists(inner, min_size=1, max_size=2)
    ),
    max_leaves=8,
).map(lambda tree: {"z": tree, "y": (0.0, 1.0)})


def outline(tree):
    if isinstance(tree, dict):
        return [(key, outline(value)) for key, value in tree.items()]
    return list(map(outline, tree)) if isinstance(tree, list) else None


def loss(first, second):
    return (first - 3) ** 2 + (second - 1) ** 2


@given(trees)
def test_points_have_the_written_order_and_the_flat_vector_the_sorted_one(tree):
    layout = pickle.loads(cloudpickle.dumps(Problem(loss, tree).bounds.layout))
    point = layout.unflatten(np.arange(float(layout.size)))
    assert outline(point) == outline(tree)
    assert jax.tree.leaves(point) == list(range(layout.size))
    assert outline(Bounds(point, 99.0).upper) == outline(Bounds(-1.0, point).lower)


@given(trees)
def test_held_dicts_keep_their_order_through_jax(tree):
    held = jax.tree.map(lambda leaf: leaf, hold_order(hold_order(tree)))
    assert outline(release_order(held)) == outline(tree)
    assert jax.tree.leaves_with_path(held) == jax.tree.leaves_with_path(tree)


def test_limits_give_the_order_of_the_lower_ones():
    upper = {"a": 3, "b": {"c": 2, "d": [1, 1]}}
    bounds = Bounds({"b": {"d": [0, 0], "c": 0}, "a": 0}, upper)
    assert outline(bounds.upper) == [("b", [("d", None), ("c", None)]), ("a", None)]
    assert bounds.flat_upper.tolist() == [3, 2, 1, 1]
    lower = Bounds(collections.defaultdict(float, b=0, a=0), 1).lower
    assert (list(lower), lower.default_factory) == (["b", "a"], float)


@pytest.mark.parametrize("wrap", [jaxde.host_objective, lambda f: f], ids=["host", "compiled"])
def test_objectives_constraints_callbacks_and_results(wrap):
    objective = wrap(lambda v: loss(*v.values()))
    first_at_most = jaxde.Constraint(
        wrap(lambda v, limits: next(iter(v.values())) - next(iter(limits.values()))),
        args=({"most": 2.0, "ignored": 0.0},),
    )
    for bounds in (LINE, SWAPPED):
        seen = []
        result = jaxde.minimize(
            objective, bounds, constraints=first_at_most, callback=seen.append, **QUICK
        )
        assert list(result.x) == list(seen[0].x) == list(bounds)
        np.testing.assert_allclose(list(result.x.values()), [2, 1], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jaxde.host_objective, lambda f: f], ids=["host", "compiled"])
def test_dicts_in_args_under_jit(wrap):
    objective = wrap(lambda x, data: ((x - jnp.array([*data["goal"].values()])) ** 2).sum())

    def solve(keys, scale):
        data = {"name": "fit", "goal": dict(zip(keys, (3 * scale, scale), strict=True))}
        return jaxde.minimize(objective, [(0, 5)] * 2, args=(data,), **QUICK).x

    for keys in ("ba", "ab"):
        found = jax.jit(lambda scale, keys=keys: solve(keys, scale))(1.0)
        np.testing.assert_allclose(found, [3, 1], atol=0.02)


def test_a_host_function_gets_the_users_own_dict_or_else_an_ordered_copy():
    data, seen = {"b": 1.0, "a": 2.0}, []
    record = jaxde.host_objective(lambda x, data: seen.append(data) or 0.0)
    limit = jaxde.Constraint(record, args=(data,))
    problem = Problem(record, [(0, 1)], args=(data,), constraints=limit)
    for each in (problem, jax.tree.map(lambda leaf: leaf, problem).replace(name="copy")):
        each([0.5])
        each.constraints[0].violation(0.5)
    assert [each is data for each in seen] == [True, True, False, False]
    assert [list(each) for each in seen] == [["b", "a"]] * 4


def test_a_problem_that_passes_through_jit():
    first = Problem(
        lambda x, data: next(iter(data.values())), [(0, 1)], args=({"b": 1.0, "a": 2.0},)
    )
    assert jax.jit(lambda problem: problem([0.5]))(first) == 1
    value = jax.jit(lambda problem: problem({"offset": 1.0, "slope": 3.0}))

    def objective(v):
        return loss(*v.values())

    assert [value(Problem(objective, bounds)) for bounds in (LINE, SWAPPED)] == [0, 8]


def test_ask_and_suggest():
    run = jaxde.AskTell(LINE, **QUICK)
    assert list(run.ask()) == list(run.suggest().x) == ["slope", "offset"]


@pytest.mark.slow
def test_a_front():
    def both(v):
        first, second = v.values()
        return first, second - first

    front = jaxde.pareto(both, LINE, algorithm=jaxde.GDE3(pop_size=8), max_evals=16)
    assert list(front.x) == ["slope", "offset"]
    np.testing.assert_array_equal(front.fun[:, 0], front.x["slope"])


def test_the_order_is_no_part_of_a_stored_id():
    first = Problem(loss, LINE, args=({"b": 1.0, "a": 2.0},))
    second = Problem(loss, SWAPPED, args=({"a": 2.0, "b": 1.0},))
    # A function that is met twice is known by the number of objects that came before it.
    assert str(Fingerprint(first, sum, sum)) == str(Fingerprint(second, sum, sum))
