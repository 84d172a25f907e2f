"""With x64 off, plain Python gets float64's answer, and float32 owns up to its limits."""

import itertools
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from jaxde.solve import precision
from tests.support import box, run_python

DE = jaxde.DE(20, F=0.7)
STAMPS, COUNTS = 1.7e9 + np.arange(0, 600, 2.0), np.arange(1, 6) * 10**9
WEIGHTS = np.array([40_000_001, 35_000_001, 25_000_001, 20_000_000, 30_000_000])
PRICES, TIMES = np.array([50, 45, 35, 10, 12]), np.linspace(0, 2, 9)


@pytest.fixture(autouse=True)
def without_x64():
    with jax.enable_x64(False):
        yield


def bowl(x):
    return jnp.sum((x - 1) ** 2)


def solve(objective=bowl, bounds=None, **options):
    bounds = box(2) if bounds is None else bounds
    return jaxde.minimize(objective, bounds, **{"algorithm": DE, "max_evals": 3000} | options)


def under_jit(*arguments, **options):
    return jax.jit(lambda: solve(*arguments, **options))()


def decay(p, t):
    return jnp.sum((p[0] * jnp.exp(-(t - t[0]) / p[1]) - 5 * np.exp(-np.arange(300) / 45)) ** 2)


def line(p, n):
    return jnp.sum((p[0] * n / 1e9 + p[1] - (2 * np.arange(1, 6) + 1)) ** 2)


DECAY = {"objective": decay, "bounds": [(0, 10), (1, 500)], "args": (STAMPS,)}
LINE = {"objective": line, "bounds": box(2), "args": (COUNTS,)}
KNAPSACK = {
    "objective": lambda x: -x @ PRICES,
    "bounds": [(0, 1)] * 5,
    "integrality": True,
    "constraints": lambda x: x @ WEIGHTS - 1e8,
}


@pytest.mark.parametrize(
    ("case", "expected"),
    [(DECAY, (5, 90)), (LINE, (2, 1)), ({"objective": lambda x: bowl(x) + 1e6}, (1, 1))],
)
def test_plain_python_gets_the_answer_of_float64(case, expected):
    result = solve(**case)
    np.testing.assert_allclose(result.x, expected, rtol=1e-4)
    assert (result.success, result.x.dtype, jax.enable_x64.value) == (True, np.float64, False)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(solve(**case).x, result.x)


def test_a_knapsack_of_large_weights_is_not_overfilled():
    packings = np.array(list(itertools.product([0, 1], repeat=5)))
    result = solve(**KNAPSACK)
    assert -result.fun == max(packings[packings @ WEIGHTS <= 10**8] @ PRICES) == 105
    assert result.violations[0] == 0


def test_so_it_is_for_a_front_and_for_bounds_that_float32_cannot_resolve():
    front = jaxde.pareto(
        lambda t: ((t[0] - 1.7e9) ** 2, (t[0] - 1.7e9 - 2) ** 2),
        [(1.7e9 - 50, 1.7e9 + 50)],
        algorithm=jaxde.GDE3(10),
        max_evals=1000,
    )
    np.testing.assert_allclose([front.x.min() - 1.7e9, front.x.max() - 1.7e9], [0, 2], atol=0.05)


@pytest.mark.parametrize("x64", [False, True])
def test_float32_bounds_and_starts_ask_for_float32(x64):
    with jax.enable_x64(x64):
        by_start = solve(x0=jnp.zeros(2, jnp.float32))
        by_bounds = solve(bounds=np.float32(box(2)))
        further = solve(state=by_start.state, max_evals=3100)
    for result in (by_start, by_bounds, further):
        assert isinstance(result.x, jax.Array)
        assert (result.x.dtype, result.success) == (np.float32, True)


def test_a_tpu_keeps_float32(monkeypatch):
    monkeypatch.setattr(
        precision, "usable_devices", lambda: [types.SimpleNamespace(platform="tpu")]
    )
    assert solve().x.dtype == np.float32


@pytest.mark.parametrize("x64", [False, True])
def test_an_objective_that_traces_only_in_float32_runs(x64):
    def summed(x):
        return jax.lax.fori_loop(0, 2, lambda i, total: total + (x[i] - 1) ** 2, jnp.float32(0))

    with jax.enable_x64(x64):
        result = solve(summed)
    assert (result.x.dtype, result.success) == (np.float32, True)
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_a_call_within_the_users_vmap_keeps_the_users_precision():
    found = jax.vmap(lambda shift: solve(lambda x: bowl(x - shift)).x)(jnp.arange(2.0))
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, [[1, 1], [2, 2]], atol=1e-5)


def test_a_run_from_python_goes_on_under_jit_and_by_single_steps():
    state = solve(max_evals=100).state
    assert under_jit(state=state).fun < 1e-9
    assert DE.step(state.replace(max_evals=np.int32(200)), jaxde.Problem(bowl, box(2))).nfev == 120


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        DECAY,
        LINE,
        KNAPSACK,
        {"objective": lambda p: line(p, COUNTS)},
        {"objective": lambda x: bowl(x) + 1e9},
        {"objective": lambda x: bowl(x) + 1e12, "runs": 2},
        # The first members of a composite are padded with dead rows, as the default's are.
        {
            "objective": lambda x: bowl(x) + 1e5,
            "algorithm": jaxde.Chain([(jaxde.DE(5), 0.1), (DE, 0.9)]),
        },
        {"objective": lambda x: bowl(x) + 100, "target": 100 + 1e-8},
        {"objective": jaxde.host_objective(lambda x: np.sum((x - 1) ** 2) + 1e9), "max_evals": 60},
        {
            "objective": lambda p: jnp.sum((p[0] * jnp.exp(-p[1] * TIMES) - 3e-21) ** 2),
            "bounds": [(0, 1e-20), (0, 5)],
        },
    ],
)
def test_under_jit_a_run_that_rounding_has_limited_is_no_success(case):
    result = under_jit(**case)
    assert not np.any(result.success)
    assert np.all(result.status == Status.PRECISION_LIMITED)
    assert "precision of float32" in str(result.message)


def test_so_is_one_whose_data_was_rounded_by_the_users_jit():
    result = jax.jit(lambda t: solve(**DECAY | {"args": (t,)}))(STAMPS)
    assert result.status == Status.PRECISION_LIMITED
    assert not under_jit(**DECAY | {"args": (jnp.asarray(STAMPS),)}).success


def test_so_it_is_from_python_with_float32_bounds():
    single = np.float32(box(2))
    run = jaxde.AskTell(single, algorithm=DE, max_evals=60)
    while not run.done:
        run.tell(1e9 + np.sum((run.ask().astype(float) - 1) ** 2, axis=1))
    front = jaxde.pareto(
        lambda x: (bowl(x) + 1e9, x[0]), single, algorithm=jaxde.GDE3(10), max_evals=50
    )
    for result in (solve(lambda x: bowl(x) + 1e9, single), run.result, front):
        assert (result.status, result.success) == (Status.PRECISION_LIMITED, False)


def test_ordinary_float32_runs_succeed():
    shapes = [
        bowl,
        lambda x: (x[0] - 1) ** 2 + 100,
        lambda x: 0 * x[0],
        lambda x: 0 * x[0] + 1e9,
        lambda x: (x[0] + x[1] - 1) ** 2 + 1,
        lambda x: jnp.floor(bowl(x)),
        lambda x: jnp.maximum(bowl(x) - 40, 0),
        lambda x: jnp.where(x[0] < 3, jnp.inf, bowl(x)),
        lambda x: jnp.where(x[0] < 3, 1e30, bowl(x)),
    ]

    def success(number):
        return solve(lambda x: jax.lax.switch(number, shapes, x), runs=8).success

    assert jax.jit(jax.vmap(success))(jnp.arange(len(shapes))).all()


def test_a_bias_keeps_a_small_error_in_float32():
    problem = jaxde.Problem(lambda x: jnp.sum(x**2), np.float32(box(2)), bias=100, optimum=100)
    result = jaxde.minimize(problem, algorithm=DE, target_error=1e-8)
    assert (result.success, result.fun) == (True, 100)
    assert 0 < result.error <= 1e-8


@pytest.mark.slow
def test_the_users_own_callbacks_keep_64_bits():
    code = """
import jax, jax.numpy as jnp, jaxde, numpy as np
def plain(x):
    return np.sum((np.asarray(x, float) - 1 - 1e-9) ** 2, axis=-1)
def declared(dtype, method="sequential"):
    shape = lambda x: jax.ShapeDtypeStruct((), dtype or x.dtype)
    return lambda x: jax.pure_callback(plain, shape(x), x, vmap_method=method)
def looped(x):
    return jax.lax.map(jax.jit(declared(None)), x[None]).sum()
ruled = jax.custom_jvp(declared(None))
ruled.defjvp(lambda x, dx: (ruled(*x), 2 * (x[0] - 1) @ dx[0]))
for f in declared(None), declared(np.float32), declared(float, "expand_dims"), looped, ruled:
    result = jaxde.minimize(f, [(-5, 5)] * 2, algorithm=jaxde.DE(20, F=0.7), max_evals=3000)
    print(result.x.dtype, np.abs(result.x - 1.0 - 1e-9).max() < (1e-11 if f is not ruled else 1e-6))
# A callback has no derivative, so the local search must take differences.
print(jaxde.minimize(declared(None), [(-5, 5)] * 2, algorithm=jaxde.Newton()).fun < 1e-12)
"""
    lines = run_python(code, JAX_ENABLE_X64="0").splitlines()
    assert lines == ["float64 True"] * 4 + ["float32 True", "True"]
