"""Traced programs on disk save time, and never stand in for another program."""

import os

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache.compilation_cache import reset_cache
from jax.extend.core import Primitive
from jax.interpreters import mlir

import jaxde
from jaxde._problem.tracing import traced_function
from jaxde.solve import lowered, signature, stored_traces
from tests.support import box, run_python, sphere


@pytest.fixture
def folder(tmp_path):
    """Turns JAX's persistent cache on."""
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    reset_cache()
    yield tmp_path
    jax.config.update("jax_compilation_cache_dir", before)
    reset_cache()


def stored(folder):
    """Each file with its number, which changes if it is written again."""
    return {path: path.stat().st_ino for path in folder.glob("*" + stored_traces.TRACE_SUFFIX)}


def solve_afresh(objective, **options):
    jax.clear_caches()
    options = {"algorithm": jaxde.DE(6), "max_evals": 60} | options
    return jaxde.minimize(objective, box(2), **options)


def name_of(function):
    return signature.signature(jax.tree.structure(traced_function(function, np.ones(2))))


def test_this_version_of_jax_can_store_traces():
    assert lowered.is_supported()


def test_a_stored_trace_makes_the_same_run_with_new_data_and_a_damaged_one_is_replaced(request):
    def around(center):
        return lambda x: jnp.sum((x - center) ** 2)

    expected = solve_afresh(around(2.0)).state
    folder = request.getfixturevalue("folder")
    solve_afresh(around(1.0))
    files = stored(folder)
    assert len(files) == 2
    chex.assert_trees_all_equal(solve_afresh(around(2.0)).state, expected)
    assert stored(folder) == files

    whole = {path: path.stat().st_size for path in files}
    for path, size in zip(files, (0, 100), strict=True):
        os.truncate(path, size)
    chex.assert_trees_all_equal(solve_afresh(around(2.0)).state, expected)
    assert all(path.stat().st_size > size / 2 for path, size in whole.items())


def test_a_batched_function_that_is_traced_for_other_shapes_is_not_stored(folder):
    def objective(weight):
        return lambda x: jnp.sum(x**2, axis=1) * (1 if len(x) == 6 else weight)

    # With so many given points, the first batch is larger than the population.
    options = {"batched": True, "x0": np.full((8, 2), 1.0), "max_evals": 8}
    options["algorithm"] = jaxde.Chain([(jaxde.DE(6), 1.0)])
    assert [solve_afresh(objective(weight), **options).fun for weight in (2, 3)] == [4, 6]


def with_slope(slope):
    @jax.custom_jvp
    def function(x):
        return x.sum()

    function.defjvps(lambda tangent, value, x: slope * tangent.sum())
    return function


def test_functions_have_one_name_only_if_they_differ_in_nothing_but_data():
    assert name_of(lambda x: jnp.sum(x * 2.0)) == name_of(lambda y: jnp.sum(y * 3.0))
    functions = [
        lambda x: jnp.sum(x**2),
        lambda x: jnp.sum(x**3),
        lambda x: jnp.sum(jnp.sin(x)),
        lambda x: jnp.sum(jnp.cos(x)),
        lambda x: x[0],
        lambda x: x[1],
        lambda x: jax.jit(lambda x: x @ np.array([1.0, 2.0]))(x),
        lambda x: jax.jit(lambda x: x @ np.array([1.0, 2.0 + 1e-15]))(x),
        lambda x: jax.lax.fori_loop(0, 3, lambda _, y: y * x[0], x[1]),
        lambda x: jax.lax.fori_loop(0, 4, lambda _, y: y * x[0], x[1]),
        with_slope(1.0),
        with_slope(2.0),
    ]
    names = set(map(name_of, functions))
    assert None not in names
    assert len(names) == len(functions)


def test_a_name_follows_the_algorithm_and_the_settings():
    def of(algorithm):
        return signature.signature(jax.tree.structure(algorithm))

    names = [of(jaxde.DE()), of(jaxde.DE(repair="redraw")), of(jaxde.DE(50)), of(jaxde.SHADE())]
    with jax.default_matmul_precision("bfloat16"):
        names.append(of(jaxde.DE()))
    with jax.enable_x64(not jax.config.jax_enable_x64):
        names.append(of(jaxde.DE()))
    assert None not in names
    assert len(set(names)) == len(names)
    assert of(jaxde.DE(F=0.7)) == names[0]


def test_what_could_change_unseen_has_no_name(monkeypatch):
    own = Primitive("sin")
    own.def_abstract_eval(lambda x: x)
    mlir.register_lowering(own, lambda context, x: [x])
    assert name_of(lambda x: own.bind(x).sum()) is None
    assert name_of(lambda x: jax.pure_callback(np.sum, x[0], x)) is None

    mesh = jax.sharding.Mesh(np.array(jax.devices()[:1]), ("rows",))
    spread = jax.shard_map(jnp.sin, mesh=mesh, in_specs=jax.P("rows"), out_specs=jax.P("rows"))
    assert name_of(lambda x: spread(x).sum()) is None
    assert signature.signature(mesh) is None

    class Mine(jaxde.DE):
        pass

    assert signature.signature(jax.tree.structure(Mine())) is None
    assert signature.signature(jax.tree.structure(jaxde.DE())) is not None
    monkeypatch.setattr(jaxde.DE, "draw_donors", lambda *arguments: None)
    assert signature.signature(jax.tree.structure(jaxde.DE())) is None

    assert name_of(sphere) is not None
    # As if jaxde's files had been edited since they were imported.
    monkeypatch.setattr(signature, "_IMPORTED_AT", 0)
    assert name_of(sphere) is None


@pytest.mark.slow
def test_a_second_process_traces_and_compiles_no_search(tmp_path):
    code = """
import jaxde
from jaxde.algorithms import method
traces, begin = [], method.first_population
method.first_population = lambda *arguments: traces.append(1) or begin(*arguments)
def bowl(x):
    return ((x - 1) ** 2).sum() + x[0] * x[1]
options = {"algorithm": jaxde.CMAES(orthogonal=True), "max_evals": 200}
for objective in (bowl, jaxde.host_objective(bowl)):
    print(jaxde.minimize(objective, [(-5, 5)] * 2, **options).x.tolist())
print(len(traces) > 0)
"""
    cache = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    *expected, _ = run_python(code).splitlines()
    assert run_python(code, **cache).splitlines() == [*expected, "True"]
    files = sorted(tmp_path.iterdir())
    assert run_python(code, **cache).splitlines() == [*expected, "False"]
    assert sorted(tmp_path.iterdir()) == files
