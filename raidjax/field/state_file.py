"""A live planner's state on disk: JSON, with a line for each trial of its history.

Nothing here imports JAX, which takes seconds. The file holds the next request, worked out ahead, so that the command
line can answer `ask` from the file alone.
"""

import json
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from raidjax.files import claim, locked, write_text
from raidjax.storage.migrations import PLANNER_STATE
from raidjax.storage.sealed import seal, unseal
from raidjax.text import decode, read_bytes

MAX_STATE_BYTES = 2**30
CURE = "restore it from a copy"

_PATIENCE = 10


def lock(path: Path) -> AbstractContextManager[None]:
    """Keep other processes away from a state file."""
    claim(path.parent, [path.name], overwrite=True)
    path = path.resolve()
    return locked(path.with_name(f".{path.name}.lock"), f"another process is using {path}", _PATIENCE)


def write(path: Path, content: dict[str, Any]) -> None:
    """Replace the file, whole or not at all."""

    def laid_out(key: str, value: Any) -> str:
        if key == "history":
            return "[" + ",".join(f"\n  {json.dumps(entry)}" for entry in value) + "\n ]"
        if key in ("spec", "state"):
            return (
                "{" + ",".join(f"\n  {json.dumps(name)}: {json.dumps(item)}" for name, item in value.items()) + "\n }"
            )
        return json.dumps(value)

    lines = (f' "{key}": {laid_out(key, value)}' for key, value in seal(content, PLANNER_STATE.version).items())
    write_text("{\n" + ",\n".join(lines) + "\n}\n", path.resolve())


def read(path: Path) -> dict[str, Any]:
    """The content of a state file that is whole, and in a format that this version knows."""
    text = decode(read_bytes(path, MAX_STATE_BYTES, "a planner's state"), str(path))
    stored = unseal(text, PLANNER_STATE.version, path, CURE)
    return dict(PLANNER_STATE.migrate(stored, stored["format_version"]))


def ask(path: Path) -> tuple[int, dict[str, Any]] | None:
    """Note that the open or the next request has been asked for, and return it with its round, if the file has it."""
    read(path)  # so that no lock is left beside a file that is no planner's
    with lock(path):
        content = {key: value for key, value in read(path).items() if key not in ("format_version", "checksum")}
        content |= content.pop("next", {})
        if content.get("open") is None or ("context" in content["spec"] and "context" not in content["open"]):
            return None
        write(path, content | {"asked": True})
    return content["round"], content["open"]
