"""Refusing a study that can't fit in memory, before it starts."""

import contextlib
from collections.abc import Sequence
from pathlib import Path

import psutil

from raidjax.errors import InputError
from raidjax.simulation.batch.jobs import Job
from raidjax.simulation.records import Curves

_COPIES = 2
"""Joining a sweep's points, or writing a file, takes a second copy of the result."""


def available() -> float:
    """The bytes that this process can still take, within its container's limit if it has one."""
    free = float(psutil.virtual_memory().available)
    for limit in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            free = min(free, int(Path("/sys/fs/cgroup", limit).read_text()) - psutil.Process().memory_info().rss)
    return free


def record_bytes(job: Job) -> float:
    """What a result keeps of each run."""
    n, features = job.study.environment.theta.shape
    trace = job.study.trace * float(job.times[-1]) * (16 * n + 1)
    return 8 * (len(Curves._fields) * len(job.times) + n * features + 3) + trace


def state_bytes(job: Job) -> float:
    """About what a checkpoint keeps of each run."""
    n, features = job.study.environment.theta.shape
    return record_bytes(job) + 8 * job.study.policy.trials * features * (features + n)


def _working_bytes(job: Job) -> float:
    n, features = job.study.environment.theta.shape
    lanes, block = job.plan.width * job.plan.stretches, min(job.plan.engine.requests, 64)
    return 8 * lanes * (block * 3 * n * max(n, features) + 8 * job.study.policy.trials * features**2)


def require_memory(points: Sequence[Job], runs: int, summary: bool, at_once: int) -> None:
    """Raise `InputError` unless the result and so many tiles `at_once` fit. `points` has a job of each."""
    kept = _COPIES * sum(map(record_bytes, points)) * (16 if summary else runs)
    working, free = at_once * max(map(_working_bytes, points)), available()
    if kept + working > free:
        if points[0].study.trace:
            cure = "Trace fewer runs or rounds, which have the same paths"
        elif kept > working and not summary:
            cure = "Keep statistics instead of runs with summary=True (--summary), or record fewer times"
        else:
            cure = "Lower policy.degree, or sweep fewer points"
        raise InputError(
            f"this needs about {(kept + working) / 1e9:,.3g} GB of memory, and {free / 1e9:.3g} GB is free. {cure}"
        )
