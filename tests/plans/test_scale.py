"""The default's recipes for many variables, for networks and for wide batches."""

from concurrent.futures import ThreadPoolExecutor

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxde
from jaxde.algorithms.coordinates import CoordinateSearch
from jaxde.plans import auto

DIM = 120
SHIFT = np.random.default_rng(0).uniform(-4, 4, DIM)


def rastrigin(x):
    z = x - SHIFT[: x.shape[-1]]
    return (z**2 + 20 * jnp.sin(np.pi * z) ** 2).sum(-1)


def test_one_sweep_of_the_coordinates_solves_a_separable_quadratic_up_to_its_bounds():
    goal, search = np.array([-7.0, 0.3, 2.0, 4.0, 1.0]), CoordinateSearch()
    bounds = [(-0.1, 5), (-5, 5), (-5, 5), (3.9, 5), (2, 2)]
    result = jaxde.minimize(
        lambda x: jnp.sum(jnp.arange(1, 6) * (x - goal) ** 2),
        bounds,
        algorithm=search,
        x0=[-0.1, 0, 1.5, 3.98, 2],
        max_evals=1 + 3 * 5 + 6,
    )
    np.testing.assert_allclose(result.x, [-0.1, 0.3, 2, 4, 2], atol=1e-9)


@pytest.mark.slow
def test_many_separable_basins_are_left_behind():
    options = {"max_evals": 250 * DIM, "algorithm": jaxde.Auto(derivatives=False)}
    result = jaxde.minimize(rastrigin, [(-5, 5)] * DIM, **options)
    # CMA-ES and L-BFGS alone end with most of the variables in a wrong basin, above 100.
    assert result.fun == pytest.approx(rastrigin(result.x))
    assert result.fun < 25
    assert result.nfev == 250 * DIM


@pytest.mark.slow
@pytest.mark.parametrize("stochastic", [False, True])
def test_a_state_from_before_a_recipe_goes_on_under_its_own(stochastic, monkeypatch, tmp_path):
    problem = jaxde.Problem(lambda x, *key: rastrigin(x), [(-5, 5)] * DIM, stochastic=stochastic)
    with monkeypatch.context() as patch:
        patch.setattr(auto, "RECIPES", auto.RECIPES[-1:])
        old = jaxde.minimize(problem, x0=np.ones(DIM), max_evals=300, stop=lambda state: True)
    jaxde.save_state(tmp_path / "old.npz", old.state)
    state = jaxde.load_state(tmp_path / "old.npz", jaxde.Auto(), problem)
    result = jaxde.minimize(problem, state=state, stop=lambda state: True)
    assert (result.fun, result.nfev) == (old.fun, old.nfev)


@pytest.mark.slow
@pytest.mark.parametrize("algorithm", [None, jaxde.PGPE()], ids=["default", "pgpe"])
def test_a_network_is_trained_and_scored_honestly(algorithm):
    model = eqx.nn.MLP(2, "scalar", 16, 2, jnp.tanh, key=jax.random.key(0))
    weights, rest = eqx.partition(model, eqx.is_array)

    def loss(weights, key):
        x = jax.random.normal(key, (8, 2))
        return jnp.mean((jax.vmap(eqx.combine(weights, rest))(x) - jnp.sin(x[:, 0] - x[:, 1])) ** 2)

    result = jaxde.minimize(loss, x0=weights, stochastic=True, algorithm=algorithm, max_evals=8000)
    keys = jax.random.split(jax.random.key(1), 4000)
    before, after = (jax.vmap(loss, (None, 0))(each, keys).mean() for each in (weights, result.x))
    assert after < before / 2
    assert abs(result.fun - after) < 4 * result.fun_stderr < 0.1


def rounds_of(size, function, bounds, rounds, **options):
    batches, algorithm = [], jaxde.Auto(parallel=size)
    run = jaxde.AskTell(bounds, algorithm=algorithm, max_evals=size * rounds, **options)
    while not run.done:
        batches.append(len(points := run.ask()))
        run.tell(function(np.asarray(points)))
    return batches, run.result


def valley(x):
    return ((np.cumsum(x - SHIFT[:4], axis=-1) * 10.0 ** np.arange(4)) ** 2).sum(-1)


def test_wide_batches_are_full():
    batches, result = rounds_of(64, valley, [(-5, 5)] * 4, 20)
    assert batches == [64] * 20
    assert result.fun == valley(result.x) < 1e-8


@pytest.mark.slow
def test_wide_batches_suit_integers_too():
    bounds = [(-50, 50)] * 4
    batches, result = rounds_of(64, valley, bounds, 5, integrality=True)
    assert batches == [64] * 5
    assert (result.x == np.round(result.x)).all()


@pytest.mark.slow
def test_many_workers_set_the_width_and_a_run_keeps_it_with_fewer():
    bounds, options = [(-5, 5)] * 4, {"max_evals": 64 * 20}
    with ThreadPoolExecutor(64) as pool:
        objective = jaxde.host_objective(valley, pool)
        begun = jaxde.minimize(objective, bounds, callback=lambda run: run.nfev > 200, **options)
    result = jaxde.minimize(jaxde.host_objective(valley), bounds, state=begun.state)
    assert begun.nfev % 64 == 0
    assert (result.nfev, result.nit) == (64 * 20, 19)
    assert result.fun < 1e-8
