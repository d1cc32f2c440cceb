"""A log: the one kind of table whose rows may be left out. It says which were."""

import collections
import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.cells import is_missing, to_numbers
from raidjax.tabular.forms import open_table
from raidjax.tabular.headers import Column, Start, filled
from raidjax.tabular.options import Options
from raidjax.tabular.sources import NO_VALUE, Row
from raidjax.tabular.tables import SUMMARY, are_units

NOTE, SUBTOTAL, CUT_SHORT = "a note, a total or a repeated header", "a sum of other rows", "a last row cut short"


_LONGEST_PERIOD = 400
"""The most rows that a subtotal may cover, unless it covers all."""


class Logged(NamedTuple):
    """The rows that are observations."""

    numbers: dict[str, np.ndarray]
    """NaN where a value is missing."""
    labels: Any
    rows: np.ndarray
    """What the source calls each."""
    left_out: dict[str, list[Any]]
    """The other rows, by reason."""


def read_logged(given: Any, names: Sequence[str], labels: str | None, decimal: str | None) -> Logged:
    """Some columns of numbers, and perhaps one of `labels`."""
    notes: list[int] = []

    def observations(start: Start, source: str) -> Iterator[Row]:
        return _observations(start, source, notes)

    columns = list(map(Column, names if labels is None else [*names, labels]))
    table = open_table(given, columns, Options("the log", offered=False), observations, most_others=1)
    rows = np.asarray(table.rows)
    worded, summary = _captioned(next(iter(table.others.values()), None), len(rows))
    cut = (np.arange(len(rows)) == len(rows) - 1) & table.cut_short
    cells = {name: table.columns[name] for name in names}
    for column in cells.values() if table.cut_short else ():
        column[-1] = ""
    found = to_numbers(cells, table.place, decimal, table.european, "give --decimal . or --decimal ,")
    sums = ~summary & _subtotals(np.column_stack(list(found.values())), worded)
    gone = {NOTE: [*notes, *rows[summary]], SUBTOTAL: list(rows[sums]), CUT_SHORT: list(rows[cut])}
    kept = ~(summary | sums | cut)
    return Logged(
        {name: column[kept] for name, column in found.items()},
        None if labels is None else np.asarray(table.columns[labels], object)[kept],
        rows[kept],
        {reason: some for reason, some in gone.items() if some},
    )


def _captioned(cells: Any, count: int) -> tuple[np.ndarray, np.ndarray]:
    """By a column that is not read, such as the date: the rows that have an unusual word there, and one like Total."""
    if not isinstance(cells, list):
        return np.zeros(count, bool), np.zeros(count, bool)
    texts = [cell or "" if cell is None or isinstance(cell, str) else "0" for cell in cells]
    words = collections.Counter(text for text in texts if not text[:1].isdigit())
    unusual = {word for word, times in words.items() if 3 * times <= count}
    summaries = set(filter(SUMMARY.fullmatch, words))
    return np.array([text in unusual for text in texts], bool), np.array([text in summaries for text in texts], bool)


def _subtotals(values: np.ndarray, worded: np.ndarray) -> np.ndarray:
    """The rows that have a word for a caption, are large, and add up those just above, just below, or all others."""
    values, sums = np.nan_to_num(values), np.zeros(len(values), bool)
    if not worded.any():
        return sums
    large = np.flatnonzero(worded & (abs(values) > 1.5 * np.median(abs(values), 0)).any(1))
    for index in large[np.argsort(-abs(values[large]).sum(1))[:2000]][::-1]:  # a total leaves out the subtotals
        parts = np.where(sums[:, None], 0, values) if len(values) <= 10**4 else values
        above, below = parts[max(0, index - _LONGEST_PERIOD) : index][::-1], parts[index + 1 :][:_LONGEST_PERIOD]
        totals = [above.cumsum(0)[2:], below.cumsum(0)[2:]]
        if len(values) > 3:
            totals.append(parts.sum(0) - parts[index])
        sums[index] = np.isclose(np.vstack(totals), values[index], 1e-6, 0).all(1).any()
    return sums


def _is_word(cell: Any) -> bool:
    return (
        isinstance(cell, str) and not is_missing(cell) and bool(re.match(r"\W*([^\W\d]|$)", cell)) and cell != NO_VALUE
    )


def _observations(start: Start, source: str, notes: list[int]) -> Iterator[Row]:
    """The rows that may be observations. The numbers of the others go into `notes`."""
    header, begun, blank = start.header, False, -1
    for number, cells in start.rows:
        first = cells[0] if cells else None
        if not (isinstance(first, str) and first[-1:].isdigit() and first[0] != "#" and first != header[0]):
            if not (written := list(filter(filled, cells))):
                blank = number
                continue
            comment = str(written[0]).startswith(("# ", "```")) or (
                len(written) == 1 and str(written[0]).count(" ") > 1
            )
            words = all(map(_is_word, written))
            if (
                comment
                or SUMMARY.fullmatch(str(written[0]))
                or list(cells) == header
                or (not begun and (words or are_units(cells)))
            ):
                notes.append(number)
                continue
            if words and blank == number - 1 and len(written) > 1:
                raise InputError(f"{source}, row {number} seems to begin a second table; keep one table in a file")
        begun = True
        yield number, cells
