"""A function is what it computes now, whichever Python object it is."""

import dataclasses
import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde._problem.tracing import traced_function, traced_problem

BOX = [(-5, 5)] * 2
X = np.array([0.5, -2.0, 3.0])
solve = functools.partial(jaxde.minimize, algorithm=jaxde.DE(pop_size=16), max_evals=2000)
close = functools.partial(np.testing.assert_allclose, atol=1e-6)
call = jax.jit(lambda function, *arguments: function(*arguments))
slope = jax.jit(lambda function, x: jax.grad(function)(x))


@pytest.fixture
def compilations(caplog):
    with jax.log_compiles():
        yield lambda: sum(message.startswith("Compiling") for message in caplog.messages)


def test_edited_globals_closures_and_objects_are_seen_without_compiling(compilations):
    @dataclasses.dataclass
    class Model:
        center: object = 0.0

        def __call__(self, x):
            return jnp.sum((x - self.center) ** 2)

    def from_a_dict(x):
        return jnp.sum((x - config["c"]) ** 2)

    config, model, counts = {}, Model(), []
    for c in (1, 3, -0.5):
        config["c"] = model.center = c
        close(solve(from_a_dict, BOX).x, c)
        close(solve(model, BOX).x, c)
        close(solve(lambda x, model: model(x), BOX, args=(model,)).x, c)
        close(solve(lambda x, c=c: jnp.sum((x - c) ** 2), BOX).x, c)
        counts.append(compilations())
    assert counts[0] == counts[-1]


def test_an_array_edited_in_place_a_constraint_and_a_stop_rule(compilations):
    center, config, counts = np.zeros(2), {}, []

    def run():
        return solve(
            lambda x: jnp.sum((x - center) ** 2),
            BOX,
            constraints=lambda x: x[0] - config["limit"],
            stop=lambda state: (state.best.value < config["enough"]) & (state.best.violation == 0),
        )

    for center[:], config["limit"], config["enough"] in ((3, 2.0, 1.01), (1, -1.0, 4.001)):
        result = run()
        assert result.status == jaxde.Status.STOPPED
        counts.append(compilations())
    close(result.x, [-1, 1], atol=0.04)
    assert counts[0] == counts[1]


def test_memory_stays_flat():
    def run(seed):
        matrix = np.random.default_rng(seed).normal(size=(50, 2))
        solve(lambda x: jnp.sum((matrix @ x) ** 2), BOX, max_evals=32)
        return weakref.ref(matrix)

    matrices = [run(seed) for seed in range(8)]
    gc.collect()
    # The compiled program keeps the first, and JAX may keep the latest.
    assert all(matrix() is None for matrix in matrices[1:-1])


def with_a_rule(kind, c):
    """Only the derivative depends on c."""
    square = kind(lambda x: x * x)
    if kind is jax.custom_jvp:
        square.defjvp(lambda x, dx: (square(*x), c * x[0] * dx[0]))
    else:
        square.defvjp(lambda x: (x * x, x), lambda x, dy: (c * x * dy,))
    return lambda x: square(x).sum()


FUNCTIONS = {
    "literals": lambda c: lambda x: jnp.where(x > c, c, x / c).sum() + jax.nn.relu(x[0] - c),
    "exponent": lambda c: lambda x: jnp.sum(jnp.abs(x) ** c),
    "constant": lambda c: lambda x: c,
    "nested jit": lambda c: jax.jit(lambda x: x @ np.full(3, c)),
    "scan": lambda c: lambda x: jax.lax.scan(lambda s, a: (s + c * a, None), 0.0, x)[0],
    "key": lambda c: lambda x, key=jax.random.key(int(c)): x @ jax.random.normal(key, (3,)),  # noqa: B008
    "custom_jvp": functools.partial(with_a_rule, jax.custom_jvp),
    "custom_vjp": functools.partial(with_a_rule, jax.custom_vjp),
}


@pytest.mark.parametrize("kind", FUNCTIONS)
def test_a_traced_function_has_the_values_and_slopes_of_the_plain_one(kind):
    functions = [FUNCTIONS[kind](c) for c in (2.0, 3.0, 2.0)]
    traced = [traced_function(function, X) for function in functions]
    for plain, each in zip(functions[:2], traced, strict=False):
        close(call(each, X), plain(X))
        close(slope(each, X), jax.grad(plain)(X))
    assert jax.tree.structure(traced[0]) == jax.tree.structure(traced[2])


def test_a_callback_is_known_by_its_code_and_what_it_has_captured():
    def f(x):
        c, shape = config["c"], jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(lambda x: np.sum(x) * c, shape, x)

    config, structures = {}, []
    for config["c"] in (2.0, 3.0, 2.0):
        traced = traced_function(f, X)
        close(call(traced, X), X.sum() * config["c"])
        structures.append(jax.tree.structure(traced))
    assert structures[0] == structures[2]


SHAPELY = [
    lambda c: lambda x: x.sum() * c,
    lambda c: lambda x: x.sum() * (c / len(x)),
    lambda c: lambda x: x @ np.full(len(x), c),
    lambda c: lambda x: sum(c * entry for entry in x),
]


@given(st.sampled_from(SHAPELY), st.sampled_from([1.0, 2.0, 3.0]), st.sampled_from([2, 3]))
def test_other_shapes_than_the_example_never_meet_old_constants(make, c, size):
    close(call(traced_function(make(c), X), X[:size]), make(c)(X[:size]))


@pytest.mark.slow
def test_a_batched_noisy_objective_of_named_variables_in_chunks():
    def problem(c):
        def f(x, keys, name):
            assert x["w"].shape == (4, 2)
            return (x[name] * c).sum(axis=1) + jax.vmap(jax.random.uniform)(keys)

        bounds = jaxde.Bounds({"w": [0, 0], "act": jnp.tanh}, {"w": [1, 1], "act": jnp.tanh})
        return jaxde.Problem(f, bounds, args=("w",), stochastic=True, batched=True, chunk_size=4)

    first, second = (traced_problem(problem(c), rows=10) for c in (1.0, 2.0))
    assert jax.tree.structure(first) == jax.tree.structure(second)
    inputs = np.linspace(0, 1, 20).reshape(10, 2), jax.random.split(jax.random.key(0), 10)
    close(second.values(*inputs), problem(2.0).values(*inputs))


def test_a_function_that_has_begun_to_fail_is_not_answered_from_old_code():
    config = {"c": 1.0}

    def f(x):
        return jnp.sum((x - config["c"]) ** 2)

    solve(f, BOX)
    config.clear()
    with pytest.raises(KeyError, match="c"):
        solve(f, BOX)


def test_a_host_objective_is_called_as_it_is_now():
    config = {}
    f = jaxde.host_objective(lambda x: float(np.sum((x - config["c"]) ** 2)))
    for config["c"] in (1.0, 3.0):
        close(solve(f, BOX).x, config["c"])
