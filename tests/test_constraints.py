"""Constrained problems with published optima, and what a result says about feasibility."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import jaxde
from jaxde import Problem, Status

ALGORITHM = jaxde.DE(pop_size=60, F=(0.5, 1.0), CR=0.9, repair="midpoint")
SMALL = jaxde.DE(pop_size=20, F=0.7, repair="midpoint")
SQUARE = [(0, 1)] * 2


def g06():
    def outside_and_inside(x):
        return [100 - (x[0] - 5) ** 2 - (x[1] - 5) ** 2, (x[0] - 6) ** 2 + (x[1] - 5) ** 2 - 82.81]

    def cost(x):
        return (x[0] - 10) ** 3 + (x[1] - 20) ** 3

    return Problem(cost, [(13, 100), (0, 100)], constraints=outside_and_inside)


def g08():
    def cost(x):
        waves = jnp.sin(2 * jnp.pi * x)
        return -(waves[0] ** 3) * waves[1] / (x[0] ** 3 * x.sum())

    parabolas = [lambda x: x[0] ** 2 - x[1] + 1, lambda x: 1 - x[0] + (x[1] - 4) ** 2]
    return Problem(cost, [(0, 10)] * 2, constraints=parabolas)


def pressure_vessel():
    """The plates come in whole sixteenths of an inch."""
    inches = np.array([1 / 16, 1 / 16, 1, 1])

    def cost(x):
        shell, head, radius, length = x * inches
        material = 0.6224 * shell * radius * length + 1.7781 * head * radius**2
        return material + shell**2 * (3.1661 * length + 19.84 * radius)

    def limits(x):
        shell, head, radius, length = x * inches
        volume = math.pi * radius**2 * (length + 4 / 3 * radius)
        return [0.0193 * radius - shell, 0.00954 * radius - head, 1 - volume / 1_296_000]

    bounds = [(1, 99), (1, 99), (10, 200), (10, 200)]
    return Problem(cost, bounds, constraints=limits, integrality=[True, True, False, False])


def welded_beam():
    load, span, young, shear = 6000, 14, 30e6, 12e6

    def cost(x):
        weld, seam, height, width = x
        return 1.10471 * weld**2 * seam + 0.04811 * height * width * (span + seam)

    def limits(x):
        weld, seam, height, width = x
        arm = jnp.hypot(seam, weld + height) / 2
        throat = math.sqrt(2) * weld * seam
        polar_moment = 2 * throat * (seam**2 / 12 + (weld + height) ** 2 / 4)
        direct, torsion = load / throat, load * (span + seam / 2) * arm / polar_moment
        buckling = 4.013 * young * height * width**3 / (6 * span**2)
        buckling *= 1 - height / (4 * span) * math.sqrt(young / shear)
        return [
            jnp.sqrt(direct**2 + direct * torsion * seam / arm + torsion**2) - 13_600,
            6 * load * span / (width * height**2) - 30_000,
            4 * load * span**3 / (young * height**3 * width) - 0.25,
            load - buckling,
            weld - width,
            0.125 - weld,
            0.10471 * weld**2 + 0.04811 * height * width * (span + seam) - 5,
        ]

    return Problem(cost, [(0.1, 2), (0.1, 10), (0.1, 10), (0.1, 2)], constraints=limits)


def spring():
    def weight(x):
        wire, coil, turns = x
        return (turns + 2) * coil * wire**2

    def limits(x):
        wire, coil, turns = x
        stress = coil * (4 * coil - wire) / (12566 * wire**3 * (coil - wire))
        return [
            1 - coil**3 * turns / (71785 * wire**4),
            stress + 1 / (5108 * wire**2) - 1,
            1 - 140.45 * wire / (coil**2 * turns),
            (wire + coil) / 1.5 - 1,
        ]

    return Problem(weight, [(0.05, 2), (0.25, 1.3), (2, 15)], constraints=limits)


# Each tolerance is one unit of the last digit given.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "optimum", "tolerance", "point"),
    [
        (g06, -6961.81387558, 1e-8, [14.095, 0.84296]),
        (g08, -0.095825041418, 1e-12, [1.22797, 4.24537]),
        (pressure_vessel, 6059.714335, 1e-6, [13, 7, 42.09845, 176.6366]),
        (welded_beam, 1.724852, 1e-6, [0.20573, 3.47049, 9.03662, 0.20573]),
        (spring, 0.012665233, 1e-9, [0.051689, 0.356718, 11.28897]),
    ],
)
def test_every_run_finds_the_published_optimum(build, optimum, tolerance, point):
    problem = build()
    result = jaxde.minimize(problem, algorithm=ALGORITHM, runs=10, max_evals=60_000)
    np.testing.assert_allclose(result.fun, optimum, rtol=0, atol=tolerance)
    np.testing.assert_allclose(result.x, np.tile(point, (10, 1)), rtol=1e-4)
    assert result.success.all()
    assert not result.violation.any()


def squares(x):
    return (x**2).sum()


def off_the_line(x):
    return x[0] + x[1] - 1


@pytest.mark.parametrize(
    ("constraint", "tolerance"),
    [(jaxde.equality(off_the_line), 1e-4), (jaxde.equality(off_the_line, 1e-2), 1e-2)],
)
def test_an_equality_is_met_to_its_tolerance_and_no_closer(constraint, tolerance):
    result = jaxde.minimize(squares, SQUARE, constraints=constraint, algorithm=SMALL)
    assert (bool(result.success), result.violation) == (True, 0)
    np.testing.assert_allclose(result.x, (1 - tolerance) / 2, atol=1e-6)


def test_scipys_constraint_objects():
    constraints = [
        optimize.LinearConstraint([[1, 2, 0, 0, 0, 0]], 1, np.inf),
        optimize.NonlinearConstraint(lambda x: x[2] * x[3], 0.25, 0.5),
        optimize.LinearConstraint(sparse.csr_array([[0, 0, 0, 0, -2, 0]]), -np.inf, -1.4),
        optimize.Bounds([-np.inf] * 5 + [0.3], np.inf),
    ]
    result = jaxde.minimize(
        squares, [(0, 1)] * 6, constraints=constraints, algorithm=ALGORITHM, max_evals=150_000
    )
    np.testing.assert_allclose(result.x, [0.2, 0.4, 0.5, 0.5, 0.7, 0.3], atol=1e-6)


@given(st.lists(st.tuples(*[st.floats(-1e6, 1e6)] * 3), min_size=1, max_size=4))
def test_the_violation_is_the_summed_distance_from_the_limits(rows):
    expected = sum(max(min(a, b) - x, 0, x - max(a, b)) for x, a, b in rows)
    x, a, b = np.transpose(rows)
    constraint = jaxde.Constraint(lambda x: x, np.minimum(a, b), np.maximum(a, b), tolerance=0)
    assert constraint.violation(x) == pytest.approx(expected)


def out_of_reach(x):
    return [2 - x[0], x[1] + 0.5, -1.0]


def test_without_a_feasible_point_the_least_violation_is_reported():
    # Every value is below the target, but only a feasible point can reach it.
    result = jaxde.minimize(squares, SQUARE, constraints=out_of_reach, algorithm=SMALL, target=10)
    assert result.status is Status.INFEASIBLE
    assert not result.success
    np.testing.assert_allclose([*result.x, result.fun, result.violation], [1, 0, 1, 1.5], atol=1e-9)


def test_a_constraint_that_is_nan_is_not_met():
    result = jaxde.minimize(
        squares, SQUARE, constraints=lambda x: -jnp.sqrt(x[0] - 0.5), algorithm=SMALL
    )
    np.testing.assert_allclose(result.x, [0.5, 0], atol=1e-6)


def test_a_host_constraint_gets_numpy_arrays_once_an_evaluation():
    kinds = []

    def beyond_the_circle(x):
        kinds.append(type(x))
        return 0.5 - math.hypot(*x)

    constraint = jaxde.host_objective(beyond_the_circle)
    result = jaxde.minimize(
        squares, SQUARE, constraints=constraint, algorithm=SMALL, max_evals=2010
    )
    assert kinds == [np.ndarray] * 2010
    assert 0.25 - 1e-15 <= result.fun < 0.2501


def test_a_constraint_that_cannot_be_traced_points_to_host_objective():
    with pytest.raises(TypeError, match=r"constraint.*host_objective"):
        jaxde.minimize(squares, SQUARE, constraints=lambda x: math.hypot(*x), algorithm=SMALL)


def test_a_dict_and_crossed_limits_are_refused():
    with pytest.raises(TypeError, match="cannot be a dict"):
        Problem(squares, SQUARE, constraints={"type": "ineq", "fun": squares})
    with pytest.raises(ValueError, match="lower <= upper"):
        jaxde.Constraint(squares, 1, 0)
