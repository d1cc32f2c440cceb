"""Who is whose neighbour."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from raidjax.config.checks import refuse
from raidjax.errors import InputError
from raidjax.tabular.tables import read_listing

MAX_EDGES = 10**7

_MOST_SLOTS, _FEW_AGENTS = 12, 64
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}

_COLUMNS = {"from": ("source", "node1", "i", "u"), "to": ("target", "node2", "j", "v"), "weight": ("w", "strength")}
_FORMS = "a list of edges such as [[1, 2], [2, 3, 0.5]], a CSV file, a networkx graph or a SciPy sparse matrix"


class Network(eqx.Module):
    """An undirected, weighted graph."""

    ends: Int[Array | np.ndarray, "2 edges"]
    """The two agents of each edge, numbered from 0."""
    weights: Float[Array | np.ndarray, " edges"]
    table: "_Table | Float[Any, 'agents agents']"
    """W itself, if the agents are few."""

    def __call__(self, x: Float[Array, "agents m"]) -> Float[Array, "agents m"]:
        """Wx: the weighted sum of each agent's neighbours."""
        if not isinstance(self.table, _Table):
            return jnp.matmul(x.T, jnp.asarray(self.table, x.dtype), precision="highest").T
        (slots, slot_weights, owners, others, weights), x = jax.tree.map(jnp.asarray, self.table), jnp.asarray(x)

        def terms(neighbours: Array, weights: Array) -> Array:
            return weights.astype(x.dtype)[:, None] * x.at[neighbours].get(**_IN_BOUNDS)

        first = sum(map(terms, slots, slot_weights), jnp.zeros_like(x))
        if not len(owners):
            return first
        return first.at[owners].add(terms(others, weights), indices_are_sorted=True, **_IN_BOUNDS)

    def unlinked(self) -> "Network":
        """The same, with every weight at zero."""
        return jax.tree.map(lambda leaf: 0 * leaf, self)

    def plain(self) -> list[list[Any]]:
        """The edges, as a spec lists them."""
        edges = zip((np.asarray(self.ends).T + 1).tolist(), np.asarray(self.weights).tolist(), strict=True)
        return [ends if weight == 1 else [*ends, weight] for ends, weight in edges]

    @classmethod
    def of(cls, given: Any, agents: int, name: str) -> "Network":
        """From any form that `game.network` takes. A bad edge is refused by its place."""
        rows, place = _rows(given, agents, name)
        if len(rows) > MAX_EDGES:
            raise InputError(f"{name} may have {MAX_EDGES:,} edges at most; it has {len(rows):,}")
        ends = rows[:, :2]
        keys = ends.min(1, initial=np.inf) * (agents + 1) + ends.max(1, initial=0)
        repeats = np.ones(len(rows), bool)
        repeats[np.unique(keys, return_index=True)[1]] = False
        for faulty, fault in (
            (~np.isfinite(rows).all(1), "is not made of finite numbers"),
            ((ends != ends.round()).any(1), "has an end that is not a whole number"),
            (((ends < 1) | (ends > agents)).any(1), f"has an end that is no agent; they are numbered 1 to {agents:,}"),
            (ends[:, 0] == ends[:, 1], "joins an agent to itself"),
            (repeats, "is there already; edges have no direction, so list each once"),
        ):
            for index in np.flatnonzero(faulty):
                raise InputError(f"{place(index)}: the edge from {ends[index, 0]:g} to {ends[index, 1]:g} {fault}")
        ends, weights = ends.T.astype(np.int32) - 1, rows[:, 2].copy()
        if agents > _FEW_AGENTS:
            return cls(ends, weights, _Table.of(ends, weights, agents))
        matrix = np.zeros((agents, agents))
        matrix[*ends] = weights
        return cls(ends, weights, matrix + matrix.T)


class _Table(NamedTuple):
    """The edges in both directions, arranged so that most of a sum over neighbours is vector arithmetic.

    Every agent has the same few slots, and a spare one has a weight of zero. Neighbours beyond those are listed.
    """

    slots: Int[Any, "slots agents"]
    slot_weights: Float[Any, "slots agents"]
    owners: Int[Any, " listed"]
    others: Int[Any, " listed"]
    weights: Float[Any, " listed"]

    @classmethod
    def of(cls, ends: np.ndarray, weights: np.ndarray, agents: int) -> "_Table":
        order = np.argsort(ends.ravel(), kind="stable")
        owners, others, weights = ends.ravel()[order], ends[::-1].ravel()[order], np.tile(weights, 2)[order]
        ranks = np.arange(len(owners)) - np.searchsorted(owners, owners)
        count = int((np.bincount(ranks)[:_MOST_SLOTS] >= agents / 3).sum())
        slots, slot_weights = np.tile(np.arange(agents, dtype=np.int32), (count, 1)), np.zeros((count, agents))
        fits = ranks < count
        slots[ranks[fits], owners[fits]], slot_weights[ranks[fits], owners[fits]] = others[fits], weights[fits]
        return cls(slots, slot_weights, owners[~fits], others[~fits], weights[~fits])


def count_nodes(given: Any) -> int | None:
    """The agents of a graph or a matrix. A list of edges does not say."""
    return len(given) if hasattr(given, "is_directed") else given.shape[0] if hasattr(given, "tocoo") else None


def _rows(given: Any, agents: int, name: str) -> tuple[np.ndarray, Callable[[Any], str]]:
    """A row for each edge, with its ends numbered from 1 and its weight, and a way to name one."""
    if isinstance(given, Network):
        return np.vstack([np.asarray(given.ends) + 1, given.weights]).T, lambda i: f"{name}, edge {i + 1}"
    if isinstance(given, str | os.PathLike):
        table = read_listing(given, _COLUMNS, 2)
        values = table.whole()
        rows = np.column_stack([values["from"], values["to"], values.get("weight", np.ones(len(table.rows)))])
        return rows, lambda index: f"{given}, row {table.rows[index]}"
    if (nodes := count_nodes(given)) is not None:
        if nodes != agents:
            raise InputError(f"{name} has {nodes:,} nodes, but there are {agents:,} agents")
        return (_from_matrix if hasattr(given, "tocoo") else _from_graph)(given, name), lambda _: name
    if not isinstance(given, list | tuple | np.ndarray):
        raise refuse(name, _FORMS, given)
    rows = np.ones((len(given), 3))
    for index, edge in enumerate(given):
        try:
            if isinstance(edge, str) or len(edge) < 2:
                raise ValueError
            rows[index, : len(edge)] = edge
        except (TypeError, ValueError, OverflowError):
            raise refuse(f"{name}, edge {index + 1}", "two agents, and perhaps a weight", edge) from None
    return rows, lambda index: f"{name}, edge {index + 1}"


def _from_graph(graph: Any, name: str) -> np.ndarray:
    """Nodes that are whole numbers become agents in their order of size, and others in the graph's order."""
    if graph.is_directed():
        raise InputError(f"{name} must have no directions; pass graph.to_undirected()")
    nodes = sorted(graph) if all(isinstance(node, int | np.integer) for node in graph) else graph
    number = {node: i for i, node in enumerate(nodes, 1)}
    edges = [(number[a], number[b], weight) for a, b, weight in graph.edges(data="weight", default=1)]
    return np.array(edges, float).reshape(-1, 3)


def _from_matrix(matrix: Any, name: str) -> np.ndarray:
    matrix = matrix.tocsr().astype(float)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} must be a square matrix; got shape {matrix.shape}")
    for row, column in zip(*(matrix != matrix.T).nonzero(), strict=True):
        raise InputError(f"{name} must be symmetric, and is not between agents {row + 1} and {column + 1}")
    entries = matrix.tocoo()
    return np.column_stack([entries.row + 1, entries.col + 1, entries.data])[
        (entries.row <= entries.col) & (entries.data != 0)
    ]
