"""Reading an experiment from a TOML file or a preset."""

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from raidjax.config.checks import canonical
from raidjax.config.overrides import override
from raidjax.config.settings import entries
from raidjax.errors import InputError
from raidjax.studies.experiment import Experiment
from raidjax.text import decode, read_bytes

MAX_FILE_BYTES = 2**24
EXTRA_TABLES = ("sweep", "family")

_PATHS = ("network", "file", "roads", "trips", "nodes", "types")
# What word processors and web pages make of plain punctuation.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u202f\u2009\u3000", '"""\'\'--    ', "\u200b\ufeff\x1a")


def _shipped(folder: str) -> dict[str, Traversable]:
    files = (resources.files("raidjax.spec") / folder).iterdir()
    return {file.name.removesuffix(".toml"): file for file in files if file.name.endswith(".toml")}


def presets() -> list[str]:
    """The names of the experiments that ship with the package."""
    return sorted(_shipped("presets"))


def suite_tasks() -> list[str]:
    """The names of the suite's tasks, each of which is also a spec. A task never changes under its name."""
    return sorted(_shipped("tasks"))


def load(spec: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Read an experiment.

    Args:
        spec: The name of a preset or of one of the suite's tasks, or the path of a TOML file.
        overrides: Settings to change, by their dotted paths. They may add a table that the spec lacks.

    Examples:
        >>> float(load("cubic", {"policy.gamma": 0.6}).policy.gamma)
        0.6
    """
    return load_with_extras(spec, overrides)[0]


def load_with_extras(
    spec: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> tuple[Experiment, dict[str, Any]]:
    """An experiment, and the spec's `[sweep]` and `[family]` tables, which describe variants of it."""
    tables = override(entries(read_tables(spec), "the spec"), {} if overrides is None else overrides)
    extras: dict[str, Any] = {name: tables.pop(name) for name in EXTRA_TABLES if name in tables}
    return Experiment.from_table(tables), extras


def read_tables(spec: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a preset or a file, unchecked."""
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"a spec is a preset's name or the path of a TOML file; got {type(spec).__name__}")
    if spec in (shipped := _shipped("presets") | _shipped("tasks")):
        return parse_toml(shipped[str(spec)].read_text("utf-8"), str(spec))
    if not os.path.lexists(os.path.expanduser(spec)):  # noqa: PTH111
        nearest = difflib.get_close_matches(str(spec), shipped, n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"the presets are {', '.join(presets())}"
        raise InputError(f"{spec} is neither a file nor a preset; {hint}")
    tables = parse_toml(decode(read_bytes(spec, MAX_FILE_BYTES, "a spec file"), str(spec)), str(spec))
    return dict(_with_paths(tables, Path(spec).expanduser().parent))


def _with_paths(value: Any, folder: Path, key: str = "") -> Any:
    """The tables with every relative path made to start from the spec's folder."""
    if isinstance(value, dict):
        keys = {
            name: "" if key in ("parameters", "columns", "context") else canonical(name).rpartition(".")[2]
            for name in value
        }
        return {name: _with_paths(item, folder, keys[name]) for name, item in value.items()}
    if isinstance(value, str) and key in _PATHS:
        return str(folder / Path(value.replace("\\", "/")).expanduser())
    # A list of rows holds labels. One of paths is a sweep's.
    paths = isinstance(value, list) and key in (*_PATHS, "changes") and not any(map(_is_row, value))
    return [_with_paths(item, folder, key) for item in value] if paths else value


def _is_row(item: Any) -> bool:
    return isinstance(item, list)


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse TOML as people save it. An error quotes its line."""
    text = text.translate(_TYPOGRAPHY)
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = " (write numbers as 0.5 and 1e6, with no commas)" if re.search(r"= *-?\d*(,|(?<!\d)\.)\d", line) else ""
        raise InputError(f"{name} is not valid TOML: {error}" + (f": {line[:100]}{hint}" if line else "")) from None
    except (RecursionError, ValueError):
        raise InputError(f"{name} is nested too deeply, or holds a number with too many digits") from None


def parse_assignment(assignment: str) -> tuple[str, Any]:
    """Split `key=value` as typed on a command line."""
    path, equals, text = (part.strip() for part in assignment.partition("="))
    if not equals or not text:
        raise InputError(f"a change of setting looks like policy.gamma=0.6; got {assignment!r}")
    return path, parse_value(text, path)


def parse_value(text: str, name: str) -> Any:
    """A value as typed on a command line. One that is not TOML is text, and `none` removes a setting."""
    try:
        return parse_toml(f"value = {text}", name)["value"]
    except InputError:
        if text.startswith(("[", "{")):
            raise
        return None if text.lower() == "none" else text
