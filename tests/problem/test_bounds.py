"""Bounds that the dtype cannot hold, and options that must match the bounds."""

import collections

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde import Bounds, Problem, benchmarks
from tests.support import box, sphere

LOWER, UPPER = {"width": 0, "count": 0}, {"width": 5, "count": 9}


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize(
    ("bounds", "whole"),
    [
        ([(1.7e9, 1.7e9 + 100)], False),
        ([(1.7e9, 1.7e9 + 86_400)], False),
        ([(1e-46, 1e-44)], False),
        ([(0, 1e-37)], False),
        ([(1e-50, 1e-50)], False),
        ([(1, 1 + 1e-9)], False),
        ([(0, 1e39)], False),
        (Bounds([1e-50], [1], log=True), False),
        ([(0, 30_000_000)], True),
        ([(-20_000_001, -20_000_001)], True),
        (Bounds([1], [10**7], log=True), True),
    ],
)
def test_bounds_that_only_float64_resolves(bounds, whole):
    problem = Problem(sphere, bounds, integrality=whole)
    problem.space.check_precision()
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"x\[0\].*float32.*jax_enable_x64"):
        jax.eval_shape(lambda: jaxde.minimize(problem))


def test_the_advice_fits_the_cause():
    with pytest.raises(ValueError, match="float32 ones ask for float32"):
        Problem(sphere, np.float32([(1e6, 1e6 + 1)])).space.check_precision()
    with pytest.raises(ValueError, match=r"float64's precision.*rescale"):
        Problem(sphere, [(0, 2**60)], integrality=True).space.check_precision()


def test_ordinary_bounds_pass_in_float32(float32):
    pairs = [(0, 0), (0.1, 0.1), (1000, 1001), (0, 1e-20), (-1e30, 1e30), (1e-50, 1), (0, 2**24)]
    bounds = Bounds(*np.transpose([*pairs, (1e-30, 1e30)]), log=np.arange(8) == 7)
    space = Problem(sphere, bounds, integrality=np.arange(8) == 6).space
    space.check_precision()
    assert space.box.dtype == np.float32


@jax.jit
def corners(problem):
    box = problem.space.box
    return problem.space.decode(jnp.stack([box.lower, box.upper]))


@given(st.floats(1e-30, 1e30), st.floats(1.01, 100), st.sampled_from(["log", "plus", "minus"]))
def test_the_corners_lie_within_the_bounds_as_written(size, ratio, kind):
    lower, upper = (-size * ratio, -size) if kind == "minus" else (size, size * ratio)
    with jax.enable_x64(False):
        found = corners(Problem(sphere, Bounds([lower], [upper], log=[kind == "log"])))
    low, high = np.asarray(found, float).ravel()
    assert lower <= low <= high <= upper
    np.testing.assert_allclose([low, high], [lower, upper], rtol=1e-5)


def test_an_optimum_on_a_bound_that_float32_cannot_hold(float32):
    bounds = Bounds(jnp.array([0.0, 0.75]) - 0.5, 0.3)
    algorithm = jaxde.DE(20, F=0.9, repair="clip")
    for limits in (bounds, [(-1, 0.3)] * 2):
        x = jaxde.minimize(lambda x: -x.sum(), limits, algorithm=algorithm, max_evals=1000).x
        assert all(0.3 - 1e-7 < entry <= 0.3 for entry in x.tolist())


def test_a_plain_list_is_never_matched_to_sorted_names():
    with pytest.raises(ValueError, match="integrality must have the same names"):
        Problem(sphere, Bounds(LOWER, UPPER), integrality=[False, True])
    with pytest.raises(ValueError, match="integrality must have the same names"):
        Problem(sphere, {"width": (0, 5), "count": (0, 9)}, integrality=[False, True])
    with pytest.raises(ValueError, match="log must have the same names"):
        Bounds(LOWER, UPPER, log=np.array([False, True]))
    with pytest.raises(ValueError, match="upper must have the same names"):
        Bounds({"model": LOWER}, [5, 9])
    with pytest.raises(ValueError, match="upper must have the same names"):
        benchmarks.with_bounds(Problem(sphere, Bounds(LOWER, UPPER)), 0, [5, 9])


def test_names_or_an_unambiguous_order_are_accepted():
    named = Problem(sphere, Bounds(LOWER, UPPER), integrality={"width": False, "count": True})
    layout = named.bounds.layout
    assert layout.arrange(named.replace(name="again").integrality) == {"count": 1, "width": 0}
    for lower in ({"a": 0, "b": 0}, collections.OrderedDict(b=0, a=0)):
        problem = Problem(sphere, Bounds(lower, 5), integrality=[False, True])
        assert problem.bounds.layout.arrange(problem.integrality)[list(lower)[1]]


@pytest.mark.parametrize("mask", [[True], [0, 2, 1], ["no", "no", "yes"], [[1], [0], [1]], "yes"])
def test_a_mask_is_neither_stretched_nor_coerced(mask):
    with pytest.raises(ValueError, match="integrality must"):
        Problem(sphere, box(3), integrality=mask)
    with pytest.raises(ValueError, match="log must"):
        Bounds([1] * 3, 2, log=mask)


def test_limits_are_not_stretched():
    for lower, upper in (([0], [1, 2, 3]), (np.zeros((2, 1)), np.ones((2, 3)))):
        with pytest.raises(ValueError, match="lower must have the shape"):
            Bounds(lower, upper)
