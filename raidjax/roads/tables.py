"""The links, trips and nodes of a road network, from any form that a user may give them in."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import traced
from raidjax.errors import InputError
from raidjax.roads.columns import LINK, NODE, POSITION, TRIP_ENDS, TRIPS, both_ways, refuse_unused
from raidjax.roads.network import RoadMap
from raidjax.tabular import tntp
from raidjax.tabular.graphs import read_edges
from raidjax.tabular.headers import key
from raidjax.tabular.labels import Label, in_order
from raidjax.tabular.options import Options
from raidjax.tabular.table import Table
from raidjax.tabular.tables import read_table

MAX_LINKS, MAX_NODES, MAX_ORIGINS = 1000, 500, 100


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


def read_links(given: Any) -> tuple[Rows, int | None]:
    """`game.roads`, and the first node that carries through traffic if its file says."""
    if _is_tntp(given, "game.roads"):
        table, first = tntp.read_links(given, LINK)
        return Rows.of(table, ("from", "to"), LINK), first
    table, nodes = read_edges(given, "game.roads", LINK, directed=True)
    refuse_unused(table)
    links = Rows.of(table, ("from", "to"), LINK)
    return (links if nodes is not None else _directed(links, table)), None  # a graph has its own directions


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


def read_trips(given: Any) -> Rows:
    """`game.trips`."""
    if _is_tntp(given, "game.trips"):
        table = tntp.read_trips(given)
    else:
        table = read_table(_as_rows(given), "game.trips", [*TRIP_ENDS, TRIPS])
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
    links.refuse(np.less(curve, 0).any(0), link + "has a negative free flow time, B or power")
    return links


def checked_trips(trips: Rows, links: Rows) -> Rows:
    """Those that use the network: none that is zero, or that ends where it starts."""
    ends, (counts,) = trips.ends, trips.numbers.T
    trips.refuse(counts < 0, "the trips from {} to {} are negative")
    kept = np.flatnonzero((counts > 0) & (ends[:, 0] != ends[:, 1]))
    if not kept.size:
        raise InputError("game.trips has no trip from one node to another")
    used = trips.taken(kept)
    used.refuse_repeats("the trips from {} to {} are listed twice")
    used.refuse((used.among(links.labels) < 0).any(1), "the trips from {} to {} have an end that no link touches")
    if (origins := len(np.unique(used.ends[:, 0]))) > MAX_ORIGINS:
        raise InputError(f"game.trips may have {MAX_ORIGINS:,} origins at most; it has {origins:,}")
    return used


def road_map(links: Rows, trips: Rows, first_thru_node: int | None) -> RoadMap:
    """What a planner may know of them. A trip that has no route is refused."""
    from scipy.sparse import csgraph, csr_array

    def graph(chosen: np.ndarray) -> Any:
        return csr_array((np.ones(chosen.sum()), (tail[chosen], head[chosen])), (len(names), len(names)))

    names, (counts,) = in_order(links.labels), trips.numbers.T
    (tail, head), (start, end) = (rows.among(names).T for rows in (links, trips))
    origins, row = np.unique(start, return_inverse=True)
    if first_thru_node is not None and not all(isinstance(name, int) for name in names):
        raise InputError("game.first_thru_node needs nodes that are whole numbers")
    through = np.ones(len(names), bool) if first_thru_node is None else np.array(names) >= first_thru_node
    table, hops = np.zeros((2, len(origins), len(names)))
    table[row, end], allowed = counts, np.zeros((len(origins), len(tail)), bool)
    for k, origin in enumerate(origins):
        open_ = (through[tail] | (tail == origin)) & (head != origin)
        hops[k] = csgraph.dijkstra(graph(open_), indices=origin, unweighted=True)
        onwards = csgraph.dijkstra(graph(open_).T, indices=np.flatnonzero(table[k]), min_only=True)
        allowed[k] = open_ & np.isfinite(hops[k, tail] + onwards[head])
    zones = f" that passes no node below {first_thru_node}" * (not through.all())
    trips.refuse(np.isinf(hops[row, end]), "the trips from {} to {} have no route" + zones)

    instant = (links.numbers[:, 1] == 0) & through[tail]
    parts = csgraph.connected_components(graph(instant), connection="strong")[1]
    links.refuse(instant & (parts[tail] == parts[head]), "the link from {} to {} is on a cycle that takes no time")
    capacity = links.numbers[:, 0]
    usual = np.minimum(capacity, 10 * np.median(capacity))  # a huge one only stands for no limit
    return RoadMap(
        ends=np.stack([tail, head]).astype(np.int32),
        load=usual * (counts @ hops[row, end]) / usual.sum(),
        capacity=capacity,
        power=links.numbers[:, 3],
        origins=origins.astype(np.int32),
        trips=table,
        allowed=allowed,
        node_names=tuple(names),
    )
