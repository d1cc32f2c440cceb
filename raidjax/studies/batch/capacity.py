"""Refusing a study that can't fit in memory, before it starts."""

import math
from collections.abc import Sequence

from raidjax.errors import InputError
from raidjax.studies.batch import quotas
from raidjax.studies.batch.jobs import Job
from raidjax.studies.batch.memory import record_bytes, state_bytes, working_bytes
from raidjax.studies.batch.plan import Machine

_COPIES = 2
"""Joining a sweep's points, or writing a file, takes a second copy of the result."""


def require_memory(points: Sequence[Job], runs: int, summary: bool, machine: Machine, slots: int) -> None:
    """Raise `InputError` unless the result fits, with up to `slots` tiles in play here. `points` has a job of each."""
    tiles = min(slots, sum(math.ceil(runs / job.plan.width) for job in points))
    kept = _COPIES * sum(record_bytes(job.study) for job in points) * (16 if summary else runs)
    tile = max(job.plan.width * job.plan.stretches * working_bytes(job.study, job.plan.engine) for job in points)
    working, smaller = tiles * tile, "Make the game smaller, or the policy's model of it"
    if machine.accelerator_bytes is not None:
        if (each := tile / max(1, len(machine.devices))) > machine.accelerator_bytes:
            raise InputError(
                f"this needs about {each / 1e9:,.3g} GB of the device's memory, and "
                f"{machine.accelerator_bytes / 1e9:.3g} GB is free. {smaller}, or end whatever else is using the device"
            )
        working = tiles * max(job.plan.width * state_bytes(job.study) for job in points)
    if kept + working > (free := quotas.free_memory()):
        if points[0].study.trace:
            cure = "Trace fewer runs or rounds, which have the same paths"
        elif kept > working and not summary:
            cure = "Keep statistics instead of runs with summary=True (--summary), or record fewer times"
        else:
            cure = f"{smaller}, or ask for fewer runs or points" if tiles > 1 else smaller
        raise InputError(
            f"this needs about {(kept + working) / 1e9:,.3g} GB of memory, and {free / 1e9:.3g} GB is free. {cure}"
        )
