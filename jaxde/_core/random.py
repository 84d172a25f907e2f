"""A counter-based generator that is cheap enough to sit inside the mutation kernel.

Threefry-2x32 turns a run's key and the number of a generation into a 64-bit block. The block keys
a two-round permutation of a 32-bit counter, which gives each member its few words; one more round
along a row gives each coordinate its own. Everything is plain uint32 arithmetic: it needs no x64,
fuses with the code that uses it, and gives the same bits on every device and in every batch.
"""

import math
import numbers
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike

from jaxde._core.fusion import computed_once, per_row
from jaxde._core.pytree import Node

__all__ = ["Sampler", "Stream"]

Shape = tuple[int, ...]
_u32 = np.uint32
_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_GOLDEN_RATIO = _u32(0x9E3779B9)
# Keeps our counters apart from those that jax.random uses with the same key.
_DOMAIN = _u32(0x6A786465)
# Counters set aside for each draw, so that row i gets the same word however many rows there are.
_STRIDE = 2**20


def threefry(key: tuple[Any, Any], counter: tuple[Any, Any]) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011), unrolled so that it fuses."""
    schedule = (*key, key[0] ^ key[1] ^ _u32(0x1BD11BDA))
    left, right = counter[0] + key[0], counter[1] + key[1]
    for injection in range(1, 6):
        for rotation in _ROTATIONS[:4] if injection % 2 else _ROTATIONS[4:]:
            left = left + right
            right = ((right << _u32(rotation)) | (right >> _u32(32 - rotation))) ^ left
        left = left + schedule[injection % 3]
        right = right + schedule[(injection + 1) % 3] + _u32(injection)
    return left, right


def mix(word: Any) -> jax.Array:
    """A bijection of 32-bit words in which every input bit reaches every output bit."""
    word = (word ^ (word >> _u32(16))) * _u32(0x21F0AAAD)
    word = (word ^ (word >> _u32(15))) * _u32(0x735A2D97)
    return word ^ (word >> _u32(15))


def as_key(key: Any) -> jax.Array:
    """Read an int seed, a new-style key or an old-style one."""
    if isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        typed = key
    elif getattr(key, "dtype", None) == np.uint32 and np.ndim(key) > 0:
        typed = jax.random.wrap_key_data(key)
    elif isinstance(key, numbers.Integral) and not isinstance(key, bool):
        # Without x64, jax.random.key drops the upper half of a seed.
        words: Any = np.array(divmod(int(key) % 2**64, 2**32), np.uint32)
        typed = jax.random.wrap_key_data(words, impl="threefry2x32")
    elif hasattr(key, "dtype") and jnp.issubdtype(key.dtype, jnp.integer) and np.ndim(key) == 0:
        typed = jax.random.key(key)
    else:
        raise TypeError(f"key must be an int seed or a JAX key, not {key!r}.")
    if typed.shape:
        raise ValueError(f"key must be one key, not {typed.shape}; use runs= or jax.vmap for more.")
    return typed


def run_keys(key: jax.Array, numbers: np.ndarray) -> jax.Array:
    """`jax.random.fold_in(key, number)` for each number. For the usual keys nothing is compiled."""
    if str(jax.random.key_impl(key)) != "threefry2x32":
        return jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
    first, second = np.asarray(jax.random.key_data(key))[:, None]
    words: Any = np.stack(threefry((first, second), (_u32(0), np.asarray(numbers, _u32))), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


class Stream(Node):
    """A run's place in its sequence of random blocks, one block a generation.

    The block is stored, not derived where it is used, so that the compiler does not copy Threefry
    into every kernel that draws.
    """

    key: tuple[jax.Array, jax.Array]
    counter: jax.Array
    block: tuple[jax.Array, jax.Array]

    @classmethod
    def from_key(cls, key: Any) -> "Stream":
        """The start of the sequence that belongs to a seed or a JAX key."""
        words = tuple(jax.random.key_data(as_key(key)))
        pair = (words[0], words[1])
        if len(words) > 2:
            pair = threefry(pair, (words[2], words[3]))
        zero = jnp.zeros((), jnp.uint32)
        return cls(pair, zero, jax.tree.map(computed_once, _block(pair, zero)))

    def advance(self) -> "Stream":
        """The next generation's place."""
        counter = self.counter + _u32(1)
        return Stream(self.key, counter, _block(self.key, counter))

    def spawn(self, number: ArrayLike) -> "Stream":
        """The start of an independent sequence for each `number`, such as that of a restart."""
        key = jax.tree.map(computed_once, _block(self.key, ~jnp.asarray(number).astype(jnp.uint32)))
        # This key is a block of Threefry itself, so it can serve as the first one.
        return Stream(key, jnp.zeros((), jnp.uint32), key)

    def sampler(self, purpose: int = 0) -> "Sampler":
        """Draws from the current block. Samplers with different purposes are independent."""
        sampler = Sampler(self.block)
        return sampler.fold_in(purpose) if purpose else sampler


@jax.jit
def _block(key: tuple[jax.Array, jax.Array], counter: jax.Array) -> tuple[jax.Array, jax.Array]:
    return threefry(key, (_DOMAIN, counter))


class Sampler:
    """Hands out fresh random arrays, one call after another.

    The position moves while the code is traced, so inside a `lax` loop draw from
    `sampler.fold_in(index)`, or every pass gets the same numbers.
    """

    def __init__(self, block: tuple[jax.Array, jax.Array]) -> None:
        self.block = block
        self._position = 0

    def fold_in(self, index: ArrayLike) -> "Sampler":
        """An independent sampler for each value of `index`."""
        return Sampler(_folded(self.block, jnp.asarray(index).astype(jnp.uint32)))

    def fork(self) -> "Sampler":
        """An independent sampler, such as one for a loop to fold its index into."""
        return Sampler((self.bits(), self.bits()))

    def bits(self, shape: Shape = ()) -> jax.Array:
        """Uniform uint32 words."""
        if len(shape) > 1:
            along_row = jax.lax.broadcasted_iota(jnp.uint32, shape, len(shape) - 1)
            return mix(per_row(self.bits(shape[:-1]))[..., None] + along_row * _GOLDEN_RATIO)
        first = self._reserve(math.prod(shape))
        return _permute(jax.lax.iota(jnp.uint32, shape[0]) if shape else _u32(0), first, self.block)

    def uniform(self, shape: Shape = (), dtype: DTypeLike = float) -> jax.Array:
        """Uniform numbers strictly between 0 and 1, with 31 bits, or 23 in float32."""
        return _uniform(self.bits(shape), dtype)

    def normal(self, shape: Shape = (), dtype: DTypeLike = float) -> jax.Array:
        """Standard normal numbers, made in float32, so none lies beyond 5.3."""
        normal = standard_normal(self.uniform(shape, jnp.float32))
        return normal.astype(jax.dtypes.canonicalize_dtype(dtype))

    def bernoulli(self, probability: ArrayLike, shape: Shape = ()) -> jax.Array:
        """True with the given probability; never at 0 and always at 1."""
        # A power of two scales exactly, and integers compare without a float for each entry.
        threshold = (jnp.clip(jnp.asarray(probability), 0, 1) * 2.0**30).astype(jnp.int32)
        return (self.bits(shape) >> _u32(2)).astype(jnp.int32) < threshold

    def below(self, limit: ArrayLike, shape: Shape = ()) -> jax.Array:
        """Uniform int32 in [0, limit): the upper half of a word times the limit."""
        limit = jnp.asarray(limit).astype(jnp.uint32)
        return _upper_half(self.bits(shape), limit).astype(jnp.int32)

    def permutations(self, count: int, size: int) -> jax.Array:
        """Independent permutations of 0 .. size - 1, of shape (count, size)."""
        return jnp.argsort(self.bits((count, size)), axis=-1).astype(jnp.int32)

    def keys(self, count: int) -> jax.Array:
        """JAX keys, for a stochastic objective."""
        data = jnp.stack([self.bits((count,)), self.bits((count,))], axis=-1)
        return jax.random.wrap_key_data(data, impl="threefry2x32")

    def _reserve(self, count: int) -> np.uint32:
        """The first of so many counters that no other draw gets."""
        first = _u32(self._position)
        self._position += max(count, _STRIDE)
        return first


def standard_normal(unit: jax.Array) -> jax.Array:
    """Turn uniform numbers into normal ones."""
    return math.sqrt(2) * jax.lax.erf_inv(2 * unit - 1)


def mapped_uniform(
    rng: Sampler, shape: tuple[int, int], formula: Callable[[jax.Array], jax.Array]
) -> jax.Array:
    """`formula(rng.uniform(shape, float32))`, for a long formula that treats each entry alike.

    It is computed in one flat loop, since the end of each row would not fill a CPU's vectors.
    """
    entries = jax.lax.iota(jnp.uint32, math.prod(shape))
    row, column = jax.lax.div(entries, _u32(shape[1])), jax.lax.rem(entries, _u32(shape[1]))
    words = mix(_permute(row, rng._reserve(shape[0]), rng.block) + column * _GOLDEN_RATIO)
    return computed_once(formula(_uniform(words, jnp.float32))).reshape(shape)


def _uniform(words: jax.Array, dtype: DTypeLike) -> jax.Array:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    width = min(31, jnp.finfo(dtype).nmant)
    # Signed integers convert to floats in one vector instruction; unsigned ones may not.
    whole = (words >> _u32(32 - width)).astype(jnp.int32)
    return (whole.astype(dtype) + 0.5) * 2.0**-width


@jax.jit
def _folded(block: tuple[jax.Array, jax.Array], index: jax.Array) -> tuple[jax.Array, jax.Array]:
    word = mix(index + _GOLDEN_RATIO)
    return mix(block[0] ^ word), mix(block[1] + word)


@jax.jit
def _permute(offsets: Any, first: Any, block: tuple[jax.Array, jax.Array]) -> jax.Array:
    # XLA would move `offsets + first` out of the loop, into a kernel that must be compiled.
    return mix(mix(offsets + (first + block[0])) ^ block[1])


@jax.jit
def _upper_half(a: jax.Array, b: jax.Array) -> jax.Array:
    """The upper 32 bits of a product: the same with 64-bit integers as without, but faster."""
    if jax.dtypes.canonicalize_dtype(np.uint64) == np.uint64:
        return (a.astype(jnp.uint64) * b.astype(jnp.uint64)) >> 32
    a_high, a_low, b_high, b_low = a >> 16, a & 0xFFFF, b >> 16, b & 0xFFFF
    middle = a_high * b_low + ((a_low * b_low) >> 16)
    return a_high * b_high + (middle >> 16) + (((middle & 0xFFFF) + a_low * b_high) >> 16)
