"""The two ways to apply a function of one run to many runs: as a fused kernel, or under `jax.vmap`.

Such a function takes an engine, a tree that the runs share, and a tree of one run's own. All here needs 64-bit mode.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.sharding import Mesh, PartitionSpec

from raidjax import fusion
from raidjax.engines.engine import Engine
from raidjax.numerics.loops import accelerating
from raidjax.numerics.precision import kernel
from raidjax.studies.batch.plan import Plan

BACKENDS = ("fused", "vmap", "gpu-plan")

Function = Callable[[Any, Any, Any], Any]

_COMPILING = threading.RLock()
"""The first thread that wants a kernel compiles it, while the others wait."""


def _signature(shared: Any, own: Any, one_run: bool) -> tuple[Any, tuple[Any, ...]]:
    avals = [(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shared)]
    avals += [(leaf.shape[one_run:], leaf.dtype) for leaf in jax.tree.leaves(own)]
    return jax.tree.structure((shared, own)), tuple(avals)


def _examples(structure: Any, avals: tuple[Any, ...]) -> Any:
    return jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*aval) for aval in avals])


@functools.lru_cache(256)
def _fuse(function: Function, engine: Engine, *signature: Any) -> fusion.Kernel | str:
    try:
        return fusion.fuse(functools.partial(function, engine), *_examples(*signature))
    except fusion.UnsupportedError as error:
        return str(error)


def fused(function: Function, engine: Engine, shared: Any, own: Any) -> fusion.Kernel | str:
    """The fused kernel for these arguments, or the reason why there is none."""
    with _COMPILING:
        return _fuse(function, engine, *_signature(shared, own, one_run=True))


def over_runs(shared: Any, own: Any, function: Function, engine: Engine, devices: tuple[Any, ...] = ()) -> Any:
    """`jax.vmap` of the function. Any `devices` each take a share of the runs, with no exchange between them."""
    mapped = jax.vmap(functools.partial(function, engine), (None, 0))
    if devices:
        mesh, runs = Mesh(np.array(devices), "run"), PartitionSpec("run")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)
    return mapped(shared, own)


@functools.lru_cache(256)
def _map(
    function: Function, engine: Engine, devices: tuple[Any, ...], accelerator: bool, _: Any, *signature: Any
) -> Any:
    jitted = kernel(over_runs, "function", "engine", "devices")
    with accelerating(accelerator):
        return jitted.lower(*_examples(*signature), function=function, engine=engine, devices=devices).compile()


# XLA's code takes hundreds of a process's limited memory maps, so `jax.clear_caches` must be able to free it.
register_backend_cache(_map, "raidjax's mapped kernels")


def mapped(function: Function, plan: Plan, shared: Any, own: Any) -> Callable[..., Any]:
    """`over_runs` for these arguments, compiled by XLA."""
    with _COMPILING:
        device = jax.config.values["jax_default_device"]  # compiled code belongs to one
        return _map(
            function, plan.engine, plan.devices, plan.accelerator, device, *_signature(shared, own, one_run=False)
        )
