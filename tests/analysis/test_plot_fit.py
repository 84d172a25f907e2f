import numpy as np
import pytest
import statsmodels.api as sm
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxde
from jaxde.analysis import plot_fit

T = np.linspace(0, 4, 30)
Y = 2 * T + 1 + 0.3 * np.random.default_rng(0).normal(size=30)


def line(p, t):
    return p[0] * p[1] * t + p[2]


@pytest.fixture(scope="module")
def fit():
    return jaxde.least_squares(jaxde.host_objective(lambda p: line(p, T) - Y), [(0.1, 5)] * 3)


def test_the_band_is_that_of_a_regression_although_two_parameters_are_undetermined(fit):
    ax = plot_fit(fit, line, T, Y, labels=["$y_"], ax=Figure().subplots())
    t, heights = ax.collections[0].get_paths()[0].vertices.T
    expected = sm.OLS(Y, sm.add_constant(T)).fit().get_prediction([[1, 0], [1, 4]]).conf_int()
    ends = [(heights[t == end].min(), heights[t == end].max()) for end in (0, 4)]
    assert_allclose(ends, expected, rtol=1e-5)
    assert_allclose(ax.lines[1].get_ydata(), Y)
    assert ax.get_legend().get_texts()[0].get_text() == r"\$y_"


def test_shapes_that_do_not_fit_are_named(fit):
    with pytest.raises(ValueError, match="one row per entry"):
        plot_fit(fit, line, T, Y[1:])
    with pytest.raises(ValueError, match="model must give"):
        plot_fit(fit, lambda p, t: line(p, T), T, Y)
