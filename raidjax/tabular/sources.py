"""The rows of a file: under each way of parting a text's cells, or in each sheet of a workbook."""

import ast
import csv
import io
import itertools
import os
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from raidjax.errors import InputError
from raidjax.progress import announce
from raidjax.text import decode, read_bytes

MAX_TABLE_BYTES = 2**30

SHEET = "sheet "
"""Before a sheet's title, in the name of its reading."""
NO_VALUE = "=formula"
"""Stands for a formula that its workbook never computed."""
ABSENT: Any = object()
"""Stands for an attribute that only other records have."""

_UNCOMPUTED = re.compile(rb"(</f>|<f [^>]*/>)(<v ?/>|<v></v>)?</c>")
_EDGE_WITH_ATTRIBUTES = re.compile(r"^([^\s,;]+)[ \t,;]([^\s,;]+)[ \t,;](\{(?:'.*)?\}) *$", re.MULTILINE)

Row = tuple[int, Sequence[Any]]
"""A row's number in its source, and its cells."""


def readings(path: str | os.PathLike[str]) -> dict[str, Iterator[Row]]:
    """The ways to read a file. A text has one for each delimiter."""
    data, name = read_bytes(path, MAX_TABLE_BYTES, "a table"), str(path)
    announce(f"reading {name}", len(data) / 12e6, "Arrays are quicker, and take less", 6 * len(data) / 1e9)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or a locked Excel file; save it as .xlsx or .csv")
    if data.startswith(b"PK\x03\x04"):
        return _sheets(data, name)
    text = decode(data, name)
    if _EDGE_WITH_ATTRIBUTES.search(text, 0, 10_000):
        return {"": record_rows(_edges_with_attributes(text, name))}
    return {mark: _csv_rows(text, mark, name) for mark in ",;\t| "}


def record_rows(records: Iterable[tuple[int, dict[Any, Any]]]) -> Iterator[Row]:
    """A header with every key of some numbered records, and then a row for each."""
    records = list(records)
    header = list(dict.fromkeys(key for _, record in records for key in record))
    yield 0, header
    yield from ((number, [record.get(key, ABSENT) for key in header]) for number, record in records)


def _edges_with_attributes(text: str, name: str) -> Iterator[tuple[int, dict[Any, Any]]]:
    """The lines that networkx writes by default, such as `1 2 {'weight': 3}`."""
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if line and not line.startswith("#"):
            try:
                tail, head, attributes = _EDGE_WITH_ATTRIBUTES.findall(line)[0]
                literal = re.sub(r"np\.(?:float|int)\d+(?=\()", "", attributes)  # as NumPy prints its numbers
                yield number, ast.literal_eval(literal) | {"from": tail, "to": head}
            except (IndexError, ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
                raise InputError(f"{name}, row {number} is not an edge such as 1 2 {{'weight': 3}}") from None


def _csv_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines = (line[0] for line in re.finditer(r"[^\n]*\n|[^\n]+", text))
    if delimiter == " ":
        lines = (line.replace("\t", " ") for line in lines)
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
        if sum(entry.file_size for entry in archive.infolist()) > MAX_TABLE_BYTES:
            raise ValueError(f"it unpacks to more than {MAX_TABLE_BYTES >> 20:,} MiB")
        sheets = [archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")]
        # Reading it as a stream is quicker, but shows no merged cells.
        plain = not any(b"mergeCell " in sheet or _UNCOMPUTED.search(sheet) for sheet in sheets)
        with warnings.catch_warnings(action="ignore"):  # about styles and other things that hold no data
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=plain, data_only=True)
            formulas = None if plain else openpyxl.load_workbook(io.BytesIO(data))
            return {SHEET + sheet.title: enumerate(_cells(sheet, formulas), 1) for sheet in book}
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
            rows[cell.row - 1][cell.column - 1] = NO_VALUE
    for merged in sheet.merged_cells.ranges:
        for row in rows[merged.min_row : merged.max_row]:
            row[merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
    return list(map(tuple, rows))
