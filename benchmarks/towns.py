"""Seeded random road networks."""

import numpy as np
from scipy.sparse import csgraph, csr_array
from scipy.spatial import Delaunay

import raidjax as rx


def town(seed, nodes, zones, load):
    """Two-way streets of three classes between random points, with trips that thin out with distance.

    With no congestion, the mean trip would meet streets that are filled to `load` times their capacity.
    """
    rng = np.random.default_rng(seed)
    points = rng.random((nodes, 2)) * np.sqrt(nodes)
    corners = Delaunay(points).simplices
    streets = np.unique(np.sort(np.vstack([corners[:, :2], corners[:, 1:], corners[:, ::2]])), axis=0)
    lengths = np.linalg.norm(np.subtract(*points[streets.T]), axis=1)
    spine = csgraph.minimum_spanning_tree(csr_array((lengths, streets.T.astype("i")), (nodes, nodes))).toarray()
    kept = (spine[*streets.T] > 0) | (rng.random(len(streets)) < 0.6 / np.maximum(lengths, 1))
    ends, lengths = np.vstack([streets[kept], streets[kept, ::-1]]), np.tile(lengths[kept], 2)
    kind = np.tile(rng.choice(3, kept.sum(), p=[0.5, 0.35, 0.15]), 2)
    capacity = np.array([600, 1800, 5400])[kind] * rng.uniform(0.8, 1.2, len(ends))
    time = lengths * np.array([2.0, 1.3, 0.7])[kind] * rng.uniform(0.8, 1.2, len(ends))
    links = np.column_stack([ends + 1, capacity, time, rng.uniform(0.1, 0.5, len(ends)), np.full(len(ends), 4)])

    places, sizes = rng.choice(nodes, zones, replace=False), rng.lognormal(0, 0.7, zones)
    apart = np.linalg.norm(points[places, None] - points[places], axis=2)
    counts = np.outer(sizes, sizes) * np.exp(-3 * apart / np.sqrt(nodes)) * (apart > 0)
    before, flows = (
        csgraph.dijkstra(csr_array((time, ends.T.astype("i"))), indices=places, return_predecessors=True)[1],
        {},
    )
    for origin, destination in np.argwhere(counts):
        node = places[destination]
        while (previous := before[origin, node]) >= 0:
            flows[previous, node], node = flows.get((previous, node), 0) + counts[origin, destination], previous
    x = np.array([flows.get(tuple(link), 0) for link in ends])
    counts *= load / np.average(x / capacity, weights=x)
    trips = [[places[i] + 1, places[j] + 1, counts[i, j]] for i, j in np.argwhere(counts)]
    return rx.Game.from_roads(links, trips, nodes=np.column_stack([np.arange(nodes) + 1, points]))
