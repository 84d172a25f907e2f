"""The examples of docs/extending.md do what the page says."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from tests.support import compilations

PAGE = Path(__file__).parents[1] / "docs" / "extending.md"


@pytest.fixture(scope="module")
def page():
    namespace = {"__name__": __name__}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.DOTALL):
        exec(block, namespace)
    return namespace


@pytest.mark.slow
def test_the_algorithm_solves_a_constrained_valley_with_a_jump_and_a_center(page):
    def rosenbrock_with_a_hole(x):
        return jnp.where(x[0] < -1, jnp.nan, 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)

    result = jaxde.minimize(
        rosenbrock_with_a_hole,
        [(-2, 2)] * 2,
        constraints=lambda x: x[0] - 0.5,
        algorithm=page["combined"],
        runs=4,
    )
    np.testing.assert_allclose(result.x, [[0.5, 0.25]] * 4, atol=1e-5)
    assert np.all(np.abs(result.state.memory - 0.7) > 1e-6)


def test_the_initializer_improves_on_its_sample(page):
    problem, state = page["problem"], page["state"]
    sample = jax.jit(lambda: jax.vmap(problem)(jaxde.initializers.Uniform()(0, problem, 40)))()
    assert np.all(np.sort(state.fitness) <= np.sort(sample) + 1e-12)
    assert np.max(state.fitness) < np.median(sample)


def test_a_method_s_edited_global_is_seen_and_an_unchanged_one_compiles_nothing():
    settings = {"goal": 1.0}

    class Fixed(jaxde.Method):
        def propose(self, state, box, rng):
            return jnp.full((1, box.dim), settings["goal"]), None

        def absorb(self, state, trials, rng):
            return state.replace(members=trials.members)

    def last_point(objective):
        result = jaxde.minimize(objective, [(-5, 5)], algorithm=Fixed(), max_evals=3)
        return np.asarray(result.state.population)[0, 0]

    for objective in (jnp.sum, jaxde.host_objective(np.sum)):
        for settings["goal"] in (1.0, 3.0):
            assert last_point(objective) == settings["goal"]
    with compilations() as compiled:
        assert last_point(jnp.sum) == 3
    assert not compiled
