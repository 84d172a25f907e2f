"""The CEC-2013 niching suite and its peak ratio, against ioh."""

import ioh
import numpy as np
import pytest

from jaxde import benchmarks
from jaxde.benchmarks._niching import ROWS

QUICK = (*range(1, 11), 15)


def official(number):
    return ioh.get_problem(1100 + number, 1, ROWS[number - 1].dim, ioh.ProblemClass.CEC2013)


@pytest.mark.parametrize(
    "number", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in range(1, 21)]
)
def test_niching_is_the_negative_of_ioh(number):
    problem, oracle = benchmarks.get(f"niching/f{number}"), official(number)
    lower, upper, rng = problem.bounds.lower, problem.bounds.upper, np.random.default_rng(number)
    optima = np.array([optimum.x for optimum in oracle.optima])
    near = np.clip(optima + 1e-3 * rng.normal(size=optima.shape), lower, upper)
    points = np.vstack(
        [problem.optimum_x, optima, near, rng.uniform(lower, upper, (50, len(lower)))]
    )
    *values, spoiled = np.asarray(problem(np.vstack([points, np.nan * lower])))
    np.testing.assert_allclose(values, [-oracle(x) for x in points], rtol=1e-9, atol=1e-8)
    assert np.isnan(spoiled)
    assert values[0] == pytest.approx(problem.optimum, rel=1e-14, abs=1e-17)
    assert problem.optimum == pytest.approx(-oracle.optimum.y, abs=1e-7)
    assert ROWS[number - 1].optima == len(optima)
    # ioh departs from the official radius of Vincent's function, and from the camel's second range.
    assert ROWS[number - 1].radius == (0.2 if number in (7, 9) else oracle.rho)
    np.testing.assert_array_equal(lower, [-1.9, -1.1] if number == 5 else oracle.bounds.lb)
    np.testing.assert_array_equal(upper, [1.9, 1.1] if number == 5 else oracle.bounds.ub)


def test_the_peak_ratio_counts_each_accurate_optimum_once():
    optima = np.array([optimum.x for optimum in official(4).optima])
    points = np.vstack([optima[:2], optima[:2] + 1e-5, optima[2:3] + 0.005, [[0, 0], [np.nan, 0]]])
    assert benchmarks.peak_ratio("niching/f4", points) == 0.5
    assert benchmarks.peak_ratio("niching/f4", points, 1e-1) == 0.75
    assert benchmarks.peak_ratio("niching/f4", points[:0]) == 0
    # Equal maxima go on beyond the box.
    assert benchmarks.peak_ratio("niching/f2", [[1.1]]) == 0
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        benchmarks.peak_ratio("niching/f4", optima[0])
    with pytest.raises(ValueError, match="Only the niching suite"):
        benchmarks.peak_ratio("classic/f1", optima)
