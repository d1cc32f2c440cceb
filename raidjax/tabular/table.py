"""The cells of a table that has been read, as numbers or as labels."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.cells import is_missing, to_numbers
from raidjax.tabular.headers import Column, filled, key
from raidjax.tabular.labels import Label, coded, is_number
from raidjax.tabular.options import Options
from raidjax.tabular.sources import ABSENT


class Table(NamedTuple):
    """The cells of a table, column by column."""

    source: str
    columns: dict[str, Any]
    """Those that were wanted and are there."""
    others: dict[str, Any]
    """The rest, under their titles."""
    rows: Any
    """What the source calls each row."""
    options: Options
    european: bool = False
    """Whether semicolons part the cells, as they do where a comma is the decimal mark."""
    cut_short: bool = False
    """Whether the file ends within its last row, whose last number may then have lost digits."""
    unit: str = "row"

    def row(self, index: Any) -> str:
        """Name a row."""
        return f"{self.source}, {self.unit} {self.rows[index]}"

    def place(self, column: str, index: Any) -> str:
        """Name a cell."""
        return f"{self.row(index)}, column {column}"

    def numbers(self, columns: Sequence[Column]) -> np.ndarray:
        """Some of the columns side by side, where no value may be missing."""
        cells = {
            each.name: _with_default(self.columns[each.name], each) for each in columns if each.name in self.columns
        }
        advice = self.options.advice('decimal = "."') + ', or with ","'
        found = to_numbers(cells, self.place, self.options.decimal, self.european, advice)
        for name, column in found.items():
            for index in np.flatnonzero(np.isnan(column)):
                raise InputError(f"{self.place(name, index)} has no value")
        values: list[Any] = [found.get(each.name, each.default) for each in columns]
        return np.column_stack([np.broadcast_to(each, len(self.rows)) for each in values])

    def labels(self, *names: str) -> tuple[np.ndarray, list[Label]]:
        """For each of some columns, the place of every cell among the different labels in them all, and those."""
        parts = [(self.others | self.columns)[name] for name in names]
        alike = all(isinstance(part, np.ndarray) and part.dtype == parts[0].dtype for part in parts)
        cells = (
            np.concatenate(parts) if alike else [None if cell is ABSENT else cell for part in parts for cell in part]
        )
        codes, labels = coded(cells)
        codes = codes.reshape(len(names), -1)
        for index, column in np.argwhere(labels.index("") == codes.T) if "" in labels else ():
            raise InputError(f"{self.place(names[column], index)} has no value")
        return codes, labels

    def holds_numbers(self, title: str) -> bool:
        """Whether most of a column's cells are numbers or truth values."""
        return mostly_numbers((self.others | self.columns)[title])

    def numeric(self) -> list[str]:
        """The other columns of that kind, which may be meant as a part of the model."""
        return [title for title in self.others if self.holds_numbers(title) and not is_index(title)]

    def unused(self, title: str, use: str = "") -> InputError:
        """The error for a column that could change the answer. It may have been meant for some `use`."""
        meant = f"If it is the {use}, {self.options.advice(f'columns = {{{use} = {_quoted(title)}}}')}. " if use else ""
        return InputError(
            f"{self.source} has a column {title}, which raidjax does not use. {meant}If it makes no difference, "
            + self.options.advice(f"ignore = [{_quoted(title)}]")
        )


def _quoted(title: str) -> str:
    return f'"{title}"'


def _with_default(cells: Any, column: Column) -> Any:
    if isinstance(cells, np.ndarray):
        return cells
    cells = [column.default if cell is ABSENT else cell for cell in cells]
    return np.array(cells, float) if all(isinstance(cell, float) for cell in cells) else cells


def mostly_numbers(cells: Any) -> bool:
    """Whether most of the cells that have a value are numbers or truth values."""
    texts = (str(cell).strip().casefold() for cell in cells if filled(cell))
    written = [text for text in itertools.islice(texts, 1000) if not is_missing(text)]
    figures = (is_number(text.replace(",", "").strip("$€£%")) or text in ("true", "false") for text in written)
    return 2 * sum(figures) > len(written)


def is_index(title: Any) -> bool:
    """Whether a column is the row numbers that pandas or R wrote."""
    return not filled(title) or key(title).startswith("unnamed:") or key(title) == "index"
