"""pandas objects are matched by their labels, never silently by position."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxde
from jaxde import Bounds, Problem, compat
from tests.support import sphere

TABLE = pd.DataFrame({"min": [1.0, 10, 100], "max": [2.0, 20, 200]}, index=["c", "a", "b"])
LOWER, UPPER = TABLE["min"], TABLE["max"]
START = pd.Series({"a": 15.0, "b": 150.0, "c": 1.5})
DE = jaxde.DE(pop_size=4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Bounds(LOWER, UPPER),
        lambda: Bounds(LOWER, UPPER.sort_index()),
        lambda: Bounds(LOWER.astype("Int64"), UPPER.astype("Float64")),
        lambda: Bounds(LOWER.astype(object), UPPER.tolist()),
        lambda: Bounds(LOWER.reset_index(drop=True), UPPER),
        lambda: optimize.Bounds(LOWER, UPPER),
        lambda: optimize.Bounds(LOWER.astype("Float64"), UPPER.astype("Int64")),
        lambda: TABLE,
        lambda: TABLE.T,
        lambda: TABLE.set_axis(["from", "to"], axis=1),
        lambda: TABLE.set_axis(["lb", "ub"], axis=1).assign(unit="m").iloc[:, ::-1],
        lambda: TABLE.apply(tuple, axis=1),
    ],
)
def test_every_form_of_bounds_is_the_same_vector(make):
    bounds = Problem(sphere, make()).bounds
    assert bounds.lower.tolist() == [1, 10, 100]
    assert bounds.upper.tolist() == [2, 20, 200]


def test_the_ranges_of_two_columns_of_data():
    data = pd.DataFrame({"p": [0, 1], "q": [5, 7]})
    assert Problem(sphere, data.agg(["min", "max"])).bounds.upper.tolist() == [1, 7]


@given(st.permutations("abc"), st.permutations("abc"))
def test_the_order_of_a_series_does_not_matter(first, second):
    is_a = pd.Series({name: name == "a" for name in second})
    bounds = Bounds(LOWER, UPPER[first], log=~is_a)
    problem = Problem(jaxde.host_objective(lambda x: x @ [1, 2, 3]), bounds, integrality=is_a)
    assert problem.integrality.tolist() == [False, True, False] == (~bounds.log).tolist()
    assert problem(START[first]) == 1.5 + 2 * 15 + 3 * 150
    assert problem(pd.DataFrame([START, 2 * START])[second]).tolist() == [481.5, 963]


def test_a_search_starts_at_a_series():
    result = jaxde.minimize(
        lambda x: sphere(x - np.array([1.5, 15, 150])), TABLE, x0=START, algorithm=DE, max_evals=4
    )
    assert result.x.tolist() == [1.5, 15, 150]


def test_a_series_gives_named_variables_their_values():
    named = {"c": (1, 2), "a": (10, 20), "b": (100, 200)}
    problem = Problem(sphere, named, integrality=START == 15)
    assert problem.bounds.layout.arrange(problem.integrality) == {"a": 1, "b": 0, "c": 0}
    assert Bounds(LOWER.to_dict(), UPPER.sort_index()).upper == UPPER.to_dict()

    mixed = pd.Series({"word": jaxde.Choice(["x", "yy"]), "times": jaxde.Integer(1, 4)})
    length = Problem(jaxde.host_objective(lambda v: len(v["word"] * v["times"])), mixed)
    assert length(pd.Series({"times": 3, "word": "yy"})) == 6
    assert length(pd.DataFrame({"times": [3, 4], "word": ["yy", "x"]})).tolist() == [6, 4]


def test_series_within_named_variables():
    middle = jaxde.host_objective(lambda v: v["w"][1])
    upper = UPPER.sort_index()
    for bounds in ({"w": jaxde.Real(LOWER, upper)}, Bounds({"w": LOWER}, {"w": upper})):
        problem = Problem(middle, bounds)
        assert problem.bounds.upper["w"].tolist() == [2, 20, 200]
        assert problem({"w": START}) == 15


def test_a_matrix_of_variables():
    assert Bounds(TABLE, 2 * TABLE.iloc[::-1, ::-1]).upper.tolist() == (2 * TABLE).values.tolist()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Bounds(LOWER, UPPER.rename({"a": "A"})), r"upper must have the labels \['c', 'a'"),
        (lambda: Bounds(LOWER, UPPER[["c", "a", "a"]]), "each once"),
        (lambda: Problem(sphere, TABLE)(START[:2]), "x must have the labels"),
        (lambda: Problem(sphere, {"a": (0, 1), "z": (0, 1)})(START), r"labels \['a', 'z'\]"),
        (lambda: Bounds(LOWER, UPPER.astype("Float64").where(UPPER < 99)), r"x\[2\].*finite"),
        (lambda: Problem(sphere, pd.DataFrame(np.ones((4, 3)))), "just two columns"),
        (lambda: jaxde.Constraint(sphere, LOWER, UPPER.rename({"a": "A"})), "must have the labels"),
    ],
)
def test_what_cannot_be_matched_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_text_is_no_limit():
    with pytest.raises(TypeError, match="upper must be real numbers, not str"):
        Bounds(LOWER, UPPER.astype(str))


def test_a_constraints_limits_and_values_are_matched():
    constraint = jaxde.Constraint(lambda x: START + x, LOWER, UPPER.sort_index())
    assert constraint.upper.tolist() == [2, 20, 200]
    assert [constraint.violation(x) for x in (0, 1)] == [0, 0.5]


def test_told_values_may_be_a_series_unless_it_is_shuffled():
    run = jaxde.AskTell(TABLE, algorithm=DE, max_evals=4)
    points = run.ask()
    values = pd.Series([3, None, 1, 2], dtype="Float64")
    with pytest.raises(ValueError, match=r"index is shuffled.*sort_index"):
        run.tell(values.sort_values())
    run.tell(values.set_axis(range(40, 44)))
    np.testing.assert_array_equal(run.result.x, points[2])


def test_a_search_matches_the_series_of_a_host_constraint():
    within = jaxde.Constraint(jaxde.host_objective(lambda x: START), LOWER, UPPER)
    assert jaxde.minimize(sphere, TABLE, constraints=within, algorithm=DE, max_evals=4).success


def test_told_violations_are_matched_to_the_values():
    run = jaxde.AskTell(TABLE, algorithm=DE, max_evals=4, constrained=True)
    run.ask()
    run.tell(pd.Series([1, 2, 3, 4], [*"pqrs"]), pd.Series([1, 0, 1, 1], [*"srqp"]))
    assert run.result.fun == 3


def test_compat_takes_a_table_of_pairs():
    result = compat.differential_evolution(lambda x: float(x.sum()), TABLE, maxiter=0, rng=0)
    np.testing.assert_allclose(result.x, LOWER)
