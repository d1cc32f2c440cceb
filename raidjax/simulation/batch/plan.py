"""How a study is cut into tiles and steps, and what plays them, from its size and the device."""

import dataclasses
import math
import os
from typing import Any, NamedTuple

import jax

from raidjax import fusion
from raidjax.simulation.engines import staged
from raidjax.simulation.engines.engine import Engine
from raidjax.simulation.engines.skipping import Skipping
from raidjax.simulation.engines.stepwise import Stepwise
from raidjax.simulation.records import Study

ENGINES = (Skipping.name, Stepwise.name)

_FUSED_FEATURES = 128
"""With more, an estimator's matrices no longer fit in the cache for all the lanes, and XLA is the quicker."""
_FUSED_COORDINATES = 10
"""The solver's code grows with their square, and LLVM's time faster still."""
_FUSED_WIDTH = 64
"""Enough runs in a tile to hide the host's work on it."""
_ACCELERATOR_BYTES = 2**30
_SEGMENT_OPERATIONS = 10**9
"""The arithmetic that a CPU does between two returns to the host: a few tenths of a second."""


def cores() -> int:
    """The processors that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _operations(n: int, features: int) -> int:
    """The arithmetic in one probe, give or take a factor."""
    return features**2 + n**3 + 400


def rough_seconds(n: int, features: int, solves: float) -> float:
    """How long this machine's processors take to play so many incentives, to within a factor of a few."""
    return solves * _operations(n, features) * 5e-10 / cores()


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
    """The choices that change a study's speed, and its results only by rounding."""

    engine: Engine
    unfused: str
    """Why the runs are played under `jax.vmap`. Empty if a fused kernel plays them."""
    width: int
    """Runs in a tile."""
    steps: int
    """Of the engine, in a segment."""
    devices: tuple[Any, ...] = ()
    stretches: int = 1
    """If there are too few runs to fill the machine, the parts of each that may be played side by side."""
    threads: int = 1
    """That share those."""

    @classmethod
    def of(cls, study: Study, engine: str, runs: int, machine: Machine, points: int = 1, unfused: str = "") -> "Plan":
        """A plan for a fused kernel, unless there is a reason to stay `unfused`. A sweep has many `points`."""
        cpu, (n, features) = machine.platform == "cpu", study.environment.theta.shape
        if not unfused and (not cpu or len(machine.devices) > 1):
            unfused = "the runs are sharded over several devices" if cpu else "the device is not a CPU"
        if not unfused and features > _FUSED_FEATURES:
            unfused = f"the problem is too large: it has {features:,} features, and the kernel takes {_FUSED_FEATURES}"
        if not unfused and n > _FUSED_COORDINATES:
            unfused = f"the problem is too large: it has {n:,} coordinates, and the kernel takes {_FUSED_COORDINATES}"

        share = math.ceil(runs / math.ceil(machine.workers / points))
        if unfused:
            lanes = (_cpu_lanes(features) if cpu else _accelerator_lanes(n, features)) * max(1, len(machine.devices))
            width = min(lanes, 2 ** math.ceil(math.log2(share)) * max(1, len(machine.devices)))
        else:
            lanes = fusion.Target.host().lanes
            width = min(_FUSED_WIDTH, share if share < lanes else lanes * math.ceil(share / lanes))

        operations = _operations(n, features) * (width if unfused else max(width, lanes))
        chosen = _engine(study, engine, bool(unfused), operations if cpu else 0)
        steps = max(1, _SEGMENT_OPERATIONS * (1 if cpu else 100) // (chosen.requests * operations))
        plan = cls(chosen, unfused, width, steps, machine.devices)
        if not isinstance(chosen, staged.Staged) or not _estimator_is("additive", study):
            return plan
        threads = max(1, machine.workers // (points * math.ceil(runs / width))) if machine.helpers else 1
        stretches = threads * max(1, lanes // width)
        # Stretches are played twice, so fewer than four would gain little.
        return dataclasses.replace(plan, stretches=stretches, threads=threads) if stretches >= 4 else plan


@jax.jit
def _traits(policy: Any, box: Any) -> dict[str, None]:
    """Which of `additive` and `selective` its estimator is. JAX remembers a trace, so this is worked out once."""
    estimator = policy.estimator(box)
    return {name: None for name in ("additive", "selective") if getattr(estimator, name)}


def _estimator_is(trait: str, study: Study) -> bool:
    return trait in _traits.eval_shape(study.policy, study.environment.task.box)


def _engine(study: Study, name: str, unfused: bool, operations: int) -> Engine:
    """The engine of that name, in the form that suits. A request of every run in a tile takes so many `operations`."""
    if name == Stepwise.name:
        return Stepwise()
    if not staged.supports(study.policy, study.environment):
        return Skipping()
    # XLA needs blocks that are long enough to spread the cost of launching each operation. But the end of a block is
    # wasted at every recorded time.
    block = min(64, max(1, 2**21 // max(1, operations))) if unfused else 8
    if _estimator_is("selective", study):
        return staged.Staged(4 * block if unfused else 128, max(1, block // 4) if unfused else 1)
    return staged.Staged(block)


def _cpu_lanes(features: int) -> int:
    """As many D × D matrices as stay in a core's share of the cache."""
    return 64 if features <= 32 else 16 if features <= 48 else 8 if features <= 128 else 4 if features <= 512 else 1


def _accelerator_lanes(n: int, features: int) -> int:
    """Enough lanes to occupy a GPU, within a fixed budget of memory."""
    each = 8 * 256 * (features**2 + n * features + n * n)
    return min(2**14, 2 ** int(math.log2(max(1, _ACCELERATOR_BYTES // each))))
