"""Linear models of constraints, against NumPy's pseudo-inverse."""

import jax
import numpy as np
import pytest

from jaxde._core.box import Box
from jaxde.operators import linear_constraints as linear

WIDTH = np.array([1, 10, 100, 0.1, 1])
BOX = Box(-WIDTH / 2, WIDTH / 2)
met, corrected, half_widths = map(jax.jit, (linear.met, linear.corrected, linear.half_widths))


@pytest.mark.parametrize("seed", range(5))
def test_a_step_onto_equalities_is_the_shortest_in_widths_of_the_box(seed):
    rng = np.random.default_rng(seed)
    slopes, errors = rng.normal(size=(6, 3, 5)), rng.normal(0, 0.01, (6, 3))
    margins, both = np.hstack([errors, -errors]) - 1e-9, np.hstack([slopes, -slopes])
    found = met(np.zeros((6, 5)), margins, both, np.full((6, 6), 1e-9), BOX)
    expected = -np.einsum("ndl,nl->nd", np.linalg.pinv(slopes), errors)
    np.testing.assert_allclose(found / WIDTH, expected, atol=1e-8)


@pytest.mark.parametrize("seed", range(5))
def test_other_coordinates_make_up_for_those_at_a_bound_and_unknown_limits_are_left_out(seed):
    unit = np.random.default_rng(seed).uniform(-0.5, 0.5, (6, 5))
    margins = np.full((6, 6), np.nan)
    margins[:, 0], margins[:, 1] = unit.sum(axis=1) + 2, np.inf
    found = met(unit * WIDTH, margins, np.ones((6, 6, 5)), np.zeros((6, 6)), BOX) / WIDTH
    assert found.min() == -0.5
    assert np.all((found.sum(axis=1) <= -2) & (found.sum(axis=1) > -2.05))


def test_a_corrected_model_predicts_its_step_and_ignores_a_failed_evaluation():
    rng = np.random.default_rng(0)
    slopes, step, error = (rng.normal(size=shape) for shape in ((4, 2, 5), (4, 5), (4, 2)))
    error[0] = np.inf, np.nan
    change = corrected(slopes, step * WIDTH, error, BOX) - slopes
    np.testing.assert_array_equal(change[0], 0)
    np.testing.assert_allclose(change[1:], error[1:, :, None] * np.linalg.pinv(step[1:, :, None]))


@pytest.mark.parametrize("seed", range(5))
def test_limits_that_face_each_other_are_found_in_any_order(seed):
    rng = np.random.default_rng(seed)
    a, b, c = rng.normal(size=(3, 20))
    margins = np.column_stack([a - 1e-4, -a - 1e-4, b - 3, 1 - b, c, -2 * c - 1])
    margins[0], order = np.inf, rng.permutation(6)
    expected = np.array([1e-4, 1e-4, 1, 1, np.inf, np.inf])
    np.testing.assert_allclose(half_widths(margins[:, order]), expected[order])
