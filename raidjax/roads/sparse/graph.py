"""The links of each node, and trees of shortest routes."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

NONE = -1
"""In place of a link."""
_ROUNDING = 4 * np.finfo(float).eps


def compiled(function: Function) -> Function:
    """Compiled at its first call, and kept on disk. Threads may run it side by side."""
    return numba.njit(function, cache=True, nogil=True, error_model="numpy")  # type: ignore[return-value]


class Graph(NamedTuple):
    """Node v's links are `leaving[first_leaving[v] : first_leaving[v + 1]]`, and likewise for those that enter it."""

    tail: np.ndarray
    head: np.ndarray
    first_leaving: np.ndarray
    leaving: np.ndarray
    first_entering: np.ndarray
    entering: np.ndarray

    @classmethod
    def of(cls, ends: np.ndarray) -> "Graph":
        """From the tail and the head of each link. Every node has a link."""
        (tail, head), nodes = np.array(ends, np.int64), ends.max() + 1
        lists = ((np.append(0, np.bincount(end, minlength=nodes).cumsum()), end.argsort(kind="stable")) for end in ends)
        return cls(tail, head, *(array for pair in lists for array in pair))


@compiled
def _measure(
    graph: Graph, origin: int, tree: np.ndarray, cost: np.ndarray, distance: np.ndarray, order: np.ndarray
) -> int:
    """Fill in the distances along a tree, and its nodes with each after its parent. It returns how many those are."""
    tail = graph.tail
    distance[:], distance[origin], order[0], count = np.inf, 0.0, origin, 1
    for last in range(len(tree)):
        node, depth = last, 0
        while tree[node] != NONE and distance[node] == np.inf:
            node, depth = tail[tree[node]], depth + 1
        node = last
        for place in range(count + depth - 1, count - 1, -1):
            order[place], node = node, tail[tree[node]]
        for place in range(count, count + depth):
            link = tree[order[place]]
            distance[order[place]] = distance[tail[link]] + cost[link]
        count += depth
    return count


@compiled
def shorten(
    graph: Graph, origin: int, allowed: np.ndarray, cost: np.ndarray, tree: np.ndarray, distance: np.ndarray
) -> int:
    """Make a `tree`, which has the last link of the route to each node, into one of shortest routes.

    It corrects labels, so it has little to do where the costs have changed little, and costs may be negative. It stops
    at any link that would close a cycle of negative cost, and returns that, or else `NONE`.
    """
    tail, head, first, leaving = graph.tail, graph.head, graph.first_leaving, graph.leaving
    nodes = len(tree)
    queue, queued = np.empty(nodes, np.int64), np.zeros(nodes, np.bool_)
    front, waiting, subsidised = 0, _measure(graph, origin, tree, cost, distance, queue), False
    for place in range(waiting):
        queued[queue[place]] = True
    for link in range(len(cost)):
        subsidised |= cost[link] < 0
    while waiting:
        node = queue[front]
        front, waiting, queued[node] = front + 1 if front + 1 < nodes else 0, waiting - 1, False
        for place in range(first[node], first[node + 1]):
            link = leaving[place]
            end, through = head[link], distance[node] + cost[link]
            if through >= distance[end] or not allowed[link]:
                continue
            if subsidised:
                if through + _ROUNDING * (abs(through) + abs(cost[link])) >= distance[end]:
                    continue
                above = node
                while above != origin and above != end:
                    above = tail[tree[above]]
                if above == end:
                    return link
            if not queued[end]:
                if waiting and through < distance[queue[front]]:  # a near node goes first, which spares corrections
                    front = front - 1 if front else nodes - 1
                    queue[front] = end
                else:
                    queue[(front + waiting) % nodes] = end
                waiting, queued[end] = waiting + 1, True
            distance[end], tree[end] = through, link
    return NONE
