"""Reading text files as people save them."""

import codecs
import os
from pathlib import Path

from raidjax.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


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
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for candidate in (encoding, "cp1252"):
        try:
            text = data.decode(candidate).rstrip("\0\x1a")
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{name} is not a text file; save it as UTF-8")
