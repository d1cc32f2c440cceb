"""Wardrop's equilibrium, in which every trip takes a route of the least cost, as JAX sees it.

The work is done on the host, by `sparse`. Numba takes a while to import, so that happens at the first call.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics.compilation import Contents
from raidjax.numerics.host import on_host
from raidjax.progress import step_of_work
from raidjax.roads.network import ByOrigin, LinkTimes, RoadMap, Routes
from raidjax.solvers.solve import usual_tolerance

MOST_STEPS = 300
_AIM = 1e-14
"""With no tolerance given, a search goes on to this gap if it can, so that the routes in use cost exactly the same."""


class LinkCosts(NamedTuple):
    """Each link's time plus its toll. The toll may rise with the flow at a `rate`, between two limits."""

    times: LinkTimes
    toll: Any = 0
    rate: Any = 0
    low: Any = -np.inf
    high: Any = np.inf

    def tolls(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        """At these flows."""
        return jnp.clip(self.toll + self.rate * x, self.low, self.high)

    def __call__(self, x: Float[Array, " links"]) -> Float[Array, " links"]:
        return self.times(x) + self.tolls(x)

    def table(self) -> Float[Array, "links 8"]:
        """Its numbers, with a row for each link."""
        dtype = self.times.free.dtype
        return jnp.stack(jnp.broadcast_arrays(*(jnp.asarray(each, dtype) for each in jax.tree.leaves(self))), 1)


class Traffic(NamedTuple):
    """A link that nobody uses has a flow of exactly zero."""

    x: Float[Array, " links"]
    flows: ByOrigin
    """They have no derivatives. Where origins share their choices, many such flows give the same x."""
    gap: Float[Array, ""]
    """What trips pay beyond their shortest routes, or the share of them that is lost, relative to the whole."""
    looping: Bool[Array, ""]
    """Whether flow goes round a cycle, which it does only for a subsidy."""
    converged: Bool[Array, ""]


def with_slopes(costs: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    """The costs, and the derivative of each in its own flow."""
    return jax.jvp(costs, (x,), (jnp.ones_like(x),))


def equilibrate(
    roads: RoadMap, costs: LinkCosts, start: ByOrigin | None = None, tolerance: Any = None, steps: int = MOST_STEPS
) -> Traffic:
    """The equilibrium, with no derivatives. The `start` may be that under other costs, trips or open links."""
    table = costs.table()
    usual, like = usual_tolerance(table.dtype), jax.ShapeDtypeStruct(roads.allowed.shape, table.dtype)
    aim, tolerance = (_AIM, usual) if tolerance is None else (tolerance, tolerance)

    def prepare(ends: Any, origins: Any, trips: Any, allowed: Any, stopping: Any) -> Callable[..., Any]:
        from raidjax.roads.sparse.assignment import Demand, Graph, Stopping, assign

        problem = Graph.of(ends), Demand(origins, trips, allowed), Stopping(*stopping)

        def solve(costs: np.ndarray, start: np.ndarray) -> Any:
            with step_of_work("Routing the trips") as show:
                flows, gap, looping = assign(*problem, costs, start, show)
            return flows, (gap, looping)

        return solve

    stopping = jnp.array([aim, tolerance, min(steps, MOST_STEPS)], table.dtype)
    common = roads.ends, roads.origins, roads.trips, roads.allowed, stopping
    flows, (gap, looping) = on_host(prepare, (like, stopping[:2]), common, (table, 0.0 if start is None else start))
    return Traffic(flows.sum(0), flows, gap, looping > 0, (gap <= stopping[1]) & (looping == 0))


def differentiable(roads: RoadMap, costs: LinkCosts, found: Traffic) -> Traffic:
    """An equilibrium, with derivatives in all the numbers of its costs. They hold the routes in use, and the trips."""

    def solve_tangent(linear: Callable[[Array], Array], change: Array) -> Array:
        """On the directions that are free, the inverse of the links' slopes is how the flows give way."""
        common = roads.ends, roads.origins, found.flows > 0, linear(jnp.ones_like(change))

        def give_way(_: Any, change: Array) -> Array:
            return on_host(_shifts, [change], common, [change])[0]

        return lax.custom_linear_solve(linear, change, give_way, symmetric=True)

    return found._replace(x=lax.custom_root(costs.__call__, found.x, lambda _, x: x, solve_tangent))


def free_directions(roads: RoadMap, routes: Routes) -> Float[Array, "links links"]:
    """The projector on the directions in which a shift of trips among these routes can move the flows."""
    return compliance(roads, routes, jnp.ones_like(roads.load))


def compliance(roads: RoadMap, routes: Routes, slopes: Float[Array, " links"]) -> Float[Array, "links links"]:
    """How much flow each link loses to a cost on each, while the trips keep to these routes."""
    like, common = jax.ShapeDtypeStruct(slopes.shape * 2, slopes.dtype), (roads.ends, roads.origins, routes, slopes)
    return on_host(lambda *common: lambda: [_factored(*common).matrix()], [like], common, ())[0]


def along_free_directions(roads: RoadMap, routes: Routes, values: Float[Array, " links"]) -> Float[Array, " links"]:
    """That projector times some values."""
    common = roads.ends, roads.origins, routes, jnp.ones_like(values)
    return on_host(_shifts, [values], common, [values])[0]


def avoidable(roads: RoadMap) -> np.ndarray:
    """Whether some trip has a way round each link that it could use, on the host."""
    from raidjax.roads.sparse.shifts import Graph, cycles

    graph, found = Graph.of(roads.ends), np.zeros(len(roads.load), bool)
    for origin, allowed in zip(np.array(roads.origins, np.int64), np.array(roads.allowed), strict=True):
        found[cycles(graph, origin[None], allowed[None]).indices] = True
    return found


def all_or_nothing(roads: RoadMap, costs: Float[Array, " links"]) -> ByOrigin:
    """The flows if every trip took a shortest route at these costs. They are NaN if a cycle is negative."""

    def prepare(ends: Any, origins: Any, trips: Any, allowed: Any) -> Callable[..., Any]:
        from raidjax.roads.sparse.assignment import Demand, Graph, shortest

        return lambda costs: [shortest(Graph.of(ends), Demand(origins, trips, allowed), costs)]

    like = jax.ShapeDtypeStruct(roads.allowed.shape, costs.dtype)
    return on_host(prepare, [like], (roads.ends, roads.origins, roads.trips, roads.allowed), [costs])[0]


def _factored(*common: Any) -> Any:
    return _factored_once(Contents.of(common))


@functools.lru_cache(16)
def _factored_once(common: Contents) -> Any:
    """The routes in use are mostly those of some recent round."""
    from raidjax.roads.sparse.shifts import Graph, Shifts

    ends, origins, routes, slopes = common.tree
    return Shifts(Graph.of(ends), origins, routes, slopes)


def _shifts(*common: Any) -> Callable[[np.ndarray], Any]:
    shifts = _factored(*common)
    return lambda values: [shifts(values)]
