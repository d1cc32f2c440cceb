"""Helpers for arrays whose batch axes come last."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

UNROLL = 4
"""Vectors up to this length are handled entry by entry, so that XLA sees plain arithmetic."""


Vector = Any
"""An `(n, *lanes)` array, or for n up to `UNROLL` the list of its entries."""

Matrix = Any
"""An `(n, n, *lanes)` array, or likewise a list of rows."""

each = jax.tree.map
"""Apply an elementwise function to vectors or matrices in either form."""


def unpack(vector: Array, lanes: int = 0) -> Vector:
    """A vector in the form that is quicker for its length, to broadcast over `lanes` more axes.

    XLA stores every stacked array in memory, but fuses arithmetic on separate entries into one loop.
    """
    return list(vector) if len(vector) <= UNROLL else spread(vector, lanes)


def spread(value: ArrayLike, lanes: int) -> Array:
    """Append `lanes` axes of length one, so that `value` broadcasts over that many lane axes."""
    value = jnp.asarray(value)
    return value.reshape(value.shape + (1,) * lanes)


def fill(value: ArrayLike, lanes: tuple[int, ...]) -> Array:
    """Copy `value` into every lane."""
    return jnp.broadcast_to(spread(value, len(lanes)), jnp.shape(value) + lanes)


def over_lanes(function: Callable[..., Array], lanes: int) -> Callable[..., Array]:
    """Map a function of single problems over `lanes` trailing axes."""
    for _ in range(lanes):
        function = jax.vmap(function, in_axes=-1, out_axes=-1)
    return function


def total(rows: Array) -> Array:
    """Sum over the first axis.

    A short sum is written out, so that it fuses with its neighbours. A long one is kept apart from them,
    since XLA vectorises a reduction only where it ends its loop, and is short enough to unroll.
    """
    while len(rows) > 16 and len(rows) % 8 == 0:
        rows = lax.optimization_barrier(rows.reshape(8, -1, *rows.shape[1:]).sum(0))
    return sum(rows[1:], rows[0]) if len(rows) <= UNROLL else lax.optimization_barrier(rows.sum(0))


def numbers(flags: Array, dtype: DTypeLike = float) -> Array:
    """Flags as zeros and ones, stored once: a loop that reads flags is not vectorised."""
    return lax.optimization_barrier(flags.astype(dtype))


def running(operation: Callable[[Array, Array], Array], rows: Array) -> Array:
    """Accumulate over the first axis by doubling. Zero must leave `operation`'s other argument as it is."""
    reach, others = 1, [(0, 0, 0)] * (rows.ndim - 1)
    while reach < len(rows):
        rows = lax.optimization_barrier(rows)
        rows = operation(rows, lax.pad(rows, jnp.zeros((), rows.dtype), [(reach, -reach, 0), *others]))
        reach *= 2
    return lax.optimization_barrier(rows)


def every(rows: Array) -> Array:
    """Logical and over the first axis, written out when it is short."""
    if len(rows) > UNROLL:
        return rows.all(0)
    result = rows[0]
    for row in rows[1:]:
        result &= row
    return result
