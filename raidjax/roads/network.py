"""A road network as a planner knows it: the graph, the capacities, the powers and the trips."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from raidjax.errors import InputError
from raidjax.numerics import blocks, spectra
from raidjax.problem.task import SocialCost
from raidjax.tabular.labels import Label

ByOrigin = Float[Array, "origins links"]
Routes = Bool[Array, "origins links"]
"""For each origin, the links that its trips use. Its routes in use are the paths along those."""

_SMALL_INCIDENCE = 2000
_RIDGE = 1e-11


class _Relaxation(NamedTuple):
    distances: Float[Array, "origins nodes"]
    improved: Bool[Array, ""]
    passes: Int[Array, ""]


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
    """Whether a link lies on some way from an origin to one of its destinations."""
    node_names: tuple[Label, ...] = eqx.field(static=True)
    """What the user calls each node."""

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

    def congestion(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        """(flow/capacity)^power, with a finite slope at no flow."""
        ratio, power = x / self.capacity, jnp.asarray(self.power)
        at_zero = jnp.where(power == 0, 1, jnp.where(power == 1, ratio, 0))
        return jnp.where(ratio > 0, jnp.where(ratio > 0, ratio, 1) ** power, at_zero)

    @property
    def _small(self) -> bool:
        """Whether dense work on the incidence matrix is quicker than scattering, to compile and to run."""
        return len(self.load) * self.trips.shape[1] <= _SMALL_INCIDENCE

    def _pointers(self, dtype: Any) -> Shaped[Array, "2 links nodes"]:
        return jax.nn.one_hot(self.ends, self.trips.shape[1], dtype=dtype)

    def arrivals(self, flows: ByOrigin) -> Float[Array, "origins nodes"]:
        """Af: what enters each node, less what leaves it."""
        tail, head = self.ends
        if self._small:
            leaving, entering = self._pointers(flows.dtype)
            return jnp.matmul(flows, entering - leaving, precision="highest")
        return jnp.zeros(self.trips.shape, flows.dtype).at[:, head].add(flows).at[:, tail].add(-flows)

    def rises(self, potentials: Float[Array, "origins nodes"]) -> ByOrigin:
        """Aᵀπ: how much a number at the nodes goes up along each link."""
        return potentials[:, self.ends[1]] - potentials[:, self.ends[0]]

    def resistances(self, weights: ByOrigin, ridge: float = 0.0) -> Float[Array, "origins nodes nodes"]:
        """(AWAᵀ)⁻¹ for each origin, which is held at zero, like every node that its links don't touch."""
        (tail, head), (origins, nodes) = self.ends, self.trips.shape
        if self._small:
            leaving, entering = self._pointers(weights.dtype)
            between = jnp.matmul(weights[:, None] * leaving.T[None], entering, precision="highest")
        else:
            between = jnp.zeros((origins, nodes, nodes), weights.dtype).at[:, tail, head].add(weights)
        between += between.mT
        degrees = between.sum(2)
        kept = (degrees > 0) & ~jax.nn.one_hot(self.origins, nodes, dtype=bool)
        scale = jnp.where(kept, lax.rsqrt(jnp.where(kept, degrees, 1)), 0)
        scale = scale[..., None] * scale[:, None]
        return scale * blocks.inverse(blocks.full(jnp.full_like(degrees, 1 + ridge)) - scale * between)

    def rerouting(self, weights: ByOrigin, resistances: Array) -> Float[Array, "links links"]:
        """Σ W - WAᵀ(AWAᵀ)⁻¹AW over the origins: how the flows give way to a cost on each link, with no trip lost."""
        (tail, head), between, weights = self.ends, jnp.moveaxis(resistances, 0, 2), weights.T
        between = (between[head] - between[tail]) * weights[:, None]
        return jnp.diag(weights.sum(1)) - ((between[:, head] - between[:, tail]) * weights[None]).sum(2)

    def fixed_directions(self, routes: Routes) -> Float[Array, "links links"]:
        """The projector on the directions in which no shift of trips among these routes can move the flows."""
        used = routes.astype(self.load.dtype)
        shifts = self.rerouting(used, self.resistances(used, max(_RIDGE, 4 * float(jnp.finfo(used.dtype).eps))))
        return spectra.projector_below(shifts, max(1e-5, 1e4 * float(jnp.finfo(used.dtype).eps)))

    def distances(self, costs: ByOrigin) -> tuple[Array, Bool[Array, ""]]:
        """The least cost from each origin to each node, by Bellman and Ford. The flag is set by a negative cycle."""
        (tail, head), nodes = self.ends, self.trips.shape[1]
        start = jnp.where(jax.nn.one_hot(self.origins, nodes, dtype=bool), 0, jnp.inf).astype(costs.dtype)

        def relax(search: _Relaxation) -> _Relaxation:
            through = search.distances[:, tail] + costs
            if self._small:
                entering = self._pointers(bool)[1].T[None]
                nearer = jnp.minimum(search.distances, jnp.where(entering, through[:, None], jnp.inf).min(2))
            else:
                nearer = search.distances.at[:, head].min(through)
            return _Relaxation(nearer, (nearer < search.distances).any(), search.passes + 1)

        first = _Relaxation(start, jnp.bool_(True), jnp.int32(0))
        last = lax.while_loop(lambda search: search.improved & (search.passes <= nodes), relax, first)
        return last.distances, last.improved

    def all_or_nothing(self, costs: Float[Array, " links"]) -> Float[Array, " links"]:
        """The flows if every trip took a shortest route at these costs. They are NaN if a cycle is negative."""
        (tail, head), nodes, costs = self.ends, self.trips.shape[1], lax.stop_gradient(costs)
        # A little more on each link keeps trips out of cycles that cost nothing.
        costs = jnp.where(self.allowed, (costs + 1e3 * jnp.finfo(costs.dtype).eps * abs(costs).sum())[None], jnp.inf)
        least, looping = self.distances(costs)
        taken = (self.allowed & (least[:, tail] + costs <= least[:, head])).astype(costs.dtype)
        shares = taken / jnp.maximum(jnp.zeros_like(least).at[:, head].add(taken), 1)[:, head]

        def load(_: Array, flows: ByOrigin) -> ByOrigin:
            return shares * jnp.asarray(self.trips).at[:, tail].add(flows)[:, head]

        return lax.fori_loop(0, nodes, load, jnp.zeros_like(shares)).sum(0) + jnp.where(looping, jnp.nan, 0)


class LinkTimes(eqx.Module):
    """The time on each link, by the formula of the Bureau of Public Roads. A planner has only an estimate of these."""

    roads: RoadMap
    free: Float[Array, " links"]
    delay: Float[Array, " links"]
    """What a flow of the link's capacity adds to its free flow time."""

    def __call__(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        return self.free + self.delay * self.roads.congestion(x)

    def externality(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        """The flow times the slope: how much one more trip delays all the others. At the optimum it is the toll."""
        return self.roads.power * self.delay * self.roads.congestion(x)


class TravelTime(SocialCost):
    """The social cost on roads: the time that all trips take together. Tolls only move money about."""

    times: LinkTimes

    def __call__(self, x: Float[Array, " links"], u: Array) -> Float[Array, ""]:
        return x @ self.times(x)
