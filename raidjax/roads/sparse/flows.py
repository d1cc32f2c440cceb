"""The flows of one origin's trips on the links."""

import numpy as np

from raidjax.roads.sparse.graph import NONE, Graph, compiled, shorten
from raidjax.roads.sparse.links import COST, FLOW, SLOPE, set_flow

_TIED = 1e-5
"""A route that is shorter by less than this share is no short cut."""


@compiled
def load(graph: Graph, tree: np.ndarray, trips: np.ndarray, flows: np.ndarray) -> None:
    """Add the trips to the flows, each along its route in a tree."""
    tail = graph.tail
    for destination in range(len(trips)):
        node = destination
        while trips[destination] != 0 and tree[node] != NONE:
            flows[tree[node]] += trips[destination]
            node = tail[tree[node]]


@compiled
def conserve(graph: Graph, origin: int, trips: np.ndarray, flows: np.ndarray, onward: np.ndarray) -> float:
    """From the destinations back, scale the flows into each node to what leaves it, which undoes rounding's drift.

    It returns the trips that no flow brings. `onward` is left with a count of the links in use from each node that it
    could not reach, since they lead to a cycle.
    """
    tail, first, entering = graph.tail, graph.first_entering, graph.entering
    wanted, stack, count, lost = trips.copy(), np.empty(len(trips), np.int64), 0, 0.0
    onward[:] = 0
    for link in range(len(flows)):
        onward[tail[link]] += flows[link] > 0
    for node in range(len(trips)):
        stack[count], count = node, count + (onward[node] == 0)
    while count:
        node, count, arriving = stack[count - 1], count - 1, 0.0
        for place in range(first[node], first[node + 1]):
            arriving += flows[entering[place]]
        if arriving == 0:
            lost += wanted[node] * (node != origin)
            continue
        for place in range(first[node], first[node + 1]):
            link = entering[place]
            if flows[link] > 0:
                flows[link] = wanted[node] * (flows[link] / arriving)
                wanted[tail[link]] += flows[link]
                onward[tail[link]] -= 1
                if onward[tail[link]] == 0:
                    stack[count], count = tail[link], count + 1
    return lost


@compiled
def cancel_cycle(graph: Graph, links: np.ndarray, flows: np.ndarray, onward: np.ndarray, members: np.ndarray) -> bool:
    """Take the flow off a cycle that `conserve` could not reach. False if it would then cost less than nothing."""
    places, node, count = np.full(len(onward), -1), onward.argmax(), 0
    while places[node] < 0:
        places[node] = count
        for place in range(graph.first_leaving[node], graph.first_leaving[node + 1]):
            if flows[graph.leaving[place]] > 0 and onward[graph.head[graph.leaving[place]]]:
                members[count] = graph.leaving[place]
        node, count = graph.head[members[count]], count + 1
    amount, cost, size = np.inf, 0.0, 0.0
    for link in members[places[node] : count]:
        amount = min(amount, flows[link])
    for link in members[places[node] : count]:
        size += abs(links[link, COST]) + links[link, SLOPE] * links[link, FLOW]
        set_flow(links, link, links[link, FLOW] - amount)
        cost += links[link, COST]
    pays = cost < -1e-9 * size
    for link in members[places[node] : count]:
        set_flow(links, link, links[link, FLOW] + pays * amount)
        flows[link] -= (not pays) * amount
    return not pays


@compiled
def short_cuts(
    graph: Graph, origins: np.ndarray, allowed: np.ndarray, routes: np.ndarray, cost: np.ndarray
) -> np.ndarray:
    """For each origin, a shortest route less one in use, to the node where that saves most. Zero if none saves any."""
    nodes, links, cost = len(graph.first_leaving) - 1, np.zeros(routes.shape), np.maximum(cost, 0)
    for k, origin in enumerate(origins):
        trees, distances, trip = np.full((2, nodes), NONE), np.empty((2, nodes)), np.zeros(nodes)
        shorten(graph, origin, allowed[k], cost, trees[0], distances[0])
        shorten(graph, origin, routes[k], cost, trees[1], distances[1])
        savings = np.where(np.isfinite(distances[1]), (1 - _TIED) * distances[1] - distances[0], 0)
        if savings.max() > 0:
            trip[savings.argmax()] = 1
            load(graph, trees[0], trip, links[k])
            load(graph, trees[1], -trip, links[k])
    return links
