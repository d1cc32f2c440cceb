"""How far a study has got, and a timely warning if it is not worth waiting for."""

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from raidjax.errors import Concern, warn
from raidjax.numerics.precision import float64
from raidjax.planner.parts import Parts
from raidjax.studies.batch.jobs import Job
from raidjax.studies.diagnostics import burn_in_advice

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_WATCHED = 3.0
"""Seconds of work from which to judge its pace."""


class Outlook:
    """Follows the jobs of a study, and tells `show` the share of the work that is done."""

    def __init__(self, jobs: int, show: Callable[[float], Any]) -> None:
        self._jobs, self._show, self._finished = jobs, show, 0
        self._under_way: dict[tuple[int, int], float] = {}
        self._first: tuple[float, float] | None = None
        """The time and the share when work first came back, and so after its compilation."""
        self._warned: set[str] = set()

    def moved(self, job: Job) -> None:
        """Take note of a slice of work."""
        self._under_way[job.point, job.runs[0]] = share_done(job)
        now, share = time.monotonic(), (self._finished + sum(self._under_way.values())) / self._jobs
        self._show(share)
        began, before = self._first = self._first or (now, share)
        if now - began >= _WATCHED and share > before:
            for kind, message in _prospects(job, (1 - share) * (now - began) / (share - before)):
                if kind not in self._warned:
                    self._warned.add(kind)
                    warn(kind, message)

    def finished(self, job: Job) -> Job:
        """Take note of a job that is done."""
        self._under_way.pop((job.point, job.runs[0]), None)
        self._finished += 1
        return job


def _probes_per_threshold(job: Job) -> tuple[Parts, float]:
    """The policy's parts, and C as the latest records show it. That is NaN until they have enough probes."""
    assert job.tile is not None
    environment, records = job.study.environment, job.tile.records
    with float64():
        parts = job.study.policy.assembled(environment.task.box)
    rows = records.curves[np.arange(len(job.runs)), np.maximum(records.filled - 1, 0)]
    latest = dict(zip(job.study.curves, rows.T, strict=True))
    settled = (latest["informative_probes"] >= 10 * environment.theta.shape[1]) & (latest["information"] > 0)
    return parts, float(latest["probes"].sum() / latest["information"].sum()) if settled.all() else math.nan


def share_done(job: Job) -> float:
    """A guess at the share of a job's work that is behind it."""
    if job.tile is None or job.finished:
        return float(job.finished)
    position, horizon = job.tile.position, int(job.times[-1])
    if job.plan.engine.name == "stepwise":
        return float(np.mean(position.t / horizon))
    if job.study.policy.adapts and not job.study.environment.dynamics.lags:  # its holds grow ever longer
        return float(np.mean((np.log1p(position.t) / np.log1p(horizon)) ** 2))
    parts, ratio = _probes_per_threshold(job)
    if parts.threshold and ratio > 0:
        return min(float(np.mean(position.probes)) / min(horizon, ratio * float(parts.threshold(horizon))), 1.0)
    # The work grows with the rounds where most are probes, and else about as their square root.
    return float(np.mean((position.t / horizon) ** np.where(2 * position.probes > position.t, 1, 0.5)))


def _prospects(job: Job, seconds_left: float) -> Iterator[Concern]:
    (parts, ratio), horizon = _probes_per_threshold(job), int(job.times[-1])
    if (
        seconds_left > _MINUTE
        and parts.threshold
        and not job.study.policy.adapts
        and parts.threshold.burn_in(ratio) > horizon
    ):
        advice = burn_in_advice(parts, ratio, horizon)
        yield Concern("hopeless", f"this study can't leave the burn-in, so every round will be a probe. {advice}")
    if seconds_left > _HOUR:
        unit, word = (_DAY, "days") if seconds_left > 2 * _DAY else (_HOUR, "hours")
        yield Concern(
            "long",
            f"at this pace the study takes about {seconds_left / unit:,.1f} more {word}. Lower the runs, the "
            "horizon or policy.threshold_scale",
        )
