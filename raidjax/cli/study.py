"""Running a study on behalf of a command."""

import contextlib
import dataclasses
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from raidjax.analysis.theory.forecast import warn_of_prospects
from raidjax.cli import output
from raidjax.errors import InputError, OutageError
from raidjax.files import claim
from raidjax.simulation.batch.cluster import connect
from raidjax.simulation.conduct import Options, conduct
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.simulate import sized
from raidjax.simulation.storage.checkpoints import Checkpoint

CHECKPOINT_FOLDER = "checkpoint"


@dataclasses.dataclass(frozen=True)
class Destination:
    """Where a command writes, and what it may do to whatever is there."""

    out: Path | None
    files: Sequence[str]
    overwrite: bool
    resume: bool
    checkpoints: bool

    @contextlib.contextmanager
    def open(self) -> Iterator[Checkpoint | None]:
        """Make sure that nothing would be lost, and keep other processes out of the folder."""
        if self.resume and (self.overwrite or not self.out or not self.checkpoints):
            raise InputError("--resume needs --out, and can't go with --overwrite, --no-checkpoint or --trace")
        if not self.out:
            yield None
            return
        checkpoint = Checkpoint(self.out / CHECKPOINT_FOLDER, self.overwrite)
        claim(self.out, self.files, self.overwrite or checkpoint.exists)
        with checkpoint if self.checkpoints or checkpoint.exists else contextlib.nullcontext():
            if checkpoint.exists and not (self.resume or self.overwrite):
                raise InputError(f"{self.out} already holds a study; pass --resume to go on with it, or --overwrite")
            try:
                yield checkpoint if self.checkpoints else None
            except (KeyboardInterrupt, OutageError):
                if self.checkpoints and checkpoint.exists:
                    output.note("the work so far is saved; add --resume to go on")
                raise


@contextlib.contextmanager
def running(destination: Destination, scheduler: str | None, **options: Any) -> Iterator[Options]:
    """The options of a study, with its cluster connected and its checkpoint open."""
    with connect(scheduler) as client, destination.open() as checkpoint:
        yield Options(**options, checkpoint=checkpoint, client=client, progress=True)


def run_study(experiment: Experiment, options: Options) -> xr.Dataset:
    """Simulate, after a warning if the study is hopeless."""
    experiment, times = sized(experiment, None, None, None)
    warn_of_prospects(experiment, options.engine_for(experiment) == "stepwise" or options.trace)
    return conduct([experiment], times, options)[0]
