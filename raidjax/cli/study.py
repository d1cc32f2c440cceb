"""Running a study on behalf of a command."""

import contextlib
import dataclasses
import io
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from raidjax.cli import output
from raidjax.errors import InputError, OutageError
from raidjax.files import claim
from raidjax.storage.checkpoints import Checkpoint
from raidjax.storage.results import to_bytes
from raidjax.studies.batch.cluster import connect
from raidjax.studies.options import Options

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
            if self.resume and not checkpoint.describes(result := self.out / self.files[0]):
                raise InputError(f"{result} is of another study than the checkpoint beside it; move one of them away")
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


def load_writers() -> None:
    """Write a blank figure and a blank file to memory, since the first of each takes a second to load its libraries."""
    from raidjax.plots.figures import panels

    figure, grid = panels(1, 1, (1, 1))
    grid[0, 0].set(xlabel="$t$", xticks=[], yticks=[])
    figure.savefig(io.BytesIO())
    to_bytes(xr.Dataset({"blank": ("t", [0.0])}, {"t": [1]}))
