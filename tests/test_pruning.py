"""Non-dominated sorting, crowding and pruning, against pymoo and plain NumPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from pymoo.operators.survival.rank_and_crowding.metrics import calc_crowding_distance
from pymoo.util.nds.non_dominated_sorting import NonDominatedSorting

from jaxde.operators import pruning
from tests import plain_fronts as plain

ranks = jax.jit(pruning.nondominated_ranks)
crowding = jax.jit(pruning.crowding_distances)
survivors = jax.jit(pruning.survivors, static_argnums=3)
AWKWARD = arrays(
    float, (40, 3), elements=st.sampled_from([0, 1, 2, 1e308, -1e308, np.inf, -np.inf, np.nan])
)


def near_a_front(seed, count):
    rng = np.random.default_rng(seed)
    return (
        rng.dirichlet(np.ones(count), 40) * rng.uniform(1, 1.3, (40, 1)) * 10.0 ** np.arange(count)
    )


def test_equal_points_share_a_rank_and_nan_ranks_last():
    assert ranks(np.array([(1, 2), (1, 2), (1, 3), (2, 1), (np.nan, 0)])).tolist() == [
        0,
        0,
        1,
        0,
        5,
    ]


@pytest.mark.parametrize("seed", range(5))
def test_ranks_equal_pymoos(seed):
    values = np.random.default_rng(seed).integers(0, 6, (40, 3)).astype(float)
    np.testing.assert_array_equal(ranks(values), NonDominatedSorting().do(values, True)[1])


def test_crowding_equals_pymoos_which_is_the_mean_over_the_objectives():
    values = near_a_front(0, 3)
    np.testing.assert_allclose(crowding(values), 3 * calc_crowding_distance(values), rtol=1e-12)


def test_a_constant_objective_adds_nothing_and_infinity_lies_one_range_beyond():
    assert crowding(np.array([(7, 1.0), (7, 0), (7, 4), (7, 2)])).tolist() == [
        0.5,
        np.inf,
        np.inf,
        0.75,
    ]
    values = np.array([(0, np.inf), (1, 3), (2, 2), (4, 1)])
    assert crowding(values).tolist() == [np.inf, 0.5 + 1.5, 0.75 + 1, np.inf]


@given(AWKWARD)
def test_crowding_is_never_nan(values):
    assert np.all(np.asarray(crowding(values)) >= 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "count"), [("crowding", 2), ("crowding", 3), ("shifted", 3), ("area", 2)]
)
def test_pruning_equals_recomputing_everything_after_each_removal(method, count):
    for seed, kept in enumerate([8, 12, 20, 25, 29, 30, 40]):
        values = near_a_front(seed, count)
        among = np.arange(40) % 4 > 0
        expected = plain.survivors(np.where(among[:, None], values, np.nan), kept, method)
        assert np.flatnonzero(survivors(values, among, kept, method)).tolist() == expected


@pytest.mark.parametrize("method", pruning.PRUNINGS)
@given(values=AWKWARD, count=st.integers(0, 40))
def test_the_right_number_survive_and_none_is_dominated_by_one_that_was_cut(method, values, count):
    values = values[:, :2] if method == "area" else values
    chosen = np.asarray(survivors(values, np.ones(40, bool), count, method))
    assert chosen.sum() == min(count, (~np.isnan(values).any(axis=1)).sum())
    assert not np.isnan(values[chosen]).any()
    assert not any(plain.dominates(cut, kept) for cut in values[~chosen] for kept in values[chosen])
