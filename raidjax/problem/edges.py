"""A population's edges as the user gave them, and how they are matched to its agents."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from raidjax.errors import InputError
from raidjax.problem.labels import listing
from raidjax.problem.network import Network
from raidjax.tabular.graphs import read_edges
from raidjax.tabular.headers import Column, key
from raidjax.tabular.labels import Label, in_order, is_number
from raidjax.tabular.options import Options
from raidjax.tabular.table import Table

MAX_EDGES = 10**7

_WEIGHT = Column("weight", "weights w strength value", 1.0)
_SERIAL = {"id", "edge", "edgeid", "key", "label", "name", "row", "no"}
_ONE_WAY = {"type": {"directed"}, "directed": {"true", "yes", "1", "1.0"}}


class Edges(NamedTuple):
    """Each has two ends and a weight."""

    ends: np.ndarray
    """As `(2, edges)`: places in the next."""
    labels: Sequence[Label]
    weights: np.ndarray
    place: Callable[[Any], str]
    nodes: Sequence[Label] | None = None
    """Those of a graph, which may have some that no edge touches."""
    order: int | None = None
    """That of a matrix or a `Network`, whose ends are the agents in turn, whatever their labels are."""

    @classmethod
    def read(cls, given: Any, name: str) -> "Edges":
        """From any form that `game.network` takes."""
        if isinstance(given, Network):
            ends, own = np.asarray(given.ends), given.labels or ()
            labels = own or range(1, ends.max(initial=0) + 2)
            return cls(ends, labels, np.asarray(given.weights), lambda i: f"{name}, edge {i + 1}", own, len(own))
        table, nodes = read_edges(given, name, [_WEIGHT], directed=False)
        if len(table.rows) > MAX_EDGES:
            raise InputError(f"{name} may have {MAX_EDGES:,} edges at most; it has {len(table.rows):,}")
        _refuse_unused(table)
        matrix = Options.split(given, name)[0]
        count = matrix.shape[0] if hasattr(matrix, "tocoo") else None
        nodes = in_order(nodes) if nodes and all(map(is_number, nodes)) else nodes
        return cls(*table.labels("from", "to"), table.numbers([_WEIGHT])[:, 0], table.row, nodes, count)

    @property
    def named(self) -> Sequence[Label]:
        """The agents that it knows by a label."""
        return self.nodes or (self.labels if self.order is None else ())

    def call_by(self, labels: Sequence[Label], weak: bool) -> bool:
        """Whether its ends are among some labels. `weak` ones don't count if the ends may be the agents' numbers."""
        numbered = not self.nodes and set(self.labels).issubset(range(1, len(labels) + 1))
        return (
            self.order is None and bool(self.named) and set(labels).issuperset(self.named) and not (weak and numbered)
        )

    def network(self, agents: Sequence[Label], labels: Any = None) -> Network:
        """Given what its ends call the agents, in order. A bad edge is refused by its place."""
        places = {label: place for place, label in enumerate(agents)}
        ends = np.array([places.get(label, -1) for label in self.labels], int)[self.ends]
        repeats = np.ones(len(self.weights), bool)
        repeats[np.unique(ends.min(0) * len(agents) + ends.max(0), return_index=True)[1]] = False
        known = (
            f"numbered 1 to {len(agents):,}, unless game.labels names them"
            if isinstance(agents, range)
            else listing(agents)
        )
        for faulty, fault in (
            ((ends < 0).any(0), f"has an end that is no agent; they are {known}"),
            (ends[0] == ends[1], "joins an agent to itself"),
            (repeats, "is there already; edges have no direction, so list each once"),
        ):
            for index in np.flatnonzero(faulty):
                tail, head = (self.labels[end] for end in self.ends[:, index])
                raise InputError(f"{self.place(index)}: the edge from {tail} to {head} {fault}")
        return Network.of(ends, self.weights, len(agents), labels)


def _refuse_unused(table: Table) -> None:
    for title, cells in table.others.items():
        if key(title) in _ONE_WAY:
            for index in (i for i, cell in enumerate(cells) if key(cell) in _ONE_WAY[key(title)]):
                raise InputError(f"{table.place(title, index)}: the edge has a direction, and a network's have none")
    for title in () if _WEIGHT.name in table.columns else table.numeric():
        if key(title) not in (*_SERIAL, *_ONE_WAY):
            raise table.unused(title, _WEIGHT.name)
