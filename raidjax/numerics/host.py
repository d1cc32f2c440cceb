"""Calling NumPy's code from a JAX program."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.buffer_callback import buffer_callback

_WIDEST = {"f": np.float64, "i": np.int64}


def on_host(prepare: Callable[..., Callable[..., Any]], results: Sequence[Any], common: Any, own: Any) -> list[Array]:
    """`prepare(*common)(*own)`, which returns arrays like the `results`, and has no derivatives.

    It is given floats in float64, as arrays that it may write to. Under `vmap` the problems are solved in turn, and
    those that have the same `common` arrays are prepared for once.
    """
    arguments = [jnp.asarray(lax.stop_gradient(each)) for each in (*common, *own)]
    results, count = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in results], len(common)

    def call(_: Any, outputs: list[Any], *inputs: Any) -> None:
        found, arrays = list(map(np.asarray, outputs)), list(map(np.asarray, inputs))
        batch = found[0].shape[: found[0].ndim - results[0].ndim]
        prepared: Any = None, None
        for index in itertools.product(*map(range, batch)):
            places = [tuple(i % size for i, size in zip(index, each.shape, strict=False)) for each in arrays]
            if places[:count] != prepared[0]:
                prepared = places[:count], prepare(*map(_copied, arrays[:count], places[:count]))
            for rows, value in zip(found, prepared[1](*map(_copied, arrays[count:], places[count:])), strict=True):
                rows[index] = value

    # `jax.pure_callback` would make JAX arrays of the arguments, which takes a millisecond, and may round them.
    return buffer_callback(call, results, vmap_method="expand_dims")(*arguments)


def _copied(rows: np.ndarray, place: tuple[int, ...]) -> np.ndarray:
    return np.array(rows[place], _WIDEST.get(rows.dtype.kind), order="C")
