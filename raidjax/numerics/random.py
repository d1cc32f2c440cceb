"""Counter-based random numbers.

A draw is a pure function of (seed, run, stream, index), so a path does not depend on the engine, on
the batch that a run is in, or on where a study was paused. Keys are ordinary JAX keys. The samplers
here take an array of keys as lanes, and use the Threefry cipher as JAX does, but unrolled and with
two variates from each 64-bit block, which is several times quicker on a CPU.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Float, Key, UInt32

from raidjax.numerics import elementary
from raidjax.numerics.lanes import spread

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


def as_keys(words: UInt32[Array, "*lanes 2"]) -> Key[Array, "*lanes"]:
    """The inverse of `jax.random.key_data`, whatever JAX's default generator is."""
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def _wrap(high: Array, low: Array) -> Array:
    return as_keys(jnp.stack([high, low], -1))


class Stream(NamedTuple):
    """A sequence of keys that can be entered anywhere: a random 64-bit origin plus the index."""

    high: UInt32[Array, "*lanes"]
    low: UInt32[Array, "*lanes"]

    def key(self, index: ArrayLike) -> Key[Array, "..."]:
        """The key at `index`, whose trailing axes are the stream's lanes."""
        index = jnp.asarray(index)
        extra = (1,) * (index.ndim - self.low.ndim)
        high, low = (word.reshape(extra + word.shape) for word in self)
        moved = low + index.astype(jnp.uint32)
        carry = (moved < low).astype(jnp.uint32)
        return _wrap(high + (index >> 16 >> 16).astype(jnp.uint32) + carry, moved)


def streams(key: Key[Array, "*lanes"], count: int) -> list[Stream]:
    """Independent streams from one run's key. Stream i does not depend on `count`."""
    return [Stream(high, low) for high, low in zip(*_blocks(key, count), strict=True)]


def run_keys(seed: Any, runs: ArrayLike) -> Key[Array, " runs"]:
    """`jax.random.fold_in(jax.random.key(seed), run)` for each run, with all 64 bits of the seed."""
    runs = jnp.asarray(runs, jnp.uint32)
    return _wrap(
        *threefry((jnp.asarray(seed >> 32, jnp.uint32), jnp.asarray(seed & 0xFFFFFFFF, jnp.uint32)), (0 * runs, runs))
    )


def _blocks(key: Array, count: int) -> tuple[Array, Array]:
    """`count` blocks of 64 random bits for each key, as two words."""
    data = jax.random.key_data(key)
    counter = spread(jnp.arange(count, dtype=jnp.uint32), key.ndim)
    # Fused with the 64-bit arithmetic that made its key, the cipher would fill only half of each vector.
    return threefry(lax.optimization_barrier((data[..., 0][None], data[..., 1][None])), (0 * counter, counter))


def _pairs(key: Array, n: int) -> tuple[Array, Array, Array]:
    """The blocks for n variates as `(block, 1, *lanes)`, and a mask of the first of each block's two."""
    high, low = _blocks(key, math.ceil(n / 2))
    first = jnp.arange(2).reshape(*(1,) * high.ndim, 2) == 0
    # As two arrays, the words would each run the cipher. So would every loop that reads them, but for the barrier.
    words = lax.optimization_barrier(jnp.where(first, high[..., None], low[..., None]))
    high, low = lax.optimization_barrier((words[..., 0], words[..., 1]))
    return high[:, None], low[:, None], spread(jnp.array([[True, False]]), key.ndim)


def _rows(pairs: Array, n: int) -> Array:
    return lax.optimization_barrier(pairs).reshape(-1, *pairs.shape[2:])[:n]


def _centred(word: Array, bits: int, dtype: DTypeLike) -> Array:
    """The top `bits` of a word as the midpoints of equal cells of (-1, 1)."""
    signed = lax.bitcast_convert_type(word, jnp.int32) >> (32 - bits)
    return (signed.astype(dtype) + 0.5) * 2.0 ** (1 - bits)


def uniform(key: Key[Array, "*lanes"], n: int, dtype: DTypeLike) -> Float[Array, "n *lanes"]:
    """Uniform variates on (-1, 1), symmetric about zero and never zero, with 32 bits each."""
    high, low, first = _pairs(key, n)
    return _rows(_centred(jnp.where(first, high, low), min(32, jnp.finfo(dtype).nmant), dtype), n)


def normal(key: Key[Array, "*lanes"], n: int, dtype: DTypeLike) -> Float[Array, "n *lanes"]:
    """Standard normal variates by the Box-Muller transform.

    The radius takes 40 bits and the angle 24, so the tails end at 7.5 standard deviations.
    """
    high, low, first = _pairs(key, n)
    tail = (high.astype(dtype) + ((low & 0xFF).astype(dtype) + 0.5) * 2.0**-8) * 2.0**-32
    radius = jnp.sqrt(-2 * elementary.log(tail))
    # The angle wraps round with the integer, and the sine is the cosine a quarter turn earlier.
    quarter_turns = 2 * _centred(jnp.where(first, low, low - (1 << 30)), 24, dtype)
    return _rows(radius * elementary.sin_quarter_turns(1 - abs(quarter_turns)), n)
