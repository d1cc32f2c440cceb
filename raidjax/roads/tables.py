"""The links, trips and nodes of a road network, from any form that a user may give them in."""

import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import reals, refuse, traced
from raidjax.errors import InputError
from raidjax.roads.network import RoadMap
from raidjax.tabular import tntp
from raidjax.tabular.tables import read_listing

MAX_LINKS, MAX_NODES, MAX_ORIGINS = 1000, 500, 100

_USUAL_CURVE = {"b": 0.15, "power": 4.0}
_COLUMNS: dict[str, dict[str, tuple[str, ...]]] = {
    "roads": {
        "from": ("initnode", "fromnode", "source", "tail", "anode"),
        "to": ("termnode", "tonode", "target", "head", "bnode"),
        "capacity": (),
        "free_flow_time": ("freeflowtime", "freetime", "time", "fft"),
        "b": ("alpha",),
        "power": ("beta",),
    },
    "trips": {"origin": ("from", "o"), "destination": ("to", "d"), "trips": ("demand", "flow", "volume")},
    "nodes": {"node": ("id", "nodeid"), "x": ("lon", "longitude"), "y": ("lat", "latitude")},
}
_READERS = {"roads": tntp.read_links, "trips": tntp.read_trips, "nodes": tntp.read_nodes}


class Rows(NamedTuple):
    """Numbers, and a way to name a row of them."""

    values: np.ndarray
    place: Callable[[Any], str]
    first_thru_node: int | None = None

    def refuse(self, faulty: Any, fault: str) -> None:
        """Raise `InputError` for the first row that is faulty. Its first two numbers fill any braces in the `fault`."""
        for index in np.flatnonzero(faulty):
            raise InputError(f"{self.place(index)}: " + fault.format(*(f"{each:.10g}" for each in self.values[index])))


def read_rows(given: Any, key: str) -> Rows:
    """The table `game.<key>`."""
    columns, name = _COLUMNS[key], f"game.{key}"
    required = len(columns.keys() - _USUAL_CURVE)
    if traced(given):
        raise InputError(f"{name} can't be traced; `sensitivity` differentiates in its entries")
    if isinstance(given, str | os.PathLike):
        if tntp.is_tntp(given):
            rows, lines, header = _READERS[key](given)
            first = int(header["FIRST THRU NODE"][0]) if "FIRST THRU NODE" in header else None
            return Rows(rows, lambda index: f"{given}, line {lines[index]}", first)
        table = read_listing(given, columns, required, by_order=False)
        found = _USUAL_CURVE | table.whole()
        rows = np.column_stack([np.broadcast_to(found[column], len(table.rows)) for column in columns])
        return Rows(rows, lambda index: f"{given}, row {table.rows[index]}")
    if key == "roads" and hasattr(given, "is_directed"):
        given = _links_of(given)
    elif key != "roads" and isinstance(given, Mapping):  # {(origin, destination): trips}, or {node: (x, y)}
        given = [[*np.ravel(first), *np.ravel(second)] for first, second in given.items()]
    elif hasattr(given, "columns"):
        given = given[[column for column in columns if column in given.columns]]
    rows = reals(2)(given, name)
    if not required <= rows.shape[1] <= len(columns):
        raise refuse(f"each row of {name}", f"[{', '.join(columns)}]", rows[0])
    usual = list(_USUAL_CURVE.values())[len(_USUAL_CURVE) + rows.shape[1] - len(columns) :]
    return Rows(np.hstack([rows, np.tile(usual, (len(rows), 1))]), lambda index: f"{name}, row {index + 1}")


def _links_of(graph: Any) -> list[list[Any]]:
    """An edge with no direction is a link each way."""
    rows = []
    for tail, head, known in graph.to_directed().edges(data=True):
        if not all(isinstance(node, int | np.integer) for node in (tail, head)):
            raise InputError("the nodes of game.roads must be whole numbers; see convert_node_labels_to_integers")
        for column in {"capacity", "free_flow_time"} - set(known):
            raise InputError(f"the edge from {tail} to {head} of game.roads has no attribute {column}")
        rows.append([tail, head, *((_USUAL_CURVE | known)[column] for column in list(_COLUMNS["roads"])[2:])])
    return rows


def checked_links(links: Rows) -> Rows:
    """Refuse too many, or one that is no road."""
    ends, (capacity, *curve) = links.values[:, :2], links.values[:, 2:].T
    for count, what, most in ((len(ends), "links", MAX_LINKS), (len(np.unique(ends)), "nodes", MAX_NODES)):
        if not 0 < count <= most:
            raise InputError(f"game.roads must have from 1 to {most:,} {what}; it has {count:,}")
    link = "the link from {} to {} "
    links.refuse(((ends != ends.round()) | (abs(ends) > 1e15)).any(1), link + "has an end that is not a whole number")
    links.refuse(ends[:, 0] == ends[:, 1], link + "leads back to its start")
    links.refuse(capacity <= 0, link + "has no capacity")
    links.refuse(np.less(curve, 0).any(0), link + "has a negative free flow time, B or power")
    return links


def checked_trips(trips: Rows, links: Rows) -> Rows:
    """Those that use the network: none that is zero, or that ends where it starts."""
    trips.refuse(trips.values[:, 2] < 0, "the trips from {} to {} are negative")
    kept = np.flatnonzero((trips.values[:, 2] > 0) & (trips.values[:, 0] != trips.values[:, 1]))
    if not kept.size:
        raise InputError("game.trips has no trip from one node to another")
    used = Rows(trips.values[kept], lambda index: trips.place(kept[index]))
    ends, repeats = used.values[:, :2], np.ones(len(kept), bool)
    repeats[np.unique(ends, return_index=True, axis=0)[1]] = False
    used.refuse(repeats, "the trips from {} to {} are listed twice")
    used.refuse(~np.isin(ends, links.values[:, :2]).all(1), "the trips from {} to {} have an end that no link touches")
    if (origins := len(np.unique(ends[:, 0]))) > MAX_ORIGINS:
        raise InputError(f"game.trips may have {MAX_ORIGINS:,} origins at most; it has {origins:,}")
    return used


def road_map(links: Rows, trips: Rows, first_thru_node: int | None) -> RoadMap:
    """What a planner may know of them. A trip that has no route is refused."""
    from scipy.sparse import csgraph, csr_array

    def graph(chosen: np.ndarray) -> Any:
        return csr_array((np.ones(chosen.sum()), (tail[chosen], head[chosen])), (len(names), len(names)))

    names = np.unique(links.values[:, :2])
    (tail, head), (start, end) = (np.searchsorted(names, rows.values[:, :2].T) for rows in (links, trips))
    origins, row = np.unique(start, return_inverse=True)
    through = np.ones(len(names), bool) if first_thru_node is None else names >= first_thru_node
    table, hops = np.zeros((2, len(origins), len(names)))
    table[row, end], allowed = trips.values[:, 2], np.zeros((len(origins), len(tail)), bool)
    for k, origin in enumerate(origins):
        open_ = (through[tail] | (tail == origin)) & (head != origin)
        hops[k] = csgraph.dijkstra(graph(open_), indices=origin, unweighted=True)
        onwards = csgraph.dijkstra(graph(open_).T, indices=np.flatnonzero(table[k]), min_only=True)
        allowed[k] = open_ & np.isfinite(hops[k, tail] + onwards[head])
    zones = f" that passes no node below {first_thru_node}" * (not through.all())
    trips.refuse(np.isinf(hops[row, end]), "the trips from {} to {} have no route" + zones)

    instant = (links.values[:, 3] == 0) & through[tail]
    parts = csgraph.connected_components(graph(instant), connection="strong")[1]
    links.refuse(instant & (parts[tail] == parts[head]), "the link from {} to {} is on a cycle that takes no time")
    capacity = links.values[:, 2]
    usual = np.minimum(capacity, 10 * np.median(capacity))  # a huge one only stands for no limit
    return RoadMap(
        ends=np.stack([tail, head]).astype(np.int32),
        load=usual * (trips.values[:, 2] @ hops[row, end]) / usual.sum(),
        capacity=capacity,
        power=links.values[:, 5],
        origins=origins.astype(np.int32),
        trips=table,
        allowed=allowed,
        node_names=tuple(map(int, names)),
    )
