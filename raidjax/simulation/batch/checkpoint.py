"""A study's progress on disk.

A checkpoint is a folder. `study.json` says whose it is. Each tile of runs has an `.npz` file of plain arrays,
which is replaced whole as the tile moves on, and whose checksums reveal damage. A missing tile is run again.
"""

import contextlib
import dataclasses
import json
import os
import shutil
from pathlib import Path
from typing import Any, Self

import jax
import numpy as np

from raidjax.errors import InputError
from raidjax.files import atomic, claim, locked, write_text
from raidjax.numerics.precision import float64
from raidjax.sealed import damage, digest, seal, unseal
from raidjax.simulation.batch import segments
from raidjax.simulation.batch.jobs import Job

FORMAT_VERSION = 1
MANIFEST = "study.json"

_TILES = "tile-*.npz"
_IDENTITY = {
    "fingerprints": "another experiment",
    "seed": "another seed",
    "engine": "another engine",
    "precision": "another precision",
    "min_eigenvalue": "another choice of min_eigenvalue",
    "streams_version": "a version of raidjax that draws other random numbers",
}


def named_leaves(tree: Any) -> dict[str, Any]:
    """The arrays of a state, under names such as `positions.probes`. Stored files depend on these."""
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf for path, leaf in jax.tree.leaves_with_path(tree)
    }


class Checkpoint:
    """A folder that this process alone writes to, for as long as the `with` block lasts."""

    def __init__(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder; got {type(folder).__name__}")
        self.folder, self._overwrite, self._stack, self._stamp = Path(folder), overwrite, contextlib.ExitStack(), ""

    def __enter__(self) -> Self:
        claim(self.folder, [], False)
        self._stack.enter_context(locked(self.folder / "lock", f"another process is writing to {self.folder}"))
        return self

    def __exit__(self, *_: Any) -> None:
        self._stack.close()

    @property
    def exists(self) -> bool:
        """Whether a study has been begun here."""
        return (self.folder / MANIFEST).exists() or any(self.folder.glob(_TILES))

    def widths(self, study: dict[str, Any]) -> list[int] | None:
        """Each point's runs in a tile, if the folder holds a study that `study` goes on from. Changes nothing."""
        if self._overwrite or not self.exists:
            return None
        stored = self._manifest()
        for key, what in _IDENTITY.items():
            if stored[key] != study[key]:
                raise InputError(f"the checkpoint in {self.folder} is of {what}; choose another folder")
        runs, horizon = stored["runs"], stored["times"][-1]
        if study["runs"] < runs or study["times"][-1] < horizon:
            raise InputError(
                f"the checkpoint in {self.folder} is of {runs:,} runs to round {horizon:,}; ask for at least that"
            )
        if unrecorded := {t for t in study["times"] if t <= horizon} - set(stored["times"]):
            raise InputError(f"the checkpoint in {self.folder} did not record round {min(unrecorded):,}")
        self._stamp = _stamp(stored)
        for file in self.folder.glob(_TILES):
            self._read(file)
        return list(stored["widths"])

    def begin(self, study: dict[str, Any], size: float) -> None:
        """Make the folder this study's. It will take about `size` bytes."""
        files = list(self.folder.glob(_TILES))
        room = shutil.disk_usage(self.folder).free + sum(file.stat().st_size for file in files)
        if size > room:
            raise InputError(
                f"the checkpoint would take {size / 1e9:.3g} GB, and {self.folder} has room for {room / 1e9:.3g}; "
                "choose another disk, or run without one (--no-checkpoint)"
            )
        for file in [*self.folder.glob(".*.partial.*"), *(files if self._overwrite else [])]:
            file.unlink()
        write_text(json.dumps(seal(study, FORMAT_VERSION), indent=1), self.folder / MANIFEST)
        self._stamp = _stamp(study)

    def save(self, job: Job) -> None:
        """Store a job's tile."""
        arrays = named_leaves(job.tile)
        arrays["records.curves"] = arrays["records.curves"][:, : len(job.times)]
        file = self._file(job)
        with atomic(file) as partial:
            np.savez(partial, **arrays, times=job.times, owner=f"{self._stamp}/{file.name}")

    def restore(self, job: Job) -> Job:
        """The job from where it was last stored, with its records matched to the times that it now wants."""
        if not (file := self._file(job)).exists():
            return job
        arrays = self._read(file)
        with float64():
            fresh = jax.device_get(segments.start(job.study, job.plan, job.seed, job.first)[1])
        times, expected = arrays["times"], named_leaves(fresh)
        kept, curves = np.flatnonzero(np.isin(times, job.times)), np.zeros_like(expected["records.curves"])
        curves[:, : len(kept)] = arrays["records.curves"][:, kept]
        arrays |= {"records.curves": curves, "records.filled": np.searchsorted(kept, arrays["records.filled"])}
        if any(name not in arrays or arrays[name].shape != leaf.shape for name, leaf in expected.items()):
            raise InputError(f"{file} does not hold the state that this policy keeps")
        return dataclasses.replace(
            job, tile=jax.tree.unflatten(jax.tree.structure(fresh), [arrays[name] for name in expected])
        )

    def _file(self, job: Job) -> Path:
        return self.folder / f"tile-{job.point}-{job.first}.npz"

    def _manifest(self) -> dict[str, Any]:
        file, cure = self.folder / MANIFEST, "restore it from a copy, or start afresh in another folder"
        with damage(file, cure):
            text = file.read_bytes()
        return unseal(text, FORMAT_VERSION, file, cure)

    def _read(self, file: Path) -> dict[str, np.ndarray]:
        with damage(file, "delete that file, and its runs will be done again"), file.open("rb") as stream:
            arrays = dict(np.load(stream, allow_pickle=False))
            if arrays["owner"] != f"{self._stamp}/{file.name}":
                raise ValueError("it belongs elsewhere")
        return arrays


def _stamp(study: dict[str, Any]) -> str:
    return digest([study[key] for key in (*_IDENTITY, "widths")])
