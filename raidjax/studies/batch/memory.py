"""How much memory a study takes, and how much of a device's is free."""

from typing import Any, NamedTuple

import jax

from raidjax.engines import staged
from raidjax.engines.engine import Engine
from raidjax.engines.records import Study
from raidjax.numerics.compilation import jit
from raidjax.numerics.precision import float64

_STAND_IN_BYTES = 2**28
"""The memory of an accelerator that does not tell, or of a CPU that takes an accelerator's plan."""


def available_on(device: Any) -> float:
    """The bytes that JAX can still take on an accelerator."""
    stats = device.memory_stats() or {}
    return float(stats.get("bytes_limit", _STAND_IN_BYTES) - stats.get("bytes_in_use", 0))


class Sizes(NamedTuple):
    """How many numbers one run works on."""

    state: int
    """In the policy's state."""
    solve: int
    """In the matrices of a Newton step."""
    block: int
    """The order of those."""

    @classmethod
    def of(cls, study: Study) -> "Sizes":
        """From shapes alone."""
        environment, box = study.environment, study.environment.task.box
        n, features = environment.theta.shape
        state = study.policy.trials * features * (features + n)
        if study.policy.assembled(box).dense is None:
            with float64():
                state = sum(
                    leaf.size for leaf in jax.tree.leaves(jax.eval_shape(_init, study.policy, environment.task.public))
                )
        return cls(state, *environment.solver.sizes(box))


@jit
def _init(policy: Any, task: Any) -> Any:
    return policy.init(task)


def record_bytes(study: Study) -> float:
    """What a result keeps of each run."""
    (n, features), times = study.environment.theta.shape, study.recorded
    return 8 * (len(study.curves) * len(times) + n * (features + 2) + 3) + study.trace * float(times[-1]) * (16 * n + 1)


def state_bytes(study: Study) -> float:
    """About what a checkpoint keeps of each run."""
    return record_bytes(study) + 8 * Sizes.of(study).state


def working_bytes(study: Study, engine: Engine) -> float:
    """About what XLA takes for each run of a tile: a few copies of its state and records, and the work of a step."""
    (n, features), trials = study.environment.theta.shape, study.policy.trials
    sizes, states = Sizes.of(study), 1
    solves = 128 if study.environment.game.plain else 4  # a policy that is not staged may plan among many candidates
    if isinstance(engine, staged.Staged | staged.Screened):
        states, solves = getattr(engine, "stretches", 1), engine.block
    records = len(study.times) * len(study.curves)
    return 8 * (6 * states * sizes.state + 3 * records + solves * (3 * sizes.solve + 12 * trials * n + features))
