"""A search that is compiled apart from its objective. The fused loop under `jit` is the oracle."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from jaxde._jax.calls import call_out
from jaxde._jax.pieces import Pieces
from jaxde._problem.chunks import first_scores
from tests.support import box, compilations, sphere

slow = pytest.mark.slow


def misfit(x, t):
    return jnp.sum((x[0] * t + x[1] - 2 * t + 1) ** 2)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (jaxde.DE(12), {}),
        pytest.param(jaxde.JSO(20), {"runs": 3}, marks=slow),
        pytest.param(jaxde.Auto(), {}, marks=slow),
        pytest.param(jaxde.Newton(), {"constraints": lambda x: x[0] - 3}, marks=slow),
    ],
)
def test_a_new_formula_or_length_of_data_compiles_only_the_objective(algorithm, options):
    def solve(objective, length):
        t = np.linspace(0, 1, length)
        return jaxde.minimize(
            objective, box(2), args=t, algorithm=algorithm, max_evals=2000, **options
        )

    solve(misfit, 5)
    with compilations() as names:
        longer = solve(misfit, 6)
        changed = solve(lambda x, t: misfit(x - 1, t), 5)
    assert names
    assert set(names) <= {"jit(_answer)", "jit(compiled_violations)"}
    np.testing.assert_allclose(longer.x - np.array([2, -1]), 0, atol=1e-2)
    np.testing.assert_allclose(changed.x - np.array([3, 0]), 0, atol=1e-2)


@pytest.mark.parametrize(
    ("algorithm", "options"),
    [
        (jaxde.DE(21), {"runs": 7, "batch_size": 7, "target": 0.3}),
        pytest.param(jaxde.LSHADE(40), {"stochastic": True, "runs": 4}, marks=slow),
        pytest.param(jaxde.Newton(), {"runs": 2, "batch_size": 2}, marks=slow),
        pytest.param(jaxde.EpsilonDE(10), {"constraints": jaxde.equality(jnp.sum)}, marks=slow),
        pytest.param(jaxde.DE(6, updating="immediate"), {"polish": 5}, marks=slow),
    ],
)
def test_the_runs_are_those_of_the_fused_loop(algorithm, options):
    def objective(x, *key):
        return jnp.sum(jnp.cosh(x - 1) - 1) + sum(map(jax.random.normal, key))

    def solve():
        return jaxde.minimize(objective, box(3), algorithm=algorithm, max_evals=333, **options)

    apart, fused = solve(), jax.jit(solve)()
    np.testing.assert_allclose(apart.x, fused.x, atol=1e-6)
    np.testing.assert_array_equal(apart.status, fused.status)
    if not isinstance(algorithm, jaxde.Newton):  # It ends where rounding leaves no better point.
        np.testing.assert_array_equal(apart.nfev, fused.nfev)


def test_the_objective_gets_no_point_from_the_padding():
    points = np.zeros((32, 2))
    points[:21] = np.linspace(1, 2, 42).reshape(21, 2)
    problem = jaxde.Problem(lambda x: 1 / x.prod(), [(1, 2)] * 2)
    values, *_ = first_scores(problem, (points, None), jnp.int32(21), 16, False)
    np.testing.assert_allclose(values[:21], 1 / points[:21].prod(axis=1))
    assert np.isfinite(values).all()


def test_a_batched_objective_gets_the_whole_population_of_one_run():
    def ranks(points):
        return jnp.argsort(jnp.argsort(points.reshape(21, 2)[:, 0])) + points[:, 1] ** 2

    def solve():
        options = {"algorithm": jaxde.DE(21), "max_evals": 210, "runs": 3, "batch_size": 3}
        return jaxde.minimize(ranks, box(2), batched=True, **options).state.fitness

    np.testing.assert_allclose(solve(), jax.jit(solve)())


def test_variables_with_other_names_share_the_search():
    options = {"algorithm": jaxde.DE(12), "max_evals": 2000}
    jaxde.minimize(sphere, box(2), **options)
    named = {"slope": jaxde.Real(-5, 5), "offset": jaxde.Real(-5, 5)}
    with compilations() as names:
        result = jaxde.minimize(
            lambda p: (p["slope"] - 2) ** 2 + p["offset"] ** 2, named, **options
        )
    assert names == ["jit(_answer)"]
    assert result.x == pytest.approx({"slope": 2, "offset": 0}, abs=1e-2)


@slow
def test_a_search_on_derivatives_does_not_serve_a_function_without_them():
    def counted_down(x):
        return jax.lax.while_loop(lambda y: y > 100, lambda y: y - 1, sphere(x - 1))

    for objective, has_derivatives in [(sphere, True), (counted_down, False), (sphere, True)]:
        result = jaxde.minimize(objective, box(2), algorithm=jaxde.Newton())
        assert (result.njev > 0) == has_derivatives
        assert result.fun < 1e-8


def test_a_method_of_ones_own_may_differentiate_the_evaluator():
    class Descending(jaxde.DE):
        def iterate(self, state, evaluate):
            rng, x = state.stream.sampler(), state.members.x
            slopes = jax.grad(lambda x: evaluate(x, len(x), rng).value.sum())(x)
            members = evaluate(x - slopes / 2, len(x), rng)
            return state.replace(members=members).counted(members, 2 * len(x))

    for center in (1.0, -2.0):
        problem = jaxde.Problem(lambda x, c: sphere(x - c), box(2), args=center)
        result = jaxde.minimize(problem, algorithm=Descending(4), max_evals=12)
        np.testing.assert_allclose(result.x, center)


def collatz(halved, start, wide):
    """A loop with a branch and an inner loop, all of which call out, and an array that is large."""

    def until_odd(number):
        return jax.lax.while_loop(lambda n: n % 2 == 0, halved, number)

    def step(loop):
        number, steps, wide = loop
        number = jax.lax.cond(number % 2 == 0, until_odd, lambda n: 3 * n + 1, number)
        return number, steps + 1, jnp.roll(wide, 1) + number

    return jax.lax.while_loop(lambda loop: loop[0] > 1, step, (start, 0, wide)), wide


@pytest.fixture(scope="module", params=["alone", "under vmap"])
def both_forms(request):
    def calling_out(number):
        row = jax.ShapeDtypeStruct((), number.dtype)
        return call_out("halve", row, 1, [number[None]], room=3)[0]

    def program(halved):
        def alone(starts, wide):
            return collatz(halved, starts[0], wide)

        mapped = jax.vmap(lambda start, wide: collatz(halved, start, wide), (0, None))
        return alone if request.param == "alone" else mapped

    closed = jax.make_jaxpr(program(calling_out))(np.ones(4, np.int32), np.zeros(300))
    return Pieces(closed, jax.jit), jax.jit(program(lambda number: number // 2))


@given(st.lists(st.integers(1, 24) | st.just(2**30), min_size=4, max_size=4))
def test_the_pieces_of_a_program_compute_what_it_does(both_forms, starts):
    (pieces, whole), inputs = both_forms, [np.int32(starts), np.arange(300.0)]
    found = pieces(lambda task, count, rows: [np.asarray(rows) // 2], inputs)
    for ours, theirs in zip(found, jax.tree.leaves(whole(*inputs)), strict=True):
        np.testing.assert_array_equal(ours, theirs)
