"""Whole runs on integers, choices and permutations."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde import Choice, Integer, Permutation, Real, Status

DE = jaxde.DE(12, F=0.8)
ODD = [None, 0, False, "0", math.nan]
SMALL = {"kind": Choice(ODD), "count": Integer(-1, 1), "order": Permutation(3)}
MIXED = {
    "rate": Real(1e-4, 1, log=True),
    "layers": Integer(1, 8),
    "width": Choice([64, 16, 32]),
    "order": Permutation(4),
}


def named(p):
    return repr(p["kind"]), p["count"], *p["order"].tolist()


class Table:
    """A random value for each point of `SMALL`, and a log of the calls."""

    def __init__(self):
        points = itertools.product(map(repr, ODD), (-1, 0, 1), itertools.permutations(range(3)))
        values = np.random.default_rng(0).permutation(90).tolist()
        self.values = {(k, c, *o): value for (k, c, o), value in zip(points, values, strict=True)}
        self.calls, self.objective = [], jaxde.host_objective(self)

    def __call__(self, p):
        assert type(p["count"]) is int
        assert any(p["kind"] is option for option in ODD)
        self.calls.append(named(p))
        return self.values[named(p)]


def loss(p, layers=3):
    misplaced = (p["order"] != np.array([2, 0, 3, 1])).sum()
    return (
        (jnp.log10(p["rate"]) + 2) ** 2 + (p["layers"] - layers) ** 2 + abs(p["width"] - 32) / 16
    ) + misplaced


@pytest.mark.slow
def test_a_small_space_is_evaluated_once_and_then_the_run_ends():
    table = Table()
    result = jaxde.minimize(table.objective, SMALL, max_evals=500, history=True)
    assert sorted(table.calls) == sorted(table.values)
    assert (result.nfev, result.fun, result.status) == (90, 0, Status.EXHAUSTED)
    assert result.success
    assert table.values[named(result.x)] == 0
    best = np.minimum.accumulate([table.values[point] for point in table.calls])
    np.testing.assert_array_equal(result.history.fun, best[result.history.nfev - 1])


def test_the_budget_counts_calls_in_every_run():
    table = Table()
    result = jaxde.minimize(
        table.objective, SMALL, algorithm=DE, max_evals=40, runs=2, callback=lambda result: False
    )
    assert (result.nfev.tolist(), len(table.calls)) == ([40, 40], 80)
    assert result.x["kind"].shape == (2,)
    table.calls.clear()
    jaxde.minimize(table.objective, SMALL, algorithm=DE, max_evals=40, callback=lambda _: False)
    assert len(set(table.calls)) == len(table.calls) == 40


def test_a_search_that_only_repeats_itself_ends():
    table = Table()
    result = jaxde.minimize(table.objective, SMALL, algorithm=DE.replace(F=1e-9), target=-1)
    assert (result.status, bool(result.success)) == (Status.EXHAUSTED, False)
    assert len(set(table.calls)) == len(table.calls) == result.nfev < 90


def test_ask_and_tell_makes_the_same_calls():
    table, told = Table(), Table()
    x0 = {"kind": False, "count": 1, "order": [2, 1, 0]}
    result = jaxde.minimize(table.objective, SMALL, algorithm=DE, max_evals=40, x0=x0)
    run = jaxde.AskTell(SMALL, algorithm=DE, max_evals=40, x0=x0)
    while not run.done:
        points = run.ask()
        rows = zip(points["kind"], points["count"].tolist(), points["order"], strict=True)
        run.tell([told({"kind": k, "count": c, "order": o}) for k, c, o in rows])
    assert told.calls == table.calls
    assert told.calls[0] == ("False", 1, 2, 1, 0)
    assert run.result.fun == result.fun


def test_a_resumed_run_repeats_no_call(tmp_path):
    parts, path = Table(), tmp_path / "state"
    jaxde.minimize(parts.objective, SMALL, algorithm=DE, max_evals=20, checkpoint=path)
    second = jaxde.minimize(parts.objective, SMALL, algorithm=DE, max_evals=40, checkpoint=path)
    run = jaxde.AskTell(SMALL, algorithm=DE, max_evals=60, state=second.state)
    while not run.done:
        trial = run.suggest()
        run.report(trial, parts(trial.x))
    # Two calls check that the checkpoint belongs to this function.
    assert len(set(parts.calls)) == len(parts.calls) - 2 == run.result.nfev == 60
    assert len(run.result.state.known.points) == 60


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "options"),
    [([(0, 2)], {"integrality": True}), (Integer(0, 2), {"stochastic": True})],
)
def test_with_integrality_or_noise_every_point_is_a_call(bounds, options):
    calls = []
    objective = jaxde.host_objective(lambda x, *key: calls.append(x) or x)
    result = jaxde.minimize(objective, bounds, algorithm=DE, max_evals=50, **options)
    assert len(calls) == result.nfev == 50


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3])
def test_the_shortest_permutations(size):
    def cost(order):
        return (order * np.arange(size)).sum()

    hosted = jaxde.minimize(jaxde.host_objective(cost), Permutation(size), max_evals=100)
    compiled = jaxde.minimize(cost, Permutation(size), max_evals=100)
    assert hosted.x.tolist() == compiled.x.tolist() == list(reversed(range(size)))
    assert hosted.nfev == math.factorial(size)


@pytest.mark.slow
def test_the_default_converges_on_integers():
    result = jaxde.minimize(
        lambda x: ((x - 2.4) ** 2).sum(), [(0, 5)] * 2, integrality=True, xtol=0
    )
    assert (result.x.tolist(), result.status) == ([2, 2], Status.CONVERGED)


@pytest.mark.slow
def test_the_default_under_jit_and_vmap():
    def solve(layers):
        return jaxde.minimize(loss, MIXED, args=(layers,), max_evals=3000).x

    x = jax.jit(jax.vmap(solve))(jnp.array([1, 6]))
    assert (x["layers"].tolist(), x["width"].tolist()) == ([1, 6], [32, 32])
    assert x["order"].tolist() == [[2, 0, 3, 1]] * 2
    np.testing.assert_allclose(x["rate"], 0.01, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "algorithm",
    [jaxde.LSHADE(30), jaxde.PSO(), jaxde.ODE(20, updating="immediate")],
    ids=lambda algorithm: type(algorithm).__name__,
)
def test_other_algorithms_search_the_scores(algorithm):
    table = Table()
    result = jaxde.minimize(table.objective, SMALL, algorithm=algorithm, max_evals=70)
    assert len(set(table.calls)) == len(table.calls) == result.nfev
    assert result.fun == table.values[named(result.x)] == min(map(table.values.get, table.calls))


@pytest.mark.slow
def test_a_checkpoint_and_a_study(tmp_path):
    problem, algorithm = jaxde.Problem(loss, MIXED, name="mixed"), jaxde.DE(30, F=0.7)
    first = jaxde.minimize(problem, algorithm=algorithm, max_evals=600)
    jaxde.save_state(tmp_path / "state", first.state)
    state = jaxde.load_state(tmp_path / "state", algorithm, problem)
    resumed = jaxde.minimize(problem, algorithm=algorithm, state=state, max_evals=6000)
    assert resumed.fun == jaxde.minimize(problem, algorithm=algorithm, max_evals=6000).fun < 1e-6
    assert (resumed.x["width"], resumed.x["layers"]) == (32, 3)

    study = jaxde.Study(algorithms=[algorithm], problems=[problem], runs=2, max_evals=6000)
    assert study.run(tmp_path / "study", progress=False).runs["fun"].max() < 1e-4
