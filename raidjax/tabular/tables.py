"""A table that describes a game. Every row of it matters, so none is left out."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.cells import to_numbers
from raidjax.tabular.forms import open_table
from raidjax.tabular.headers import Column, Start, filled, is_comment
from raidjax.tabular.options import Options
from raidjax.tabular.sources import Row
from raidjax.tabular.table import Table, mostly_numbers

SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|summe|gesamt|average|mean)\W*", re.IGNORECASE)
_UNIT = re.compile(r"[(\[](?![\d.,\s]+[)\]]).*[)\]]|-")


def is_table(given: Any) -> bool:
    """Whether it names its columns: a file, a DataFrame, or one of those with options."""
    return isinstance(given, str | os.PathLike) or hasattr(given, "columns") or Options.are_in(given)


def read_table(given: Any, name: str, columns: Sequence[Column], by_order: bool = False, unit: str = "row") -> Table:
    """The setting `name`, as a table in which every row matters.

    Rows in memory need no header, and then have the columns in their order. With `by_order`, so may a file.
    """
    given, options = Options.split(given, name)
    table = open_table(given, columns, options, _data_rows, by_order, unit=unit)
    if table.cut_short:
        raise InputError(f"{table.row(-1)} is cut short")
    if not len(table.rows):
        raise InputError(f"{table.source} has no rows")
    _refuse_totals(table)
    return table


def _refuse_totals(table: Table) -> None:
    """Total may be a name. It is not among numbers, and it is in doubt in a last row that adds up the others."""
    every = table.others | table.columns
    for title, cells in every.items():
        texts = () if isinstance(cells, np.ndarray) else enumerate(cells)
        for index in (i for i, cell in texts if isinstance(cell, str) and SUMMARY.fullmatch(cell)):
            last = index == len(cells) - 1 > 1 and not table.options.columns
            if mostly_numbers([*cells[:index], *cells[index + 1 :]]) or (last and any(map(_adds_up, every.values()))):
                raise InputError(
                    f"{table.place(title, index)}: {cells[index]} seems to sum up the other rows; take that row out, "
                    "or move it up if it is a name"
                )


def _adds_up(cells: Any) -> bool:
    try:
        values = to_numbers({"": cells}, lambda *_: "", None, False, "")[""]
    except InputError:
        return False
    return bool(values[-1] and np.isclose(values[:-1].sum(), values[-1], 1e-6, 0))


def are_units(cells: Sequence[Any]) -> bool:
    """Whether a row has only such cells as `(veh/h)`, `[-]` or `-`."""
    return all(_UNIT.fullmatch(str(cell).strip()) for cell in filter(filled, cells))


def _data_rows(start: Start, source: str) -> Iterator[Row]:
    """All but empty rows, comments, units under the header, the header again, and notes below the table."""
    notes: list[Row] = []
    wide, previous = sum(map(filled, start.header)) > 1, start.number
    for number, cells in start.rows:
        count = sum(map(filled, cells))
        if not count or is_comment(cells) or (start.found and list(cells) == start.header):
            continue
        if start.found and number == start.number + 1 and are_units(cells):
            continue
        text = next(filter(filled, cells))
        prose = isinstance(text, str) and not text[0].isdigit() and (": " in text or text.count(" ") > 2)
        apart = number > previous + 1 and isinstance(text, str) and " " in text and wide
        if count == 1 and (prose or apart):
            notes.append((number, cells))
            continue
        yield from notes  # they were not below the table after all, so they will be refused
        notes, previous = [], number
        yield number, cells
