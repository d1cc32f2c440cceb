"""Helpers for arrays whose batch axes come last."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

UNROLL = 4
"""Vectors up to this length are handled entry by entry, so that XLA sees plain arithmetic."""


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
    """Sum over the first axis. Short sums are written out, since a reduction ends a fusion."""
    return sum(rows[1:], rows[0]) if len(rows) <= UNROLL else rows.sum(0)


def every(rows: Array) -> Array:
    """Logical and over the first axis, written out when it is short."""
    if len(rows) > UNROLL:
        return rows.all(0)
    result = rows[0]
    for row in rows[1:]:
        result &= row
    return result
