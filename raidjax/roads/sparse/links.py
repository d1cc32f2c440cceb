"""The links as they stand in a search, and the move of flow from one route to another."""

import numpy as np

from raidjax.roads.sparse.graph import compiled

FREE, DELAY, CAPACITY, POWER, TOLL, RATE, LOW, HIGH, FLOW, COST, SLOPE = range(11)
"""The columns of the table of links. The first eight are the fields of `LinkCosts`."""

_ROUNDING = 4 * np.finfo(float).eps
_BISECTIONS = 80


@compiled
def set_flow(links: np.ndarray, link: int, flow: float) -> None:
    """Give a link a flow, and the cost and the slope that go with it."""
    flow = max(flow, 0.0)
    ratio, power = flow / links[link, CAPACITY], links[link, POWER]
    delay = links[link, DELAY] * ((ratio * ratio) ** 2 if power == 4 else ratio**power)
    slope = power * delay / flow if flow > 0 else (power == 1) * links[link, DELAY] / links[link, CAPACITY]
    wanted = links[link, TOLL] + links[link, RATE] * flow
    toll = min(max(wanted, links[link, LOW]), links[link, HIGH])
    links[link, FLOW], links[link, COST] = flow, links[link, FREE] + delay + toll
    links[link, SLOPE] = slope + (toll == wanted) * links[link, RATE]


@compiled
def _move(links: np.ndarray, members: np.ndarray, off: tuple[int, int], on: tuple[int, int], amount: float) -> float:
    """Move link flow from one segment to another. It returns how much more the first then costs."""
    excess = 0.0
    for place in range(off[0], off[1]):
        set_flow(links, members[place], links[members[place], FLOW] - amount)
        excess += links[members[place], COST]
    for place in range(on[0], on[1]):
        set_flow(links, members[place], links[members[place], FLOW] + amount)
        excess -= links[members[place], COST]
    return excess


@compiled
def balance(
    links: np.ndarray, flows: np.ndarray, members: np.ndarray, start: int, middle: int, end: int
) -> tuple[float, float]:
    """Move an origin's `flows` between two segments, towards equal costs. They lie side by side in `members`.

    Both lead from one node to another, or else one is a cycle and the other is empty. It returns the difference of cost
    that it acted on, and the flow that left the first for the second.
    """
    excess, size, slope = 0.0, 0.0, 0.0
    for place in range(start, end):
        cost = links[members[place], COST]
        excess, size = excess + (cost if place < middle else -cost), size + abs(cost)
        slope += links[members[place], SLOPE]
    forward = excess > 0
    off, on = ((start, middle), (middle, end)) if forward else ((middle, end), (start, middle))
    excess, room = abs(excess), np.inf
    if excess <= _ROUNDING * size:
        return 0.0, 0.0
    for place in range(off[0], off[1]):
        room = min(room, flows[members[place]])
    if room == np.inf:  # flow is added to a cycle, so there is no limit but the flows that there are
        room = links[:, FLOW].max()
    if room == 0:
        return 0.0, 0.0

    # Newton's step. Costs that bend sharply make it overshoot, and then it is bisected.
    least, most = 0.0, min(room, excess / slope)
    amount, left = most, _move(links, members, off, on, most)
    for _ in range(_BISECTIONS if left < -excess / 2 else 0):
        least, most = (amount, most) if left > 0 else (least, amount)
        left, amount = _move(links, members, off, on, (least + most) / 2 - amount), (least + most) / 2
        if abs(left) <= excess / 4:
            break
    for place in range(off[0], off[1]):
        rest = flows[members[place]] - amount
        flows[members[place]] = rest if rest > 1e3 * _ROUNDING * amount else 0.0
    for place in range(on[0], on[1]):
        flows[members[place]] += amount
    return excess, amount if forward else -amount
