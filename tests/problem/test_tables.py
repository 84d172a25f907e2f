"""pandas objects in a compiled function mean what they mean beside NumPy's arrays."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde._problem.tracing import traced_problem
from tests.support import box

X = np.array([0.5, 2.0])
FRAME = pd.DataFrame(
    {
        "t": [1.0, 2.0, 4.0],
        "y": [3.0, 5.0, 9.0],
        "group": [0, 1, 1],
        "count": pd.array([1, None, 3], "Int64"),
        "day": pd.date_range("2020-01-01", periods=3),
        "label": ["a", "b", "a"],
    },
    index=[12, 11, 10],
)

USES = {
    "arithmetic": lambda xp, x, df: xp.sum((x[0] * df["t"] + x[1] - df.y) ** 2),
    "on the left": lambda xp, x, df: xp.sum(df.y / x[0] + (df.t > x[1]) + df.t ** x[0]),
    "functions": lambda xp, x, df: xp.sum(
        xp.where(df.t > 1, xp.exp(-df.t), xp.asarray(df.y)) * x[0]
    ),
    "matrix": lambda xp, x, df: xp.sum(df[["t", "y"]] @ x) + xp.dot(df[["t", "y"]], x)[0],
    "methods": lambda xp, x, df: x[0] * df.y.std() + xp.sum(x[1] * df.y.to_numpy() + df.t.values),
    "labels": lambda xp, x, df: x[0] * df.y[10] + x[1] * df.y.iloc[0],
    "rows": lambda xp, x, df: xp.sum(x[0] * df[df.label == "a"].y),
    "as indices": lambda xp, x, df: xp.sum(x[df.group] * df.t),
    "indices and more": lambda xp, x, df: (
        xp.sum(x[df["group"] - 1] * df.group) + x[0] * df.group.std() + df.group[10] + len(df)
    ),
    "index": lambda xp, x, df: xp.sum(x[0] * df.index) + xp.sum((df.y.index - 10) * x[1]),
    "missing": lambda xp, x, df: xp.nansum(x[0] * df["count"]),
    "days": lambda xp, x, df: xp.sum(x[0] * (df.day - df.day.min()).dt.days),
}


def value(function, *args):
    problem = traced_problem(jaxde.Problem(function, box(2), args=args))
    return jax.jit(lambda problem: problem(X))(problem)


@pytest.mark.parametrize("use", USES)
def test_a_frame_in_args_and_in_a_closure(use):
    function = USES[use]
    expected = pytest.approx(float(function(np, X, FRAME.astype({"count": float}))))
    assert value(lambda x, df: function(jnp, x, df), FRAME) == expected
    assert value(lambda x: function(jnp, x, FRAME)) == expected
    assert type(FRAME) is pd.DataFrame


@pytest.mark.parametrize("data", [FRAME.t, pd.Index([1.0, 2.0, 4.0]), pd.RangeIndex(3, 5)])
def test_a_series_or_an_index_nested_in_args(data):
    def function(x, given):
        return jnp.sum(x[0] * given["data"]) + jax.lax.map(jnp.abs, given["data"]).sum()

    assert value(function, {"data": data}) == 10.5
    assert jaxde.Problem(function, box(2), args=({"data": data},))(X) == 10.5


def test_a_series_of_group_numbers_is_an_index():
    assert value(lambda x, groups, y: jnp.sum(x[groups] * y), FRAME.group, FRAME.y) == 29.5


@pytest.mark.parametrize(("name", "advice"), [("day", "Timedelta"), ("label", "hold numbers")])
def test_a_column_without_numbers_is_named(name, advice):
    with pytest.raises(TypeError, match=f"column '{name}' holds .*{advice}"):
        value(lambda x, column: jnp.sum(x[0] * column), FRAME[name])


def test_a_constrained_fit_sees_an_edited_series():
    y = FRAME.y.copy()
    for slope in (2, 3):
        y.iloc[:] = slope * FRAME.t + 1
        result = jaxde.minimize(
            lambda x, t, y: jnp.sum((x[0] * t + x[1] - y) ** 2),
            [(-5, 5)] * 2,
            args=(FRAME.t, y),
            constraints=jaxde.Constraint(lambda x, y: x[1] - y, args=(y,)),
            algorithm=jaxde.DE(pop_size=16),
            max_evals=3000,
        )
        np.testing.assert_allclose(result.x, [slope, 1], atol=1e-4)


def test_a_host_objective_gets_the_object_itself():
    function = jaxde.host_objective(lambda x, df: float(df is FRAME))
    assert jaxde.Problem(function, box(2), args=(FRAME,))(X) == 1


@pytest.mark.slow
def test_pandas_is_not_imported():
    program = "import sys, jaxde; jaxde.Problem(sum, [(0, 1)])([0]); print('pandas' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "False"
