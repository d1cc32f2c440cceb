"""Running a study on behalf of a command."""

import contextlib
import dataclasses
import io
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
from raidjax.simulation.storage.results import to_bytes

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


def _load_writers() -> None:
    """Write a blank figure and a blank file to memory, since the first of each takes a second to load its libraries."""
    from raidjax.analysis.figures import panels

    figure, grid = panels(1, 1, (1, 1))
    grid[0, 0].set(xlabel="$t$", xticks=[], yticks=[])
    figure.savefig(io.BytesIO())
    to_bytes(xr.Dataset({"blank": ("t", [0.0])}, {"t": [1]}))


def run_study(experiment: Experiment, options: Options, writes: bool = False) -> xr.Dataset:
    """Simulate, after a warning if the study is hopeless. If the caller `writes` files, get ready for that too."""
    experiment, times = sized(experiment, None, None, None)
    every_round = options.engine_for(experiment) == "stepwise" or options.trace
    warn_of_prospects(experiment, every_round, _load_writers if writes else lambda: None)
    return conduct([experiment], times, options)[0]
