"""Calling NumPy's code from a JAX program."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def on_host(prepare: Callable[..., Callable[..., Any]], results: Sequence[Any], common: Any, own: Any) -> list[Array]:
    """`prepare(*common)(*own)`, which returns arrays like the `results`, and has no derivatives.

    It is given floats in float64, as arrays that it may write to. Under `vmap` the problems are solved in turn, and
    those that have the same `common` arrays are prepared for once.
    """
    arguments = [jnp.asarray(lax.stop_gradient(each)) for each in (*common, *own)]
    likes, count = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in arguments], len(common)
    results = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in results]

    def call(*words: Any) -> list[np.ndarray]:
        arrays = [_from_words(np.asarray(each), like) for each, like in zip(words, likes, strict=True)]
        batches = [each.shape[: each.ndim - like.ndim] for each, like in zip(arrays, likes, strict=True)]
        found = [np.empty(np.broadcast_shapes(*batches) + like.shape, like.dtype) for like in results]
        prepared: Any = None, None
        for index in np.ndindex(np.broadcast_shapes(*batches)):
            places = [tuple(i % size for i, size in zip(index, batch, strict=True)) for batch in batches]
            if places[:count] != prepared[0]:
                prepared = places[:count], prepare(*map(_copied, arrays[:count], places[:count]))
            for rows, value in zip(found, prepared[1](*map(_copied, arrays[count:], places[count:])), strict=True):
                rows[index] = value
        return [each[..., None].view(np.uint32) if each.dtype.itemsize == 8 else each for each in found]

    words = jax.pure_callback(
        call, jax.eval_shape(_as_words, results), *_as_words(arguments), vmap_method="expand_dims"
    )
    return [
        lax.bitcast_convert_type(each, like.dtype) if each.dtype != like.dtype else each
        for each, like in zip(words, results, strict=True)
    ]


def _as_words(arrays: list[Array]) -> list[Array]:
    """A callback may run in a thread whose 64-bit mode is off, where JAX would round anything wider."""
    return [lax.bitcast_convert_type(each, jnp.uint32) if each.dtype.itemsize == 8 else each for each in arrays]


def _from_words(words: np.ndarray, like: Any) -> np.ndarray:
    return np.ascontiguousarray(words).view(like.dtype)[..., 0] if words.dtype != like.dtype else words


def _copied(rows: np.ndarray, place: tuple[int, ...]) -> np.ndarray:
    return np.array(rows[place], {"f": np.float64, "i": np.int64}.get(rows.dtype.kind), order="C")
