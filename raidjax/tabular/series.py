"""A series with a value for each round, in which a gap would put every later value on the wrong day."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.headers import Column, key
from raidjax.tabular.table import Table
from raidjax.tabular.tables import read_table

_CLOCKS = {"date", "datetime", "time", "timestamp", "day", "round", "t"}
"""Titles of columns that say when each row is."""


def read_series(given: Mapping[str, Any], name: str) -> np.ndarray:
    """From a setting such as `{file = "weather.csv", column = "celsius"}`."""
    if not isinstance(title := given.get("column", name.rpartition(".")[2]), str):
        raise InputError(f"{name}.column must be the name of a column; got {title!r}")
    table = read_table({option: value for option, value in given.items() if option != "column"}, name, [Column(title)])
    try:
        values = table.numbers([Column(title)])[:, 0]
        _refuse_gaps(table)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    return values


def _refuse_gaps(table: Table) -> None:
    """An empty line among the values of a lone column, or a step of the clock that is longer than all the others."""
    rows = np.asarray(table.rows)
    if not table.others and not hasattr(table.rows, "name"):
        for index in np.flatnonzero((np.diff(rows) > 1) & (np.diff(rows).min(initial=2) == 1)):
            raise InputError(f"{table.source} has a gap: no value comes between row {rows[index]} and the next")
    for title in (title for title in table.others if key(title) in _CLOCKS and title not in table.options.ignore):
        cells, cure = table.others[title], table.options.advice(f'ignore = ["{title}"]')
        if runs_backwards(cells):
            raise InputError(f"{table.source} has its latest {title} first. Put the earliest first, or {cure}")
        if (before := first_gap(cells)) is not None:
            raise InputError(
                f"{table.place(title, before + 1)}: there is a gap, since {cells[before + 1]} comes after "
                f"{cells[before]}. Fill it in, or if the rounds do skip it, {cure}"
            )


def _steps(cells: Any) -> np.ndarray:
    """Those between some numbers or ISO dates, or NaN for anything else."""
    import pandas as pd

    texts = pd.Series(cells).astype(str)
    times = pd.to_numeric(texts, errors="coerce").to_numpy(float)
    if np.isnan(times).any() or times.min() > 1e5:  # such a number may be a date that has no marks in it
        dates = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        times = (dates - dates.min()).dt.total_seconds().to_numpy()
    return np.diff(times)


def runs_backwards(cells: Any) -> bool:
    """Whether each of some numbers or ISO dates is earlier than the one before."""
    return len(cells) > 2 and bool((_steps(cells) < 0).all())


def first_gap(cells: Any) -> int | None:
    """The row after which some numbers or ISO dates first skip a step, if they otherwise rise evenly."""
    steps = _steps(cells)
    if len(steps) < 3 or not (steps > 0).all():
        return None
    # Months differ in length, and a weekend that is always skipped is no gap.
    long = steps > 1.5 * np.median(steps)
    return int(long.argmax()) if long.any() and not _is_regular(long) else None


def _is_regular(long: np.ndarray) -> bool:
    between = np.diff(np.flatnonzero(long))
    return len(between) > 1 and bool((between == between[0]).all())
