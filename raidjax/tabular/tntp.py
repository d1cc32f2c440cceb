"""The TNTP format, in which the standard road networks are published."""

import math
import os
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError, warn
from raidjax.text import decode, read_bytes

MAX_BYTES = 2**25

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_LINK_COLUMNS = (0, 1, 2, 4, 5, 6)
"""The ends, the capacity, the free flow time, B and the power. The length is between them."""
_TOLL = 8


class Listing(NamedTuple):
    """Rows of numbers, with the line of each, and whatever the header says."""

    rows: np.ndarray
    lines: list[int]
    header: dict[str, tuple[float, int]]
    """Each number, with its line."""


def is_tntp(path: str | os.PathLike[str]) -> bool:
    """Whether a file is named as one. Older ones end in .txt."""
    return re.search(r"\.tntp(\.txt)?$|_(net|trips|node)\.txt$", str(path), re.IGNORECASE) is not None


def _number(text: str, place: str) -> float:
    if not _NUMBER.fullmatch(text := text.strip()) or not math.isfinite(float(text)):
        raise InputError(f"{place}: {text[:30]!r} is not a number")
    return float(text)


def _lines(path: str | os.PathLike[str], header: dict[str, tuple[float, int]]) -> Iterator[tuple[int, str]]:
    """The lines of data, with their numbers and without comments. Those of the header go into `header`."""
    text = decode(read_bytes(path, MAX_BYTES, "a TNTP file"), str(path))
    for number, line in enumerate(text.split("\n"), 1):
        line = line.partition("~")[0].strip()
        if tag := re.match(r"<([^<>]*)>(.*)", line):
            name = " ".join(tag[1].upper().split())
            if name.startswith(("NUMBER OF", "FIRST THRU", "TOTAL OD")):
                header[name] = _number(tag[2], f"{path}, line {number}"), number
        elif line:
            yield number, line


def _require(
    path: str | os.PathLike[str], header: dict[str, tuple[float, int]], name: str, fits: bool, found: str
) -> None:
    if not fits:
        stated, line = header[name]
        raise InputError(f"{path}, line {line}: <{name}> is {stated:,.10g}, but {found}")


def read_links(path: str | os.PathLike[str]) -> Listing:
    """A row for each link: from, to, capacity, free flow time, B and power."""
    header: dict[str, tuple[float, int]] = {}
    rows, lines, tolled, closed = [], [], False, False
    for number, line in _lines(path, header):
        cells, place = line.removesuffix(";").split(), f"{path}, line {number}"
        if len(cells) < 7 or (closed and not line.endswith(";")):
            raise InputError(
                f"{place} is cut short; a link has its two nodes, capacity, length, free flow time, B and power"
            )
        rows.append([_number(cells[column], place) for column in _LINK_COLUMNS])
        lines.append(number)
        closed, tolled = line.endswith(";"), tolled or (len(cells) > _TOLL and _number(cells[_TOLL], place) != 0)
    links = np.reshape(rows, (-1, 6))
    if "NUMBER OF LINKS" in header:
        found = f"the file has {len(links):,}" + (f", and ends at line {lines[-1]}" if lines else "")
        _require(path, header, "NUMBER OF LINKS", header["NUMBER OF LINKS"][0] == len(links), found)
    if "NUMBER OF NODES" in header:  # some published networks count nodes that no link touches
        count = len(np.unique(links[:, :2]))
        _require(path, header, "NUMBER OF NODES", header["NUMBER OF NODES"][0] >= count, f"the links join {count:,}")
    if tolled:
        warn("tolls", f"the column of tolls in {path} is not used: a link's cost is its time, plus the planner's toll")
    return Listing(links, lines, header)


def read_trips(path: str | os.PathLike[str]) -> Listing:
    """A row for each entry: origin, destination and trips."""
    header: dict[str, tuple[float, int]] = {}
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
    return Listing(trips, lines, header)


def read_nodes(path: str | os.PathLike[str]) -> Listing:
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
    return Listing(np.reshape(rows, (-1, 3)), lines, {})
