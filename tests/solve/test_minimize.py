"""The front door: arguments, targets, precision, history and stopping."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import jaxde
from jaxde import Status
from tests.support import Recorder, box, compilations, run_python, sphere

DE = jaxde.DE(20)


def solve(objective=sphere, bounds=None, **options):
    return jaxde.minimize(objective, bounds or box(3), **{"algorithm": DE} | options)


def test_the_defaults_solve_a_simple_problem():
    result = jaxde.minimize(sphere, box(3))
    assert (result.state.max_evals, result.status, result.success) == (
        30_000,
        Status.CONVERGED,
        True,
    )
    assert result.fun < 1e-12
    assert np.isnan(result.error)
    assert "CONVERGED" in repr(result)


def test_a_generation_is_cut_to_the_budget():
    result = solve(max_evals=50)
    assert (result.nfev, result.nit) == (50, 2)


def test_every_form_of_bounds_is_the_same_box():
    pairs = [(-5, 5), (0, 1)]
    forms = [
        np.array(pairs),
        jnp.array(pairs, float),
        zip([-5, 0], [5, 1], strict=True),
        scipy.optimize.Bounds([-5, 0], [5, 1]),
        jaxde.Bounds([-5, 0], [5, 1]),
    ]
    for form in forms:
        bounds = jaxde.Problem(sphere, form).bounds
        assert (bounds.lower.tolist(), bounds.upper.tolist()) == ([-5, 0], [5, 1])
        assert bounds.lower.dtype == np.float64


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (1, 0)], r"coordinate 1.*order.*\(1, 0\)"),
        ([(0, 1), (0, np.inf)], "coordinate 1.*finite"),
        ([(np.nan, 1)], "coordinate 0.*finite"),
        ([(-1e308, 1e308)], "coordinate 0.*distance"),
        ([(0, 1), (0, None)], "coordinate 1"),
        ([(0, 1, 2)], "coordinate 0"),
        ((0, 1), "coordinate 0"),
        ([], "shape"),
        (None, "every coordinate needs a range"),
    ],
)
def test_bad_bounds_name_the_coordinate(bounds, message):
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(sphere, bounds)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"max_evals": 0}, ValueError, "max_evals must be at least 1"),
        ({"max_evals": 1e12}, ValueError, "max_evals must be at most"),
        ({"runs": 0}, ValueError, "runs must be at least 1"),
        ({"runs": [0, -1]}, ValueError, "runs must be"),
        ({"key": jax.random.split(jax.random.key(0))}, ValueError, "one key.*runs="),
        ({"algorithm": "de"}, TypeError, "algorithm must be"),
        ({"algorithm": jaxde.DE}, TypeError, "parentheses"),
        ({"target": np.nan}, ValueError, "target must be"),
        ({"target_error": 1e-8}, ValueError, "optimum, which is not known"),
        ({"target": 0, "target_error": 0}, ValueError, "not both"),
        ({"x0": [0, 0]}, ValueError, r"x0 must have the shape.*\(3,\)"),
        ({"x0": [0, 9, 0]}, ValueError, "coordinate 1.*contain x0"),
        ({"x0": [0, np.nan, 0]}, ValueError, "x0 must be finite"),
        ({"x0": np.zeros((21, 3))}, ValueError, "21 points.*20"),
        ({"integrality": [True, False]}, ValueError, "integrality must have the shape"),
        ({"bounds": [(0.2, 0.8)], "integrality": True}, ValueError, "must hold an integer"),
        ({"history": -3}, ValueError, "history must be"),
        ({"xtol": -1}, ValueError, "xtol must be"),
        ({"polish": 90, "max_evals": 100}, ValueError, "polish takes 90"),
        ({"polish": True, "stochastic": True}, ValueError, "polish needs gradients"),
        ({"callback": 3}, TypeError, "callback must be a function"),
        ({"objective": 3}, TypeError, "objective must be a function"),
        ({"objective": jaxde.Problem(sphere, box(3))}, ValueError, "brings its bounds"),
    ],
)
def test_bad_arguments_fail_before_anything_compiles(options, error, message):
    with compilations() as compiled, pytest.raises(error, match=message):
        solve(**options)
    assert not compiled


@pytest.mark.parametrize(
    ("objective", "options", "error", "message"),
    [
        (lambda x: x[:2], {}, ValueError, r"a scalar, shape \(\), not shape \(2,\)"),
        (lambda x: x**2, {"batched": True}, ValueError, r"shape \(20,\), not shape \(20, 20\)"),
        (lambda x: jnp.sum(x), {"batched": True}, ValueError, r"shape \(20,\), not shape \(\)"),
        (lambda x: x[:, None].sum(axis=1), {}, ValueError, "batched=True"),
        (lambda x: None, {}, TypeError, "not NoneType"),
        (lambda x: x[0] * 1j, {}, TypeError, "real numbers"),
        (lambda x: np.cos(x).sum(), {}, TypeError, "host_objective"),
        (lambda x: float(x[0]), {}, TypeError, "host_objective"),
        (lambda x: 0 if x[0] > 0 else 1, {}, TypeError, "host_objective"),
        (sphere, {"constraints": lambda x: np.cos(x)}, TypeError, "constraint.*host_objective"),
    ],
)
def test_a_bad_objective_is_explained(objective, options, error, message):
    """There are as many members as dimensions, so a guessed batch axis would go unnoticed."""
    with pytest.raises(error, match=message):
        solve(objective, box(20), **options)


def test_dtypes_follow_the_bounds():
    single = jaxde.Bounds(np.full(3, -5, np.float32), 5)
    result = solve(lambda x: jnp.sum(x * np.arange(3.0) * x), single, history=4)
    assert {leaf.dtype for leaf in jax.tree.leaves(result) if leaf.dtype.kind == "f"} == {
        np.dtype("float32")
    }
    whole = solve(lambda x: jnp.sum(jnp.abs(x) > 1))
    assert (whole.fun, whole.fun.dtype, whole.x.dtype) == (0, np.float64, np.float64)


def test_an_unbounded_problem_leaves_its_start_box():
    problem = jaxde.Problem(lambda x: sphere(x + 2), [(0, 5)] * 2, bounded=False)
    result = jaxde.minimize(problem, algorithm=jaxde.DE(20, F=0.9))
    np.testing.assert_allclose(result.x, -2, atol=1e-6)


def test_history_is_the_running_minimum():
    recorder = Recorder()
    result = solve(recorder.objective, max_evals=200, history=[0, 21, 40, 130, 500])
    assert result.history.nfev.tolist() == [20, 40, 40, 140, 200]
    running = np.minimum.accumulate(recorder.values)
    np.testing.assert_array_equal(result.history.fun, running[result.history.nfev - 1])


def test_convergence_ignores_the_offset_and_the_scale():
    def objective(x, scale, offset):
        return scale * sphere(x) + offset

    results = [solve(objective, args=args, xtol=1e-4) for args in [(1, 0), (2**-80, 0), (1, 1000)]]
    assert {(result.status, int(result.nfev)) for result in results} == {
        (Status.CONVERGED, int(results[0].nfev))
    }
    assert np.ptp(np.asarray(results[0].state.population), axis=0).max() <= 1e-3


def test_a_stop_rule():
    result = solve(stop=lambda state: state.nit >= 7)
    assert (result.status, result.nit, result.success) == (Status.STOPPED, 7, True)


def test_new_seeds_settings_and_data_compile_nothing_and_keep_nothing():
    def objective(x, matrix):
        return sphere(matrix[:3, :3] @ x)

    def call(i):
        matrix = np.eye(1000) * (i + 1)
        return float(
            solve(
                objective, key=i, algorithm=jaxde.DE(20, F=i / 20), args=(matrix,), max_evals=99
            ).fun
        )

    call(0)
    held = sum(array.nbytes for array in jax.live_arrays())
    with compilations() as compiled:
        values = {call(i) for i in range(1, 21)}
    assert (len(values), compiled) == (20, [])
    assert sum(array.nbytes for array in jax.live_arrays()) <= held + 8 * 1000**2


def test_importing_is_light():
    code = """
import sys, jax
before = dict(jax.config.values)
import jaxde
from jaxde import benchmarks
jaxde.DE(initializer=jaxde.initializers.CenterRegion(0.4)), benchmarks.get("classic/f1")
assert dict(jax.config.values) == before
jax.config.update("jax_num_cpu_devices", 2)  # refused once a backend has started
print(sorted({"pandas", "matplotlib", "tqdm", "scipy.optimize", "scipy.stats"} & set(sys.modules)))
"""
    assert run_python(code) == "[]\n"
