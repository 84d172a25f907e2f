"""A checkpoint belongs to one run, and loses none of its values."""

import json
import shutil
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxde
from tests.solve.release_0d04f63 import make
from tests.support import Recorder, assert_holds, box

DE = jaxde.DE(10, F=0.7)
RELEASED = Path(make.__file__).parent


def bowl(x, shift=1):
    return ((x - shift) ** 2).sum(-1)


@pytest.fixture
def solve(tmp_path):
    def solve(objective, bounds=None, **options):
        options = {"algorithm": DE, "max_evals": 60, "checkpoint": tmp_path / "run.npz"} | options
        return jaxde.minimize(objective, bounds or box(2), **options)

    return solve


def crashing(call, function=bowl):
    def objective(x):
        if len(recorder.points) == call:
            raise OSError("The licence server is down.")
        return function(x)

    recorder = Recorder(objective)
    return recorder


def limited(upper):
    return jaxde.Constraint(jaxde.host_objective(lambda x: x[0]), upper=upper)


@pytest.mark.parametrize(
    ("changes", "name"),
    [
        ({"bounds": [(-50, 50)] * 2}, "the bounds changed"),
        ({"args": (3,)}, r"args\[0\] changed from 1 to 3"),
        ({"algorithm": DE.replace(F=0.5)}, "algorithm.F changed from 0.7 to 0.5"),
        ({"algorithm": DE.replace(strategy="best/1/bin")}, "algorithm.strategy"),
        ({"algorithm": jaxde.SHADE(10)}, "algorithm changed from DE to SHADE"),
        ({"constraints": limited(0)}, "constraint 0's limits"),
        ({"constraints": ()}, "the number of constraints"),
        ({"integrality": True}, "integrality"),
        ({"x0": [1, 1]}, "x0"),
        ({"polish": True}, "polish"),
        ({"key": 1}, "key"),
        ({"runs": 2}, "runs"),
    ],
)
def test_a_change_is_refused_by_name_and_nothing_is_lost(solve, tmp_path, changes, name):
    objective, options = jaxde.host_objective(bowl), {"args": (1,), "constraints": limited(2)}
    first = solve(objective, **options)
    stored = (tmp_path / "run.npz").read_bytes()
    with pytest.raises(ValueError, match=f"{name}.*delete .*run.npz"):
        solve(objective, **options | changes)
    assert (tmp_path / "run.npz").read_bytes() == stored
    assert solve(objective, **options).fun == first.fun


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_small_change_of_a_compiled_objective_is_refused(solve, dtype):
    bounds = jaxde.Bounds(np.full(2, -5, dtype), 5)
    solve(lambda x: bowl(x, 0.001), bounds, max_evals=2000)
    with pytest.raises(ValueError, match=r"the value of .* was"):
        solve(lambda x: bowl(x, 0.004), bounds, max_evals=2000)
    assert solve(lambda x: bowl(x, 0.001), bounds, max_evals=2000).nfev == 2000


@pytest.mark.parametrize("noise", [0, 1e-6, 0.1])
def test_a_host_function_is_checked_by_calls_with_room_for_noise(solve, tmp_path, noise):
    rng, data = np.random.default_rng(0), tmp_path / "offset.txt"
    objective = jaxde.host_objective(
        lambda x: bowl(x) + float(data.read_text()) + noise * rng.normal()
    )
    data.write_text("0")
    first = solve(objective, max_evals=600)
    assert [solve(objective, max_evals=600).fun for _ in range(5)] == [first.fun] * 5
    data.write_text("8")
    with pytest.raises(ValueError, match="the value of a stored point was"):
        solve(objective)


def test_other_options_of_a_choice_are_refused(solve):
    objective = jaxde.host_objective(lambda x: x["rate"])
    solve(objective, {"rate": (0, 1), "kind": jaxde.Choice([int, float])})
    with pytest.raises(ValueError, match=r"options of x\['kind'\] changed from \[int, float\]"):
        solve(objective, {"rate": (0, 1), "kind": jaxde.Choice([float, int])})


def test_a_log_in_args_is_no_change(solve):
    objective, log = jaxde.host_objective(lambda x, log: log.append(x) or bowl(x)), []
    solve(objective, args=(log,))
    assert solve(objective, args=(log,), max_evals=80).nfev == 80


def test_a_journal_alone_belongs_to_its_objective(solve, tmp_path):
    with pytest.raises(OSError, match="licence"):
        solve(crashing(6, lambda x: -bowl(x)).objective)
    with pytest.raises(ValueError, match=r"was -.*delete .*run.npz.journal"):
        solve(jaxde.host_objective(bowl))
    (tmp_path / "run.npz.journal").unlink()
    assert solve(jaxde.host_objective(bowl)).fun >= 0


def test_a_state_is_checked_once_its_host_function_may_have_changed():
    data = np.ones(2)
    objective = jaxde.host_objective(lambda x: bowl(x, data))
    state = jaxde.minimize(objective, box(2), algorithm=DE, max_evals=60).state
    data += 1
    with pytest.raises(ValueError, match="another problem: the value"):
        jaxde.minimize(objective, box(2), algorithm=DE, state=state)


def test_a_saved_ask_and_tell_belongs_to_its_bounds(tmp_path):
    run = jaxde.AskTell(box(2), algorithm=DE)
    run.tell(bowl(run.ask()))
    jaxde.save_state(tmp_path / "run.npz", run.result.state)
    other = jaxde.AskTell([(-50, 50)] * 2, algorithm=DE)
    with pytest.raises(ValueError, match="the bounds changed"):
        jaxde.load_state(tmp_path / "run.npz", other.algorithm, other.problem)


@pytest.mark.parametrize(
    ("options", "call"),
    [
        ({"runs": 3, "max_evals": 100}, 15),
        ({"runs": 3, "max_evals": 100}, 145),
        pytest.param({"algorithm": None, "max_evals": 400}, 250, marks=pytest.mark.slow),
    ],
)
def test_every_value_before_a_crash_counts(solve, options, call):
    recorder = crashing(call)
    with pytest.raises(OSError, match="licence"):
        solve(recorder.objective, box(4), **options)
    result = solve(recorder.objective, box(4), **options)
    checks = len(recorder.values) - np.sum(result.nfev)
    assert np.all(result.nfev == options["max_evals"])
    assert checks in (1, 2)
    assert np.min(result.fun) == min(recorder.values)


def test_a_second_writer_is_refused(solve, tmp_path):
    def intrude(result):
        with pytest.raises(RuntimeError, match="Another run is writing"):
            solve(bowl)
        with pytest.raises(RuntimeError, match="Another run is writing"):
            jaxde.save_state(tmp_path / "run.npz", result.state)
        return True

    assert solve(bowl, callback=intrude).status == jaxde.Status.STOPPED


def test_what_a_kill_has_left_is_removed(solve, tmp_path):
    for name in (".run.npz.partial", ".run.npz.lock", ".run.npz.notes"):
        (tmp_path / name).write_text("cut short")
    solve(bowl)
    assert sorted(path.name for path in tmp_path.iterdir()) == [".run.npz.notes", "run.npz"]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.npz"
    jaxde.minimize(bowl, box(2), algorithm=DE, max_evals=60, checkpoint=path)
    return path, path.read_bytes()


@given(data=st.data())
def test_any_changed_bit_is_damage(saved, data):
    path, whole = saved
    # The last bytes mark the checksum, and hold nothing of the state.
    byte, bit = data.draw(st.integers(0, len(whole) - 15)), data.draw(st.integers(0, 7))
    path.write_bytes(whole[:byte] + bytes([whole[byte] ^ 1 << bit]) + whole[byte + 1 :])
    with pytest.raises(ValueError, match="is damaged"):
        jaxde.load_state(path, DE, jaxde.Problem(bowl, box(2)))


def test_a_damaged_line_of_the_journal_is_evaluated_again(solve, tmp_path):
    with pytest.raises(OSError, match="licence"):
        solve(crashing(6).objective)
    journal = tmp_path / "run.npz.journal"
    *lines, last = journal.read_text().splitlines()
    fields = json.loads(last)
    journal.write_text("\n".join([*lines, json.dumps([*fields[:2], [-1.0], *fields[3:]])]))
    assert solve(jaxde.host_objective(bowl)).fun >= 0


def copied(name, folder):
    for file in RELEASED.glob(f"{name}.npz*"):
        shutil.copy(file, folder)
    return folder / f"{name}.npz"


@pytest.mark.parametrize("name", make.CASES)
def test_states_of_0d04f63_open_whole(name):
    state = jaxde.load_state(RELEASED / f"{name}.npz", *make.CASES[name][::-1])
    with np.load(RELEASED / f"{name}.npz") as stored:
        assert_holds(state, stored)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "cmaes")) for n in make.CASES]
)
def test_checkpoints_of_0d04f63_go_on(name, tmp_path):
    (problem, algorithm), path = make.CASES[name], copied(name, tmp_path)
    with jax.enable_x64(False):
        before = jaxde.load_state(path, algorithm, problem)
        result = jaxde.minimize(problem, algorithm=algorithm, checkpoint=path)
    assert result.success
    assert before.nfev < result.nfev <= make.BUDGET
    assert result.history.fun[0] == before.record.value[0]
    # The release's own run of the restarted DE ends at 0.039.
    assert result.fun < {"default_constrained": 0.26, "restart": 0.05}.get(name, 0.01)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("default" in n)) for n in make.CRASHES]
)
def test_journals_of_0d04f63_count(name, tmp_path):
    (options, call), recorder = make.CRASHES[name], Recorder(bowl)
    path = copied(name, tmp_path)
    result = jaxde.minimize(recorder.objective, make.BOX, max_evals=400, checkpoint=path, **options)
    assert np.all(result.nfev == 400)
    assert len(recorder.points) - (np.sum(result.nfev) - (call - 1)) in (1, 2)
