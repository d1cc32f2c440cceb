"""What the routes that trips pass over show of the links' times.

Routes in use cost the same, which gives the equations of `LinkLeastSquares`. Those say nothing of two routes that have
never been tied, so a fit may take the dearer one for the cheaper. But a route that was passed over costs no less than
the one that was taken. Such inequalities are too many to keep, so they are gathered as a fit breaks them, as cutting
planes are.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.numerics.host import on_host
from raidjax.roads.network import LinkTimes, RoadMap, Routes

_KEPT, _AT_ONCE = 200, 8
"""The most detours that are remembered, and that one observation adds."""


class Detours(NamedTuple):
    """Each is a route that was passed over, less one in use between the same nodes. A blank one is all zero."""

    links: Float[Array, "detours links"]
    """One on the first route, and minus one on the second."""
    congestion: Float[Array, "detours links"]
    """That times the congestion of each link at the time."""
    tolls: Float[Array, " detours"]
    """The tolls on the first, less those on the second."""

    @classmethod
    def blank(cls, links: int, dtype: Any) -> "Detours":
        """Room for as many as a network of this size needs."""
        rows = jnp.zeros((min(links, _KEPT), links), dtype)
        return cls(rows, rows, rows[:, 0])

    def extra_costs(self, times: LinkTimes) -> Float[Array, " detours"]:
        """Under the true times none is negative. That of a blank one is infinite."""
        extra = self.links @ times.free + self.congestion @ times.delay + self.tolls
        return jnp.where(self.links.any(1), extra, jnp.inf)

    def after(self, roads: RoadMap, times: LinkTimes, tolls: Array, x: Array, routes: Routes) -> "Detours":
        """With those added that some estimated `times` take for short cuts, at flows that were seen under the tolls.

        It keeps the cheapest, and each pair of routes only once.
        """
        tolls = tolls if roads.charges is None else tolls + roads.charges
        links = _short_cuts(roads, routes, times(x) + tolls)
        new = Detours(links, links * roads.congestion(x)[None], links @ tolls)
        both = jax.tree.map(lambda *each: jnp.concatenate(each), self, new)
        order = jnp.argsort(both.extra_costs(times))
        overlaps = both.links[order] @ both.links[order].T
        sizes = overlaps.diagonal()
        repeated = jnp.tril((overlaps == sizes[None]) & (overlaps == sizes[:, None]), -1).any(1)
        places = jnp.argsort(repeated)[: len(self.tolls)]
        return jax.tree.map(lambda rows: jnp.where(repeated[places], 0, rows[order[places]].T).T, both)


def _short_cuts(roads: RoadMap, routes: Routes, costs: Float[Array, " links"]) -> Float[Array, "detours links"]:
    """For the origins whose trips could save the most at these costs, the detour that would save it."""

    def prepare(ends: np.ndarray, origins: np.ndarray, allowed: np.ndarray) -> Any:
        from raidjax.roads.sparse.flows import Graph, short_cuts

        def find(routes: np.ndarray, costs: np.ndarray) -> Any:
            links = short_cuts(Graph.of(ends), origins, allowed, routes, costs)
            return [links[np.argsort(links @ costs)[: like.shape[0]]]]

        return find

    like = jax.ShapeDtypeStruct((min(len(roads.origins), _AT_ONCE), len(costs)), costs.dtype)
    return on_host(prepare, [like], (roads.ends, roads.origins, roads.allowed), (routes, costs))[0]
