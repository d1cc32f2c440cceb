"""Wardrop's equilibrium, by moving each origin's trips between pairs of alternative segments.

The unknowns are each origin's flows on the links, so no route is listed. Every link in use that is off the origin's
tree of shortest routes gives a pair: the way that its trips came, and the tree's way between the same two nodes. The
pairs are few and short, so they are balanced many times over before the trees are looked at again. The method is of
the family of Bar-Gera's TAPAS, in Xie and Xie's form, where a pair belongs to one origin.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from raidjax.roads.sparse.flows import cancel_cycle, conserve, load
from raidjax.roads.sparse.graph import NONE, Graph, compiled, shorten
from raidjax.roads.sparse.links import COST, FLOW, SLOPE, balance, set_flow
from raidjax.roads.sparse.pairs import Pairs, balance_all, heaviest, trace

_TRIES = 8
"""The most ways by which a link's trips are traced back in one step."""
_PATIENCE, _LOOPS = 4, 40
"""A search ends after so many steps that gain nothing, once the tolerance is met, or with flow round a cycle."""
_WORK = 300_000
"""Origins times links times steps, between two returns to Python: a few hundredths of a second."""


class Demand(NamedTuple):
    """The fields are those of `RoadMap`."""

    origins: np.ndarray
    trips: np.ndarray
    allowed: np.ndarray


class Stopping(NamedTuple):
    """When a search ends."""

    aim: float
    """The relative gap that it tries for."""
    tolerance: float
    """One that will do, if rounding keeps it from that."""
    steps: float


class _Search(NamedTuple):
    """Its arrays are changed in place."""

    links: np.ndarray
    flows: np.ndarray
    """As `(origins, links)`."""
    trees: np.ndarray
    """As `(origins, nodes)`."""
    status: np.ndarray
    """The gap, the least so far, the steps, those since the gap last halved, and those in a row with a cycle."""


_GAP, _LEAST, _STEPS, _IDLE, _LOOPING = range(5)


def assign(
    graph: Graph, demand: Demand, stopping: Stopping, costs: np.ndarray, start: np.ndarray, show: Callable[[float], Any]
) -> tuple[np.ndarray, float, bool]:
    """Each origin's flows, the relative gap, and whether flow goes round a cycle. `show` is told the share done."""
    links, flows = np.zeros((len(costs), SLOPE + 1)), np.where(demand.allowed & (start > 0), start, 0.0)
    links[:, :FLOW] = costs
    search = _Search(links, flows, np.full(demand.trips.shape, NONE), np.array([np.inf, np.inf, 0, 0, 0]))
    while not _advance(graph, demand, search, stopping, 1 + _WORK // flows.size):
        show(np.log(np.clip(search.status[_LEAST], stopping.aim, 1)) / np.log(stopping.aim))
    return flows, search.status[_GAP], search.status[_LOOPING] > 0


def shortest(graph: Graph, demand: Demand, costs: np.ndarray) -> np.ndarray:
    """Each origin's flows if every trip took a shortest route at these costs. They are NaN if a cycle is negative."""
    flows, distance = np.zeros(demand.allowed.shape), np.empty(demand.trips.shape[1])
    for origin, trips, allowed, own in zip(*demand, flows, strict=True):
        tree = np.full(len(trips), NONE)
        if not np.isfinite(costs).all() or shorten(graph, origin, allowed, costs, tree, distance) != NONE:
            return flows + np.nan
        load(graph, tree, trips, own)
    return flows


@compiled
def _advance(graph: Graph, demand: Demand, search: _Search, stopping: Stopping, steps: int) -> bool:
    """Take some steps, and return whether the search has ended."""
    status = search.status
    for _ in range(steps):
        if status[_STEPS] == 0:
            _begin(graph, demand, search)
        if not np.isfinite(search.links[:, COST].sum()):
            status[_GAP] = np.nan
            return True
        if stopping.steps > 0:
            balance_all(search.links, search.flows, _reroute(graph, demand, search))
        gap, looping = _judge(graph, demand, search)
        status[_IDLE] = 0 if gap < status[_LEAST] / 2 else status[_IDLE] + 1
        status[_GAP], status[_LEAST], status[_STEPS] = gap, min(gap, status[_LEAST]), status[_STEPS] + 1
        status[_LOOPING] = looping * (status[_LOOPING] + 1)
        stalled = (gap <= stopping.tolerance and status[_IDLE] >= _PATIENCE) or status[_LOOPING] >= _LOOPS
        if gap <= stopping.aim or stalled or status[_STEPS] >= stopping.steps:
            return True
    return False


@compiled
def _begin(graph: Graph, demand: Demand, search: _Search) -> None:
    """An origin keeps its flows if they can carry its trips. Else those take the shortest routes that are left."""
    links, nodes = search.links, search.trees.shape[1]
    distance, onward, cost = np.empty(nodes), np.empty(nodes, np.int64), np.empty(len(links))
    for k in range(len(demand.origins)):
        if conserve(graph, demand.origins[k], demand.trips[k], search.flows[k], onward) > 0 or onward.any():
            search.flows[k] = 0
        for node in range(nodes):
            search.trees[k, node] = heaviest(graph, search.flows[k], node)
    _add_up(search)
    for k in range(len(demand.origins)):
        flows = search.flows[k]
        if not flows.any():
            for link in range(len(links)):
                cost[link] = links[link, COST] if links[link, COST] > 0 else 0.0
            shorten(graph, demand.origins[k], demand.allowed[k], cost, search.trees[k], distance)
            load(graph, search.trees[k], demand.trips[k], flows)
            for link in range(len(links)):
                if flows[link] > 0:
                    set_flow(links, link, links[link, FLOW] + flows[link])


@compiled
def _add_up(search: _Search) -> None:
    """Sum the origins' flows afresh, so that a link that nobody uses has exactly none."""
    totals = np.zeros(len(search.links))
    for k in range(len(search.flows)):
        for link in range(len(totals)):
            totals[link] += search.flows[k, link]
    for link in range(len(totals)):
        set_flow(search.links, link, totals[link])


@compiled
def _update_tree(graph: Graph, demand: Demand, search: _Search, k: int, members: np.ndarray) -> None:
    """Bring an origin's tree up to date. A cycle that pays is in its way, so flow goes round until it does not."""
    links, tree, distance = search.links, search.trees[k], np.empty(search.trees.shape[1])
    for _ in range(len(links) + 100):
        closing = shorten(graph, demand.origins[k], demand.allowed[k], links[:, COST].copy(), tree, distance)
        if closing == NONE:
            return
        members[0], count = closing, 1
        while graph.tail[members[count - 1]] != graph.head[closing]:
            members[count], count = tree[graph.tail[members[count - 1]]], count + 1
        if not balance(links, search.flows[k], members, np.int64(0), count, count)[0]:  # type: ignore[arg-type]
            return


@compiled
def _reroute(graph: Graph, demand: Demand, search: _Search) -> Pairs:
    """Find the pairs of the links in use that are off their origins' trees, and balance each once."""
    links, nodes, head = search.links, search.trees.shape[1], graph.head
    marks, rows, members = np.zeros(nodes, np.int64), np.empty((nodes, 4), np.int64), np.empty(8 * nodes, np.int64)
    count, end = 0, 0
    for k in range(len(demand.origins)):
        flows, tree = search.flows[k], search.trees[k]
        _update_tree(graph, demand, search, k, members[end:])
        for link in range(len(flows)):
            for _ in range(_TRIES if flows[link] > 0 and tree[head[link]] != link else 0):
                start, middle, end = trace(graph, flows, tree, link, marks, members, end)
                excess, emptied = balance(links, flows, members, start, middle, end)[0], False
                for place in range(start, middle):
                    emptied |= flows[members[place]] == 0
                rows[count, 0], rows[count, 1], rows[count, 2], rows[count, 3], count = k, start, middle, end, count + 1
                if count == len(rows):
                    rows = np.concatenate((rows, rows))
                if end + 3 * nodes > len(members):
                    members = np.concatenate((members, members))
                if not (excess and emptied and flows[link] > 0):  # else more of its trips came by another way
                    break
    return Pairs(rows[:count], members)


@compiled
def _judge(graph: Graph, demand: Demand, search: _Search) -> tuple[float, bool]:
    """The relative gap, by shortest routes that owe nothing to the method, and whether flow goes round a cycle."""
    links, nodes, tail, head = search.links, search.trees.shape[1], graph.tail, graph.head
    distance, onward, members = np.empty(nodes), np.empty(nodes, np.int64), np.empty(nodes + 1, np.int64)
    lost, looping = 0.0, False
    for k in range(len(demand.origins)):
        while True:
            missing = conserve(graph, demand.origins[k], demand.trips[k], search.flows[k], onward)
            if not onward.any() or not cancel_cycle(graph, links, search.flows[k], onward, members):
                break
        lost, looping = lost + missing, looping or bool(onward.any())
    _add_up(search)
    cost, excess, paid = links[:, COST].copy(), 0.0, 1e-150
    for k in range(len(demand.origins)):
        if shorten(graph, demand.origins[k], demand.allowed[k], cost, search.trees[k], distance) != NONE:
            return 1.0, True
        for link in range(len(links)):
            if search.flows[k, link] > 0:
                excess += search.flows[k, link] * (distance[tail[link]] + cost[link] - distance[head[link]])
    for link in range(len(links)):  # a subsidy does not cancel the size of what is paid
        paid += links[link, FLOW] * max(abs(cost[link]), links[link, FLOW] * links[link, SLOPE] / 8)
    return max(excess / paid, lost / demand.trips.sum() if lost else 0.0), looping
