"""The processors and the memory that this process may use, within the limits of its container or its job."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_GROUPS, _OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _limits(*files: str) -> Iterator[list[int]]:
    """The numbers in some files of each of Linux's control groups that has them all.

    A scheduler such as SLURM puts its limit on one of the groups above the process's own.
    """
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, name = line.split(":", 2)
            group = Path(name.lstrip("/"))
            for each in (group, *group.parents):
                with contextlib.suppress(OSError, ValueError):  # as for the word "max"
                    folder = _GROUPS / controllers / each
                    yield [int(word) for file in files for word in (folder / file).read_text().split()]


def cores() -> int:
    """The processors that it may run on, or as many as its quota of time would keep busy."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    quotas = (*_limits("cpu.max"), *_limits("cpu.cfs_quota_us", "cpu.cfs_period_us"))
    return min([count, *(math.ceil(quota / period) for quota, period in quotas if quota > 0)])


def free_memory() -> float:
    """The bytes that it can still take."""
    limits, used = (*_limits("memory.max"), *_limits("memory.limit_in_bytes")), psutil.Process().memory_info().rss
    return float(min([psutil.virtual_memory().available, *(limit - used for (limit,) in limits)]))
