"""`record=` against what a callback sees, and through every way of running a search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import Recorder, box, sphere

MARKS = [0, 25, 100, 101, 390, 10_000]
RECORD = {"diversity": "diversity", "x": lambda state: state.population, "nfev": lambda s: s.nfev}
CALL = {"algorithm": jaxde.DE(10), "max_evals": 400, "history": MARKS, "record": RECORD}


def plain_diversity(x):
    return np.linalg.norm(x - x.mean(axis=0), axis=1).mean()


def assert_matches_a_callback(objective, bounds, **call):
    seen = {}

    def note(result):
        seen[int(result.nfev)] = np.array(result.state.population)[np.array(result.state.alive)]
        assert result.history.recorded["nfev"][-1] == result.nfev

    watched = jaxde.minimize(objective, bounds, callback=note, **call)
    history = jaxde.minimize(objective, bounds, **call).history
    jax.tree.map(np.testing.assert_array_equal, history, watched.history)
    np.testing.assert_array_equal(history.recorded["nfev"], history.nfev)
    for slot, nfev in list(enumerate(history.nfev.tolist()))[1:]:
        np.testing.assert_array_equal(history.recorded["x"][slot][: len(seen[nfev])], seen[nfev])
        assert history.recorded["diversity"][slot] == pytest.approx(plain_diversity(seen[nfev]))
    return history


def test_records_are_the_states_at_the_marks(fused_or_apart):
    history = assert_matches_a_callback(sphere, box(3), **CALL)
    assert history.nfev.tolist() == [10, 30, 100, 110, 390, 400]


def test_a_run_that_ends_early_repeats_its_last_record_and_runs_keep_their_own():
    result = jaxde.minimize(sphere, box(3), **CALL, target=0.3, runs=4)
    assert len(set(result.nfev.tolist())) > 1
    np.testing.assert_array_equal(result.history.recorded["nfev"], result.history.nfev)
    np.testing.assert_array_equal(result.history.recorded["x"][:, -1], result.state.population)


def test_a_saved_run_goes_on_recording(tmp_path):
    whole = jaxde.minimize(sphere, box(3), **CALL)
    path, problem = tmp_path / "state.npz", jaxde.Problem(sphere, box(3))
    jaxde.save_state(path, jaxde.minimize(problem, **CALL | {"max_evals": 100}).state)
    state = jaxde.load_state(path, CALL["algorithm"], problem)
    resumed = jaxde.minimize(problem, **CALL, state=state)
    jax.tree.map(np.testing.assert_array_equal, resumed.history, whole.history)
    with pytest.raises(ValueError, match=r"recorded \['diversity', 'nfev', 'x'\], but record="):
        jaxde.minimize(problem, **CALL | {"record": None}, state=state)
    with pytest.raises(ValueError, match=r"record\['x'\] gave float64\[10, 3\] earlier"):
        jaxde.minimize(problem, **CALL | {"record": RECORD | {"x": "diversity"}}, state=state)


@pytest.mark.parametrize(
    ("record", "message"),
    [
        (lambda state: 0, "a dict from names to functions"),
        ("diversty", "Did you mean 'diversity'"),
        ({"spread": 3}, r"record\['spread'\] must be a function"),
        ({"both": lambda state: {"a": state.nfev}}, "one array, not a dict"),
    ],
)
def test_mistakes_are_named(record, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxde.minimize(sphere, box(3), **CALL | {"record": record})


@pytest.mark.slow
def test_recording_changes_no_run_and_sees_edited_variables_and_the_users_sign():
    call = {"algorithm": jaxde.DE(10), "max_evals": 400}
    plain = jaxde.maximize(lambda x: 7 - sphere(x), box(3), **call, history=True)
    assert plain.history.recorded == {}
    record = {"top": lambda state: scale * state.fitness.max()}
    for scale in (1.0, 2.0):
        result = jaxde.maximize(lambda x: 7 - sphere(x), box(3), **call, record=record)
        np.testing.assert_allclose(result.history.recorded["top"], scale * plain.history.fun)


@pytest.mark.slow
def test_it_works_in_float32_under_jit_and_vmap():
    def search(key):
        return jaxde.minimize(sphere, box(3), key=key, **CALL, polish=20).history

    with jax.enable_x64(False):
        history = jax.jit(jax.vmap(search))(jnp.arange(2))
    recorded = jax.device_get(history.recorded)
    assert recorded["diversity"].dtype == np.float32
    np.testing.assert_array_equal(recorded["nfev"], history.nfev)
    expected = [list(map(plain_diversity, run)) for run in recorded["x"]]
    np.testing.assert_allclose(recorded["diversity"], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_host_objective_with_repeated_points():
    assert_matches_a_callback(Recorder().objective, box(3), **CALL, integrality=True)


@pytest.mark.slow
def test_a_chain_shows_the_living_members_of_the_method_at_work():
    chain = jaxde.Chain([(jaxde.DE(10), 0.5), (jaxde.DE(5), 0.5)])
    assert_matches_a_callback(sphere, box(3), **CALL | {"algorithm": chain})
