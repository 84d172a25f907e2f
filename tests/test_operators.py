"""Each operator against its definition."""

import collections
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxde import Dither
from jaxde._core.sorting import running_count
from jaxde.members import Members
from jaxde.operators import opposition
from jaxde.operators.crossover import binomial, exponential
from jaxde.operators.donors import distinct_donors, donor_except
from jaxde.operators.repair import repair
from jaxde.operators.selection import pair_off
from jaxde.random import Stream
from jaxde.space import Box


@pytest.fixture
def rng():
    return Stream.from_key(0).sampler()


def many(draw, count=12_000):
    return np.asarray(
        jax.jit(jax.vmap(lambda k: draw(Stream.from_key(k).sampler())))(np.arange(count))
    )


@pytest.mark.parametrize(("size", "count"), [(4, 3), (6, 2), (6, 5)])
def test_donors_are_the_other_members_in_every_order_equally_often(size, count):
    donors = many(lambda rng: jnp.stack(distinct_donors(rng, size, count), axis=1))
    for member in range(size):
        seen = collections.Counter(map(tuple, donors[:, member]))
        assert set(seen) == set(itertools.permutations(set(range(size)) - {member}, count))
        assert stats.chisquare(list(seen.values())).pvalue > 1e-4


def test_a_further_donor_avoids_those_taken():
    picks = many(lambda rng: donor_except(rng, 5, [jnp.array([3]), jnp.array([1])])).ravel()
    counts = np.bincount(picks)
    assert counts[1] == counts[3] == 0
    assert stats.chisquare(counts[[0, 2, 4]]).pvalue > 1e-4


@pytest.mark.parametrize("crossover", [binomial, exponential])
def test_crossover_at_its_extremes(rng, crossover):
    taken = np.asarray(crossover(rng, 0.0, (9000, 30)))
    assert (taken.sum(axis=1) == 1).all()
    assert stats.chisquare(taken.sum(axis=0)).pvalue > 1e-4
    assert crossover(rng, 1.0, (9000, 30)).all()


def test_crossover_takes_the_expected_number(rng):
    assert binomial(rng, 0.9, (200_000, 30)).sum(axis=1).mean() == pytest.approx(27.1, abs=0.02)
    taken = np.asarray(exponential(rng, 0.9, (200_000, 30)))
    assert taken.sum(axis=1).mean() == pytest.approx(9.58, abs=0.06)
    assert ((taken & ~np.roll(taken, 1, axis=1)).sum(axis=1) <= 1).all()


@pytest.mark.parametrize(
    ("per", "distinct"), [("generation", 1), ("member", 5), ("coordinate", 15)]
)
def test_dither(rng, per, distinct):
    factors = np.asarray(Dither(0.4, 0.6, per).draw(rng, (5, 3), float))
    assert len(np.unique(factors)) == distinct
    assert ((factors > 0.4) & (factors < 0.6)).all()


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("clip", [0, 10, 4, 10, 2]),
        ("midpoint", [1, 6, 4, 6, 2]),
        ("reflect", [3, 8, 4, 7, 2]),
        ("none", [-3, 12, 4, 27, 9]),
    ],
)
def test_repair(rng, method, expected):
    limits = Box(jnp.array([0.0, 0, 0, 0, 2]), jnp.array([10.0, 10, 10, 10, 2]))
    x, parents = jnp.array([[-3.0, 12, 4, 27, 9]]), jnp.full((1, 5), 2.0)
    np.testing.assert_allclose(repair(method, rng, x, parents, limits)[0], expected)
    assert (repair(method, rng, x, parents, limits.replace(bounded=False)) == x).all()


def test_centroid_opposites_follow_equations_20_to_22(rng):
    span = Box(jnp.zeros(3), jnp.full(3, 10.0))
    x = jnp.tile(jnp.array([3.0, 9, 1]), (5000, 1))
    inside, low, high = opposition.centroid_opposite(rng, x, jnp.array([4.0, 2, 7]), span).T
    assert (inside == 5).all()
    assert stats.kstest(low, stats.uniform(0, 2).cdf).pvalue > 1e-4
    assert stats.kstest(high, stats.uniform(7, 3).cdf).pvalue > 1e-4


def test_dead_rows_do_not_count_in_the_span_or_the_centroid():
    x, alive = jnp.array([[1.0], [3], [100]]), jnp.array([True, True, False])
    span = opposition.population_span(x, alive)
    assert (span.lower, span.upper, opposition.centroid(x, alive)) == (1, 3, 2)


AWKWARD = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, 1 + 2**-52, 1 + 2**-51, 1 + 2**-23, -1.0]
VALUES = st.lists(
    st.sampled_from(AWKWARD) | st.floats(width=32, allow_subnormal=False), min_size=9, max_size=9
)


@given(values=VALUES, violations=st.lists(st.sampled_from([0.0, 0.5, 2]), min_size=9, max_size=9))
@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [9, 40], ids=["counted", "sorted"])
def test_the_three_forms_of_ranking_agree_with_numpy(values, violations, constrained, dtype, rows):
    values = np.resize(np.array(values, dtype), rows)
    violations = np.where(np.isnan(values), np.inf, np.resize(violations, rows)).astype(dtype)
    members = Members(np.zeros((rows, 1)), values, violations if constrained else None)

    order, best, beats = rankings(members)
    expected = np.lexsort((values, violations) if constrained else (values,))
    assert order.tolist() == expected.tolist()
    assert best == expected[0]
    keys = [
        (v * constrained if f == f else np.inf, f != f, f if f == f else 0)
        for f, v in zip(values, violations, strict=True)
    ]
    assert beats.tolist() == [a < b for a, b in zip(keys, keys[::-1], strict=True)]


@jax.jit
def rankings(members):
    return members.order(), members.best_row(), members.beats(jax.tree.map(jnp.flip, members))


@given(values=VALUES, rival_values=VALUES)
def test_pairing_off_keeps_the_best_of_the_union(values, rival_values):
    members, rivals = (Members(jnp.zeros((9, 1)), jnp.array(v)) for v in (values, rival_values))
    opponents = rivals.take(pair_off(members, rivals, 9))
    survivors = opponents.where(opponents.beats(members), members).value
    np.testing.assert_array_equal(np.sort(survivors), np.sort(values + rival_values)[:9])


@pytest.mark.parametrize("length", [1, 32, 33])
def test_a_running_count_is_numpys_cumulative_sum(length):
    flags = np.random.default_rng(length).random(length) < 0.6
    np.testing.assert_array_equal(running_count(jnp.asarray(flags)), np.cumsum(flags))
