"""Types that are read from a table, and the column of it that says whose each row is."""

import dataclasses
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from raidjax.config.checks import reals, refuse
from raidjax.errors import InputError
from raidjax.problem.labels import Labelled, counts, with_index
from raidjax.tabular.headers import Column, key
from raidjax.tabular.labels import Label, in_order, is_number
from raidjax.tabular.table import Table
from raidjax.tabular.tables import read_table

_AGENT = Column("agent", "agentid id", math.nan)
_NAMING = re.compile(r"(?i:.*(label|name|node))|.*([\W_](?i:id)|[a-z]I[dD])")


@dataclasses.dataclass(frozen=True)
class Tabled:
    """A type's values, in the order of their table."""

    values: np.ndarray
    table: Table
    read: Collection[str] = ()
    """The keys of the columns that are types, and so can't be labels."""

    def labelled(self, known: Collection[Label]) -> Any:
        """The values, with labels if the table has any. A column that holds those that are `known` is preferred."""
        table, candidates = self.table, self._candidates()
        likely = [title for title, labels in candidates.items() if self._names(title, labels)]
        covering = [title for title in (*likely, *candidates) if known and set(candidates[title]).issuperset(known)]
        first = [title for title in list(table.others)[:1] if title in candidates and _numbering(candidates[title])]
        for title in (*covering, *likely, *first):
            labels = candidates[title]
            if title in likely or not _numbering(labels):
                return Labelled(self.values, tuple(labels), f"{table.source}, column {title}")
            if labels != in_order(labels):  # it may as well be a measurement
                raise table.unused(title, _AGENT.name)
        return with_index(self.values, table.rows, table.source) if hasattr(table.rows, "name") else self.values

    def _candidates(self) -> dict[str, list[Label]]:
        """The columns with a different label in every row."""
        table, found = self.table, {}
        if _AGENT.name in table.columns and _AGENT.name not in self.read:
            (codes,), found[_AGENT.name] = table.labels(_AGENT.name)
            for index in np.flatnonzero(codes != np.arange(len(codes))):
                raise InputError(f"{table.row(index)}: the agent {found[_AGENT.name][codes[index]]} is there already")
        for title in (title for title in table.others if key(title) not in self.read):
            try:
                labels = table.labels(title)[1]
            except InputError:  # a cell is empty
                continue
            if len(labels) == len(table.rows):
                found[title] = labels
        return found

    def _names(self, title: str, labels: list[Label]) -> bool:
        wordy = not all(map(is_number, labels)) and not self.table.holds_numbers(title)
        return title == _AGENT.name or wordy or _NAMING.fullmatch(title) is not None


def _numbering(labels: Collection[Label]) -> bool:
    return counts(labels) or counts(labels, 0)


def read_type(given: Mapping[str, Any], name: str) -> Tabled:
    """From a setting such as `{file = "types.csv", column = "value"}`."""
    columns = given.get("column", name.rpartition(".")[2])
    titles = [columns] if isinstance(columns, str) else columns
    if not isinstance(titles, list | tuple) or not titles or not all(isinstance(each, str) for each in titles):
        raise refuse(f"{name}.column", "a column's name, or a list with one for each coordinate", columns)
    wanted, read = list(map(Column, titles)), set(map(key, titles))
    source = {option: value for option, value in given.items() if option != "column"}
    table = read_table(source, name, wanted + [_AGENT] * read.isdisjoint(_AGENT.keys))
    values = table.numbers(wanted)
    return Tabled(reals(1, 2)(values[:, 0] if isinstance(columns, str) else values, name), table, read)


def read_types(given: Any, name: str) -> dict[str, Tabled]:
    """From a whole table: each column of numbers is a type, if a formula could name it."""
    table = read_table(given, name, [_AGENT])
    titles = [title for title in table.numeric() if title.isidentifier() and not _NAMING.fullmatch(title)]
    if not titles:
        raise InputError(f"{table.source} has no column of numbers whose title is one word")
    every = table._replace(columns=table.columns | table.others)
    return {title: Tabled(reals(1)(every.numbers([Column(title)])[:, 0], name), table) for title in titles}


def apart_from(types: Mapping[str, Any]) -> dict[str, Any]:
    """Some types, where none takes another's column for its labels."""
    read = {each for value in types.values() if isinstance(value, Tabled) for each in value.read}
    return {
        name: dataclasses.replace(each, read=read) if isinstance(each, Tabled) else each for name, each in types.items()
    }
