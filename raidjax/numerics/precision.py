"""Precision, and the device that computes."""

import contextlib
import threading
from collections.abc import Iterator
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


class _Switch:
    """JAX's 64-bit mode for the whole process. Callbacks need it, since they run in threads that XLA owns."""

    def __init__(self) -> None:
        self._lock, self._blocks, self._needed, self._ours = threading.Lock(), 0, False, False

    def count(self, blocks: int = 0, needed: bool = False) -> None:
        """Note that a block of `float64` has begun or ended, or that it is `needed`. It is on only while both hold."""
        with self._lock:
            self._blocks, self._needed = self._blocks + blocks, self._needed or needed
            if (wanted := self._needed and self._blocks > 0) != self._ours and not (
                wanted and jax.enable_x64.get_global()
            ):
                jax.config.update("jax_enable_x64", wanted)
                self._ours = wanted


_SWITCH = _Switch()


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """Turn on 64-bit arithmetic for a block. A thread must enter it for itself."""
    _SWITCH.count(1)
    try:
        with jax.enable_x64(True):
            yield
    finally:
        _SWITCH.count(-1)


def reach_callbacks() -> None:
    """From now on, let every block of `float64` hold in all threads for as long as it lasts."""
    _SWITCH.count(needed=True)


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
