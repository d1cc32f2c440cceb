"""Finding named columns in a CSV file, a workbook or a DataFrame."""

import contextlib
import csv
import difflib
import io
import itertools
import os
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError
from raidjax.progress import announce
from raidjax.tabular.cells import is_missing, to_numbers
from raidjax.text import decode, read_bytes

MAX_LOG_BYTES = 2**30

_HEADER_ROWS = 200
_DELIMITERS = ",;\t|"
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\W*", re.IGNORECASE)

NOTE, CUT_SHORT = "a note, a total or a repeated header", "a last row cut short"
_NO_VALUE = "=formula"
_UNCOMPUTED = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")

Row = tuple[int, Sequence[Any]]
"""A row's number in its file, and its cells."""


class Table(NamedTuple):
    """The cells of the columns that were asked for."""

    source: str
    columns: dict[str, Any]
    rows: Any
    """What the source calls each row."""
    left_out: dict[str, list[Any]]
    """The rows below the header that hold no whole observation, by reason."""
    european: bool = False
    """Whether semicolons part the cells, as they do where a comma is the decimal mark."""

    def place(self, column: str, index: Any) -> str:
        """Name a cell."""
        return f"{self.source}, row {self.rows[index]}, column {column}"

    def whole(self) -> dict[str, np.ndarray]:
        """The columns as numbers, where none may be missing."""
        for row in self.left_out.get(CUT_SHORT, ()):
            raise InputError(f"{self.source}, row {row} is cut short")
        values = to_numbers(self.columns, self.place, None, self.european)
        for name, column in values.items():
            for index in np.flatnonzero(np.isnan(column)):
                raise InputError(f"{self.place(name, index)} has no value")
        return values


def read_table(source: Any, names: Sequence[str]) -> Table:
    """The named columns of a path, a DataFrame or a dictionary of columns. Spaces and letter case don't matter."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(source, names)
    return _from_rows(str(source), _readings(source, _DELIMITERS), names)


def read_listing(
    path: str | os.PathLike[str], columns: Mapping[str, Sequence[str]], required: int, by_order: bool = True
) -> Table:
    """Columns whose order is a convention, such as an edge's two ends and its weight. Spaces too may part them.

    A header may call each by any of its other names. Without one that does, the first columns are taken
    `by_order`, if that is allowed. Those after the `required` ones may be missing.
    """
    source, readings = str(path), _readings(path, _DELIMITERS + " ")
    firsts = {reading: _first_wide_row(rows, required) for reading, rows in readings.items()}
    reading = max(firsts, key=lambda reading: (reading != " " and len(firsts[reading][1]) > 0, len(firsts[reading][1])))
    (number, first), rows = firsts[reading], readings[reading]
    if not first:
        raise InputError(f"{source} has no table with the columns {', '.join(list(columns)[:required])}")
    header = [
        next((name for name, others in columns.items() if _key(cell) in (_key(name), *others)), "-") for cell in first
    ]
    if missing := [name for name in list(columns)[:required] if name not in header]:
        if not by_order:
            raise InputError(
                f"{source} has no column {missing[0]}; its header must name {', '.join(list(columns)[:required])}"
            )
        titled = any(map(_is_word, first[:required]))
        ordered = list(columns)[: required if titled else len(first)]
        header, rows = ordered + header[len(ordered) :], rows if titled else itertools.chain([(number, first)], rows)
    return _gather(source, rows, header, [name for name in columns if name in header])._replace(european=reading == ";")


def _first_wide_row(rows: Iterator[Row], width: int) -> Row:
    """Read up to the first row that has so many cells and is no comment. Its empty last cells are dropped."""
    with contextlib.suppress(InputError):  # with the wrong delimiter, quotation marks fall anywhere
        for number, cells in itertools.islice(rows, _HEADER_ROWS):
            filled = [i for i, cell in enumerate(cells) if _filled(cell)]
            if len(filled) >= width and not str(cells[filled[0]]).startswith(("#", "%")):
                return number, cells[: filled[-1] + 1]
    return 0, []


def _readings(path: str | os.PathLike[str], delimiters: str) -> dict[str, Iterator[Row]]:
    """The rows of each sheet of a workbook, or of a text under each of the delimiters."""
    data, name = read_bytes(path, MAX_LOG_BYTES, "a table"), str(path)
    announce(f"reading {name}", len(data) / 12e6, "Arrays are quicker, and take less", 6 * len(data) / 1e9)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a locked Excel file; save it as .xlsx or .csv")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, name)
    text = decode(data, name)
    return {mark: _csv_rows(text, mark, name) for mark in delimiters}


def _key(name: Any) -> str:
    return re.sub(r"[\s_\u200b]+", "", unicodedata.normalize("NFKC", str(name))).strip("#'\"").casefold()


def _positions(header: Sequence[Any], names: Sequence[str], source: str) -> list[int]:
    """Where each name is. An exact match wins over one that differs in case."""
    positions = []
    for name in names:
        found = [i for i, cell in enumerate(header) if str(cell).strip() == name]
        found = found or [i for i, cell in enumerate(header) if _key(cell) == _key(name)]
        if len(found) > 1:
            raise InputError(f"{source} has {len(found)} columns called {name}")
        if not found:
            known = [str(cell).strip()[:40] for cell in header if _filled(cell)]
            near = difflib.get_close_matches(name, known, 1)
            hint = f"did you mean {near[0]}?" if near else f"its columns are {', '.join(known[:20]) or 'none'}"
            raise InputError(f"{source} has no column {name}; {hint}")
        positions += found
    if len(set(positions)) < len(positions):
        raise InputError(f"one column is named twice among {', '.join(names)}")
    return positions


def _filled(cell: Any) -> bool:
    return cell is not None and bool(str(cell).strip())


def _from_frame(source: Any, names: Sequence[str]) -> Table:
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (ValueError, TypeError):
        raise InputError(f"a log is a path or a DataFrame; got {type(source).__name__}") from None
    chosen = (frame.iloc[:, i] for i in _positions(list(frame.columns), names, "the log"))
    columns = [each.to_numpy(float, na_value=np.nan) if each.dtype.kind in "fiu" else each.tolist() for each in chosen]
    return Table("the log", dict(zip(names, columns, strict=True)), frame.index, {})


def _csv_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    reader, ended = csv.reader(lines, delimiter=delimiter, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > ended + 1 and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is never closed")
            yield ended + 1, cells
            ended = reader.line_num
    except csv.Error as error:
        raise InputError(f"{name}, row {ended + 1}: {error}") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what look like whole rows."""
    later = (line for cell in cells for line in cell.split("\n")[1:])
    return any(line.count(delimiter) >= max(len(cells) - 1, 1) and re.search(r"\d", line) for line in later)


def _sheets(data: bytes, name: str) -> dict[str, Iterator[Row]]:
    import openpyxl

    try:
        archive = zipfile.ZipFile(io.BytesIO(data))
        if sum(entry.file_size for entry in archive.infolist()) > MAX_LOG_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_LOG_BYTES >> 20:,} MiB")
        sheets = [archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")]
        # Reading it as a stream is quicker, but shows no merged cells.
        plain = not any(b"mergeCell " in sheet or _UNCOMPUTED.search(sheet) for sheet in sheets)
        with warnings.catch_warnings(action="ignore"):  # about styles and other things that hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=plain, data_only=True)
            formulas = None if plain else openpyxl.load_workbook(io.BytesIO(data))
            return {f"sheet {sheet.title}": enumerate(_cells(sheet, formulas), 1) for sheet in book}
    except Exception as error:  # a damaged file can fail in any layer of the reader
        raise InputError(f"{name} can't be read as an .xlsx workbook ({str(error)[:100]})") from None


def _cells(sheet: Any, formulas: Any) -> list[tuple[Any, ...]]:
    """A sheet's rows. A cell that is merged down a column gives its value to each of its rows."""
    if formulas is None:
        sheet.reset_dimensions()
        return list(sheet.values)
    rows = [list(row) for row in sheet.values]
    for cell in itertools.chain(*formulas[sheet.title].iter_rows()):
        stored = sheet.cell(cell.row, cell.column)
        if cell.data_type == "f" and stored.value is None and stored.data_type == "n":
            rows[cell.row - 1][cell.column - 1] = _NO_VALUE
    for merged in sheet.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return list(map(tuple, rows))


def _header(rows: Iterator[Row], wanted: set[str]) -> tuple[tuple[int, int], Sequence[Any]]:
    """Read up to the first row that has every name. Returns the likeliest header met, after its score."""
    best: tuple[tuple[int, int], Sequence[Any]] = (0, 0), []
    try:
        for _, cells in itertools.islice(rows, _HEADER_ROWS):
            if (score := (len(wanted & set(map(_key, cells))), sum(map(_filled, cells)))) > best[0]:
                best = score, cells
            if score[0] == len(wanted):
                break
    except InputError:  # with the wrong delimiter, quotation marks fall anywhere
        pass
    return best


def _from_rows(source: str, readings: dict[str, Iterator[Row]], names: Sequence[str]) -> Table:
    """The table under the header, in whichever of the `readings` of a file has one."""
    wanted = set(map(_key, names))
    headers = {reading: _header(rows, wanted) for reading, rows in readings.items()}
    sheets = [reading for reading, ((found, _), _) in headers.items() if found == len(wanted) and len(reading) > 1]
    if len(sheets) > 1:
        raise InputError(f"{source} has these columns in {' and in '.join(sheets)}; keep one, or save it as .csv")
    reading = max(headers, key=lambda reading: headers[reading][0])
    return _gather(source, readings[reading], headers[reading][1], names)._replace(european=reading == ";")


def _is_word(cell: Any) -> bool:
    return (
        isinstance(cell, str) and not is_missing(cell) and bool(re.match(r"\W*([^\W\d]|$)", cell)) and cell != _NO_VALUE
    )


def _gather(source: str, rows: Iterable[Row], header: Sequence[Any], names: Sequence[str]) -> Table:
    positions, width = _positions(header, names, source), len(header)
    columns: list[list[Any]] = [[] for _ in names]
    named = max(i for i, cell in enumerate(header) if _filled(cell)) + 1
    numbers: list[int] = []
    notes, short, blank = [], {}, -1
    for number, cells in rows:
        first = cells[0] if cells else None
        if not (isinstance(first, str) and first[-1:].isdigit() and first[0] != "#" and first != header[0]):
            if not (filled := [cell for cell in cells if _filled(cell)]):
                blank = number
                continue
            comment = str(filled[0]).startswith("# ") or (len(filled) == 1 and str(filled[0]).count(" ") > 1)
            words = all(map(_is_word, filled))  # as the units under a header are
            if comment or _SUMMARY.fullmatch(str(filled[0])) or list(cells) == list(header) or (words and not numbers):
                notes.append(number)
                continue
            if words and blank == number - 1 and (len(filled) > 1 or 0 in positions):
                raise InputError(f"{source}, row {number} seems to begin a second table; keep one table in a file")
        if len(cells) != width or named < width:
            if isinstance(cells, list) and any(map(_filled, cells[named:])):
                raise InputError(
                    f"{source}, row {number} has more cells than the header's {named}. If its numbers have decimal "
                    "commas, put them in quotes or part the cells with semicolons"
                    + ". If the first column has no name, as in R's write.table, give it one"
                    * (not numbers)
                )
            if isinstance(cells, list) and len(cells) < named:
                short[number] = len(cells)
            cells = [*cells, *[""] * (width - len(cells))]
        numbers.append(number)
        for column, position in zip(columns, positions, strict=True):
            column.append(cells[position])
    for name, column in zip(names, columns, strict=True):
        if _NO_VALUE in column:
            raise InputError(
                f"{source}, row {numbers[column.index(_NO_VALUE)]}, column {name} is a formula with no stored value; "
                "open the workbook in a spreadsheet program, and save it again"
            )
    # Where a file was cut off, its last number may have lost digits.
    cut = numbers[-1:] if list(short) == numbers[-1:] and max(positions) + 1 in short.values() else []
    kept, gone = len(numbers) - len(cut), {reason: some for reason, some in ((NOTE, notes), (CUT_SHORT, cut)) if some}
    return Table(
        source, {name: cells[:kept] for name, cells in zip(names, columns, strict=True)}, np.array(numbers[:kept]), gone
    )
