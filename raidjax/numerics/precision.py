"""Precision and compilation for functions that run on the host."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

Tree = TypeVar("Tree")

_CPU_OPTIONS: dict[str, Any] = {
    # Wider vectors are left off: with `xla_cpu_prefer_vector_width` at 512, JAX 0.10.2 gets arctan wrong.
    "xla_disable_hlo_passes": ",".join(
        [
            "tree_reduction_rewriter",  # turns long sums into windows, which are not vectorised
            "cse_barrier_expander",  # drops our barriers
            "cpu-parallel-task-assigner",  # splits loops over threads, though our tiles already occupy every core
            "small-while-loop-hoisting",  # compiles a small loop as one kernel, and fails on a barrier in it
        ]
    ),
    "xla_cpu_multi_thread_eigen": False,  # likewise for matrix products
    # Handing our small reductions to a library costs more than they do.
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
}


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


_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}


@functools.cache
def _compiler_options(optimised: bool) -> dict[str, Any]:
    """Those of our options that this version of XLA knows. They change speed, not meaning."""
    identity = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.float32))
    options = dict(_CPU_OPTIONS if optimised else _UNOPTIMISED)
    while options:
        try:
            identity.compile(compiler_options=options)
            break
        except (jax.errors.JaxRuntimeError, ValueError):
            options.popitem()
    return options


def kernel(function: Callable[..., Any], *static: str, optimised: bool = True) -> Any:
    """`jax.jit` with tuned options, for calls from the host only. What runs for a moment need not be `optimised`."""
    return _kernel(function, static, optimised, platform())


def computed(function: Callable[..., Any], *arguments: Any, optimised: bool = False) -> Any:
    """A computation's value in float64, as NumPy's arrays. It is made at once, even inside a caller's `jit`."""
    with float64(), jax.core.eval_context():
        return jax.device_get(kernel(function, optimised=optimised)(*arguments))


def remembered(function: Callable[..., Any], *arguments: Any, optimised: bool = False) -> Any:
    """`computed`, but only once for any of the last few sets of arguments. Don't write to its arrays."""
    return _remembered(function, Contents.of(arguments), optimised)


@dataclasses.dataclass(frozen=True)
class Contents:
    """A tree that can key a cache: it equals any other of the same structure and the same numbers."""

    structure: Any
    digests: tuple[Any, ...]
    tree: Any = dataclasses.field(compare=False)

    @classmethod
    def of(cls, tree: Any) -> "Contents":
        """Those of a tree of arrays."""
        leaves, structure = jax.tree.flatten(tree)
        arrays = map(np.asarray, leaves)
        return cls(structure, tuple((a.shape, a.dtype, hashlib.sha256(a.tobytes()).digest()) for a in arrays), tree)


@functools.lru_cache(8)
def _remembered(function: Callable[..., Any], arguments: Contents, optimised: bool) -> Any:
    return computed(function, *arguments.tree, optimised=optimised)


@functools.cache
def _kernel(function: Callable[..., Any], static: tuple[str, ...], optimised: bool, platform: str) -> Any:
    options = _compiler_options(optimised) if platform == "cpu" else {}
    return jax.jit(function, static_argnames=static, compiler_options=options)
