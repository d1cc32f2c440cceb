"""From the tables of a road network to what a planner may know of it."""

from typing import Any

import numpy as np

from raidjax.errors import InputError
from raidjax.roads.network import RoadMap
from raidjax.roads.tables import Rows
from raidjax.tabular.labels import in_order


def road_map(
    links: Rows, trips: Rows, first_thru_node: int | None, origins: Any = (), closed: Any = False, version: int = 0
) -> RoadMap:
    """A trip that has no route is refused. It has a row for any more `origins` too, and some links may be `closed`."""
    from scipy.sparse import csgraph, csr_array

    names, (counts,) = in_order(links.labels), trips.numbers.T
    (tail, head), (start, end) = (rows.among(names).T for rows in (links, trips))
    origins = np.union1d(start, np.array([names.index(label) for label in origins], int))
    if first_thru_node is not None and not all(isinstance(name, int) for name in names):
        raise InputError("game.first_thru_node needs nodes that are whole numbers")
    through = np.ones(len(names), bool) if first_thru_node is None else np.array(names) >= first_thru_node
    (table, hops), row = np.zeros((2, len(origins), len(names))), np.searchsorted(origins, start)
    table[row, end], allowed = counts, np.zeros((len(origins), len(tail)), bool)
    for k in np.unique(row):
        open_ = (through[tail] | (tail == origins[k])) & (head != origins[k]) & ~np.asarray(closed)
        graph = csr_array((np.ones(open_.sum()), (tail[open_], head[open_])), (len(names), len(names)))
        hops[k] = csgraph.dijkstra(graph, indices=origins[k], unweighted=True)
        onwards = csgraph.dijkstra(graph.T, indices=np.flatnonzero(table[k]), min_only=True)
        allowed[k] = open_ & np.isfinite(hops[k, tail] + onwards[head])
    zones = f" that passes no node below {first_thru_node}" * (not through.all())
    trips.refuse(np.isinf(hops[row, end]), "the trips from {} to {} have no route" + zones)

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
        version=np.array(float(version)),
        node_names=tuple(names),
    )
