"""The host loop that moves one tile of runs on, a compiled segment at a time. It needs 64-bit mode."""

import collections
import dataclasses
import functools
import itertools
import operator
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.random import as_keys, run_keys
from raidjax.simulation.batch.plan import Plan
from raidjax.simulation.engines import skipping, staged, stepwise
from raidjax.simulation.records import NEVER, Study

ENGINES: dict[str, Any] = {"skipping": skipping, "stepwise": stepwise}

Tile = Any
"""Either engine's tile."""

_COMPILING = threading.Lock()
_READY: set[Any] = set()


def start_tile(study: Study, seed: Any, first: Any, plan: Plan) -> tuple[Any, Tile]:
    """`start`, for tracing."""
    keys = run_keys(seed, first + jnp.arange(plan.width))
    return jax.random.key_data(keys), (staged if plan.shape else ENGINES[plan.engine]).start(study, keys)


def _draw(study: Study, keys: Any, probes: Any, plan: Plan) -> Any:
    assert plan.shape is not None
    return staged.draw(study, as_keys(keys), probes, plan.shape)


def advance(study: Study, keys: Any, tile: Tile, drawn: Any, plan: Plan) -> tuple[Tile, stepwise.Round | None]:
    """One segment of either engine. It is traceable, and never calls back to the host."""
    if plan.shape is None:
        return ENGINES[plan.engine].advance(study, as_keys(keys), tile)
    return staged.advance(study, as_keys(keys), tile, plan.shape, drawn)


def _advance_sharded(study: Study, keys: Any, tile: Tile, drawn: None, plan: Plan) -> Any:
    """`advance` on every device at once, with no exchange between them."""

    def on_device(*arguments: Any) -> Any:
        study, keys, tile = jax.tree.map(lambda array: array[0], arguments)
        return jax.tree.map(lambda array: array[None], advance(study, keys, tile, drawn, plan))

    sharding = _sharding(plan)
    mapped = jax.shard_map(
        on_device, mesh=sharding.mesh, in_specs=sharding.spec, out_specs=sharding.spec, check_vma=False
    )
    return mapped(study, keys, tile)


def _sharding(plan: Plan) -> NamedSharding:
    return NamedSharding(Mesh(np.array(plan.devices), "tile"), PartitionSpec("tile"))


def place(trees: list[Any], plan: Plan) -> Any:
    """Put a tree on each device, as one sharded tree. A device to spare repeats the last."""
    if not plan.devices:
        return trees[0]
    padded = trees + trees[-1:] * (len(plan.devices) - len(trees))
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *padded), _sharding(plan))


def gather(tree: Any, plan: Plan) -> list[Any]:
    """The inverse of `place`, on the host."""
    tree = jax.device_get(tree)
    return [jax.tree.map(operator.itemgetter(i), tree) for i in range(len(plan.devices))] if plan.devices else [tree]


def _compiled(function: Callable[..., Any], plan: Plan, *arguments: Any) -> Callable[..., Any]:
    """The kernel, compiled by the first thread that wants it while the others wait."""
    leaves, structure = jax.tree.flatten(arguments)
    with _COMPILING:
        if (signature := (function, plan, structure, tuple(map(np.shape, leaves)))) not in _READY:
            kernel(function, "plan").lower(*arguments, plan=plan).compile()
            _READY.add(signature)
    return functools.partial(kernel(function, "plan"), plan=plan)


def start(study: Study, plan: Plan, seed: int, first: int) -> tuple[Any, Tile]:
    """The words of the keys of the tile that begins with run `first`, and that tile before round 1."""
    with _COMPILING:
        return kernel(start_tile, "plan")(study, np.uint64(seed), first, plan=plan)


def finished(study: Study, tile: Tile) -> bool:
    """Whether every run has been recorded at every time."""
    return bool((np.take_along_axis(np.asarray(study.times), np.asarray(tile.records.filled), -1) == NEVER).all())


def _failed(tile: Tile) -> bool:
    return any(np.asarray(part.solver_failures).any() for part in (tile.positions.tally, tile.records.finals))


def play(study: Study, plan: Plan, keys: Any, tile: Tile) -> Iterator[tuple[Tile, stepwise.Round | None]]:
    """Yield the tile after each segment, with the segment's rounds if they are traced, until it is finished."""
    for moved, rounds in _play(dataclasses.replace(study, environment=study.environment.hasty()), plan, keys, tile):
        if _failed(moved):  # the segment is played again, with the safeguard
            break
        tile = moved
        yield tile, rounds
    # A failed solve is slow, so none is made ahead of need.
    yield from _play(study, dataclasses.replace(plan, helpers=0), keys, tile)


def _play(study: Study, plan: Plan, keys: Any, tile: Tile) -> Iterator[tuple[Tile, stepwise.Round | None]]:
    supply = _drawn_ahead(study, plan, keys, tile) if plan.helpers else itertools.repeat(None)
    step = None
    while not finished(study, tile):
        drawn = next(supply)
        step = step or _compiled(_advance_sharded if plan.devices else advance, plan, study, keys, tile, drawn)
        tile, rounds = step(study, keys, tile, drawn)
        yield tile, rounds


def _drawn_ahead(study: Study, plan: Plan, keys: Any, tile: Tile) -> Iterator[Any]:
    """Each segment's probes and responses, from helper threads that stay a little ahead."""
    assert plan.shape is not None
    probes, length = np.asarray(tile.positions.probes), plan.shape.blocks * plan.shape.block
    step = _compiled(_draw, plan, study, keys, probes)

    def draw(segment: int) -> Any:
        with float64():
            return jax.block_until_ready(step(study, keys, probes + segment * length))

    pending: collections.deque[Future[Any]] = collections.deque()
    with ThreadPoolExecutor(plan.helpers + 1) as pool:
        for segment in itertools.count():
            pending.append(pool.submit(draw, segment))
            # The lead builds up slowly, so that a short study draws little that it does not use.
            if len(pending) > min(segment // 4, plan.helpers + 1):
                yield pending.popleft().result()
