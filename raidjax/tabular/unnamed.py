"""Taking columns by their order, where no header names them."""

from collections.abc import Sequence
from typing import Any

from raidjax.errors import InputError
from raidjax.tabular import headers
from raidjax.tabular.headers import Column, Start, begins_with_numbers, filled, is_comment
from raidjax.tabular.labels import to_label
from raidjax.tabular.table import is_index, mostly_numbers


def by_order(header: Sequence[Any], columns: Sequence[Column], source: str, titled: bool) -> dict[str, int]:
    """Under titles of the user's own, the first columns are the needed ones. With no titles, each is in its place."""
    needed = [column.name for column in columns if column.default is None]
    if not titled:
        if not len(needed) <= len(header) <= len(columns):
            wanted = ", ".join(column.name for column in columns)
            raise InputError(f"each row of {source} must be [{wanted}]; its rows have {len(header)} entries")
        return {column.name: place for place, column in enumerate(columns[: len(header)])}
    places = headers.find(header, columns, source)
    free = [place for place, title in enumerate(header) if place not in places.values() and not is_index(title)]
    return places | dict(zip([name for name in needed if name not in places], free, strict=False))


def without_names(start: Start, columns: Sequence[Column], source: str) -> tuple[Start, dict[str, int]]:
    """A table whose first row does not name the columns. That is data, or else it holds titles of the user's own."""
    rows, needed = list(start.rows), [column.name for column in columns if column.default is None]
    data = [cells for _, cells in rows if any(map(filled, cells)) and not is_comment(cells)]
    if start.reading and not begins_with_numbers(start.header, len(needed)):
        first, later = set(map(to_label, filter(filled, start.header))), (cell for cells in data for cell in cells)
        if first.isdisjoint(map(to_label, later)):
            if not data or begins_with_numbers(data[0], len(needed)) or _numbers_in(data[0]) > _numbers_in(first) == 0:
                return start._replace(rows=iter(rows)), by_order(start.header, columns, source, titled=True)
            if not _numbers_in(first):
                raise InputError(
                    f"{source}, row {start.number} may be a header or data; put {','.join(needed)} above the data"
                )
    used = sorted({place for cells in (start.header, *data) for place, cell in enumerate(cells) if filled(cell)})
    places = {name: used[place] for name, place in by_order(used, columns, source, titled=False).items()}
    header = [next((name for name in places if places[name] == place), "") for place in range(used[-1] + 1)]
    return Start(start.reading, header, iter([(start.number, start.header), *rows]), start.number), places


def _numbers_in(cells: Any) -> int:
    return sum(mostly_numbers([cell]) for cell in cells)
