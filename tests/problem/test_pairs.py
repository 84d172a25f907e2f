"""Bounds in the form that `curve_fit` takes are never mistaken for pairs."""

import numpy as np
import pytest
from scipy import optimize

from jaxde import Bounds, Problem, compat
from tests.support import sphere


def pairs(bounds):
    read = Problem(sphere, bounds).bounds
    return np.transpose([read.lower, read.upper]).tolist()


@pytest.mark.parametrize("inner", [list, tuple, np.array])
@pytest.mark.parametrize("lower", [[0, 1.6], [0, 0], [2, 1]])
def test_two_lower_and_two_upper_limits(inner, lower):
    with pytest.raises(ValueError, match="two ways") as caught:
        Problem(sphere, (inner(lower), inner([10, 10])))
    assert "write jaxde.Bounds([" in str(caught.value)
    assert "write the list [(" in str(caught.value)


def test_lists_that_would_fix_every_variable():
    with pytest.raises(ValueError, match=r"Bounds\(\[0, 0\], \[9, 9\]\).*\[\(0, 0\), \(9, 9\)\]"):
        Problem(sphere, [[0, 0], [9, 9]])


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1.6), (10, 10)],
        [[0, 1], [2, 3]],
        [(0, 0), (9, 9)],
        np.array([[0, 1], [2, 3]]),
        ((-5, 5), (-5, 5)),
        ((-5, 5), (0, 10)),
        ([0, 1], [0, 2]),
        ([0, 10], [1, 2]),
        ((0, 1), (2, 3), (4, 5)),
    ],
)
def test_what_has_one_reading_is_pairs(bounds):
    assert pairs(bounds) == np.array(bounds).tolist()


@pytest.mark.parametrize(
    "bounds",
    [([0, 0, 0], [1, 2, 3]), (0, [1, 2, 3]), (0, 1), ([0], [1]), np.array([[0, 0, 0], [1, 2, 3]])],
)
def test_the_error_for_other_lengths_says_what_to_write(bounds):
    with pytest.raises(ValueError, match=r"as in curve_fit, write jaxde\.Bounds\(lower, upper\)"):
        Problem(sphere, bounds)
    np.testing.assert_array_equal(Bounds(*bounds).upper, bounds[1])


def test_compat_reads_pairs_as_scipy_does():
    for solve in (optimize.differential_evolution, compat.differential_evolution):
        x = solve(lambda x: float(x.sum()), ([0, 1.6], [10, 11]), maxiter=1, rng=0).x
        np.testing.assert_allclose(x, [0, 10], atol=1e-6)
