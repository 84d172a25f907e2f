"""The generator: known answers, uniformity, and independence along every axis."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.extend.random import threefry_2x32
from scipy import stats

from jaxde._core.random import mapped_uniform
from jaxde.random import Sampler, Stream, as_key, threefry

LEVEL = 1e-4
MASK = 2**32 - 1


@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [
        ((0, 0), (0, 0), (0x6B200159, 0x99BA4EFE)),
        ((MASK, MASK), (MASK, MASK), (0x1CB996FC, 0xBB002BE7)),
        ((0x13198A2E, 0x03707344), (0x243F6A88, 0x85A308D3), (0xC4923A9C, 0x483DF7A0)),
    ],
)
def test_threefry_gives_the_random123_vectors(key, counter, expected):
    words = [tuple(map(jnp.uint32, pair)) for pair in (key, counter)]
    assert tuple(map(int, threefry(*words))) == expected


def plain_mix(x):
    x = (x ^ x >> 16) * 0x21F0AAAD & MASK
    x = (x ^ x >> 15) * 0x735A2D97 & MASK
    return x ^ x >> 15


def plain_word(block, position):
    return plain_mix(plain_mix(position + block[0] & MASK) ^ block[1])


@given(block=st.tuples(st.integers(0, MASK), st.integers(0, MASK)), limit=st.integers(1, 2**31 - 1))
@pytest.mark.parametrize("x64", [True, False])
def test_words_match_python_integers(x64, block, limit):
    with jax.enable_x64(x64):
        check_words(block, limit)


def check_words(block, limit):
    rng = Sampler(tuple(map(jnp.uint32, block)))
    words = [plain_word(block, draw * 2**20 + row) for draw in range(4) for row in range(3)]
    assert rng.bits((3,)).tolist() == words[:3]
    rows = [[plain_mix(word + j * 0x9E3779B9 & MASK) for j in range(3)] for word in words[3:5]]
    assert rng.bits((2, 3)).tolist() == rows
    assert rng.below(jnp.int32(limit), (3,)).tolist() == [w * limit >> 32 for w in words[6:9]]
    assert rng.below(97, (3,)).tolist() == [w * 97 >> 32 for w in words[9:]]


@pytest.mark.parametrize("x64", [True, False])
def test_a_block_is_jax_s_threefry_of_the_generation(x64):
    with jax.enable_x64(x64):
        stream = Stream.from_key(2**40 + 7).advance().advance()
        key = jnp.array([2**8, 7], jnp.uint32)
        expected = threefry_2x32(key, jnp.array([0x6A786465, 2], jnp.uint32))
        assert list(map(int, stream.block)) == expected.tolist()


def test_every_kind_of_key_gives_the_same_stream():
    keys = [5, np.int64(5), jnp.int32(5), jax.random.key(5), jax.random.PRNGKey(5)]
    assert len({tuple(map(int, Stream.from_key(key).block)) for key in keys}) == 1
    wide = [Stream.from_key(jax.random.key(seed, impl="rbg")).block[0] for seed in (1, 2)]
    assert wide[0] != wide[1]


@pytest.mark.parametrize("key", [1.5, "0", None, True])
def test_other_keys_are_refused(key):
    with pytest.raises(TypeError, match="key must be an int seed or a JAX key"):
        as_key(key)


@pytest.fixture(scope="module")
def words():
    """Axes: run, generation, purpose, draw, member, coordinate. Neighbouring seeds on purpose."""

    def generation(stream, _):
        samplers = [stream.sampler(purpose) for purpose in range(3)]
        drawn = jnp.array([[rng.bits((24, 24)) for _ in range(3)] for rng in samplers])
        return stream.advance(), drawn

    def run(seed):
        return jax.lax.scan(generation, Stream.from_key(seed), length=24)[1]

    return np.asarray(jax.jit(jax.vmap(run))(jnp.arange(24)))


@pytest.mark.parametrize("shift", [0, 10, 20])
def test_words_are_uniform(words, shift):
    counts = np.bincount((words.ravel() >> shift) & 0xFFF)
    assert LEVEL < stats.chisquare(counts).pvalue < 1 - LEVEL


@pytest.mark.parametrize("axis", range(6))
@pytest.mark.parametrize("shift", [0, 28])
def test_neighbours_are_independent(words, axis, shift):
    digits = np.moveaxis((words >> shift) & 15, axis, 0)
    triples = digits[0::3] * 256 + digits[1::3] * 16 + digits[2::3]
    assert stats.chisquare(np.bincount(triples.ravel(), minlength=4096)).pvalue > LEVEL


def test_the_words_of_a_member_are_independent():
    """Donors come straight from these, without the round along the row."""

    def draw(seed):
        rng = Stream.from_key(seed).sampler()
        return jnp.stack([rng.below(8, (64,)) for _ in range(4)])

    digits = np.asarray(jax.jit(jax.vmap(draw))(jnp.arange(8000)))
    across_draws = digits.transpose(0, 2, 1).reshape(-1, 4)
    for group in (across_draws, digits.reshape(-1, 4)):
        assert stats.chisquare(np.bincount(group @ 8 ** np.arange(4))).pvalue > LEVEL


def test_the_number_of_crossed_coordinates_is_binomial(words):
    counts = np.bincount((words < 0.5 * 2**32).sum(axis=-1).ravel().clip(4, 20))[4:]
    expected = np.diff([0, *stats.binom.cdf(np.arange(4, 20), 24, 0.5), 1]) * counts.sum()
    assert stats.chisquare(counts, expected).pvalue > LEVEL


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distributions(dtype):
    rng = Stream.from_key(0).sampler()
    uniform, normal = rng.uniform((200, 500), dtype), rng.normal((200, 500), dtype)
    assert uniform.dtype == normal.dtype == dtype
    assert stats.kstest(np.ravel(uniform), "uniform").pvalue > LEVEL
    assert stats.kstest(np.ravel(normal), "norm").pvalue > LEVEL


@pytest.mark.parametrize("word", [0, MASK])
def test_extreme_words_stay_in_range(word):
    class Constant(Sampler):
        def bits(self, shape=()):
            return jnp.full(shape, word, jnp.uint32)

    rng = Constant(None)
    assert 0 < rng.uniform((), np.float32) < 1
    assert 0 < rng.uniform((), np.float64) < 1
    assert np.isfinite(rng.normal())
    assert rng.bernoulli(1.0)
    assert not rng.bernoulli(0.0)
    assert 0 <= rng.below(7) < 7


def test_spawned_streams_are_independent_of_each_other_and_of_their_parent():
    def first_words(stream):
        return jnp.stack([each.sampler().bits((8,)) for each in (stream, stream.advance())])

    def family(seed):
        parent = Stream.from_key(seed)
        return jnp.stack([first_words(each) for each in (parent, parent.spawn(0), parent.spawn(1))])

    digits = np.asarray(jax.jit(jax.vmap(family))(jnp.arange(20_000)) >> 30).astype(int)
    together = 4 ** np.arange(6) @ digits.reshape(-1, 6, 8)
    assert stats.chisquare(np.bincount(together.ravel(), minlength=4096)).pvalue > LEVEL


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (40, 30)])
def test_a_flat_draw_has_the_numbers_of_an_ordinary_one_and_moves_on_as_far(shape):
    flat, ordinary = (Stream.from_key(5).sampler() for _ in range(2))
    expected = 2 * ordinary.uniform(shape, jnp.float32)
    np.testing.assert_array_equal(mapped_uniform(flat, shape, lambda unit: 2 * unit), expected)
    assert flat.bits() == ordinary.bits()
