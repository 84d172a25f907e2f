"""`maximize` makes the run that `minimize` makes on the negative, and reports it in its sign."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Status
from tests.support import Recorder, box

OPTIONS = {"algorithm": jaxde.DE(10, F=0.7), "max_evals": 500}


def hill(x):
    return 7 - ((x - 1) ** 2).sum()


def test_every_value_is_the_negative_of_the_minimum_s():
    def run(solve, sign):
        problem = jaxde.Problem(lambda x: sign * hill(x), box(3), bias=sign * 10, optimum=sign * 17)
        seen = []
        result = solve(
            problem,
            target=sign * 16.9,
            history=4,
            callback=lambda result: seen.append(result.fun),
            **OPTIONS,
        )
        assert result.status == Status.TARGET_REACHED
        signed = result.fun, result.history.fun, result.state.fitness, np.array(seen)
        return [sign * each for each in signed], result.x, result.error, result.history.error

    greatest = run(jaxde.maximize, 1)
    jax.tree.map(np.testing.assert_array_equal, greatest, run(jaxde.minimize, -1))
    assert greatest[0][0] == pytest.approx(hill(greatest[1]) + 10)


def test_a_stop_rule_sees_the_objective_s_sign():
    result = jaxde.maximize(hill, box(3), stop=lambda state: state.best.value > 6, **OPTIONS)
    assert result.status == Status.STOPPED
    assert 6 < result.fun < 7


@pytest.mark.parametrize("on_host", [False, True])
def test_an_interrupted_run_goes_on_and_only_as_a_maximum(tmp_path, on_host):
    calls, path = Recorder(hill), tmp_path / "run.npz"
    problem = jaxde.Problem(calls.objective if on_host else hill, box(3))

    def impatient(result):
        if result.nit == 5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jaxde.maximize(problem, callback=impatient, checkpoint=path, **OPTIONS)
    partial = caught.value.partial_result
    assert partial.fun == pytest.approx(max(calls.values) if on_host else hill(partial.x))
    assert f"best value was {partial.fun:g}" in caught.value.__notes__[0]
    loaded = jaxde.load_state(path, OPTIONS["algorithm"], problem)
    whole = jaxde.maximize(problem, **OPTIONS)
    for source in ({"state": partial.state}, {"state": loaded}, {"checkpoint": path}):
        with pytest.raises(ValueError, match="goal changed from 'the maximum' to 'the minimum'"):
            jaxde.minimize(problem, **source, **OPTIONS)
        assert jaxde.maximize(problem, **source, **OPTIONS).fun == whole.fun


def test_outputs_that_have_no_plain_negative():
    def maximize(function):
        return jaxde.maximize(jaxde.host_objective(function), box(3), **OPTIONS)

    assert maximize(lambda x: np.uint8(3 * (x[0] > 0))).fun == 3
    assert maximize(lambda x: hill(x) if x[0] > 0 else np.nan).fun > 6.9
    endless = maximize(lambda x: np.inf if x[0] > 0 else 0.0)
    assert not endless.success
    assert "plus infinity and so has no maximum" in endless.message


@pytest.mark.slow
def test_gradients_under_a_constraint():
    """The greatest p x - x^2 with x <= p / 4 is 3 p^2 / 16."""

    def optimum(p):
        result = jaxde.maximize(
            lambda x: p * x - x**2, x0=0.0, constraints=lambda x: x - p / 4, **OPTIONS
        )
        return jnp.stack([result.x, result.fun])

    np.testing.assert_allclose(jax.jit(jax.jacrev(optimum))(8.0), [1 / 4, 3], rtol=1e-6)
