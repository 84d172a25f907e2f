"""What users pass is read as SciPy reads it, or refused."""

import functools
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from jaxde.compat import _search, differential_evolution
from jaxde.solve import kept
from tests.compat.samples import BOUNDS, bowl, host_bowl
from tests.solve.test_accelerators import accelerator

solve = functools.partial(differential_evolution, rng=0)


@pytest.fixture
def without_x64():
    with jax.enable_x64(False):
        yield


@pytest.mark.parametrize("way", ["rng", "seed", "position", "left out"])
@pytest.mark.parametrize(
    "given", [None, 3, np.int64(3), np.random.default_rng(3), np.random.RandomState(3)], ids=type
)
def test_a_strategy_gets_the_kind_of_generator_that_scipy_passes(way, given):
    def passed_by(minimize):
        def strategy(candidate, population, rng=None):
            seen.add((type(rng), rng is given))
            return population[candidate]

        seen, arguments = set(), [host_bowl, BOUNDS, (), strategy, 1, 2, 0.01, 0.5, 0.7]
        keyword = {way: given} if way in ("rng", "seed") else {}
        minimize(*arguments, *[given] * (way == "position"), polish=False, **keyword)
        return seen

    assert passed_by(differential_evolution) == passed_by(optimize.differential_evolution)


def test_with_a_callback_an_accelerator_computes_no_generation_in_vain(monkeypatch):
    programs = []

    def lowering(function, problem, **settings):
        def lower(*arguments):
            traced = jax.jit(function, **settings).trace(*arguments)
            programs.append(traced.lower(lowering_platforms=("cuda",)).as_text(debug_info=True))
            raise EOFError

        return lower

    monkeypatch.setattr(_search, "kept_jit", lowering)
    for options in ({}, {"callback": print}, {"disp": True}):
        with accelerator(), pytest.raises(EOFError):
            solve(bowl, BOUNDS, updating="deferred", **options)
    assert ["/bursts/" in text for text in programs] == [True, False, False]


@pytest.mark.parametrize("kind", [np.asarray, pd.Series])
def test_time_stamps_and_large_integers_keep_their_digits(kind, without_x64):
    def misfit(p, t, n, y):
        model = p[0] * (t - t[0]) / 600 + p[1] * (n % 7) + p[2] * n / 1e9
        return ((model - y) ** 2).sum()

    t, n = 1.7e9 + np.arange(0, 600, 60.0), np.arange(1, 11) ** 2 * 10**9
    y = 2 * (t - t[0]) / 600 - (n % 7) + 3 * n / 1e9
    result = solve(misfit, BOUNDS, args=tuple(map(kind, (t, n, y))), maxiter=10)
    assert result.compiled == (kind is np.asarray)
    np.testing.assert_allclose(result.x, [2, -1, 3], atol=1e-4)


def test_arrays_that_are_edited_in_place_are_read_anew(without_x64):
    enclosed, given = np.ones(3), np.zeros(3)

    def objective(x, given):
        return bowl(x, jnp.add(enclosed, given))

    for center, array in enumerate((enclosed, given, enclosed), 1):
        result = solve(objective, BOUNDS, args=(given,))
        np.testing.assert_allclose(result.x, center, atol=1e-6)
        assert result.compiled
        array += 1


@pytest.mark.parametrize("size", [3, 70_000])
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_an_index_out_of_range_is_an_error(wrap, size):
    objective = wrap(lambda x, groups: bowl(jnp.asarray(x)[groups]))
    with pytest.raises(IndexError):
        solve(objective, BOUNDS, args=(np.arange(size) % 3 + 1,))


@pytest.mark.parametrize(("dim", "popsize"), [(3, 10**12), (10**6, 15)])
def test_a_population_that_cannot_fit_is_refused(dim, popsize):
    with pytest.raises(ValueError, match="Lower popsize"):
        solve(bowl, np.tile([0, 1], (dim, 1)), popsize=popsize)


@pytest.mark.slow
def test_the_programs_of_earlier_problems_are_dropped(monkeypatch):
    monkeypatch.setattr(kept, "_shelves", {})
    monkeypatch.setattr(kept, "_FIRST_ROOM", 1)
    backend, counts = jax.devices()[0].client, []
    for length in range(2, 5):
        options = {"args": (np.ones((length, 1)),), "maxiter": 1, "updating": "deferred"}
        assert solve(bowl, BOUNDS, polish=False, **options).compiled
        gc.collect()
        counts.append(len(backend.live_executables()))
    assert counts[-1] <= counts[1]
