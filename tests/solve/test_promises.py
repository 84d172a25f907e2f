"""The promises of the interface, in combinations of options and under JAX's scoped settings."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxde
from jaxde import Status
from tests.support import Recorder, box, run_python

DE = jaxde.DE(10, F=0.7)
LOWER, UPPER = np.array([0.1, -3.0]), np.array([2.0, 3.3])


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


def solve(objective=bowl, bounds=None, **options):
    return jaxde.minimize(objective, bounds or box(2), **{"algorithm": DE} | options)


def slope(x):
    return x[..., 0] + (x[..., 1] - 1.4) ** 2


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in range(1, 9))]
)
def test_budget_bounds_value_and_success_hold_in_any_combination(seed):
    # Each bit of structure is a program to compile, so those are spread over the seeds.
    host, chunks, constrained, integer, many, restarts = (
        bool(seed * 37 >> bit & 1) for bit in range(6)
    )
    recorder = Recorder(slope)
    problem = jaxde.Problem(
        recorder.objective if host else slope,
        jaxde.Bounds(LOWER, UPPER),
        constraints=[lambda x: 0.5 - x[0]] * constrained,
        integrality=[False, integer],
        batched=chunks,
        chunk_size=4 if chunks else None,
    )
    fixed = {"algorithm": jaxde.Restart(DE) if restarts else DE, "runs": 2 if many else None}

    @settings(max_examples=8)
    @given(
        st.integers(20, 400), st.integers(0, 300), st.booleans(), st.floats(0, 2), st.integers(0, 9)
    )
    def check(budget, more, polish, target, key):
        recorder.points.clear()
        options = fixed | {"polish": polish and not host, "target": target, "key": key}
        result = jaxde.minimize(problem, max_evals=budget, **options)
        assert np.all(result.nfev <= budget)
        extended = {"max_evals": budget + more} if more else {}
        result = jaxde.minimize(problem, state=result.state, **extended, **options)
        x = np.asarray(result.x)
        assert np.all(result.nfev <= budget + more)
        assert np.all((x >= LOWER) & (x <= UPPER))
        assert not integer or np.all(x[..., 1] % 1 == 0)
        np.testing.assert_allclose(result.fun, slope(x), rtol=1e-14)
        feasible = (x[..., 0] >= 0.5) | (not constrained)
        np.testing.assert_array_equal(result.success, feasible & (result.fun <= target))
        assert not host or np.size(np.vstack(recorder.points)) == 2 * np.sum(result.nfev)

    check()


def test_plain_python_is_searched_in_float64_but_keeps_its_own_setting():
    def raised(x):
        assert not jax.enable_x64.value
        return (x[0] - 1) ** 2 + 10_000

    with jax.enable_x64(False):
        result = solve(jaxde.host_objective(raised), box(1), max_evals=1000)
        run = jaxde.AskTell(box(1), algorithm=DE, max_evals=1000)
        while not run.done:
            run.tell([raised(x) for x in run.ask()])
        single = jaxde.AskTell(np.array(box(1), np.float32), algorithm=DE).ask()
    assert abs(result.x[0] - 1) < 1e-5
    assert (run.result.x, single.dtype) == (result.x, np.float32)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bounds": [(2, 5)] * 2}, "other bounds.*coordinate 0"),
        ({"args": (3.0,)}, "another problem: the value"),
        ({"bias": 1.0}, "another bias"),
        ({"integrality": True}, "another problem: the value"),
    ],
)
def test_a_state_does_not_resume_on_another_problem(changes, message):
    problem = jaxde.Problem(lambda x, shift: bowl(x - shift), box(2), args=(0.3,))
    state = jaxde.minimize(problem, algorithm=DE, max_evals=200).state
    with pytest.raises(ValueError, match=message):
        jaxde.minimize(problem.replace(**changes), algorithm=DE, state=state)


def test_no_argument_is_ignored_beside_a_state():
    state = solve(max_evals=50, history=3).state
    with pytest.raises(ValueError, match="x0 or state"):
        jaxde.AskTell(box(2), algorithm=DE, state=state, x0=[0, 0])
    with pytest.warns(UserWarning, match="key is not used"):
        solve(state=state, key=5)
    with pytest.warns(UserWarning, match="history is not used"):
        solve(state=state, history=7)


@pytest.mark.parametrize("target", [None, 0.0])
def test_minus_infinity_has_one_result(target):
    result = solve(
        lambda x: jnp.where(x[0] > 3, -jnp.inf, 1 + bowl(x)), target=target, max_evals=99
    )
    assert (result.fun, result.success, result.status) == (-np.inf, False, Status.NOT_FINITE)
    assert "minus infinity" in result.message


def test_a_callback_s_stray_return_value_is_not_silent():
    with pytest.warns(UserWarning, match="callback returned 12"):
        result = solve(callback=lambda result: 12)
    assert (result.status, result.success) == (Status.STOPPED, False)
    assert solve(callback=lambda result: [], max_evals=50).nfev == 50


@pytest.mark.slow
def test_jax_s_checks_for_nan_and_infinity_do_not_mistake_unused_rows(tmp_path):
    shrinking = {"algorithm": jaxde.LSHADE(10), "constraints": lambda x: x[0] - 2}
    with jax.debug_nans(True), jax.debug_infs(True):
        default = solve(algorithm=None, max_evals=200)
        solve(max_evals=95, checkpoint=tmp_path / "run.npz", **shrinking)
        resumed = solve(max_evals=400, checkpoint=tmp_path / "run.npz", **shrinking)
        assert jax.debug_nans.value
    assert default.fun < 1e-9
    assert resumed.nfev == 400
    assert np.isnan(resumed.state.fitness).any()


def test_jax_s_check_for_nan_still_sees_into_a_host_objective():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="sqrt"):
        solve(jaxde.host_objective(lambda x: jnp.sqrt(x[0])))


@pytest.mark.slow
def test_scoped_settings_reach_executors_callbacks_and_the_pool():
    code = """
import jax, jax.numpy as jnp, jaxde, numpy as np
from concurrent.futures import ThreadPoolExecutor
from jax.sharding import PartitionSpec as P
options = dict(bounds=[(-5, 5)] * 2, algorithm=jaxde.DE(10), max_evals=100)
before, seen = dict(jax.config.values), set()
def host(x, key):
    seen.add((jnp.asarray(x).dtype.name, jax.default_prng_impl.value))
    return (x ** 2).sum()
with ThreadPoolExecutor(2) as pool, jax.enable_x64(True), jax.default_prng_impl("rbg"):
    run = lambda: jaxde.minimize(jaxde.host_objective(host, pool), stochastic=True, **options).x
    print(run().dtype, np.allclose(jax.jit(run)(), run(), rtol=1e-12), seen)
with jax.default_device(jax.devices()[1]), jax.enable_x64(True):
    result = jaxde.minimize(lambda x: jnp.sum(x**2), runs=4, batch_size=1, **options)
    print(result.fun.devices() == {jax.devices()[1]})
for kind in jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit:
    with jax.set_mesh(jax.make_mesh((2,), ("data",), (kind,))):
        data = jax.device_put(jnp.zeros(8), P("data"))
        loss = lambda x, d: jnp.sum((x + d.sum()) ** 2)
        fit = jaxde.minimize(loss, args=(data,), runs=4, **options)
        print(np.allclose(fit.fun, np.asarray(result.fun)), len(data.sharding.device_set))
print(dict(jax.config.values) == before)
"""
    assert run_python(code, JAX_NUM_CPU_DEVICES="2", JAX_ENABLE_X64="0").splitlines() == [
        "float64 True {('float64', 'rbg')}",
        "True",
        "True 2",
        "True 2",
        "True",
    ]
