"""Finding a table's header in a file, and the wanted columns in a header."""

import contextlib
import difflib
import itertools
import re
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from raidjax.errors import InputError
from raidjax.tabular.labels import is_number, to_label
from raidjax.tabular.sources import ABSENT, SHEET, Row

_HEADER_ROWS = 200


class Column(NamedTuple):
    """One that is wanted."""

    name: str
    others: str = ""
    """Its other names, as `key` gives them, with spaces between. An earlier one wins."""
    default: float | None = None
    """The value of one that may be left out."""
    title: str | None = None
    """What the user says that it is called."""

    @property
    def keys(self) -> list[str]:
        """All its names."""
        return [key(self.name), *self.others.split()] if self.title is None else [key(self.title)]


def key(title: Any) -> str:
    """A column's title, whatever its spaces and its letter case."""
    return re.sub(r"[\s_\u200b-]+", "", unicodedata.normalize("NFKC", str(title))).strip("#'\"").casefold()


def _keys(title: Any) -> tuple[str, str]:
    """That, and the same without a unit in brackets."""
    return key(title), key(re.sub(r"(?<=\w)\s*[(\[].*[)\]]\s*$", "", str(title)))


def filled(cell: Any) -> bool:
    """Whether a cell holds anything."""
    return cell is not None and cell is not ABSENT and bool(str(cell).strip())


def is_comment(cells: Sequence[Any]) -> bool:
    """Whether a row is one. A label such as #12 does not make it so."""
    first = cells[0] if len(cells) else None
    marked = isinstance(first, str) and first.startswith(("#", "%", "```"))
    return marked and (bool(re.match(r"[#%]([#% ]|$)", str(first))) or sum(map(filled, cells)) == 1)


def find(header: Sequence[Any], columns: Sequence[Column], source: str) -> dict[str, int]:
    """The place of each column that a header has. An exact title wins over a loose one, and that over another name."""
    spellings, places = [(str(title).strip(), *_keys(title)) for title in header], {}
    for column in columns:
        tries = [(0, column.title or column.name), *((form, name) for name in column.keys for form in (1, 2))]
        matches = ([i for i, each in enumerate(spellings) if each[form] == name] for form, name in tries)
        if len(found := next(filter(None, matches), [])) > 1:
            raise InputError(f"{source} has {len(found)} columns called {column.name}")
        if found:
            places[column.name] = found[0]
    if len(set(places.values())) < len(places) or len({column.name for column in columns}) < len(columns):
        raise InputError(f"one column is named twice among {', '.join(column.name for column in columns)}")
    return places


def missing(header: Sequence[Any], name: str, source: str) -> InputError:
    """The error for a column that is not there."""
    known = [str(title).strip()[:40] for title in header if filled(title)]
    near = difflib.get_close_matches(name, known, 1)
    hint = f"did you mean {near[0]}?" if near else f"its columns are {', '.join(known[:20]) or 'none'}"
    return InputError(f"{source} has no column {name}; {hint}")


class Start(NamedTuple):
    """Where a table starts, in one reading of its source."""

    reading: str
    header: list[Any]
    """Or its first row, if it has none."""
    rows: Iterator[Row]
    """Those below."""
    number: int = 0
    found: int = 0
    """How many of the columns that are needed it names."""


def _scan(reading: str, rows: Iterator[Row], needed: Sequence[Column]) -> tuple[Start, Start | None]:
    """The likeliest header among the first rows. Unless that has all the columns, also where a table seems to begin."""
    top: list[Row] = []
    best, score = Start(reading, [], rows), (0, 0)
    with contextlib.suppress(InputError) if reading else contextlib.nullcontext():  # the delimiter may be wrong
        for number, cells in itertools.islice(rows, _HEADER_ROWS):
            top.append((number, cells))
            header = list(cells[1:] if reading == " " and cells and cells[0] in ("#", "%") else cells)
            titles, width = {each for title in header for each in _keys(title)}, sum(map(filled, header))
            found = sum(not titles.isdisjoint(column.keys) for column in needed)
            if (found, width) > score:
                best, score = Start(reading, header, rows, number, found), (found, width)
            if found == len(needed) and (needed or width > 1):
                return best, None
        for number, cells in _below_titles(top, len(needed))[:1]:
            later = itertools.chain((row for row in top if row[0] > number), rows)
            return best, Start(reading, list(cells), later, number)
    return best, None


def _below_titles(rows: list[Row], width: int) -> list[Row]:
    """Some rows from the first that is wide enough, and is not just a line of words above another shape of numbers."""
    rows = [row for row in rows if any(map(filled, row[1])) and not is_comment(row[1])]
    shapes = [(sum(map(filled, cells)), begins_with_numbers(cells, width)) for _, cells in rows]
    for index, (count, numeric) in enumerate(shapes):
        below, numeric_below = shapes[min(index + 1, len(rows) - 1)]
        if count >= width and (numeric or below == count or (below >= width and not numeric_below)):
            return rows[index:]
    return []


def begins_with_numbers(cells: Sequence[Any], count: int) -> bool:
    """Whether the first few cells that hold anything do."""
    return all(is_number(to_label(cell)) for cell in [*filter(filled, cells)][:count])


def locate(
    ways: dict[str, Iterator[Row]], columns: Sequence[Column], source: str, by_order: bool, choice: str
) -> Start:
    """The table under a header with the columns. Failing that, its first ones may be taken for them `by_order`.

    The `choice` says how to settle on one of several sheets.
    """
    needed = [column for column in columns if column.default is None]
    headers, firsts = zip(*(_scan(reading, rows, needed) for reading, rows in ways.items()), strict=True)
    starts = [start for start in headers if start.found == len(needed) and start.header]
    starts = starts or [start for start in firsts if start and by_order]
    if len(sheets := [start.reading for start in starts if start.reading.startswith(SHEET)]) > 1:
        raise InputError(f"{source} has such a table in {' and in '.join(sheets)}; {choice}")

    def likelihood(start: Start) -> tuple[int, bool, bool, int]:
        width, plain = sum(map(filled, start.header)), bool(starts) and begins_with_numbers(start.header, len(needed))
        return start.found, plain, start.reading != " " and width > 1, width

    return max(starts or headers, key=likelihood)
