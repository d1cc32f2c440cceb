"""The two ways to apply a function of one run to many runs: as a fused kernel, or under `jax.vmap`.

Such a function takes an engine, a tree that the runs share, and a tree of one run's own. All here needs 64-bit mode.
"""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from raidjax import fusion
from raidjax.engines.engine import Engine
from raidjax.numerics.compilation import compiler_options, operations, programs
from raidjax.numerics.loops import accelerating, alone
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


def _fuse(function: Function, engine: Engine, *signature: Any) -> tuple[fusion.Kernel | str, int]:
    try:
        kernel = fusion.fuse(functools.partial(function, engine), *_examples(*signature))
    except fusion.UnsupportedError as error:
        return str(error), 0
    return kernel, kernel.operations


def fused(function: Function, engine: Engine, shared: Any, own: Any) -> fusion.Kernel | str:
    """The fused kernel for these arguments, or the reason why there is none."""
    key = function, engine, *_signature(shared, own, one_run=True)
    with _COMPILING:
        return programs.get(key, lambda: _fuse(*key))


def over_runs(shared: Any, own: Any, function: Function, engine: Engine, devices: tuple[Any, ...] = ()) -> Any:
    """`jax.vmap` of the function. Any `devices` each take a share of the runs, with no exchange between them."""
    if len(jax.tree.leaves(own)[0]) == 1:  # a run that is alone keeps its branches, and is traced far sooner
        with alone(True):
            result = function(engine, shared, jax.tree.map(lambda rows: rows[0], own))
        return jax.tree.map(lambda array: array[None], result)
    mapped = jax.vmap(functools.partial(function, engine), (None, 0))
    if devices:
        mesh, runs = Mesh(np.array(devices), "run"), PartitionSpec("run")
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=(PartitionSpec(), runs), out_specs=runs, check_vma=False)
    return mapped(shared, own)


def mapped(function: Function, plan: Plan, shared: Any, own: Any, optimised: bool = True) -> Callable[..., Any]:
    """`over_runs` for these arguments, compiled by XLA."""
    signature, engine, devices = _signature(shared, own, one_run=False), plan.engine, plan.devices

    def build() -> tuple[Any, int]:
        whole = functools.partial(over_runs, function=function, engine=engine, devices=devices)
        with accelerating(plan.accelerator):
            traced = jax.jit(whole).trace(*_examples(*signature))
            return traced.lower().compile(compiler_options(traced.jaxpr, optimised)), operations(traced.jaxpr)

    device = jax.config.values["jax_default_device"]  # compiled code belongs to one
    with _COMPILING:
        return programs.get((function, engine, devices, plan.accelerator, device, signature), build)
