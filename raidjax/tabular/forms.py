"""The one way in for a table, be it a file, a DataFrame or rows. Columns are found by name."""

import itertools
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular import headers, sources, unnamed
from raidjax.tabular.headers import Column, Start, filled, key
from raidjax.tabular.options import Options
from raidjax.tabular.sources import ABSENT, NO_VALUE, SHEET, Row
from raidjax.tabular.table import Table

Sieve = Callable[[Start, str], Iterator[Row]]
"""Gives the rows below a header that are data. It is told the source's name, for messages."""


def open_table(
    given: Any,
    columns: Sequence[Column],
    options: Options,
    sieve: Sieve,
    by_order: bool = False,
    most_others: int | None = None,
    unit: str = "row",
) -> Table:
    """The wanted columns, and at most so many others. Rows in memory, and a file if `by_order`, need no header."""
    in_file = isinstance(given, str | os.PathLike)
    wanted = _Wanted(options.renamed(columns), options, most_others, str(given) if in_file else options.name, unit)
    if in_file:
        return _from_rows(sources.readings(given), wanted, sieve, by_order)
    if (frame := _as_frame(given, wanted.source)) is not None:
        return _from_frame(frame, wanted, by_order)
    return _from_rows({"": _listed(given, wanted.source, unit)}, wanted, sieve, by_order=True)


class _Wanted(NamedTuple):
    columns: Sequence[Column]
    options: Options
    most_others: int | None
    source: str
    unit: str

    def all_in(self, places: Mapping[str, int]) -> bool:
        return all(column.name in places for column in self.columns if column.default is None)

    def chosen(self, header: list[Any], places: dict[str, int]) -> tuple[dict[str, int], dict[str, int]]:
        """The places of the wanted columns and of the others, less those that are to be ignored."""
        ignored, titles = set(map(key, self.options.ignore)), self.options.columns
        kept = {name: place for name, place in places.items() if key(header[place]) not in ignored}
        for column in self.columns:
            if column.name not in kept and (column.default is None or column.name in titles):
                left = [title for title in header if key(title) not in ignored]
                raise headers.missing(left, titles.get(column.name, column.name), self.source)
        others: dict[str, int] = {}
        for place, cell in enumerate(header):
            title = str(cell).strip() if filled(cell) else f"Unnamed: {place}"  # as pandas calls it
            if place not in places.values() and key(title) not in ignored:
                others[f"{title}.{place}" if title in others or title in places else title] = place
        return kept, dict(itertools.islice(others.items(), self.most_others))


def _from_frame(frame: Any, wanted: _Wanted, by_order: bool) -> Table:
    header = list(frame.columns)
    places, titled = headers.find(header, wanted.columns, wanted.source), header != list(range(len(header)))
    if not wanted.all_in(places) and (by_order or not titled):
        places = unnamed.by_order(header, wanted.columns, wanted.source, titled)
    found, others = (
        {title: _cells_of(frame.iloc[:, place]) for title, place in chosen.items()}
        for chosen in wanted.chosen(header, places)
    )
    return Table(wanted.source, found, others, frame.index, wanted.options, unit=wanted.unit)


def _from_rows(ways: dict[str, Iterator[Row]], wanted: _Wanted, sieve: Sieve, by_order: bool) -> Table:
    columns, options, _, source, unit = wanted
    choice = options.advice('sheet = "its title"') if options.offered else "keep one, or save it as .csv"
    start = headers.locate(options.one_sheet(ways), columns, source, by_order, choice)
    places = headers.find(start.header, columns, source)
    if by_order and start.header and not wanted.all_in(places):
        start, places = unnamed.without_names(start, columns, source)
    kept, others = wanted.chosen(start.header, places)
    source += f", {start.reading}" * (start.reading.startswith(SHEET) and options.offered)
    cells, numbers, last = _gather(sieve(start, source), start, [*kept.values(), *others.values()], source, unit)
    found, rest = dict(zip(kept, cells, strict=False)), dict(zip(others, cells[len(kept) :], strict=True))
    for title, column in found.items():
        if NO_VALUE in column:
            raise InputError(
                f"{source}, row {numbers[column.index(NO_VALUE)]}, column {title} is a formula with no stored value; "
                "open the workbook in a spreadsheet program, and save it again"
            )
    cut_short = bool(start.reading) and last - 1 == max(kept.values(), default=0)
    return Table(source, found, rest, np.array(numbers, int), options, start.reading == ";", cut_short, unit)


def _gather(
    rows: Iterator[Row], start: Start, places: list[int], source: str, unit: str
) -> tuple[list[list[Any]], list[int], int]:
    """The cells at some places, the rows' numbers, and the last row's length if it alone is short."""
    columns: list[list[Any]] = [[] for _ in places]
    width, named = len(start.header), max(i for i, cell in enumerate(start.header) if filled(cell)) + 1
    in_text, blank = not start.reading.startswith(SHEET), "" if start.reading else ABSENT
    numbers: list[int] = []
    short = {}
    for number, cells in rows:
        if len(cells) != width or named < width:
            if in_text and any(map(filled, cells[named:])):
                raise InputError(
                    f"{source}, {unit} {number} has more cells than the header's {named}. If its numbers have decimal "
                    "commas, put them in quotes or part the cells with semicolons"
                    + ". If the first column has no name, as in R's write.table, give it one"
                    * (not numbers)
                )
            if in_text and len(cells) < named:
                short[number] = len(cells)
            cells = [*cells, *[blank] * (width - len(cells))]
        numbers.append(number)
        for column, place in zip(columns, places, strict=True):
            column.append(cells[place])
    return columns, numbers, short[numbers[-1]] if short and list(short) == numbers[-1:] else 0


def _as_frame(given: Any, source: str) -> Any:
    """What is stored by columns, as a DataFrame. A named index counts as columns."""
    if isinstance(given, str | os.PathLike | list | tuple):
        return None
    import pandas as pd

    if isinstance(given, np.ndarray) and given.dtype.names is None and given.dtype.kind not in "fiu":
        return None
    try:
        frame = pd.DataFrame(given.to_pandas() if hasattr(given, "to_pandas") else given)
    except (ValueError, TypeError):
        raise InputError(f"{source} must be a file, a DataFrame or rows; got {type(given).__name__}") from None
    index = {name: frame.index.get_level_values(name) for name in frame.index.names if name and name not in frame}
    if isinstance(given, np.ndarray):
        return frame.set_axis(range(1, len(frame) + 1))
    return pd.concat([pd.DataFrame(index, frame.index), frame], axis=1) if index else frame


def _cells_of(series: Any) -> Any:
    if series.dtype.kind in "iu" and not series.hasnans:
        return series.to_numpy(np.int64 if series.dtype.kind == "i" else np.uint64)
    if series.dtype.kind in "fiu":
        return series.to_numpy(float, na_value=np.nan)
    return series.astype(object).where(series.notna(), None).tolist()


def _listed(given: Any, source: str, unit: str) -> Iterator[Row]:
    """Rows in memory: lists of cells, or records with names."""
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in given]
    if rows and all(isinstance(row, Mapping) for row in rows):
        return sources.record_rows(enumerate(rows, 1))
    for number, row in enumerate(rows, 1):
        if isinstance(row, str | Mapping) or not hasattr(row, "__len__") or len(row) < 2:
            raise InputError(f"{source}, {unit} {number} must be a list of two entries or more; got {str(row)[:40]}")
    return ((number, row.tolist() if hasattr(row, "tolist") else list(row)) for number, row in enumerate(rows, 1))
