"""The TNTP format, in which the standard road networks are published."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.graphs import HEAD, TAIL
from raidjax.tabular.headers import Column, find
from raidjax.tabular.options import Options
from raidjax.tabular.table import Table
from raidjax.text import decode, read_bytes

MAX_BYTES = 2**25

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LINK_COLUMNS, _NEEDED = (0, 1, 2, 4, 5, 6, 3, 8), 6
"""The usual places of the ends, the capacity, the free flow time, B and the power, and of the length and the toll."""
_SETTINGS = {"FIRST THRU NODE": "first_thru_node", "DISTANCE FACTOR": "distance_factor", "TOLL FACTOR": "toll_factor"}
_KNOWN_TAGS = ("NUMBER OF", "FIRST THRU", "TOTAL OD")
_MULTIPLIER = "DEMAND MULTIPLIER"
_NEUTRAL_TAGS = {_MULTIPLIER: 1, "DISTANCE FACTOR": 0, "TOLL FACTOR": 0}

Header = dict[str, tuple[float, int]]
"""Each tag's number, with its line."""


def _table(path: Any, names: Sequence[str], rows: np.ndarray, lines: list[int]) -> Table:
    return Table(str(path), dict(zip(names, rows.T, strict=True)), {}, lines, Options(str(path)), unit="line")


def is_tntp(path: str | os.PathLike[str]) -> bool:
    """Whether a file is named as one. Older ones end in .txt."""
    return re.search(r"\.tntp(\.txt)?$|_(net|trips|node)\.txt$", str(path), re.IGNORECASE) is not None


def _number(text: str, place: str) -> float:
    if not _NUMBER.fullmatch(text := text.strip()) or not math.isfinite(float(text)):
        raise InputError(f"{place}: {text[:30]!r} is not a number")
    return float(text)


def _lines(path: str | os.PathLike[str], header: Header, titles: list[str] | None = None) -> Iterator[tuple[int, str]]:
    """The lines of data, with their numbers. Tags go into the `header`, and comments into the `titles`."""
    text = decode(read_bytes(path, MAX_BYTES, "a TNTP file"), str(path))
    for number, whole in enumerate(text.split("\n"), 1):
        line, _, comment = (part.strip() for part in whole.partition("~"))
        if tag := re.match(r"<([^<>]*)>(.*)", line):
            name = " ".join(tag[1].upper().split())
            if name.startswith((*_KNOWN_TAGS, *_NEUTRAL_TAGS)) or _NUMBER.fullmatch(tag[2].strip()):
                header[name] = _number(tag[2], f"{path}, line {number}"), number
        elif line:
            yield number, line
        elif comment and titles is not None:
            titles.append(comment)


def _refuse_unused(path: str | os.PathLike[str], header: Header) -> None:
    for name, (value, line) in header.items():
        if not name.startswith(_KNOWN_TAGS) and value != _NEUTRAL_TAGS.get(name):
            home = "trips" if name == _MULTIPLIER else "links" if name in _SETTINGS else ""
            cure = f"move it to the file of {home}" if home else "work it into the numbers and take it out"
            raise InputError(f"{path}, line {line}: raidjax does not use <{name}> here; {cure}")


def _places(comments: list[str], columns: Sequence[Column], path: Any) -> dict[str, int]:
    """Those of the columns: as a comment's titles have them, or else as is usual."""
    for comment in reversed(comments):
        titles = [title for title in re.split("\t" if "\t" in comment else " ", comment) if title.strip(" ;")]
        places = find(titles, columns, str(path))
        if all(column.name in places for column in columns[:_NEEDED]):
            return {column.name: places[column.name] for column in columns if column.name in places}
    return {column.name: place for column, place in zip(columns, _LINK_COLUMNS, strict=True)}


def _require(path: str | os.PathLike[str], header: Header, name: str, fits: bool, found: str) -> None:
    if not fits:
        stated, line = header[name]
        raise InputError(f"{path}, line {line}: <{name}> is {stated:,.10g}, but {found}")


def read_links(path: str | os.PathLike[str], columns: Sequence[Column]) -> tuple[Table, dict[str, float]]:
    """The ends, and the `columns` for the capacity, the free flow time, B, the power, the length and the toll.

    It also returns the settings of the game that the file's tags give.
    """
    header: Header = {}
    comments: list[str] = []
    lines: list[int] = []
    rows, closed, columns = [], False, [TAIL, HEAD, *columns]
    places = _places(comments, columns, path)
    for number, line in _lines(path, header, comments):
        cells, place = line.removesuffix(";").split(), f"{path}, line {number}"
        if not lines:
            places = _places(comments, columns, path)
        if len(cells) <= max(list(places.values())[:_NEEDED]) or (closed and not line.endswith(";")):
            raise InputError(
                f"{place} is cut short; a link has its two nodes, capacity, length, free flow time, B and power"
            )
        rows.append([_number(cells[column], place) if column < len(cells) else 0.0 for column in places.values()])
        lines.append(number)
        closed = line.endswith(";")
    links = np.reshape(rows, (-1, len(places)))
    if "NUMBER OF LINKS" in header:
        found = f"the file has {len(links):,}" + (f", and ends at line {lines[-1]}" if lines else "")
        _require(path, header, "NUMBER OF LINKS", header["NUMBER OF LINKS"][0] == len(links), found)
    if "NUMBER OF NODES" in header:  # some published networks count nodes that no link touches
        count = len(np.unique(links[:, :2]))
        _require(path, header, "NUMBER OF NODES", header["NUMBER OF NODES"][0] >= count, f"the links join {count:,}")
    settings = {name: header.pop(tag)[0] for tag, name in _SETTINGS.items() if tag in header}
    _refuse_unused(path, header)
    return _table(path, list(places), links, lines), settings


def read_trips(path: str | os.PathLike[str]) -> Table:
    """A row for each entry: origin, destination and trips, times any demand multiplier."""
    header: Header = {}
    rows: list[list[Any]] = []
    lines, origin = [], None
    for number, line in _lines(path, header):
        place = f"{path}, line {number}"
        if found := re.match(r"origin\s*(\S*)(.*)", line, re.IGNORECASE):
            origin, line = _number(found[1], place), found[2]
        *entries, rest = line.split(";")
        if rest.strip() or (entries and origin is None) or any(entry.count(":") != 1 for entry in entries):
            raise InputError(f"{place} is cut short, or is not like `2 : 100.0;` below a line such as `Origin 1`")
        rows += [[origin, *(_number(part, place) for part in entry.split(":"))] for entry in entries]
        lines += [number] * len(entries)
    trips = np.reshape(rows, (-1, 3)).astype(float)
    if "NUMBER OF ZONES" in header and len(trips):
        last = trips[:, :2].max(1).argmax()
        found_zone = f"line {lines[last]} has zone {trips[last, :2].max():g}"
        _require(path, header, "NUMBER OF ZONES", header["NUMBER OF ZONES"][0] >= trips[last, :2].max(), found_zone)
    if "TOTAL OD FLOW" in header:
        stated, total = header["TOTAL OD FLOW"][0], trips[:, 2].sum()
        rounding = max(1e-5 * total, 0.5 * stated.is_integer() * bool((trips[:, 2] % 1).any()))
        added = f"the trips add up to {total:,.10g}" + (f" by line {lines[-1]}, where the file ends" if lines else "")
        _require(path, header, "TOTAL OD FLOW", abs(stated - total) <= rounding, added)
    trips[:, 2] *= header.pop(_MULTIPLIER, (1, 0))[0]
    _refuse_unused(path, header)
    return _table(path, ("origin", "destination", "trips"), trips, lines)


def read_nodes(path: str | os.PathLike[str]) -> Table:
    """A row for each node: its number and its position."""
    rows: list[list[float]] = []
    lines = []
    for number, line in _lines(path, {}):
        cells, place = line.removesuffix(";").split(), f"{path}, line {number}"
        if rows or not line[0].isalpha():
            if len(cells) < 3:
                raise InputError(f"{place} is cut short; a node has its number, X and Y")
            rows.append([_number(cell, place) for cell in cells[:3]])
            lines.append(number)
    return _table(path, ("node", "x", "y"), np.reshape(rows, (-1, 3)), lines)
