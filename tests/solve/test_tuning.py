"""Earlier work, failures, the table of the trials, and several objectives in ask and tell."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxde
from jaxde import AskTell, Choice, Integer, Real

DE, BOX = jaxde.DE(8), [(-5, 5)] * 2
SPACE = {
    "rate": Real(1e-3, 1, log=True),
    "model": Choice([{"kind": "flat"}, {"kind": "deep", "layers": Integer(1, 4)}]),
}
GOOD = {"rate": 0.1, "model": {"kind": "deep", "layers": 2}}


def loss(p):
    if p["model"].get("layers") == 4:
        raise MemoryError
    return (math.log10(p["rate"]) + 1) ** 2 + abs(p["model"].get("layers", 0) - 2)


def bowl(x):
    return ((x - 1) ** 2).sum(axis=-1)


def finish(run, function):
    asked = []
    while not run.done:
        asked.append(points := run.ask())
        run.tell(function(points))
    return np.vstack(asked)


def test_added_points_cost_nothing_and_the_best_of_them_begin_the_search():
    run = AskTell(BOX, algorithm=DE, max_evals=20, x0=[3, 3], history=[20])
    earlier = np.random.default_rng(0).uniform(-5, 5, (10, 2))
    for x in earlier:
        run.add(x, bowl(x))
    assert (run.result.nfev, run.result.fun, run.remaining) == (0, bowl(earlier).min(), 20)
    assert run.ask().tolist() == [[3, 3]]
    run.add([1, 1], 0)  # The points that were asked for stay.
    run.tell([8])
    members = run.result.state.population.tolist()
    assert sorted(members) == sorted([[3, 3], *earlier[bowl(earlier).argsort()[:7]].tolist()])
    assert len(finish(run, bowl)) == 19
    result, table = run.result, run.result.trials()
    assert (result.nfev, result.x.tolist(), result.history.nfev.tolist()) == (20, [1, 1], [20])
    assert table["added"].value_counts().to_dict() == {False: 20, True: 11}
    np.testing.assert_array_equal(table["fun"], bowl(table[["x[0]", "x[1]"]].to_numpy()))


def test_an_added_point_outlasts_a_saved_state_and_can_reach_the_target(tmp_path):
    run = AskTell(BOX, algorithm=DE, max_evals=20, history=[20])
    run.tell(bowl(run.ask()))
    run.add([1, 1], 0)
    jaxde.save_state(tmp_path / "state", run.result.state)
    state = jaxde.load_state(tmp_path / "state", DE, run.problem)
    resumed = AskTell(BOX, algorithm=DE, state=state)
    assert len(finish(resumed, bowl)) == 12
    assert (resumed.result.fun, len(resumed.result.trials())) == (0, 21)
    assert AskTell(BOX, algorithm=DE, state=state, target=0).done


@pytest.mark.slow
def test_a_method_that_needs_its_own_points_keeps_an_added_one_as_its_best():
    plain, run = (AskTell(BOX, algorithm=jaxde.CMAES(), max_evals=30) for _ in range(2))
    for each in (plain, run):
        each.tell(bowl(each.ask()))
    run.add([1, 1], 0)
    np.testing.assert_array_equal(finish(run, bowl), finish(plain, bowl))
    assert (run.result.fun, run.result.nfev, len(run.result.trials())) == (0, 30, 31)


@pytest.mark.parametrize(
    ("x", "value", "message"),
    [
        (GOOD | {"rate": 2}, 0, r"x\['rate'\].*must contain x"),
        (GOOD | {"rate": math.nan}, 0, r"NaN.*x\['rate'\]"),
        (GOOD | {"model": "flat"}, 0, r"x\['model'\] must be one of"),
        ({"rate": 0.1}, 0, "lacks 'model'"),
        ([GOOD, GOOD], 0, "must be one point"),
        (GOOD, [0, 1], "value must be a scalar"),
    ],
)
def test_a_bad_point_is_named_and_changes_nothing(x, value, message):
    run = AskTell(SPACE, algorithm=DE, max_evals=30)
    with pytest.raises(ValueError, match=message):
        run.add(x, value)
    with pytest.raises(RuntimeError, match="no result"):
        _ = run.result
    assert len(run.ask()["rate"]) == 8


def test_an_added_value_is_not_given_to_a_rounded_point():
    with pytest.raises(ValueError, match=r"x\[1\] must be a whole number"):
        AskTell(BOX, algorithm=DE, integrality=[False, True]).add([0.5, 0.5], 0)


def test_failures_and_the_table_outlast_a_checkpoint(tmp_path):
    calls = []

    def logged(p):
        calls.append(p)
        return -loss(p)

    objective = jaxde.host_objective(logged, catch=(MemoryError,))
    options = {"algorithm": DE, "checkpoint": tmp_path / "run", "x0": GOOD | {"rate": 1}}
    jaxde.maximize(objective, SPACE, max_evals=20, **options)
    result = jaxde.maximize(objective, SPACE, max_evals=45, **options)
    del calls[20:22]  # These checked that the checkpoint belongs to this function.
    failed = [p["model"].get("layers") == 4 for p in calls]
    assert result.nfail == sum(failed) > 0
    assert f"{sum(failed)} failed" in result.message
    expected = pd.json_normalize(calls).assign(
        fun=[math.nan if fails else -loss(p) for p, fails in zip(calls, failed, strict=True)]
    )
    pd.testing.assert_frame_equal(result.trials(), expected)


def test_several_runs_keep_their_own_trials_and_failures(monkeypatch):
    objective = jaxde.host_objective(lambda x: bowl(x) if x[0] < 2 else 1 / 0, catch=Exception)
    options = {"algorithm": DE, "target": 0.32}
    first = jaxde.minimize(objective, BOX, runs=3, max_evals=16, **options)
    result = jaxde.minimize(objective, BOX, state=first.state, max_evals=60, **options)
    by_run = result.trials().groupby("run")
    assert len(set(result.nfev.tolist())) > 1
    assert by_run.size().tolist() == result.nfev.tolist()
    assert by_run["fun"].min().tolist() == result.fun.tolist()
    assert by_run["x[0]"].agg(lambda x: (x >= 2).sum()).tolist() == result.nfail.tolist()

    monkeypatch.setattr("jaxde.solve.logbook._MOST_NUMBERS", 70)
    short = jaxde.minimize(objective, BOX, runs=3, max_evals=16, **options)
    assert short.nfail.tolist() == first.nfail.tolist()
    with pytest.warns(UserWarning, match="holds only 24 of"):
        short.trials()


def test_a_failed_batch_counts_whole_and_other_exceptions_pass():
    def batch(x):
        if len(x) < 3:
            raise MemoryError
        return bowl(x)

    with ThreadPoolExecutor(2) as executor:
        options = {"algorithm": DE, "max_evals": 16, "batched": True, "chunk_size": 3}
        objective = jaxde.host_objective(batch, executor, catch=MemoryError)
        assert jaxde.minimize(objective, BOX, **options).nfail == 4
        with pytest.raises(MemoryError):
            jaxde.minimize(jaxde.host_objective(batch, catch=OSError), BOX, **options)
    assert math.isnan(
        pickle.loads(pickle.dumps(jaxde.host_objective(math.log, catch=ValueError)))(0)
    )


@pytest.mark.parametrize("catch", [KeyboardInterrupt, (OSError, "MemoryError"), OSError()])
def test_only_classes_of_exceptions_are_caught(catch):
    with pytest.raises(TypeError, match="catch must hold subclasses of Exception"):
        jaxde.host_objective(loss, catch=catch)


def test_the_columns_have_the_variables_names():
    space = {"w": Real([0, 0], [1, 1]), "fun": Choice([None, "a"]), "in": [Integer(0, 3)]}
    run = AskTell(space, algorithm=DE, constrained=True)
    run.add({"w": [0.5, 1], "fun": "a", "in": [2]}, 7, 3)
    row = {"x.w[0]": 0.5, "x.w[1]": 1, "x.fun": "a", "x.in[0]": 2}
    row |= {"fun": 7, "violation": 3, "added": True}
    assert [*run.result.trials().iloc[0].items()] == [*row.items()]


def costs(x):
    return np.stack([bowl(x), bowl(x + 2)], axis=-1)


@pytest.mark.slow
def test_ask_and_tell_gives_the_front_that_pareto_does():
    def fragile(x):
        return costs(x) if x[1] < 4 else [][0]

    objective = jaxde.host_objective(fragile, catch=IndexError)
    with pytest.raises(ValueError, match="give n_objectives"):
        jaxde.pareto(objective, BOX)
    front = jaxde.pareto(objective, BOX, max_evals=300, n_objectives=2)
    run = AskTell(BOX, max_evals=300, n_objectives=2)
    finish(run, lambda points: [costs(x) if x[1] < 4 else None for x in points])
    np.testing.assert_array_equal(run.result.fun, front.fun)
    assert run.result.nfail == front.nfail == front.trials()["fun[1]"].isna().sum() > 0


@pytest.mark.slow
def test_the_front_holds_every_value_that_has_come_in():
    run, seen = AskTell(BOX, algorithm=jaxde.GDE3(30), max_evals=45, n_objectives=2), [[0, 8]]
    run.add([1, 1], (0, 8))
    with pytest.raises(ValueError, match=r"shape \(2,\), one per objective"):
        run.add([1, 1], 0)
    while not run.done:
        for trial in [run.suggest() for _ in range(min(7, run.remaining))][::-1]:
            seen.append(costs(trial.x).tolist())
            run.report(trial, seen[-1])
        best = [a for a in seen if not any(b != a and np.all(np.less_equal(b, a)) for b in seen)]
        front = run.result
        assert front.fun[front.mask].tolist() == sorted(best)
    np.testing.assert_array_equal(costs(front.x), front.fun)
    with pytest.raises(ValueError, match="need a single objective"):
        AskTell(BOX, n_objectives=2, target=0)
