"""Who is whose neighbour."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from raidjax.tabular.labels import Label

_MOST_SLOTS, _FEW_AGENTS = 12, 64
_IN_BOUNDS: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


class Network(eqx.Module):
    """An undirected, weighted graph."""

    ends: Int[Array | np.ndarray, "2 edges"]
    """The two agents of each edge, numbered from 0."""
    weights: Float[Array | np.ndarray, " edges"]
    table: "_Table | Float[Any, 'agents agents']"
    """W itself, if the agents are few."""
    labels: tuple[Label, ...] | None = eqx.field(default=None, static=True)
    """The agents', if it is the network that gave them."""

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

    def plain(self, labels: Sequence[Label] | None) -> list[list[Any]]:
        """The edges, as a spec lists them: by the agents' labels, or else by their numbers."""
        ends = np.asarray(self.ends).T
        ends = ends + 1 if labels is None else np.array(labels, object)[ends]
        edges = zip(ends.tolist(), np.asarray(self.weights).tolist(), strict=True)
        return [ends if weight == 1 else [*ends, weight] for ends, weight in edges]

    @classmethod
    def of(cls, ends: np.ndarray, weights: np.ndarray, agents: int, labels: Any = None) -> "Network":
        """From edges that have been checked."""
        ends = ends.astype(np.int32)
        if agents > _FEW_AGENTS:
            return cls(ends, weights, _Table.of(ends, weights, agents), labels)
        matrix = np.zeros((agents, agents))
        matrix[*ends] = weights
        return cls(ends, weights, matrix + matrix.T, labels)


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
