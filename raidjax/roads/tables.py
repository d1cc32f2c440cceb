"""The links, trips and nodes of a road network, from any form that a user may give them in."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import traced
from raidjax.errors import InputError, warn
from raidjax.roads.columns import EXTRAS, LINK, NODE, POSITION, TRIP_ENDS, TRIPS, both_ways, refuse_unused
from raidjax.tabular import tntp
from raidjax.tabular.graphs import read_edges
from raidjax.tabular.headers import Column, key
from raidjax.tabular.labels import Label, in_order
from raidjax.tabular.options import Options
from raidjax.tabular.table import Table
from raidjax.tabular.tables import read_table

MAX_LINKS, MAX_NODES, MAX_ORIGINS = 5000, 2500, 1000
FACTORS = "distance_factor", "toll_factor"


class Rows(NamedTuple):
    """Nodes and numbers, with a way to name a row of them."""

    ends: np.ndarray
    """As `(rows, ends)`: places in the next."""
    labels: Sequence[Label]
    numbers: np.ndarray
    place: Callable[[Any], str]

    @classmethod
    def of(cls, table: Table, ends: Sequence[str], columns: Any) -> "Rows":
        """From some columns of a table."""
        codes, labels = table.labels(*ends)
        return cls(codes.T, labels, table.numbers(columns), table.row)

    def taken(self, kept: np.ndarray) -> "Rows":
        """Some of the rows."""
        return Rows(self.ends[kept], self.labels, self.numbers[kept], lambda index: self.place(kept[index]))

    def among(self, nodes: Sequence[Label]) -> np.ndarray:
        """The place of each end among some nodes, or -1."""
        places = {node: place for place, node in enumerate(nodes)}
        return np.array([places.get(label, -1) for label in self.labels], int)[self.ends]

    def refuse(self, faulty: Any, fault: str) -> None:
        """Raise `InputError` for the first row that is faulty. Its ends fill any braces in the `fault`."""
        for index in np.flatnonzero(faulty):
            raise InputError(f"{self.place(index)}: " + fault.format(*(self.labels[end] for end in self.ends[index])))

    def refuse_repeats(self, fault: str) -> None:
        """Likewise for the first row with the ends of an earlier one."""
        repeats = np.ones(len(self.ends), bool)
        repeats[np.unique(self.ends, return_index=True, axis=0)[1]] = False
        self.refuse(repeats, fault)


def _is_tntp(given: Any, name: str) -> bool:
    if traced(given):
        raise InputError(f"{name} can't be traced; `sensitivity` differentiates in its entries")
    return isinstance(given, str | os.PathLike) and tntp.is_tntp(given)


def _as_rows(given: Any) -> Any:
    """A dictionary `{(origin, destination): trips}` or `{node: (x, y)}` as rows. Any other table is left alone."""
    if not (isinstance(given, Mapping) or hasattr(given, "to_frame")) or Options.are_in(given):
        return given
    pairs = list(given.items())
    if all(isinstance(first, tuple) and not np.ndim(second) for first, second in pairs):
        return [[*first, second] for first, second in pairs]
    by_columns = any(key(first) in (*NODE.keys, *TRIPS.keys) for first, _ in pairs)
    if not by_columns and all(np.shape(second) == (2,) for _, second in pairs):
        return [[first, *second] for first, second in pairs]
    return given


def read_links(given: Any, settings: dict[str, Any]) -> tuple[Rows, dict[str, Any]]:
    """`game.roads`, and some `settings` of the game with any more that its file gives.

    The links have lengths and tolls only if there is a factor for either.
    """
    if _is_tntp(given, "game.roads"):
        table, tags = tntp.read_links(given, (*LINK, *EXTRAS))
        tolled = np.any(table.columns.get("toll", 0))
        if tolled and "toll_factor" not in tags | settings:
            warn(
                "tolls", f"drivers don't heed the tolls in {given}; game.toll_factor is the time for each unit of toll"
            )
        settings = {name: value for name, value in tags.items() if value or name not in FACTORS} | settings
        return Rows.of(table, ("from", "to"), _link_columns(table, settings)), settings
    extras = EXTRAS if settings.keys() & FACTORS else ()
    table, nodes = read_edges(given, "game.roads", (*LINK, *extras), directed=True)
    refuse_unused(table)
    links = Rows.of(table, ("from", "to"), _link_columns(table, settings))
    if "toll_factor" not in settings and links.numbers[:, len(LINK) + 1 :].any():
        raise InputError(f"{table.source} has tolls; give game.toll_factor, the time for each unit of toll, or else 0")
    return (links if nodes is not None else _directed(links, table)), settings  # a graph has its own directions


def _link_columns(table: Table, settings: dict[str, Any]) -> tuple[Column, ...]:
    for name, column in zip(FACTORS, EXTRAS, strict=True):
        if column.name not in table.columns and (traced(settings.get(name)) or settings.get(name)):
            raise InputError(
                f"game.{name} needs each link's {column.name}, which {table.source} lacks. A game keeps that column "
                "only if it is read with a factor, which may be 0"
            )
    return (*LINK, *EXTRAS) if settings.keys() & FACTORS else LINK


def _directed(links: Rows, table: Table) -> Rows:
    """Turned or doubled as any column of directions says."""
    rows, reverse, title = both_ways(table)
    given_ends, links = links.ends, links.taken(rows)
    links = links._replace(ends=np.where(reverse[:, None], links.ends[:, ::-1], links.ends))
    added = reverse & (np.bincount(rows)[rows] == 2)
    listed = np.isin(links.ends @ [len(links.labels), 1], given_ends @ [len(links.labels), 1])
    ignore = table.options.advice(f'ignore = ["{title}"]').replace("{", "{{").replace("}", "}}")
    links.refuse(
        added & listed, "it goes both ways, but the link from {} to {} is listed too; if each row is one way, " + ignore
    )
    return links


def read_trips(given: Any, name: str = "game.trips") -> Rows:
    """A table of trips."""
    if _is_tntp(given, name):
        table = tntp.read_trips(given)
    else:
        table = read_table(_as_rows(given), name, [*TRIP_ENDS, TRIPS])
        refuse_unused(table)
    return Rows.of(table, [each.name for each in TRIP_ENDS], [TRIPS])


def read_positions(given: Any, nodes: Sequence[Label]) -> Rows:
    """`game.nodes`, which must have all of the network's."""
    if _is_tntp(given, "game.nodes"):
        table = tntp.read_nodes(given)
    else:
        table = read_table(_as_rows(given), "game.nodes", [NODE, *POSITION])
    positions = Rows.of(table, [NODE.name], POSITION)
    positions.refuse_repeats("the node {} is there already")
    for node in in_order(set(nodes).difference(positions.labels)):
        raise InputError(f"game.nodes has no position for node {node}")
    return positions


def checked_links(links: Rows) -> Rows:
    """Refuse too many, or one that is no road."""
    ends, (capacity, *curve) = links.ends, links.numbers.T
    for count, what, most in ((len(ends), "links", MAX_LINKS), (len(links.labels), "nodes", MAX_NODES)):
        if not 0 < count <= most:
            raise InputError(f"game.roads must have from 1 to {most:,} {what}; it has {count:,}")
    link = "the link from {} to {} "
    links.refuse(ends[:, 0] == ends[:, 1], link + "leads back to its start")
    links.refuse(capacity <= 0, link + "has no capacity")
    links.refuse(np.less(curve, 0).any(0), link + "has a negative free flow time, B, power, length or toll")
    return links


def checked_trips(trips: Rows, links: Rows, name: str = "game.trips") -> Rows:
    """Those that use the network: none that is zero, or that ends where it starts."""
    ends, (counts,) = trips.ends, trips.numbers.T
    trips.refuse(counts < 0, "the trips from {} to {} are negative")
    kept = np.flatnonzero((counts > 0) & (ends[:, 0] != ends[:, 1]))
    if not kept.size:
        raise InputError(f"{name} has no trip from one node to another")
    used = trips.taken(kept)
    used.refuse_repeats("the trips from {} to {} are listed twice")
    used.refuse((used.among(links.labels) < 0).any(1), "the trips from {} to {} have an end that no link touches")
    if (origins := len(np.unique(used.ends[:, 0]))) > MAX_ORIGINS:
        raise InputError(f"{name} may have {MAX_ORIGINS:,} origins at most; it has {origins:,}")
    return used
