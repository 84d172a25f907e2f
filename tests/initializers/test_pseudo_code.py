"""The initializers that compare points or distances, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxde
from jaxde import initializers
from tests.initializers import plain

SIZE = 6
LOWER, UPPER = np.array([-1.0, 0, -4]), np.array([3.0, 2, 1])


def bumpy(x):
    return ((x - 0.7) ** 2 + 2 * (3 * x % 2)).sum(axis=-1)


PROBLEM = jaxde.Problem(bumpy, jaxde.Bounds(LOWER, UPPER))


def summaries(points, nfev):
    values = bumpy(points)
    gaps = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
    gaps = np.where(np.eye(SIZE), np.inf, gaps)
    return {
        "nfev": nfev,
        "best": values.min(axis=1),
        "mean": values.mean(axis=1),
        "worst": values.max(axis=1),
        # Two equal steps give one point, up to rounding.
        "least gap": gaps.min(axis=(1, 2)).round(9),
        **{f"mean of x{j}": points[..., j].mean(axis=1) for j in range(3)},
        **{f"spread of x{j}": points[..., j].std(axis=1) for j in range(3)},
    }


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "adaptive_random",
        "opposition",
        "quasi_opposition",
        "generalized_opposition",
        "centroid_opposition",
        "nonlinear_simplex",
        "quadratic_interpolation",
    ],
)
def test_populations_are_distributed_like_the_pseudo_codes(name):
    rng, reference = np.random.default_rng(0), getattr(plain, name)
    runs = [reference(plain.Start(rng, bumpy, LOWER, UPPER, SIZE)) for _ in range(800)]
    algorithm = jaxde.DE(SIZE, initializer=initializers.REGISTRY[name]())
    states = jax.jit(jax.vmap(lambda key: algorithm.init(key, PROBLEM)))(jnp.arange(10_000))

    actual = summaries(np.asarray(states.population), np.asarray(states.nfev))
    for statistic, expected in summaries(*map(np.array, zip(*runs, strict=True))).items():
        assert stats.ks_2samp(actual[statistic], expected, method="asymp").pvalue > 1e-3, statistic


def test_interpolation_finds_the_least_point_of_a_parabola_far_from_the_origin():
    problem = jaxde.Problem(lambda x: (x[0] - 1e8 - 0.25) ** 2, [(1e8, 1e8 + 1)])
    points = jax.jit(lambda: initializers.QuadraticInterpolation()(0, problem, 5))()
    np.testing.assert_allclose(points, 1e8 + 0.25, rtol=0, atol=1e-6)


def test_a_small_simplex_start_on_the_host_pays_for_what_it_evaluates_and_prefers_feasibility():
    seen = []

    def recorded(x):
        seen.append(np.array(x))
        return np.sum(x)

    problem = jaxde.Problem(
        jaxde.host_objective(recorded), [(0, 1)] * 8, constraints=lambda x: 0.5 - x[0]
    )
    algorithm = jaxde.DE(SIZE, initializer=initializers.NonlinearSimplex())
    state = jax.device_get(jax.jit(lambda: algorithm.init(1, problem))())
    assert 2 * SIZE < state.nfev == len(seen) < 4 * SIZE
    assert set(map(tuple, state.population)) <= set(map(tuple, seen))
    assert np.linalg.matrix_rank(state.population) > 3

    def standings(points):
        return [(max(0.5 - x[0], 0), np.sum(x)) for x in points]

    kept, sample = standings(state.population), sorted(standings(seen[:SIZE]))
    assert kept == sorted(kept) != sample
    assert all(new <= old for new, old in zip(kept, sample, strict=True))
