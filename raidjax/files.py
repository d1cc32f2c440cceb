"""Writing files so that a crash never leaves half of one."""

import contextlib
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from raidjax.errors import InputError, OutageError


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a temporary path beside `path`, which takes its place only once it is whole and on disk."""
    partial = path.with_name(f".{path.stem}-{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        with contextlib.suppress(OSError):  # a file that is replaced keeps its permissions
            shutil.copymode(path, partial)
        partial.replace(path)
        _sync(path.parent)
    except OSError as error:
        raise OutageError(f"can't write {path}: {error.strerror or error}") from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink(missing_ok=True)


def _sync(folder: Path) -> None:
    """Make a renaming survive a power cut, on systems that allow it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def with_pdfs(files: Iterable[Any]) -> list[Path]:
    """Some files, and the PDF that goes with each figure among them."""
    paths = list(map(Path, files))
    return [*paths, *(path.with_suffix(".pdf") for path in paths if path.suffix == ".png")]


def claim(folder: Path, names: Iterable[str | Path], overwrite: bool) -> None:
    """Make sure, before any work is done, that these files can be written and would replace nothing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        reason = "it is not a folder" if isinstance(error, FileExistsError | NotADirectoryError) else error.strerror
        raise InputError(f"can't write to {folder}: {reason}") from None
    for path in (folder / name for name in with_pdfs(names)):
        if path.is_dir():
            raise InputError(f"can't write {path}: it is a folder")
        if path.exists() and not overwrite:
            raise InputError(f"{path} already exists; choose another --out, or pass --overwrite")


@contextlib.contextmanager
def locked(path: Path, busy: str, patience: float = 0) -> Iterator[None]:
    """Hold the lock at `path`, which the system releases if the process dies. `busy` is the error if another has it."""
    import filelock

    lock = filelock.FileLock(path, timeout=patience)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise InputError(busy) from None
    except OSError as error:
        raise InputError(f"can't lock {path}: {error.strerror or error}") from None
    try:
        yield
    finally:
        lock.release()


def write_text(text: str, path: Path) -> None:
    """Write a text file, as UTF-8."""
    with atomic(path) as partial:
        partial.write_text(text, "utf-8")


def write_csv(table: Any, path: Path) -> None:
    """Write a DataFrame. Text that a spreadsheet would run as a formula gets an apostrophe in front."""

    def as_text(cell: Any) -> Any:
        return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(tuple("=+-@")) else cell

    text = {column: table[column].map(as_text) for column in table.select_dtypes(exclude=["number", "bool"])}
    with atomic(path) as partial:
        table.assign(**text).rename(columns=as_text).to_csv(partial, index=False)
