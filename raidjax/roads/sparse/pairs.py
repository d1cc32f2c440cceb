"""Pairs of alternative segments: two ways between the same nodes, between which one origin's trips can move."""

from typing import NamedTuple

import numpy as np

from raidjax.roads.sparse.graph import NONE, Graph, compiled
from raidjax.roads.sparse.links import COST, FLOW, SLOPE, balance, set_flow

_SWEEPS, _BLOCK = 50, 5
"""The most sweeps over the pairs, and how many of them lie between two extrapolations."""
_ENOUGH = 1e-4
"""The sweeps end once the greatest difference of cost has fallen to this share."""


class Pairs(NamedTuple):
    """A pair's first segment is `members[start:middle]`, and its second is `members[middle:end]`."""

    rows: np.ndarray
    """For each pair: the place of its origin, start, middle and end."""
    members: np.ndarray


@compiled
def heaviest(graph: Graph, flows: np.ndarray, node: int) -> int:
    """The link that brings a node the most flow."""
    found, most = NONE, 0.0
    for place in range(graph.first_entering[node], graph.first_entering[node + 1]):
        if flows[graph.entering[place]] > most:
            found, most = graph.entering[place], flows[graph.entering[place]]
    return found


@compiled
def trace(
    graph: Graph, flows: np.ndarray, tree: np.ndarray, link: int, marks: np.ndarray, members: np.ndarray, start: int
) -> tuple[int, int, int]:
    """Write the pair of a link that is off the tree from `start` on, and return its three bounds.

    If its trips are traced back to a node that they pass twice, the pair is that cycle. `marks` is left at zero.
    """
    tail, merge = graph.tail, graph.head[link]
    node = merge
    while tree[node] != NONE:
        node = tail[tree[node]]
        marks[node] = -1
    middle, marks[merge] = start, start + 1
    while link != NONE:
        members[middle], middle, node = link, middle + 1, tail[link]
        if marks[node]:
            break
        marks[node], link = middle + 1, heaviest(graph, flows, node)
    fork, end, first = node, middle, middle if link == NONE else max(marks[node] - 1, start)
    on_tree, node = marks[fork] < 0, merge
    while tree[node] != NONE:
        if on_tree := on_tree and node != fork:
            members[end], end = tree[node], end + 1
        node = tail[tree[node]]
        marks[node] = 0
    marks[merge] = 0
    for place in range(start, middle):
        marks[tail[members[place]]] = 0
    return first, middle, end


@compiled
def balance_all(links: np.ndarray, flows: np.ndarray, pairs: Pairs) -> None:
    """Balance each pair in turn, many times over. `flows` has a row for each origin."""
    (rows, members), first = pairs, 0.0
    amounts, earlier, taken = np.zeros(len(rows)), np.zeros(len(rows)), np.zeros(flows.shape)
    for sweep in range(1, _SWEEPS + 1):
        worst = 0.0
        for j in range(len(rows)):
            excess, amount = balance(links, flows[rows[j, 0]], members, rows[j, 1], rows[j, 2], rows[j, 3])
            worst, amounts[j] = max(worst, excess), amounts[j] + amount
        first = max(first, worst)
        if worst <= _ENOUGH * first:
            break
        if sweep % _BLOCK == 0:
            if sweep > _BLOCK:  # the first moves say nothing of the later ones
                earlier += amounts
                times = _extrapolate(links, flows, pairs, earlier, taken)
                for j in range(len(rows)):
                    earlier[j] = amounts[j] + times * earlier[j]
            amounts[:] = 0


@compiled
def _extrapolate(links: np.ndarray, flows: np.ndarray, pairs: Pairs, amounts: np.ndarray, taken: np.ndarray) -> float:
    """Move these `amounts` again, as many times over as pays, and return that number. `taken` is left at zero.

    Pairs that share a steep link undo each other's moves, and so creep along a valley together. This follows it.
    """
    (rows, members), change, gain, rounding = pairs, np.zeros(len(links)), 0.0, 0.0
    for j in range(len(rows)):
        k, start, middle, end = rows[j, 0], rows[j, 1], rows[j, 2], rows[j, 3]
        for place in range(start, middle) if amounts[j] > 0 else range(middle, end):
            amounts[j] *= flows[k, members[place]] > 0
        excess = 0.0
        for place in range(start, end if amounts[j] else start):
            link, sign = members[place], 1 if place < middle else -1
            taken[k, link] += sign * amounts[j]
            change[link] -= sign * amounts[j]
            excess, rounding = excess + sign * links[link, COST], rounding + abs(amounts[j] * links[link, COST])
        gain += amounts[j] * excess
    most = np.inf if gain > np.finfo(np.float64).eps * rounding else 0.0
    for j in range(len(rows)):
        for place in range(rows[j, 1], rows[j, 3] if amounts[j] else 0):
            if taken[rows[j, 0], members[place]] > 0:
                most = min(most, flows[rows[j, 0], members[place]] / taken[rows[j, 0], members[place]])
    times = _step_along(links, change, gain, most) if 0 < most < np.inf else 0.0
    for j in range(len(rows)):
        for place in range(rows[j, 1], rows[j, 3] if amounts[j] else 0):
            k, link = rows[j, 0], members[place]
            rest = flows[k, link] - times * taken[k, link]
            flows[k, link], taken[k, link] = rest if rest > 1e-12 * flows[k, link] else 0.0, 0.0
    return times


@compiled
def _step_along(links: np.ndarray, change: np.ndarray, gain: float, most: float) -> float:
    """Newton's step along a `change` in the link flows, whose first unit has this `gain`. It is halved if too long."""
    before, bend = links.copy(), 0.0
    for link in range(len(links)):
        bend += links[link, SLOPE] * change[link] ** 2
    times = min(most, gain / bend)
    while True:
        left = gain
        for link in range(len(links)):
            if change[link]:
                set_flow(links, link, before[link, FLOW] + times * change[link])
                left -= change[link] * (links[link, COST] - before[link, COST])
        if left > -gain / 2 or times == 0:
            return times
        times /= 2
