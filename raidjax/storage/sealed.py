"""JSON files that carry a format version and a checksum."""

import contextlib
import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from raidjax.errors import InputError


def digest(content: Any) -> str:
    """A checksum of JSON data, whatever its layout."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def seal(content: dict[str, Any], version: int) -> dict[str, Any]:
    """The content, with its version and its checksum."""
    content = {"format_version": version, **content}
    return content | {"checksum": digest(content)}


def unseal(text: str | bytes, version: int, path: Path, cure: str) -> dict[str, Any]:
    """The content of a file that is whole, and in format `version` or an earlier one."""
    with damage(path, cure):
        content: dict[str, Any] = json.loads(text)
        if content["format_version"] <= version and content.pop("checksum") != digest(content):
            raise ValueError("its checksum is wrong")
    require_known(content["format_version"], version, str(path))
    return content


def require_known(found: int, version: int, name: str) -> None:
    """Refuse a format later than `version`."""
    if found > version:
        raise InputError(f"{name} is in format {found}, but this raidjax reads up to {version}; upgrade raidjax")


@contextlib.contextmanager
def damage(path: Path, cure: str) -> Iterator[None]:
    """Report any failure in the block as damage to a file, which can fail in any layer of its reader."""
    try:
        yield
    except Exception as error:
        reason = f"it has no {error}" if isinstance(error, KeyError) else str(error)[:100]
        raise InputError(f"{path} is damaged ({reason}); {cure}") from None
