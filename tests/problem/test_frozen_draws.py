"""A function that gives other numbers in every call cannot be compiled, and is refused."""

import functools
import itertools
import random
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._problem.tracing import Traced, traced_problem
from jaxde.compat import differential_evolution
from tests.support import box, sphere

RNG, COUNTER, BUFFER = np.random.default_rng(0), itertools.count(), np.zeros(2)


def noisy_step(total, _):
    return total + RNG.normal(), None


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    monkeypatch.setitem(globals(), "RNG", np.random.default_rng(0))
    states = random.getstate(), np.random.get_state()
    random.seed(0)
    np.random.seed(0)
    yield
    random.setstate(states[0])
    np.random.set_state(states[1])


DRAWING = {
    "generator": lambda x: x.sum() + RNG.normal(),
    "array": lambda x: jnp.sum(x + RNG.normal(size=2)),
    "buffer": lambda x: jnp.sum(x + RNG.standard_normal(out=BUFFER)),
    "np.random": lambda x: x.sum() + np.random.rand(),
    "random": lambda x: x.sum() + random.gauss(0, 1),
    "unseeded": lambda x: x.sum() + np.random.default_rng().normal(),
    "coin": lambda x: x.sum() + RNG.integers(2),
    "index": lambda x: x[int(RNG.integers(2))],
    "branch": lambda x: x.sum() if RNG.random() < 0.5 else x.prod(),
    "key": lambda x: x.sum() + jax.random.normal(jax.random.key(next(COUNTER))),
    "clock": lambda x: x.sum() + time.perf_counter_ns(),
    "loop body": lambda x: jax.lax.scan(noisy_step, x.sum(), length=2)[0],
    "new jit": lambda x: jax.jit(lambda x: x @ RNG.normal(size=2))(x),
}


@pytest.mark.parametrize("kind", DRAWING)
def test_a_draw_is_refused_every_time(kind):
    for _ in range(3):
        with pytest.raises(TypeError, match=r"objective gives other.*stochastic=True.*host_obj"):
            jaxde.minimize(DRAWING[kind], box(2))


def test_in_a_constraint_and_in_a_front():
    with pytest.raises(TypeError, match="constraint gives other"):
        jaxde.minimize(sphere, box(2), constraints=DRAWING["generator"])
    with pytest.raises(TypeError, match="objective gives other"):
        jaxde.pareto(lambda x: x + RNG.normal(), box(2))


def test_a_function_that_begins_to_count_is_refused():
    def function(x):
        config["level"] += config["step"]
        return x.sum() + config["level"]

    config = {"level": 0.0, "step": 0.0}
    traced_problem(jaxde.Problem(function, box(2)))
    config["step"] = 1.0
    with pytest.raises(TypeError, match="gives other"):
        traced_problem(jaxde.Problem(function, box(2)))


def lazily(make):
    cached = functools.cache(make)
    return lambda x: jnp.sum(x + 0 * cached())


def warming_up():
    calls = []
    return lambda x: calls.append(0) or (x.sum() if len(calls) > 1 else x[0] + x[1])


def logging_its_calls(x):
    jax.debug.callback(lambda count: None, next(COUNTER))
    return x.sum()


def with_a_new_callback(x):
    class Adder:
        def __call__(self, x):
            return np.sum(x)

    return jax.pure_callback(Adder(), jax.ShapeDtypeStruct((), x.dtype), x)


STEADY = {
    "cached draw": lazily(lambda: RNG.normal(size=2)),
    "cached tracer": lazily(lambda: jnp.ones(2)),
    "other first call": warming_up(),
    "logged counter": logging_its_calls,
    "seeded inside": lambda x: x.sum() + 0 * np.random.default_rng(1).normal(),
    "noise of size 0": lambda x: x.sum() + 0 * RNG.normal(),
    "NaN": lambda x: jnp.nansum(x + np.array([[0.0], [np.nan]])) + jnp.fmin(0, np.nan),
    "new callback": with_a_new_callback,
}


@pytest.mark.parametrize("kind", STEADY)
def test_no_false_alarm(kind):
    objective = traced_problem(jaxde.Problem(STEADY[kind], box(2))).objective
    assert isinstance(objective.func, Traced)
    assert jax.jit(lambda f, x: f(x))(objective, np.array([1.0, 2.0])) == 3


def test_a_tracer_that_the_function_closes_over_is_no_draw():
    def value(c):
        return traced_problem(jaxde.Problem(lambda x: x.sum() * c, box(2)))([1.0, 2.0])

    assert jax.jit(jax.grad(value))(2.0) == 3


def test_an_unchanged_function_is_traced_once_for_each_later_call():
    calls, data = [], np.arange(1000.0)
    problem = jaxde.Problem(lambda x: calls.append(0) or jnp.sum(x[0] * data), box(2))
    kept = [traced_problem(problem) for _ in range(3)]
    assert len(calls) == len(kept) + 1


def test_compat_calls_a_function_that_draws_for_every_point():
    generator, twin = np.random.default_rng(1), np.random.default_rng(1)
    result = differential_evolution(
        lambda x: (x**2).sum() + generator.random(), box(2), maxiter=2, polish=False, rng=0
    )
    assert generator.random() == twin.random(result.nfev + 1)[-1]
