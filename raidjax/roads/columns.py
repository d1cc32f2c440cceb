"""What the columns of a road network's tables are called, and which of the others could change the answer."""

import re

import numpy as np

from raidjax.errors import InputError
from raidjax.tabular.headers import Column, filled, key
from raidjax.tabular.labels import to_label
from raidjax.tabular.table import Table

LINK = (
    Column("capacity", "vdfcap1 vdfcap cap"),
    Column("free_flow_time", "vdffftt1 vdffftt fftt fft freetime time"),
    Column("b", "alpha vdfalpha1 vdfalpha", 0.15),
    Column("power", "beta vdfbeta1 vdfbeta", 4.0),
)
EXTRAS = Column("length", "distance", 0.0), Column("toll", default=0.0)
"""They count only where the game has a factor for them."""
TRIP_ENDS = Column("origin", "from o ozoneid source"), Column("destination", "to d dzoneid target")
TRIPS = Column("trips", "demand flow volume")
NODE = Column("node", "nodeid id label name")
POSITION = Column("x", "xcoord lon longitude"), Column("y", "ycoord lat latitude")

_DESCRIBES = re.compile(
    r"(.*id|.*name|.*type|.*class|length|distance|(free(flow)?|max)?speed(limit|kph|mph)?|link|key|row|no|year)(\(.*\))?"
)
"""Columns that follow from the others, or only say what a link is."""
_RESTRICTS = re.compile(r"vdf.*|closed|enabled|active|status|modes?|alloweduses|access")
"""Columns that change the model even if they hold words."""
_NEUTRAL = {"toll": 0, "preload": 0, "lanes": 1}
_SIGNS = {"1": 1, "0": 0, "-1": -1, "both": 0}
_ONE_WAY = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}
_TWO_WAY = {word: 1 - way for word, way in _ONE_WAY.items()}
_DIRECTIONS = {
    "direction": _SIGNS,
    "dirflag": _SIGNS,
    "directed": _ONE_WAY,
    "oneway": _ONE_WAY,
    "twoway": _TWO_WAY,
    "bidirectional": _TWO_WAY,
}
"""1 is as listed, -1 is the reverse, and 0 is both."""


def refuse_unused(table: Table) -> None:
    """Raise `InputError` for a column that may be meant to change the answer."""
    numeric = table.numeric()
    for title, cells in table.others.items():
        name = key(title)
        matters = _RESTRICTS.fullmatch(name) or (title in numeric and not _DESCRIBES.fullmatch(name))
        if matters and name not in _DIRECTIONS and set(map(to_label, filter(filled, cells))) - {_NEUTRAL.get(name), ""}:
            raise table.unused(title)


def both_ways(table: Table) -> tuple[np.ndarray, np.ndarray, str]:
    """For each link its row, and whether it is the reverse of that, by any column of directions. And that column."""
    titles = [title for title in table.others if key(title) in _DIRECTIONS]
    for title in titles[1:]:
        raise table.unused(title)
    ways = np.ones(len(table.rows), int)
    for title in titles:
        meanings = _DIRECTIONS[key(title)]
        for index, cell in enumerate(table.others[title]):
            if (word := str(to_label(cell)).casefold()) not in meanings:
                ignore = table.options.advice(f'ignore = ["{title}"]')
                raise InputError(f"{table.place(title, index)} must be one of {', '.join(meanings)}; or {ignore}")
            ways[index] = meanings[word]
    rows = np.repeat(np.arange(len(ways)), np.where(ways == 0, 2, 1))
    return rows, (ways[rows] < 0) | (np.diff(rows, prepend=-1) == 0), "".join(titles)
