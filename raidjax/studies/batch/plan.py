"""How a study is cut into tiles and steps, and what plays them, from its size and the device."""

import dataclasses
import math
from typing import Any, NamedTuple

from raidjax import fusion
from raidjax.engines import coasting, recalling, staged
from raidjax.engines.engine import Engine
from raidjax.engines.records import Study
from raidjax.engines.skipping import Skipping
from raidjax.engines.stepwise import Stepwise
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.least_squares import MANY_FEATURES
from raidjax.studies.batch.memory import Sizes, working_bytes

ENGINES = (Skipping.name, Stepwise.name)

_FUSED_FEATURES = 128
"""With more, an estimator's matrices no longer fit in the cache for all the lanes, and XLA is the quicker."""
_FUSED_COORDINATES = 10
"""The solver's code grows with their square, and LLVM's time faster still."""
_FUSED_WIDTH = 64
"""Enough runs in a tile to hide the host's work on it."""
_ACCELERATOR_LANES = 2**17
"""Enough to occupy the largest GPUs, and to make a kernel outlast its launch."""
_ACCELERATOR_BLOCK = 32
_ADAPTIVE_STEPS = 2000
"""About those of a run of the default planner, which hardly grow with the horizon."""
_FEW_STEPS = 500_000
"""Played one run at a time, they take about as long as `jax.vmap` adds to the compilation."""
_SEGMENT_OPERATIONS = 10**9
"""The arithmetic that a CPU does between two returns to the host: a few tenths of a second."""


def _operations(study: Study) -> int:
    """The arithmetic in one probe, give or take a factor."""
    sizes = Sizes.of(study)
    return sizes.state + sizes.solve * sizes.block + 400


class Machine(NamedTuple):
    """What a plan needs to know of the hardware."""

    workers: int
    """How many tiles it works on at once."""
    devices: tuple[Any, ...] = ()
    """Those to shard over. None means the default device, with no sharding."""
    helpers: bool = True
    """Whether an idle worker can help a tile."""
    accelerator_bytes: float | None = None
    """The free memory of each accelerator. None if the work is planned for a CPU."""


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
    """If there are too few runs to fill a CPU, the parts of each that may be played side by side."""
    threads: int = 1
    """That share those."""
    accelerator: bool = False
    """Whether the runs' code takes the form that suits a GPU."""

    @classmethod
    def of(cls, study: Study, engine: str, runs: int, machine: Machine, points: int = 1, unfused: str = "") -> "Plan":
        """A plan for a fused kernel, unless there is a reason to stay `unfused`. A sweep has many `points`."""
        share = math.ceil(runs / math.ceil(machine.workers / points))
        if machine.accelerator_bytes is not None:
            return _for_accelerator(study, engine, share, machine, unfused or "the device is not a CPU")
        devices = max(1, len(machine.devices))
        free = not unfused and devices == 1
        unfused = unfused or _too_much_to_fuse(study, devices)
        estimator = _staged_estimator(study, engine)
        if unfused:
            lanes = _cpu_lanes(study) * devices
            lanes = 1 if free and not estimator and _better_alone(study, engine, runs * points, lanes) else lanes
            width = min(lanes, 2 ** math.ceil(math.log2(share)) * devices)
        else:
            lanes = fusion.Target.host().lanes
            width = min(_FUSED_WIDTH, share if share < lanes else lanes * math.ceil(share / lanes))

        operations = _operations(study) * (width if unfused else max(width, lanes))
        # A large S is updated once for a whole block.
        least = 16 if estimator and estimator.additive and estimator.features.count > MANY_FEATURES else 1
        chosen = _engine(study, engine, estimator, min(64, max(least, 2**21 // operations)) if unfused else None)
        steps = max(1, _SEGMENT_OPERATIONS // (chosen.requests * operations))
        plan = cls(chosen, unfused, width, steps, machine.devices)
        threads = max(1, machine.workers // (points * math.ceil(runs / width))) if machine.helpers else 1
        stretches = threads * max(1, lanes // width)
        # Stretches are played twice, so fewer than four would gain little.
        if not (estimator and estimator.additive) or stretches < 4:
            return plan
        return dataclasses.replace(plan, stretches=stretches, threads=threads)


def _too_much_to_fuse(study: Study, devices: int) -> str:
    n, features = study.environment.theta.shape
    if not (study.environment.game.plain and not study.environment.task.box.searched):
        return "the kernel takes no populations, constraints, shared prices, budgets or roads"
    if study.environment.task.box.obscured:
        return "the kernel takes no fit of the readings of meters"
    if devices > 1:
        return "the runs are sharded over several devices"
    if features > _FUSED_FEATURES:
        return f"the problem is too large: it has {features:,} features, and the kernel takes {_FUSED_FEATURES}"
    if n > _FUSED_COORDINATES:
        return f"the problem is too large: it has {n:,} coordinates, and the kernel takes {_FUSED_COORDINATES}"
    return ""


def _staged_estimator(study: Study, engine: str) -> Estimator | None:
    """The policy's estimator, if the study can be played in stages."""
    if engine != Skipping.name or not staged.supports(study.policy, study.environment):
        return None
    return study.policy.assembled(study.environment.task.box).estimator


def _engine(study: Study, name: str, estimator: Estimator | None, block: int | None) -> Engine:
    """The engine of that name, in the form that suits a fused kernel, or else a `block` of XLA's.

    XLA needs blocks that are long enough to spread the cost of launching each operation. In a fused kernel's, the
    lanes should have about as many probes that pass the screen as each other.
    """
    if name == Stepwise.name:
        return Stepwise()
    if estimator is None:
        if coasting.needed(study):
            return coasting.Coasting()
        return recalling.Recalling() if block is not None and recalling.supports(study) else Skipping()
    if estimator.trials > 1:  # the last trial's margin lets few probes pass
        return staged.Screened(512, 1) if block is None else staged.Screened(4 * block, max(1, block // 8))
    return staged.Screened(256, 4) if block is None and estimator.additive else staged.Staged(block or 8)


def _better_alone(study: Study, engine: str, runs: int, lanes: int) -> bool:
    """Whether to play one run at a time. That compiles in half the time, and takes only the branches that it needs.

    Mapping over runs repays that only where their arrays are small, and their steps are very many.
    """
    steps = 0 if study.environment.solver.on_host or study.environment.task.box.obscured else int(study.recorded[-1])
    if study.policy.adapts and engine == Skipping.name and recalling.supports(study) and not coasting.needed(study):
        steps = min(steps, _ADAPTIVE_STEPS) if lanes > 8 else 0
    return runs * steps <= _FEW_STEPS


def _cpu_lanes(study: Study) -> int:
    """As many runs as have their matrices stay in a core's share of the cache."""
    features = study.environment.theta.shape[1]
    if not study.policy.assembled(study.environment.task.box).dense:
        features = max(features, math.isqrt(Sizes.of(study).state))
    most_features = {64: 32, 16: 48, 8: 128, 4: 512 if study.environment.game.plain else 256}
    return next((lanes for lanes, most in most_features.items() if features <= most), 1)


def _for_accelerator(study: Study, engine: str, runs: int, machine: Machine, reason: str) -> Plan:
    """Tiles as wide as half of the free memory allows. Where the runs are too few for that, blocks are longer."""
    assert machine.accelerator_bytes is not None
    estimator, devices = _staged_estimator(study, engine), max(1, len(machine.devices))
    chosen = _engine(study, engine, estimator, _ACCELERATOR_BLOCK)
    lanes = max(1, min(_ACCELERATOR_LANES, int(machine.accelerator_bytes / 2 / working_bytes(study, chosen))))
    share = math.ceil(runs / devices / math.ceil(runs / devices / lanes))
    # Widths have few significant bits, so that studies of about the same size share their compiled code.
    unit = 2 ** max(0, share.bit_length() - 5)
    width = unit * math.ceil(share / unit)
    # Stretches go through the estimator twice, and they take the probes that a screen would have spared it.
    stretches = 2 ** (max(1, lanes // (2 * width)).bit_length() - 1)
    if estimator and estimator.additive and stretches >= (256 if estimator.trials > 1 else 4):
        chosen = staged.Staged(_ACCELERATOR_BLOCK * stretches, stretches)
    operations = chosen.requests * width * _operations(study)
    steps = max(1, 100 * _SEGMENT_OPERATIONS // operations)
    return Plan(chosen, reason, width * devices, steps, machine.devices, accelerator=True)
