"""Counter-based random numbers.

A draw is a pure function of (seed, run, stream, index), so a path does not depend on the engine, on
the batch that a run is in, or on where a study was paused. Keys are ordinary JAX keys. The samplers
here use the Threefry cipher as JAX does, but unrolled and with two variates from each 64-bit block,
which is several times quicker on a CPU.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Key, UInt32

from raidjax.errors import InputError
from raidjax.numerics import elementary

STREAMS_VERSION = 1
"""Goes up whenever a seed would give other draws."""

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


@jax.jit
def threefry(key: tuple[Array, Array], counter: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw, 2011)."""
    keys = (*key, key[0] ^ key[1] ^ jnp.uint32(0x1BD11BDA))
    a, b = counter[0] + keys[0], counter[1] + keys[1]
    for group in range(1, 6):
        for shift in _ROTATIONS[(group - 1) % 2]:
            a = lax.add(a, b)
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + keys[group % 3], b + (keys[(group + 1) % 3] + group)
    return a, b


def as_keys(words: UInt32[Array, "... 2"]) -> Key[Array, "..."]:
    """The inverse of `jax.random.key_data`, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _wrap(high: Array, low: Array) -> Array:
    return as_keys(jnp.stack([high, low], -1))


class Stream(NamedTuple):
    """A sequence of keys that can be entered anywhere: a random 64-bit origin plus the index."""

    high: UInt32[Array, ""]
    low: UInt32[Array, ""]

    def key(self, index: ArrayLike) -> Key[Array, "..."]:
        """The key at `index`."""
        index, (high, low) = jnp.asarray(index), self
        moved = low + index.astype(jnp.uint32)
        carry = (moved < low).astype(jnp.uint32)
        return _wrap(high + (index >> 16 >> 16).astype(jnp.uint32) + carry, moved)


def streams(key: Key[Array, ""], count: int, first: int = 0) -> list[Stream]:
    """Independent streams from one run's key, numbered from `first`. Stream i does not depend on `count`."""
    return [Stream(high, low) for high, low in zip(*_blocks(key, count, first), strict=True)]


def relatives(key: Key[Array, ""], count: int) -> list[Key[Array, ""]]:
    """A few more keys, at no cost. The cipher makes the draws of any two keys independent, however alike they are."""
    high, low = jax.random.key_data(key)
    return [_wrap(high ^ jnp.uint32(0x9E3779B9 * (i + 1) % 2**32), low) for i in range(count)]


def as_threefry(key: Any) -> Array:
    """A user's key as the kind that our streams take."""
    try:
        data = jax.random.key_data(key)
    except TypeError:
        data = jnp.zeros((0, 0))
    if data.ndim != 1:
        raise InputError("key must be one JAX random key, such as jax.random.key(0); use jax.vmap for several")
    words = data if data.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)
    return as_keys(words)


def run_keys(seed: Any, runs: ArrayLike) -> Key[Array, "..."]:
    """`jax.random.fold_in(jax.random.key(seed), run)` for each run, with all 64 bits of the seed."""
    runs = jnp.asarray(runs, jnp.uint32)
    return _wrap(
        *threefry((jnp.asarray(seed >> 32, jnp.uint32), jnp.asarray(seed & 0xFFFFFFFF, jnp.uint32)), (0 * runs, runs))
    )


def _blocks(key: Array, count: int, first: int = 0) -> tuple[Array, Array]:
    """`count` blocks of 64 random bits, as two words."""
    counter = jnp.arange(first, first + count, dtype=jnp.uint32)
    return threefry(tuple(jax.random.key_data(key)), (0 * counter, counter))


def _interleave(first: Array, second: Array, n: int) -> Array:
    """n entries, taken from the two in turn."""
    return jnp.stack([first, second], 1).ravel()[:n]


def _centred(word: Array, bits: int, dtype: DTypeLike) -> Array:
    """The top `bits` of a word as the midpoints of equal cells of (-1, 1)."""
    signed = lax.bitcast_convert_type(word, jnp.int32) >> (32 - bits)
    return (signed.astype(dtype) + 0.5) * 2.0 ** (1 - bits)


def uniform(key: Key[Array, ""], n: int, dtype: DTypeLike) -> Float[Array, " n"]:
    """Uniform variates on (-1, 1), symmetric about zero and never zero, with 32 bits each."""
    words = _interleave(*_blocks(key, math.ceil(n / 2)), n)
    return _centred(words, min(32, jnp.finfo(dtype).nmant), dtype)


def normal(key: Key[Array, ""], n: int, dtype: DTypeLike) -> Float[Array, " n"]:
    """Standard normal variates by the Box-Muller transform.

    The radius takes 40 bits and the angle 24, so the tails end at 7.5 standard deviations.
    """
    high, low = _blocks(key, math.ceil(n / 2))
    tail = (high.astype(dtype) + ((low & 0xFF).astype(dtype) + 0.5) * 2.0**-8) * 2.0**-32
    radius = jnp.sqrt(-2 * elementary.log(tail))
    # The angle wraps round with the integer, and the sine is the cosine a quarter turn earlier.
    quarter_turns = 2 * _centred(_interleave(low, low - (1 << 30), n), 24, dtype)
    return _interleave(radius, radius, n) * elementary.sin_quarter_turns(1 - abs(quarter_turns))
