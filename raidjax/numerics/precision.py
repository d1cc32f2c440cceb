"""Precision, and the device that computes."""

from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Tree = TypeVar("Tree")


def platform() -> str:
    """The kind of device on which JAX will compute, such as `"cpu"` or `"gpu"`."""
    device = jax.config.values["jax_default_device"]
    return getattr(device, "platform", device) or jax.default_backend()


def full_products() -> Any:
    """A block or a decorator for code whose matrix products need all their digits. In float32 a GPU keeps three."""
    return jax.default_matmul_precision("highest")


def float64() -> AbstractContextManager[Any]:
    """Turn on 64-bit arithmetic for a block. A thread must enter it for itself."""
    return jax.enable_x64(True)


def namespace(*trees: Any) -> Any:
    """NumPy, unless there is a JAX array among the leaves. With it one formula serves the host and traced code."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_float(values: Any) -> jax.Array:
    """An array of floats: in their own precision if they are floats already."""
    array = jnp.asarray(values)
    return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)


def cast(tree: Tree, dtype: DTypeLike) -> Tree:
    """Convert every floating-point leaf of `tree` to a JAX array of `dtype`."""

    def convert(leaf: Any) -> Any:
        return jnp.asarray(leaf, dtype) if jnp.issubdtype(jnp.result_type(leaf), jnp.floating) else leaf

    return jax.tree.map(convert, tree)
