"""An array that is edited in place is read afresh, whatever JAX remembers of it."""

import dataclasses
import functools
import threading
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde._problem.tracing import traced_function, traced_problem
from jaxde.compat import differential_evolution

DATA, SCALE = np.ones(2), 1.0
call = jax.jit(lambda function, x: function(x))


def value(function, *args):
    """The function as a search would compute it, at (1, 1)."""
    problem = jaxde.Problem(function, [(-5, 5)] * 2, args=args)
    return call(traced_problem(problem).objective, np.ones(2))


def from_a_global(x):
    return jnp.sum(x * DATA)


def scanned(total, _):
    return total * DATA, None


def counted(_, total):
    return total * DATA


def branch(x):
    return jnp.sum(x * DATA)


def scaled(total, _):
    return total * SCALE * DATA.mean(), None


def rollout(step, x):
    return jax.lax.scan(step, x, length=1)[0].sum()


@dataclasses.dataclass(frozen=True, slots=True)
class Slotted:
    data: np.ndarray

    def __call__(self, x):
        return jnp.sum(x * self.data)


def from_a_class(data):
    class Model:
        weights = data

        @property
        def present(self):
            return self.weights

        def loss(self, x):
            return jnp.sum(x * self.present)

    return Model().loss


def from_a_module(data):
    module = types.ModuleType("measurements")
    module.data = data
    return lambda x: jnp.sum(x * module.data)


def from_containers(data):
    config = types.SimpleNamespace(sets={"train": [(data, 1)]})
    return lambda x: jnp.sum(x * config.sets["train"][0][0])


READERS = {
    "global": lambda data: from_a_global,
    "closure": lambda data: lambda x: jnp.sum(x * data),
    "default": lambda data: lambda x, data=data: jnp.sum(x * data),
    "partial": lambda data: functools.partial(lambda data, x: jnp.sum(x * data), data),
    "keyword": lambda data: functools.partial(lambda x, data: jnp.sum(x * data), data=data),
    "Partial": lambda data: jax.tree_util.Partial(lambda data, x: jnp.sum(x * data), data),
    "slot": Slotted,
    "class": from_a_class,
    "module": from_a_module,
    "containers": from_containers,
    "scan": lambda data: lambda x: rollout(scanned, x),
    "fori_loop": lambda data: lambda x: jax.lax.fori_loop(0, 1, counted, x).sum(),
    "cond": lambda data: lambda x: jax.lax.cond(x[0] > 0, branch, jnp.sum, x),
}


@pytest.mark.parametrize("reader", READERS)
def test_an_edit_is_seen_although_the_users_own_jit_has_read_the_array(reader, monkeypatch):
    data = np.ones(2)
    monkeypatch.setitem(globals(), "DATA", data)
    function = READERS[reader](data)
    with jax.enable_x64(False):
        own = jax.jit(lambda x: x * data).trace(np.ones(2))
    for x64 in (False, True, False, True):
        data += 1 + 2.0**-30
        with jax.enable_x64(x64):
            assert value(function) == data.astype(float if x64 else np.float32).sum()
    assert DATA is data
    assert own.jaxpr.consts[0].tolist() == [1, 1]


@pytest.mark.parametrize("dtype", ["f8", "f4", "i8", "u8", "i1", "c16", "?"])
@pytest.mark.parametrize("shape", [(), (2,)])
def test_every_dtype(dtype, shape):
    data = np.zeros(shape, dtype)
    with jax.enable_x64(False):
        before = traced_function(lambda x: x * data, np.ones(2))
        data[...] = 1
        after = traced_function(lambda x: x * data, np.ones(2))
        assert after(np.ones(2)).tolist() == [1, 1]
    assert before.func == after.func or not shape


def test_an_array_that_only_a_cached_function_returns():
    load = functools.cache(lambda: np.ones(2))
    for x64 in (False, False, True, False):
        load()[:] += 1
        with jax.enable_x64(x64):
            assert value(lambda x: jnp.sum(x * load())) == load().sum()


def test_a_loop_body_is_traced_again(monkeypatch):
    for scale in (2.0, 3.0):
        monkeypatch.setitem(globals(), "SCALE", scale)
        assert value(lambda x: rollout(scaled, x)) == 2 * scale


@pytest.mark.parametrize("first", [False, True])
def test_a_jitted_objective_works_in_both_widths_for_the_search_and_for_its_owner(first):
    data = np.ones(2)
    function = jax.jit(lambda x: jnp.sum(x * data))
    for is_search in (first, not first):
        with jax.enable_x64(is_search):
            assert (value(function) if is_search else function(np.ones(2))) == 2
    data += 1
    assert value(function) == 4


def test_variables_are_put_back_after_an_error_and_keep_what_the_function_assigns():
    data = np.ones(2)
    store = {"read": data, "alias": data, "assigned": data}

    def function(x):
        store["assigned"] = store["read"] is store["alias"]
        raise KeyError

    traced_function(function, data)
    assert store["read"] is data
    assert store["assigned"] is True


def test_variables_are_put_back_when_two_threads_overlap():
    data, both_began, first_ended = np.ones(2), threading.Barrier(2), threading.Event()
    store, first_began = [data], threading.Event()

    def function(x, is_first):
        first_began.set()
        both_began.wait(60)
        assert is_first or first_ended.wait(60)
        return x * store[0]

    def first():
        traced_function(lambda x: function(x, True), np.ones(2))
        first_ended.set()

    thread = threading.Thread(target=first)
    thread.start()
    first_began.wait(60)
    traced_function(lambda x: function(x, False), np.ones(2))
    thread.join()
    assert store[0] is data


def test_compat_compiles_a_function_whose_array_the_users_own_jit_has_narrowed():
    data = np.full(2, 0.1)
    with jax.enable_x64(False):
        own = jax.jit(lambda x: x * data).trace(np.ones(2))
    data += 1
    result = differential_evolution(
        lambda x: ((x - data) ** 2).sum(), [(-5, 5)] * 2, maxiter=0, polish=False, rng=0
    )
    assert result.compiled
    assert result.fun == pytest.approx(np.sum((result.x - data) ** 2), rel=1e-12)
    assert own.jaxpr.consts[0].dtype == np.float32


@pytest.mark.slow
@pytest.mark.parametrize(("x64", "dtype"), [(False, float), (True, np.float32)])
def test_every_array_that_a_search_reads(x64, dtype):
    center, shift, limit, enough = np.zeros(2), np.zeros(2), np.zeros(1), np.zeros(1)
    lower, upper, x0 = np.zeros(2, dtype), np.ones(2, dtype), np.zeros(2, dtype)
    for step in (1, 4):
        center[:], shift[:], limit[:], enough[:] = step, step, 2 * step - 1, 1 + 0.001 / step
        lower[:], upper[:], x0[:] = 2 * step - 2, 2 * step + 1, 2 * step - 1.5
        with jax.enable_x64(x64):
            result = jaxde.minimize(
                lambda x, shift: jnp.sum((x - center - shift) ** 2),
                jaxde.Bounds(lower, upper),
                args=(shift,),
                constraints=lambda x: x[:1] - limit,
                stop=lambda state: jnp.all((state.best.value < enough) & (state.nfev > 200)),
                x0=x0,
                algorithm=jaxde.DE(pop_size=16),
                max_evals=4000,
            )
        assert result.status == jaxde.Status.STOPPED
        assert result.fun < enough[0]
        np.testing.assert_allclose(result.x, [2 * step - 1, 2 * step], atol=0.04)
