"""A job is one tile of runs on its way to the horizon. It is worked on a slice of time at a go."""

import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from raidjax.numerics.precision import float64
from raidjax.simulation.batch import segments
from raidjax.simulation.batch.plan import Plan
from raidjax.simulation.engines import stepwise
from raidjax.simulation.records import Arrays, Curves, Study


@dataclasses.dataclass(frozen=True)
class Job:
    """It holds only NumPy arrays, so it can be stored, or sent to another machine."""

    point: int
    """Which of a sweep's experiments it belongs to."""
    study: Study
    plan: Plan
    seed: int
    first: int
    """The number of its first run."""
    tile: segments.Tile = None
    """None before it starts."""
    rounds: tuple[stepwise.Round, ...] = ()
    """The trace so far, if there is one."""

    @property
    def times(self) -> np.ndarray:
        """The rounds that it records."""
        return self.study.recorded

    @property
    def finished(self) -> bool:
        """Whether every run has been recorded at the horizon."""
        return self.tile is not None and segments.finished(self.study, self.tile)

    @property
    def fraction_done(self) -> float:
        """A guess at the share of its work that is behind it."""
        if self.tile is None or self.finished:
            return float(self.finished)
        horizon, positions = int(self.times[-1]), self.tile.positions
        if self.plan.shape is None:
            return float(np.mean(self.tile.t / horizon) ** (1 if self.plan.engine == "stepwise" else 0.5))
        # The probes grow in step with the information, which must reach the threshold.
        threshold = getattr(self.study.policy, "threshold", lambda _: 0)(horizon) or math.inf
        return float(np.clip(np.fmax(positions.probes / horizon, positions.state.information / threshold), 0, 1).mean())

    def arrays(self, runs: int) -> Arrays:
        """The result's variables for those of its runs that a study of so many `runs` includes."""
        records = self.tile.records
        arrays = {name: records.curves[:, : len(self.times), i] for i, name in enumerate(Curves._fields)}
        arrays |= {name: np.moveaxis(array, -1, 0) for name, array in records.finals._asdict().items()}
        if self.rounds:
            arrays |= jax.tree.map(lambda *parts: np.concatenate(parts, 1), *self.rounds)._asdict()
        return {name: array[: runs - self.first] for name, array in arrays.items()}


def work(jobs: Sequence[Job], seconds: float, stop: threading.Event | None = None) -> list[Job]:
    """Move on jobs that share a plan, one on each of its devices, until they finish or the time is up."""
    plan, deadline = jobs[0].plan, math.inf
    with float64():
        begun = [(job, *segments.start(job.study, plan, job.seed, job.first)) for job in jobs]
        each = [(job.study, keys, fresh if job.tile is None else job.tile) for job, keys, fresh in begun]
        study, keys, tile = segments.place(each, plan)
        traces = [list(job.rounds) for job in jobs]
        for moved, rounds in segments.play(study, plan, keys, tile):
            if rounds is not None:
                lengths = np.atleast_1d(np.asarray(moved.t) - np.asarray(tile.t))
                for trace, part, length in zip(traces, segments.gather(rounds, plan), lengths, strict=False):
                    trace.append(stepwise.Round(*(array[:, :length] for array in part)))
            # The clock starts after the first segment, which may have had to be compiled.
            tile, deadline = moved, min(deadline, time.monotonic() + seconds)
            if time.monotonic() > deadline or (stop and stop.is_set()):
                break
    tiles: list[Any] = segments.gather(tile, plan)
    return [dataclasses.replace(job, tile=tiles[i], rounds=tuple(traces[i])) for i, job in enumerate(jobs)]
