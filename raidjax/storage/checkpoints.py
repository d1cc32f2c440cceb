"""A study's progress on disk.

A checkpoint is a folder. `study.json` says whose it is. The runs are in `.npz` files of plain arrays, with a row for
each run, whose checksums reveal damage. A file is replaced whole as its runs move on, and missing runs are done again.
Nothing depends on which runs share a file, so any machine can go on from any other's.
"""

import contextlib
import functools
import json
import os
import re
import shutil
from collections import defaultdict
from pathlib import Path
from typing import Any, Protocol, Self

import jax
import numpy as np

from raidjax.engines.engine import Progress
from raidjax.engines.records import Records, Study
from raidjax.engines.variables import Arrays, describe
from raidjax.errors import InputError
from raidjax.files import atomic, claim, locked, write_text
from raidjax.games.benchmark import Guess
from raidjax.storage import names
from raidjax.storage.migrations import CHECKPOINT_MANIFEST, CHECKPOINT_RUNS
from raidjax.storage.results import open_result
from raidjax.storage.sealed import damage, digest, seal, unseal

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


class Job(Protocol):
    """Some runs of one point of a study, on their way to the horizon."""

    @property
    def point(self) -> int: ...
    @property
    def study(self) -> Study: ...
    @property
    def runs(self) -> range: ...
    @property
    def tile(self) -> Progress | None: ...
    def fresh(self) -> Progress: ...


class Checkpoint:
    """A folder that this process alone writes to, for as long as the `with` block lasts."""

    def __init__(self, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise InputError(f"checkpoint must be the path of a folder; got {type(folder).__name__}")
        self.folder, self._overwrite, self._stack, self._stamp = Path(folder), overwrite, contextlib.ExitStack(), ""
        self._files: dict[int, dict[Path, np.ndarray]] = defaultdict(dict)
        """For each point of a sweep, the files that were found, with those of their runs that are nowhere newer."""
        self._study: dict[str, Any] = {}
        self.guesses: dict[int, Guess] = {}
        """For each point whose benchmark a run has beaten, the prices that the search is to be given."""
        self._read = functools.lru_cache(4)(self._load)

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

    def fingerprints(self) -> list[str]:
        """Those of the experiments that are to be gone on with, if there are any."""
        return [] if self._overwrite or not self.exists else self._manifest()["fingerprints"]

    def describes(self, result: Path) -> bool:
        """Whether a result's file is of this study, or else was there before this study was begun over it."""
        if not result.exists() or not (self.folder / MANIFEST).exists():
            return True
        if result.stat().st_mtime_ns < (self.folder / MANIFEST).stat().st_mtime_ns:
            return True
        stored, found = self._manifest(), open_result(result)
        fingerprints: Any = found["fingerprint"].values if "fingerprint" in found else found.attrs.get("fingerprint")
        same = np.ravel(fingerprints).tolist() == stored["fingerprints"] and found.attrs["seed"] == stored["seed"]
        return same and found.attrs["runs"] <= stored["runs"] and found["t"].max() <= stored["times"][-1]

    def check(self, study: dict[str, Any]) -> None:
        """Raise `InputError` if the folder holds anything but a study that `study` goes on from. Changes nothing."""
        self._study, self._stamp, self.guesses = study, digest([study[key] for key in _IDENTITY]), {}
        self._files.clear()
        if self._overwrite or not self.exists:
            return
        stored = self._manifest()
        for key, what in _IDENTITY.items():
            if stored[key] != study[key]:
                raise InputError(f"the checkpoint in {self.folder} is of {what}; choose another folder")
        if stored.get("metrics") != study.get("metrics"):
            raise InputError(f"the checkpoint in {self.folder} is of other metrics; choose another folder")
        ours, theirs = study.get("code", {}), stored.get("code", {})
        if ours.get("tracer") == theirs.get("tracer") and ours != theirs:
            raise InputError(
                f"the checkpoint in {self.folder} is of another experiment: a Python function or policy computed "
                "something else then; choose another folder"
            )
        runs, horizon = stored["runs"], stored["times"][-1]
        if study["runs"] < runs or study["times"][-1] < horizon:
            raise InputError(
                f"the checkpoint in {self.folder} is of {runs:,} runs to round {horizon:,}; ask for at least that"
            )
        if unrecorded := {t for t in study["times"] if t <= horizon} - set(stored["times"]):
            raise InputError(f"the checkpoint in {self.folder} did not record round {min(unrecorded):,}")
        self._stamp = stored["stamp"]
        self.guesses = {
            int(point): Guess._make(map(np.array, each)) for point, each in stored.get("guesses", {}).items()
        }
        for file in sorted(self.folder.glob(_TILES)):
            count = len(self._read(file)["recorded"])
            point, first = map(int, re.findall(r"\d+", file.name)[:2])
            self._files[point][file] = first + np.arange(count)

    def restart(self, guesses: dict[int, Guess]) -> None:
        """Drop the runs of some points, whose benchmarks these guesses have bettered."""
        for point in guesses:
            self._files.pop(point, None)
            for file in self.folder.glob(f"tile-{point}-*.npz"):
                file.unlink()
        self.guesses |= guesses
        self._overwrite = False

    def begin(self, size: float) -> None:
        """Make the folder that of the study that was checked. It will take about `size` bytes."""
        files = list(self.folder.glob(_TILES))
        room = shutil.disk_usage(self.folder).free + sum(file.stat().st_size for file in files)
        if size > room:
            raise InputError(
                f"the checkpoint would take {size / 1e9:.3g} GB, and {self.folder} has room for {room / 1e9:.3g}; "
                "choose another disk, or run without one (--no-checkpoint)"
            )
        for file in [*self.folder.glob(".*.partial.*"), *(files if self._overwrite else [])]:
            file.unlink()
        guesses = {str(point): [each.tolist() for each in guess] for point, guess in self.guesses.items()}
        manifest = seal(self._study | {"stamp": self._stamp, "guesses": guesses}, CHECKPOINT_MANIFEST.version)
        write_text(json.dumps(manifest, indent=1), self.folder / MANIFEST)

    def save(self, job: Job) -> None:
        """Store a job's runs, and delete any file that then has nothing of its own."""
        file = self.folder / f"tile-{job.point}-{job.runs[0]}-{job.runs[-1]}.npz"
        label = {"format_version": CHECKPOINT_RUNS.version, "owner": f"{self._stamp}/{file.name}"}
        with atomic(file) as partial:
            np.savez(partial, **_arrays(job), **label)  # type: ignore[arg-type]
        found = self._files[job.point]
        found.pop(file, None)
        for older, runs in self._holding(job):
            found[older] = runs[(runs < job.runs[0]) | ((runs > job.runs[-1]) & (runs < self._study["runs"]))]
            if not found[older].size:
                del found[older]
                older.unlink(missing_ok=True)

    def restore(self, job: Job) -> Progress | None:
        """A tile with each run as far on as any file has it, and its records matched to the times now wanted."""
        if not (files := self._holding(job)):
            return None
        tile = jax.tree.map(np.array, job.fresh())
        for file, _ in files:
            first, stored = int(re.findall(r"\d+", file.name)[1]), self._read(file)
            runs = np.intersect1d(job.runs, first + np.arange(len(stored["recorded"])))
            ours, theirs = runs - job.runs[0], _tile(job, stored, runs - first, tile, file)
            lead = theirs.records.filled - tile.records.filled[ours]
            newer = (lead > 0) | ((lead == 0) & (theirs.position.t > tile.position.t[ours]))
            for rows, stored_rows in zip(jax.tree.leaves(tile), jax.tree.leaves(theirs), strict=True):
                rows[ours[newer]] = stored_rows[newer]
        return tile

    def _holding(self, job: Job) -> list[tuple[Path, np.ndarray]]:
        """The files that were found and may have some of a job's runs."""
        found = self._files[job.point].items()
        return [(file, runs) for file, runs in found if runs[0] <= job.runs[-1] and runs[-1] >= job.runs[0]]

    def _manifest(self) -> dict[str, Any]:
        file, cure = self.folder / MANIFEST, "restore it from a copy, or start afresh in another folder"
        with damage(file, cure):
            text = file.read_bytes()
        manifest = unseal(text, CHECKPOINT_MANIFEST.version, file, cure)
        return dict(CHECKPOINT_MANIFEST.migrate(manifest, manifest["format_version"]))

    def _load(self, file: Path) -> Arrays:
        with damage(file, "delete that file, and its runs will be done again"), file.open("rb") as stream:
            arrays = dict(np.load(stream, allow_pickle=False))
            if arrays["owner"] != f"{self._stamp}/{file.name}":
                raise ValueError("it belongs elsewhere")
            return dict(CHECKPOINT_RUNS.migrate(arrays, int(arrays.get("format_version", 1))))


def _arrays(job: Job) -> Arrays:
    """What is stored of a job. Each curve has a column for each of the `times`, of which so many are `recorded`."""
    assert job.tile is not None
    (position, records), times = job.tile, job.study.recorded
    arrays = names.named(position) | names.named(records.finals, "finals")
    arrays |= {f"curves.{name}": records.curves[:, : len(times), i] for i, name in enumerate(job.study.curves)}
    return arrays | {"times": times, "recorded": np.asarray(records.filled)}


def _tile(job: Job, stored: Arrays, rows: np.ndarray, blank: Progress, file: Path) -> Progress:
    """Some rows of a file as a tile of the job, whose structure is that of `blank`."""
    kept = np.flatnonzero(np.isin(stored["times"], job.study.recorded))
    arrays = {name: array[rows] for name, array in stored.items() if array.ndim and name != "times"}
    expected = names.named(blank.position) | names.named(blank.records.finals, "finals")
    if f"state.{names.PARTIAL}" in arrays:
        arrays = {name: leaf[:1].repeat(len(rows), 0) for name, leaf in expected.items()} | arrays
    curve = np.empty((1, len(stored["times"])))
    for name, like in (expected | {f"curves.{name}": curve for name in job.study.curves}).items():
        table, _, variable = name.partition(".")
        if table in ("curves", "finals") and describe(variable).since > 1:  # the file may be older than that
            arrays.setdefault(name, np.full((len(rows), *like.shape[1:]), np.nan))
    if any(name not in arrays or arrays[name].shape[1:] != leaf.shape[1:] for name, leaf in expected.items()):
        raise InputError(f"{file} does not hold the state that this policy keeps")
    curves: Any = np.zeros((len(rows), *blank.records.curves.shape[1:]))
    curves[:, : len(kept)] = np.stack([arrays[f"curves.{name}"][:, kept] for name in job.study.curves], -1)
    filled: Any = np.searchsorted(kept, arrays["recorded"])
    # The finals go with the latest record, which may be at an earlier horizon that is no longer among the times.
    latest = arrays["curves.excess_cost"][np.arange(len(rows)), arrays["recorded"] - 1]
    curves[np.arange(len(rows)), filled, job.study.curves.index("excess_cost")] = latest
    finals = names.like(blank.records.finals, arrays, "finals")
    return Progress(names.like(blank.position, arrays), Records(curves, finals, filled))
