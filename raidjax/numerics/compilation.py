"""Compiling with tuned options, and keeping only so much of the code.

Each piece of XLA's code holds memory maps, of which Linux allows a process 65,530. JAX keeps a function's code for
as long as the function lives, so here each set of shapes gets a function of its own, which can be dropped.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import hashlib
import math
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import jaxprs_in_params

from raidjax.numerics.precision import float64, platform

MAX_OPERATIONS = 150_000
"""In all the programs that are kept. That is ten studies of populations, or thirty of small games."""
_LEAST_OPERATIONS = 200
"""What even the smallest program counts for."""

_SAFE: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
"""JAX 0.10.2 hands a product and the sum after it to a library, which gets large batches wrong. It is slow too."""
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
    "xla_cpu_copy_insertion_use_region_analysis": True,  # spares copies of a large state
}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_OLDER_EMITTERS: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""They compile in two thirds of the time, and their code is as quick, except that it scatters one row at a time."""
_FEW_ROWS = 16


@contextlib.contextmanager
def _without_collection() -> Iterator[None]:
    """Tracing makes millions of objects that live on, which Python's collector would go through again and again."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


class _Programs:
    """Compiled programs, of which those that have gone unused for longest are dropped."""

    def __init__(self) -> None:
        self._kept: collections.OrderedDict[Hashable, tuple[Any, int]] = collections.OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable, build: Callable[[], tuple[Any, int]]) -> Any:
        """The program under this key. `build` gives a new one, and the number of its operations."""
        with self._lock:
            if key in self._kept:
                self._kept.move_to_end(key)
                return self._kept[key][0]
        with _without_collection():
            program, operations = build()
        with self._lock:
            self._kept[key] = program, max(operations, _LEAST_OPERATIONS)
            while len(self._kept) > 1 and sum(size for _, size in self._kept.values()) > MAX_OPERATIONS:
                self._kept.popitem(last=False)
        return program

    def cache_clear(self) -> None:
        """`jax.clear_caches` calls this."""
        with self._lock:
            self._kept.clear()


programs = _Programs()
register_backend_cache(programs, "raidjax's programs")


def _equations(jaxpr: Any) -> Iterator[Any]:
    for equation in getattr(jaxpr, "jaxpr", jaxpr).eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)


def operations(jaxpr: Any) -> int:
    """Those of a traced function, with all that it calls."""
    return sum(1 for _ in _equations(jaxpr))


def compiler_options(jaxpr: Any, optimised: bool | None = True) -> dict[str, Any]:
    """Ours for a traced function, on the default device. With `optimised` at None, only those that it needs."""
    if platform() != "cpu":
        return {}
    indices = (each.invars[1].aval for each in _equations(jaxpr) if each.primitive.name.startswith("scatter"))
    scatters = any(math.prod(each.shape[:-1]) > _FEW_ROWS for each in indices)
    return _known_options(optimised, bool(optimised) and scatters)


@functools.cache
def _known_options(optimised: bool | None, scatters: bool) -> dict[str, Any]:
    """Those that this version of XLA knows."""
    identity = jax.jit(lambda x: x).lower(jax.ShapeDtypeStruct((), jnp.float32))
    tuned = (_CPU_OPTIONS if optimised else _UNOPTIMISED) | ({} if scatters else _OLDER_EMITTERS)
    options = _SAFE | ({} if optimised is None else tuned)
    while options:
        try:
            identity.compile(compiler_options=options)
            break
        except (jax.errors.JaxRuntimeError, ValueError):
            options.popitem()
    return options


def _is_transformed(arguments: list[Any]) -> bool:
    """Whether a call is under one of JAX's transformations. Under `jit` that shows even on a constant."""
    return any(isinstance(each, jax.core.Tracer) for each in arguments) or isinstance(
        jax.lax.optimization_barrier(np.int32(0)), jax.core.Tracer
    )


def jit(function: Callable[..., Any], optimised: bool | None = None) -> Callable[..., Any]:
    """`jax.jit`, with its code among the `programs`. Arguments that are given by keyword are static."""

    @functools.wraps(function)
    def call(*arguments: Any, **static: Any) -> Any:
        def build() -> tuple[Any, int]:
            fresh = functools.partial(function, **static)
            jaxpr = jax.jit(fresh).trace(*arguments).jaxpr
            options = None if nested else compiler_options(jaxpr, optimised)
            return jax.jit(fresh, compiler_options=options), operations(jaxpr)

        leaves, structure = jax.tree.flatten(arguments)
        nested = optimised is None and _is_transformed(leaves)  # JAX then allows no options
        key = function, structure, tuple(map(jax.typeof, leaves)), *static.items(), optimised, nested, platform()
        return programs.get(key, build)(*arguments)

    return call


def kernel(function: Callable[..., Any], optimised: bool = True) -> Callable[..., Any]:
    """`jit` with tuned options, for calls from the host only. What runs for a moment need not be `optimised`."""
    return jit(function, optimised)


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
