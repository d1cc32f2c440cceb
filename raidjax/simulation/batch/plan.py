"""How a study is cut into tiles and blocks, from its size and the device."""

import dataclasses
import math
import os
from typing import Any, NamedTuple, cast

from raidjax.planner.switching import Switching
from raidjax.simulation.engines.staged import Shape, supports
from raidjax.simulation.records import Study

_STEPS = 64
"""Updates in sequence for each block. More would push the block's history out of the cache."""
_SCREENED = 2048
"""Probes of a run that a selective estimator screens at once, enough to even out how many pass."""
_ACCELERATOR_BYTES = 2**30
_SEGMENT_OPERATIONS = 10**9
"""The arithmetic that a CPU does between two returns to the host: a few tenths of a second."""
_AHEAD = 64
"""Segments that are drawn ahead wait in memory, so they are this many times shorter."""


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _operations(n: int, features: int) -> int:
    """The arithmetic in one probe, give or take a factor."""
    return features**2 + n**3 + 400


def rough_seconds(n: int, features: int, solves: float) -> float:
    """How long this machine's processors take to play so many incentives, to within a factor of a few."""
    return solves * _operations(n, features) * 1e-9 / cores()


class Machine(NamedTuple):
    """What a plan needs to know of the hardware."""

    platform: str
    workers: int
    """How many tiles it works on at once."""
    devices: tuple[Any, ...] = ()
    """Those to shard over. None means the default device, with no sharding."""
    helpers: bool = True
    """Whether an idle worker can help a tile."""


@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices of a study: a new plan is a new compilation."""

    engine: str
    width: int
    """Runs in a tile."""
    devices: tuple[Any, ...]
    shape: Shape | None = None
    helpers: int = 0
    """Spare cores for each tile, which draw its probes and solve for the responses ahead of it."""

    @classmethod
    def of(
        cls, study: Study, engine: str, runs: int, machine: Machine, points: int = 1, width: int | None = None
    ) -> "Plan":
        """Fill the lanes with runs, and with stretches of each run if there are too few. A sweep has many `points`."""
        cpu, (n, features) = machine.platform == "cpu", study.environment.theta.shape
        staged = engine == "skipping" and supports(study.policy, study.environment)
        lanes = _cpu_lanes(features, staged) if cpu else _accelerator_lanes(n, features)
        share = math.ceil(runs / math.ceil(machine.workers / points))
        width = width or min(lanes, 2 ** math.ceil(math.log2(share)))
        if not staged:
            return cls(engine, width, machine.devices)
        estimator = cast(Switching, study.policy).estimator(study.environment.task.box)
        stretches = min(max(lanes // width, 1), 1024) if estimator.additive else 1
        if estimator.selective:
            block, chunk = _SCREENED * min(stretches, 4), max(16, 2 * stretches)
            pieces = min(block * width // _SCREENED, block // stretches) if cpu else 1
        else:
            block, chunk, pieces = _STEPS * stretches, _STEPS * stretches, 1
        spare = machine.workers // (points * math.ceil(runs / width)) - 1
        helpers = spare if cpu and machine.helpers and not estimator.selective else 0
        operations = _SEGMENT_OPERATIONS * (1 if cpu else 100) // (_AHEAD if helpers > 0 else 1)
        blocks = max(1, operations // (block * width * _operations(n, features)))
        return cls(engine, width, machine.devices, Shape(block, pieces, chunk, stretches, blocks), max(0, helpers))


def _cpu_lanes(features: int, staged: bool) -> int:
    """As many D × D matrices as stay in a core's cache. A large one fills the vector units by itself."""
    lanes = 32 if features <= 32 else 16 if features <= 48 else 8 if features <= 96 else 1
    # Without blocks, only the runs can spread the cost of launching each operation.
    return lanes if staged else 4 * lanes


def _accelerator_lanes(n: int, features: int) -> int:
    """Enough lanes to occupy a GPU, within a fixed budget of memory."""
    each = 8 * _STEPS * 4 * (features**2 + n * features + n * n)
    return min(2**14, 2 ** int(math.log2(max(1, _ACCELERATOR_BYTES // each))))
