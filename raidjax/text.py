"""Reading text files as people save them."""

import json
import os
import re
from pathlib import Path

from raidjax.errors import InputError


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
    """Text from Unicode if it is valid as that, and else from Windows-1252, with plain line ends."""
    from bs4 import UnicodeDammit

    if not data:
        return ""
    found = UnicodeDammit(data, user_encodings=[json.detect_encoding(data), "windows-1252"])
    if found.contains_replacement_characters or "\0" in (text := (found.unicode_markup or "").rstrip("\0\x1a")):
        raise InputError(f"{name} is not a text file; save it as UTF-8")
    return re.sub(r"\r{1,2}\n|\r", "\n", text.replace("\ufeff", ""))
