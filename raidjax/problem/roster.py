"""Who the agents of a population are, and their order, from whatever labels its types and its network have."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from raidjax.errors import InputError
from raidjax.problem.edges import Edges
from raidjax.problem.labels import Labelled, counts
from raidjax.problem.network import Network
from raidjax.problem.type_tables import Tabled
from raidjax.problem.types import Drawn
from raidjax.tabular.labels import Label, in_order, is_number


class Roster(NamedTuple):
    """The agents, with their types in that order."""

    agents: int
    labels: tuple[Label, ...] | None
    """None if they are only numbered from 1."""
    types: dict[str, Any]
    network: Network | None

    @classmethod
    def of(
        cls, agents: int | None, labels: Sequence[Label] | None, types: Mapping[str, Any], edges: Edges | None
    ) -> "Roster":
        """Labels that are not given come from the first type that has any, or else from the network."""
        settled = edges.nodes if edges and edges.order else None  # by the game that this one is a copy of
        types = _with_labels(types, labels or (edges.named if edges else ()))
        lists = [name for name, value in types.items() if not isinstance(value, Drawn | Labelled)]
        leading = next(
            (each for each in types.values() if isinstance(each, Labelled) and not (labels or settled)), None
        )
        labels = labels if leading is None else _ordered(leading, edges, bool(lists))
        nodes = (edges.order or len(edges.nodes or ())) if edges else 0
        agents = agents or len(labels or ()) or nodes or next((len(types[name]) for name in lists), 0)
        own = _of_network(edges, agents, lists) if edges and not labels else None
        labels, agents = labels or own, agents or len(own or ())
        if not agents:
            raise InputError("game.agents is missing")
        if nodes not in (0, agents) and not (edges and edges.nodes and set(edges.nodes) < set(labels or ())):
            raise InputError(f"game.network has {nodes:,} nodes, but there are {agents:,} agents")
        if labels and len(labels) != agents:
            source = "game.labels" if leading is None else leading.source
            raise InputError(f"{source} has {len(labels):,} entries, but there are {agents:,} agents")
        network = edges and edges.network(_as_called(edges, labels, agents, leading is not None and leading.weak), own)
        return cls(agents, tuple(labels) if labels else None, arranged(types, labels, agents), network)


def arranged(types: Mapping[str, Any], labels: Sequence[Label] | None, agents: int) -> dict[str, Any]:
    """Some types, each in the order of the agents."""
    labels = labels or range(1, agents + 1)
    return {
        name: value.arranged(labels, "agents") if isinstance(value, Labelled) else value
        for name, value in _with_labels(types, labels).items()
    }


def _with_labels(types: Mapping[str, Any], known: Sequence[Label]) -> dict[str, Any]:
    found = {}
    for name, value in types.items():
        found[name] = value = value.labelled(known) if isinstance(value, Tabled) else value
        known = value.labels if isinstance(value, Labelled) and not value.weak else known
    return found


def _ordered(leading: Labelled, edges: Edges | None, lists: bool) -> Sequence[Label]:
    """Numbers go by their size, unless something else can only mean the table's rows. Texts stay as they are listed."""
    labels = leading.labels
    by_row = lists or (leading.weak if edges is None else not edges.call_by(labels, leading.weak))
    return in_order(labels) if counts(labels) or (not by_row and all(map(is_number, labels))) else labels


def _of_network(edges: Edges, agents: int, lists: Sequence[str]) -> tuple[Label, ...] | None:
    """A graph's nodes, or the ends in a list if those are clearly not just the agents' numbers."""
    if edges.nodes or edges.order is not None:
        return tuple(edges.nodes or ()) or None
    labels = edges.labels
    numbers = sum(isinstance(label, int) and 1 <= label <= (agents or len(labels)) for label in labels)
    if agents not in (0, len(labels)) or (2 * numbers > len(labels) and not counts(labels, 0)):
        return None
    for name in () if all(map(is_number, labels)) else lists:
        raise InputError(
            f"the edges call the agents by name, and nothing says whose each entry of game.types.{name} is; give it "
            "labels, or list the agents in its order as game.labels"
        )
    return tuple(in_order(labels)) or None


def _as_called(edges: Edges, labels: Sequence[Label] | None, agents: int, weak: bool) -> Sequence[Label]:
    """What the edges call the agents: by their labels, or if they use none of those, by their numbers."""
    if edges.order is not None:
        return edges.nodes or range(1, agents + 1)
    if labels and edges.call_by(labels, weak):
        return labels
    apart = not labels or weak or set(labels).isdisjoint(edges.named)
    if edges.nodes:
        if apart and (weak or all(map(is_number, edges.nodes))):
            return edges.nodes
        for node in set(edges.nodes).difference(labels or ()).difference(edges.labels):
            raise InputError(f"game.network has a node {node}, which is no agent")
    elif apart and (not labels or all(isinstance(label, int) for label in edges.labels)):
        return range(1, agents + 1)
    return labels or ()
