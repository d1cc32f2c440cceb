"""Reading an experiment from a TOML file or a preset."""

import codecs
import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from raidjax.errors import InputError
from raidjax.numerics.settings import entries
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.overrides import override

MAX_FILE_BYTES = 2**24

_PRESETS = resources.files("raidjax.spec") / "presets"
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# What word processors and web pages make of plain punctuation.
_TYPOGRAPHY = str.maketrans("“”„‘’−–\u00a0\u202f\u2009\u3000", '"""\'\'--    ', "\u200b\ufeff\x1a")


def presets() -> list[str]:
    """The names of the experiments that ship with the package."""
    return sorted(file.name.removesuffix(".toml") for file in _PRESETS.iterdir() if file.name.endswith(".toml"))


def load(spec: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> Experiment:
    """Read an experiment.

    Args:
        spec: A preset's name, or the path of a TOML file.
        overrides: Settings to change, by their dotted paths. They may add a table that the spec lacks.

    Example:
        >>> float(load("cubic", {"policy.gamma": 0.6}).policy.gamma)
        0.6
    """
    return load_with_extras(spec, overrides)[0]


def load_with_extras(
    spec: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> tuple[Experiment, dict[str, Any]]:
    """An experiment, and the spec's `[sweep]` and `[family]` tables, which describe variants of it."""
    tables = override(entries(read_tables(spec), "the spec"), {} if overrides is None else overrides)
    extras: dict[str, Any] = {name: tables.pop(name) for name in ("sweep", "family") if name in tables}
    return Experiment.from_table(tables), extras


def read_tables(spec: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a preset or a file, unchecked."""
    if not isinstance(spec, str | os.PathLike):
        raise InputError(f"a spec is a preset's name or the path of a TOML file; got {type(spec).__name__}")
    if spec in presets():
        return parse_toml((_PRESETS / f"{spec}.toml").read_text("utf-8"), str(spec))
    try:
        with Path(spec).expanduser().open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        nearest = difflib.get_close_matches(str(spec), presets(), n=1)
        hint = f"did you mean {nearest[0]}?" if nearest else f"the presets are {', '.join(presets())}"
        raise InputError(f"{spec} is neither a file nor a preset; {hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"can't read {spec}: {getattr(error, 'strerror', error)}") from None
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"{spec} is too large for a spec file; the limit is {MAX_FILE_BYTES >> 20} MiB")
    return parse_toml(_decode(data, str(spec)), str(spec))


def _decode(data: bytes, name: str) -> str:
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in data[:2]:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    for candidate in (encoding, "cp1252"):
        try:
            text = data.decode(candidate)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text
    raise InputError(f"{name} is not a text file; a spec is TOML, best saved as UTF-8")


def parse_toml(text: str, name: str) -> dict[str, Any]:
    """Parse TOML as people save it. An error quotes its line."""
    text = re.sub(r"\r+\n|\r", "\n", text).translate(_TYPOGRAPHY)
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
