"""Reading text files as people save them."""

import os
import re
from pathlib import Path

import charset_normalizer

from raidjax.errors import InputError

_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_bytes(path: str | os.PathLike[str], limit: int, what: str) -> bytes:
    """A file of at most `limit` bytes. `what` it should be is for messages."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = b"" if (large := os.fstat(file.fileno()).st_size > limit) else file.read(limit + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"can't read {path}: {getattr(error, 'strerror', error)}") from None
    if large or len(data) > limit:
        raise InputError(f"{path} is too large for {what}; the limit is {limit >> 20:,} MiB")
    return data


def decode(data: bytes, name: str) -> str:
    """Text from UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends and no byte-order marks."""
    found = charset_normalizer.from_bytes(
        data, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False
    ).best()
    if found is None or "\0" in (text := str(found).rstrip("\0\x1a")):
        raise InputError(f"{name} is not a text file; save it as UTF-8")
    return re.sub(r"\r{1,2}\n|\r", "\n", text.replace("\ufeff", ""))
