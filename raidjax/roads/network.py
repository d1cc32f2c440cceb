"""A road network as a planner knows it: the graph, the capacities, the powers and the trips."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from raidjax.errors import InputError
from raidjax.problem.task import SocialCost
from raidjax.tabular.labels import Label

ByOrigin = Float[Array, "origins links"]
Routes = Bool[Array, "origins links"]
"""For each origin, the links that its trips use. Its routes in use are the paths along those."""


class RoadMap(eqx.Module):
    """The actions x1, x2, … are the flows on the links. Nodes are numbered from 0 here."""

    ends: Int[Any, "2 links"]
    load: Float[Any, " links"]
    """A flow of the usual size for each link: its capacity, times a factor that suits the trips."""
    capacity: Float[Any, " links"]
    power: Float[Any, " links"]
    origins: Int[Any, " origins"]
    trips: Float[Any, "origins nodes"]
    allowed: Bool[Any, "origins links"]
    """Whether a link is open, and lies on some way from an origin to one of its destinations."""
    version: Float[Any, ""]
    """How many times the trips or the open links have changed."""
    node_names: tuple[Label, ...] = eqx.field(static=True)
    """What the user calls each node."""
    charges: Float[Any, " links"] | None = None
    """Any tolls that are there already, as times. Drivers heed them, but they cost society nothing."""

    def link_ends(self) -> np.ndarray:
        """The names of each link's two nodes, on the host."""
        return np.array(self.node_names, object)[np.asarray(self.ends).T]

    def link_names(self) -> list[str]:
        """Such as `2→5`. A second link between the same nodes is `2→5′`."""
        names: dict[str, None] = {}
        for tail, head in self.link_ends():
            name = f"{tail}→{head}"
            while name in names:
                name += "′"
            names[name] = None
        return list(names)

    def between(self, wanted: Sequence[Sequence[Label]]) -> Bool[Any, "wanted links"]:
        """For each pair of nodes, the links from the first to the second."""
        places = {name: place for place, name in enumerate(self.node_names)}
        ends = np.array([[places.get(node, -1) for node in link] for link in wanted], int).reshape(-1, 1, 2)
        return (self.ends.T[None] == ends).all(2)

    def check_conserved(self, x: np.ndarray, name: str) -> None:
        """Raise `InputError` unless link flows bring each node its trips, but for the digits that people type."""
        (tail, head), nodes = self.ends, self.trips.shape[1]
        arriving = np.bincount(head, x, nodes) - np.bincount(tail, x, nodes)
        wanted = self.trips.sum(0) - np.bincount(self.origins, self.trips.sum(1), nodes)
        for node in np.flatnonzero(abs(arriving - wanted) > 1e-3 * self.trips.sum()):
            raise InputError(
                f"{name} does not carry the trips: at node {self.node_names[node]} what enters less what leaves is "
                f"{arriving[node]:g}, and must be {wanted[node]:g}"
            )

    def charged(self, times: "LinkTimes") -> "LinkTimes":
        """What drivers count on each link, before any toll of the planner's."""
        return times if self.charges is None else times.plus(self.charges)

    def crowding(self, x: Float[Array, " links"]) -> Float[Array, ""]:
        """How many times its usual load a link carries, as the mean trip finds it."""
        return x @ (x / self.load) / x.sum()

    def congestion(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        """As `congestion`."""
        return congestion(x, self.capacity, self.power)


def congestion(x: Array, capacity: Any, power: Any) -> Float[Array, " links"]:
    """(flow/capacity)^power, with a finite slope at no flow."""
    ratio, power = x / capacity, jnp.asarray(power)
    at_zero = jnp.where(power == 0, 1, jnp.where(power == 1, ratio, 0))
    return jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1) ** power, at_zero)


class LinkTimes(eqx.Module):
    """The time on each link, by the formula of the Bureau of Public Roads. A planner has only an estimate of these."""

    free: Float[Array, " links"]
    delay: Float[Array, " links"]
    """What a flow of the link's capacity adds to its free flow time."""
    capacity: Float[Array, " links"]
    power: Float[Array, " links"]

    def __call__(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        return self.free + self.delay * congestion(x, self.capacity, self.power)

    def externality(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        """The flow times the slope: how much one more trip delays all the others. At the optimum it is the toll."""
        return self.power * self.delay * congestion(x, self.capacity, self.power)

    def plus(self, charges: Any) -> "LinkTimes":
        """With more for each link, whatever its flow."""
        return LinkTimes(self.free + charges, self.delay, self.capacity, self.power)

    @property
    def marginal(self) -> "LinkTimes":
        """The times plus their externalities, whose equilibrium is the optimum."""
        return LinkTimes(self.free, (1 + self.power) * self.delay, self.capacity, self.power)


class TravelTime(SocialCost):
    """The social cost on roads: the time that all trips take together. Tolls only move money about."""

    times: LinkTimes

    def __call__(self, x: Float[Array, " links"], u: Array) -> Float[Array, ""]:
        return x @ self.times(x)
