"""A job is one tile of runs on its way to the horizon. It is worked on a slice of time at a go."""

import dataclasses
import math
import time

import jax
import numpy as np

from raidjax.engines.engine import Progress, Trace
from raidjax.engines.records import Study
from raidjax.engines.variables import Arrays
from raidjax.fusion import Stop
from raidjax.numerics.precision import float64
from raidjax.studies.batch import segments
from raidjax.studies.batch.plan import Plan


@dataclasses.dataclass(frozen=True)
class Job:
    """It holds only NumPy arrays, so it can be stored, or sent to another machine."""

    point: int
    """Which of a sweep's experiments it belongs to."""
    study: Study
    plan: Plan
    seed: int
    runs: range
    """The numbers of its runs."""
    tile: Progress | None = None
    """None before it starts."""
    traces: tuple[Trace, ...] = ()
    """Of its segments so far, if the study keeps them."""

    @property
    def times(self) -> np.ndarray:
        """The rounds that it records."""
        return self.study.recorded

    @property
    def finished(self) -> bool:
        """Whether every run has been recorded at the horizon."""
        return self.tile is not None and segments.finished(self.study, self.tile)

    def fresh(self) -> Progress:
        """Its tile before round 1."""
        with float64():
            return segments.Player(self.study, self.plan, self.seed).start(len(self.runs))

    def arrays(self) -> Arrays:
        """The result's variables for its runs."""
        assert self.tile is not None
        records = self.tile.records
        arrays = {name: records.curves[:, : len(self.times), i] for i, name in enumerate(self.study.curves)}
        arrays |= records.finals
        if self.traces:
            arrays |= jax.tree.map(lambda *parts: np.concatenate(parts, 1), *self.traces)._asdict()
        return {name: array for name, array in arrays.items() if array is not None}  # type: ignore[misc]


def work(job: Job, seconds: float, stop: Stop | None = None) -> Job:
    """Move a job on until it finishes or the time is up."""
    player, count, deadline, traces = segments.Player(job.study, job.plan, job.seed, stop), len(job.runs), math.inf, []
    with float64():
        own = np.asarray(job.runs), job.tile or player.start(count)
        # Every tile has one width, so that XLA compiles once. The last run fills any spare rows.
        if count < job.plan.width and (job.plan.unfused or job.plan.stretches > 1):
            own = jax.tree.map(lambda rows: rows[np.minimum(np.arange(job.plan.width), count - 1)], own)
        numbers, tile = own
        for moved, trace in player.play(numbers, tile):
            if trace is not None:
                rounds = int(np.asarray(moved.position.t)[0] - np.asarray(tile.position.t)[0])
                traces.append(jax.tree.map(lambda array, rounds=rounds: np.asarray(array)[:count, :rounds], trace))
            # The clock starts after the first segment, which may have had to be compiled.
            tile, deadline = moved, min(deadline, time.monotonic() + seconds)
            if time.monotonic() > deadline or (stop and stop.is_set()):
                break
    tile = jax.tree.map(lambda rows: np.asarray(rows)[:count], tile)
    return dataclasses.replace(job, plan=player.plan, tile=tile, traces=(*job.traces, *traces))
