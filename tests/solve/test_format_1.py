"""The states that commit 599f824 stored open whole, and their runs go on."""

from pathlib import Path

import jax
import numpy as np
import pytest

import jaxde
from jaxde.algorithms import REGISTRY
from tests.support import box, sphere

FINISHED = Path(__file__).parent / "format_1"
UNFINISHED = FINISHED / "unfinished"
NAMED = sorted({path.stem for path in UNFINISHED.iterdir()} & REGISTRY.keys())


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


PLAIN = jaxde.Problem(bowl, box(3))
MIXED = jaxde.Problem(bowl, box(3), constraints=lambda x: x[0] - 0.5, integrality=[0, 0, 1])
EVERYTHING = {
    "jump": jaxde.jumps.CentroidOpposition(),
    "center": jaxde.CenterMember(overwrite="worst"),
    "initializer": jaxde.initializers.Opposition(),
}


def opened_whole(path, algorithm, problem):
    state = jaxde.load_state(path, algorithm, problem)
    arrays = {
        jax.tree_util.keystr(place, simple=True, separator="."): np.asarray(array)
        for place, array in jax.tree.leaves_with_path(state)
    }
    with np.load(path) as stored:
        np.testing.assert_equal(arrays | {"format_version": 1}, dict(stored))
    return state


def assert_goes_on(name, algorithm, problem):
    state = opened_whole(UNFINISHED / f"{name}.npz", algorithm, problem)
    result = jaxde.minimize(problem, algorithm=algorithm, state=state)
    assert np.all(result.nfev == 240)
    assert np.all(result.fun < state.best.value)


@pytest.mark.parametrize("path", sorted(FINISHED.glob("*.npz")), ids=lambda path: path.stem)
def test_a_finished_run_opens_whole(path):
    opened_whole(path, REGISTRY[path.stem](pop_size=8), jaxde.Problem(sphere, box(3)))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "de")) for n in NAMED]
)
def test_a_named_algorithm_goes_on(name):
    assert_goes_on(name, REGISTRY[name](pop_size=8), PLAIN)


@pytest.mark.slow
def test_so_do_jumps_and_the_centre_with_constraints():
    assert_goes_on("lshade_with_everything", jaxde.LSHADE(8, **EVERYTHING), MIXED)
    immediate = jaxde.DE(8, updating="immediate", **EVERYTHING)
    assert_goes_on("immediate_with_everything", immediate, MIXED)


def test_the_default_goes_on_with_the_method_that_it_was_saved_with():
    assert_goes_on("default", jaxde.Auto(), PLAIN)


@pytest.mark.parametrize("x64", [False, True])
def test_a_float32_ask_and_tell_goes_on_in_float32(x64):
    with jax.enable_x64(x64):
        new = jaxde.AskTell(box(3), max_evals=600)
        state = opened_whole(UNFINISHED / "ask_tell_float32.npz", new.algorithm, new.problem)
        run = jaxde.AskTell(box(3), state=state)
        while not run.done:
            run.tell(bowl(run.ask()))
    assert (run.result.x.dtype, run.result.nfev) == (np.float32, 600)
    np.testing.assert_allclose(run.result.x, 1, atol=0.05)
