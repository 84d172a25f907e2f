"""What commit 599f824 stored still works. Its own unbroken runs are the oracle."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxde
from jaxde.algorithms import REGISTRY
from tests.support import box

UNFINISHED = Path(__file__).parent / "format_1" / "unfinished"
ENDS = json.loads((UNFINISHED / "ends.json").read_text("utf-8"))
NAMED = sorted(ENDS.keys() & REGISTRY.keys())


def bowl(x):
    return ((x - 1) ** 2).sum(-1)


PLAIN = jaxde.Problem(bowl, box(3))
MIXED = jaxde.Problem(bowl, box(3), constraints=lambda x: x[0] - 0.5, integrality=[0, 0, 1])
EVERYTHING = {
    "jump": jaxde.jumps.CentroidOpposition(),
    "center": jaxde.CenterMember(overwrite="worst"),
    "initializer": jaxde.initializers.Opposition(),
}


def assert_ends_as_released(name, result, rtol=1e-9):
    # The ends come from JAX 0.10. Later versions round float32 normals differently, in that
    # commit's code as well.
    rtol = rtol if jax.__version_info__ < (0, 11) else max(rtol, 1e-5)
    np.testing.assert_array_equal(result.nit, ENDS[name]["nit"])
    np.testing.assert_allclose(result.x, ENDS[name]["x"], rtol=rtol)


def check(name, algorithm, problem, **options):
    state = jaxde.load_state(UNFINISHED / f"{name}.npz", algorithm, problem)
    assert np.all(state.nit == 5)
    assert_ends_as_released(name, jaxde.minimize(problem, algorithm=algorithm, state=state))
    afresh = jaxde.minimize(problem, algorithm=algorithm, max_evals=240, **options)
    assert_ends_as_released(name, afresh)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n != "de")) for n in NAMED]
)
def test_a_named_algorithm_resumes_and_makes_the_same_run(name):
    check(name, REGISTRY[name](pop_size=8), PLAIN)


@pytest.mark.slow
def test_so_do_jumps_and_the_centre_with_constraints():
    check("lshade_with_everything", jaxde.LSHADE(8, **EVERYTHING), MIXED, runs=2, history=5)
    check("immediate_with_everything", jaxde.DE(8, updating="immediate", **EVERYTHING), MIXED)


def test_the_default_resumes_with_the_method_that_it_was_saved_with():
    state = jaxde.load_state(UNFINISHED / "default.npz", jaxde.Auto(), PLAIN)
    assert_ends_as_released("default", jaxde.minimize(PLAIN, state=state))


@pytest.mark.parametrize("x64", [False, True])
def test_a_float32_ask_and_tell_resumes_in_float32(x64):
    with jax.enable_x64(x64):
        new = jaxde.AskTell(box(3), max_evals=600)
        state = jaxde.load_state(UNFINISHED / "ask_tell_float32.npz", new.algorithm, new.problem)
        run = jaxde.AskTell(box(3), state=state)
        while not run.done:
            run.tell(bowl(run.ask()))
    assert run.result.x.dtype == np.float32
    assert_ends_as_released("ask_tell_float32", run.result, rtol=1e-5)
