"""What the default reads from a Gaussian's shape, and the population that it starts from that."""

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxde._core.box import Box
from jaxde.algorithms.handover import along_valley
from jaxde.operators.folding import overshoot
from jaxde.operators.gaussian import Gaussian

LOWER, UPPER = np.array([0.0, -10, 5, 0]), np.array([1.0, 10, 6, 1000])
SEEDS = st.integers(0, 2**32 - 1)


def rotation(rng):
    return np.linalg.qr(rng.normal(size=(4, 4)))[0]


@given(SEEDS)
def test_only_axes_shorter_than_the_median_one_shrink(seed):
    rng = np.random.default_rng(seed)
    axes, width = rotation(rng), UPPER - LOWER
    factor = axes * [500, 7, 2, 0.02] @ rotation(rng)
    best, steps = (LOWER + UPPER) / 2, rng.uniform(-0.2, 0.2, (6, 4))
    moved = jax.jit(along_valley)(best + width * steps, best, factor, Box(LOWER, UPPER))
    expected = steps @ axes * [1, 1, 1, 0.01]
    np.testing.assert_allclose((moved - best) / width @ axes, expected, atol=1e-9)


@given(SEEDS, st.sampled_from([1e-12, 0.0, np.nan]))
def test_the_points_stay_in_the_box_even_with_a_degenerate_factor(seed, shortest):
    rng = np.random.default_rng(seed)
    points = rng.uniform(LOWER, UPPER, (6, 4))
    factor = rotation(rng) * [1, 1, 1e-6, shortest]
    moved = jax.jit(along_valley)(points, UPPER, factor, Box(LOWER, UPPER))
    assert ((moved >= LOWER) & (moved <= UPPER)).all()


@given(SEEDS)
def test_the_axis_ratio_is_a_lower_bound_that_is_exact_without_rotation(seed):
    rng = np.random.default_rng(seed)
    lengths, ratio = 10 ** rng.uniform(-2, 2, 4), jax.jit(Gaussian.axis_ratio)
    true, every = lengths.max() / lengths.min(), np.ones(4, bool)
    assert 1 <= ratio(Gaussian.start(jnp.asarray(rotation(rng) * lengths)), every) <= true
    np.testing.assert_allclose(ratio(Gaussian.start(jnp.diag(lengths)), every), true)
    without_longest = ratio(Gaussian.start(jnp.diag(lengths)), lengths < lengths.max())
    np.testing.assert_allclose(without_longest, np.sort(lengths)[-2] / lengths.min())


def test_a_mirror_image_begins_a_twentieth_beyond_a_bound_and_a_fixed_variable_has_none():
    box = Box(jnp.array([0.0, 0, 0, 3]), jnp.array([10.0, 10, 10, 3]))
    np.testing.assert_allclose(
        overshoot(jnp.array([[10.4, 12.5, -1.5, 9]]), box), [[0, 0.2, 0.1, 0]]
    )
    assert not overshoot(jnp.full((1, 4), 99.0), box.replace(bounded=False)).any()
