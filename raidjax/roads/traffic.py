"""Wardrop's equilibrium, in which every trip takes a route of the least cost.

The unknowns are each origin's flows on every link, so that no route has to be listed, and none can be missing. A
primal-dual interior point method eliminates each origin alone, which leaves one system of the links' size for a step.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.numerics import linalg
from raidjax.numerics.blocks import apply
from raidjax.numerics.derivatives import without_derivatives
from raidjax.numerics.loops import select_tree
from raidjax.numerics.precision import full_products
from raidjax.roads.network import ByOrigin, RoadMap, Routes

Costs = Callable[[Float[Array, " links"]], Float[Array, " links"]]
"""Each link's time plus its toll, which depends on its own flow alone, and does not fall with it."""

MOST_STEPS = 150
_PATIENCE = 3
"""Steps that gain nothing, once the tolerance is met, before the search ends."""


class Traffic(NamedTuple):
    """A link that nobody uses has a flow of exactly zero."""

    x: Float[Array, " links"]
    routes: Routes
    gap: Float[Array, ""]
    """What trips pay beyond their shortest routes, or the share of them that is lost, relative to the whole."""
    looping: Bool[Array, ""]
    """Whether flow goes round a cycle, which it does only for a subsidy."""

    def meets(self, tolerance: Any) -> Bool[Array, ""]:
        """Whether it is the equilibrium."""
        return (self.gap <= tolerance) & ~self.looping


class _Point(NamedTuple):
    flows: ByOrigin
    excess: ByOrigin
    """How much more it costs to reach a link's head by that link than by the best way."""
    potentials: Float[Array, "origins nodes"]


class _Search(NamedTuple):
    point: _Point
    best: _Point
    least_miss: Array
    idle_steps: Array
    steps: Array


def with_slopes(costs: Costs, x: Array) -> tuple[Array, Array]:
    """The costs, and the derivative of each in its own flow."""
    return jax.jvp(costs, (x,), (jnp.ones_like(x),))


@full_products()
def equilibrate(roads: RoadMap, costs: Costs, tolerance: Any, max_steps: int = MOST_STEPS) -> Traffic:
    """The equilibrium. It must not be differentiated."""
    return _checked(roads, costs, _search(roads, costs, tolerance, max_steps))


@full_products()
def assign(roads: RoadMap, costs: Costs, tolerance: Any, max_steps: int = MOST_STEPS) -> Traffic:
    """`equilibrate`, with derivatives. They hold the routes in use, and the trips, fixed."""
    found = without_derivatives(lambda: equilibrate(roads, costs, tolerance, max_steps))

    def conditions(x: Array) -> Array:
        """Between routes in use the costs balance, and no other direction is open to the flows."""
        fixed, value = lax.stop_gradient(roads).fixed_directions(found.routes), costs(x)
        return value + fixed @ (stiffness * (x - found.x) - value)

    def solve_tangent(linear: Callable[[Array], Array], rhs: Array) -> Array:
        identity = jnp.eye(len(rhs), dtype=rhs.dtype)
        # Routes whose costs are equal and constant share their trips in any way, and then the flows stay as they are.
        slack = float(jnp.finfo(rhs.dtype).eps) ** 0.8 * stiffness * identity
        return apply(linalg.inverse(jax.vmap(linear, out_axes=1)(identity) + slack), rhs)

    stiffness = lax.stop_gradient(_paid(costs, found.x) / (found.x @ found.x))
    return found._replace(x=lax.custom_root(conditions, found.x, lambda _, x: x, solve_tangent))


def _paid(costs: Costs, x: Array) -> Array:
    """The size of what all trips pay, which a subsidy does not cancel."""
    value, slope = with_slopes(costs, x)
    return x @ jnp.maximum(abs(value), x * slope / 8) + jnp.finfo(x.dtype).tiny ** 0.5


def _lost(roads: RoadMap, flows: ByOrigin) -> Float[Array, "origins nodes"]:
    """The trips that don't arrive. Each origin supplies whatever leaves it."""
    lost = roads.trips - roads.arrivals(flows)
    return jnp.where(jax.nn.one_hot(roads.origins, lost.shape[1], dtype=bool), 0, lost)


def _in_use(roads: RoadMap, point: _Point, paid: Array) -> Routes:
    """The other flows are only the method's: they are far smaller than their excess, each in its own units."""
    sizes = roads.trips.sum(1, keepdims=True)
    return roads.allowed & (point.flows * paid / sizes.sum() > 1e-2 * point.excess * sizes)


def _checked(roads: RoadMap, costs: Costs, point: _Point) -> Traffic:
    """Judge the flows that are in use by shortest paths, which owe nothing to the method."""
    total, routes = roads.trips.sum(), _in_use(roads, point, _paid(costs, point.flows.sum(0)))
    flows = jnp.where(routes, point.flows, 0)
    x = flows.sum(0)
    value = costs(x)
    # The second search gains one for each link in use, so it never ends if they form a cycle.
    both = jnp.stack(
        [jnp.where(roads.allowed, value[None], jnp.inf), jnp.where(routes, -jnp.ones_like(flows), jnp.inf)]
    )
    (least, _), (_, looping) = jax.vmap(roads.distances)(both)
    gap = abs(x @ value - (roads.trips * jnp.where(roads.trips > 0, least, 0)).sum()) / _paid(costs, x)
    return Traffic(x, routes, jnp.maximum(gap, abs(_lost(roads, flows)).max() / total), looping)


def _search(roads: RoadMap, costs: Costs, tolerance: Any, max_steps: int) -> _Point:
    """The best point on the way. It goes on past the tolerance, so that the routes in use stand out clearly."""
    on, sizes = roads.allowed, roads.trips.sum(1, keepdims=True)
    flows = jnp.where(on, roads.load[None] * sizes / sizes.sum(), 0)
    value, slope = with_slopes(costs, flows.sum(0))
    level = (abs(value) + slope * flows.sum(0)).mean()
    start = _Point(flows, abs(value)[None] + jnp.where(level > 0, level, 1) + 0 * flows, 0 * roads.trips)

    def advance(search: _Search) -> _Search:
        miss, moved = _step(roads, costs, search.point)
        gained = (miss < search.least_miss / 2) | (search.least_miss > tolerance)
        idle = jnp.where(jnp.isfinite(miss), jnp.where(gained, 0, search.idle_steps + 1), _PATIENCE)
        best = select_tree(miss < search.least_miss, search.point, search.best)
        return _Search(moved, best, jnp.fmin(miss, search.least_miss), idle, search.steps + 1)

    def going(search: _Search) -> Array:
        within_limits = (search.idle_steps < _PATIENCE) & (search.steps < min(max_steps, MOST_STEPS))
        return (search.least_miss > tolerance / 1e3) & within_limits

    return lax.while_loop(going, advance, _Search(start, start, jnp.inf + 0 * level, jnp.int32(0), jnp.int32(0))).best


def _step(roads: RoadMap, costs: Costs, point: _Point) -> tuple[Array, _Point]:
    """How far a point is from the equilibrium, and the next one, by Mehrotra's predictor and corrector."""
    (flows, excess, _), sizes = point, roads.trips.sum(1, keepdims=True)
    paid = _paid(costs, flows.sum(0))
    system = _NewtonSystem.at(roads, costs, point, paid)
    slack, unbalanced = (flows * excess).sum(), (flows * abs(system.imbalance)).sum()

    def corrected(turn: Array, earlier: tuple[_Point, Array]) -> tuple[_Point, Array]:
        """The first turn predicts, by aiming at no slack at all. The second aims at what that could reach."""
        change, length = earlier
        reached = ((flows + length * change.flows) * (excess + length * change.excess)).sum() / slack
        # While the costs are far from balance, the products must not run ahead of them.
        share = jnp.maximum(reached**3, jnp.minimum(unbalanced / slack, 3) / 10)
        centred = share * slack * sizes / jnp.where(roads.allowed, sizes, 0).sum()
        return system.direction(jnp.where(turn == 0, 0, centred - length * change.flows * change.excess))

    change, length = lax.fori_loop(0, 2, corrected, (point, 0 * slack))
    # A route that is nearly worth taking keeps a flow for longest, and that will count as lost.
    dropped = jnp.where(_in_use(roads, point, paid), 0, flows).max() / 30
    miss = jnp.maximum((slack + unbalanced) / paid, jnp.maximum(abs(system.lost).max(), dropped) / sizes.sum())
    return miss, jax.tree.map(lambda old, step: old + length * step, point, change)


class _NewtonSystem(NamedTuple):
    """The conditions of an equilibrium, linearised at a point, with each origin's unknowns eliminated."""

    roads: RoadMap
    point: _Point
    slope: Float[Array, " links"]
    imbalance: ByOrigin
    """Each link's cost, less the rise in potential along it and its excess."""
    lost: Float[Array, "origins nodes"]
    regularisation: Float[Array, ""]
    """A small cost on each change of flow, which keeps the weights within what rounding allows."""
    weights: ByOrigin
    resistances: Float[Array, "origins nodes nodes"]
    matrix: Float[Array, "links links"]
    """What is left of the system, in the links' total flows."""
    inverse: Float[Array, "links links"]

    @classmethod
    def at(cls, roads: RoadMap, costs: Costs, point: _Point, paid: Array) -> "_NewtonSystem":
        value, slope = with_slopes(costs, x := point.flows.sum(0))
        imbalance = jnp.where(roads.allowed, value[None] - roads.rises(point.potentials) - point.excess, 0)
        regularisation = float(jnp.finfo(x.dtype).eps) ** 0.45 * paid / (x @ x)
        weights = point.flows / (point.excess + regularisation * point.flows)
        resistances = roads.resistances(weights)
        matrix = jnp.eye(len(x), dtype=x.dtype) + roads.rerouting(weights, resistances) * slope[None]
        lost, inverse = _lost(roads, point.flows), linalg.inverse(matrix)
        return cls(roads, point, slope, imbalance, lost, regularisation, weights, resistances, matrix, inverse)

    def direction(self, products: ByOrigin) -> tuple[_Point, Array]:
        """The change that would make these the products of flow and excess, and the longest step along it."""
        (flows, excess, _), on = self.point, self.roads.allowed
        push = jnp.where(on, (products - flows * excess) / (excess + self.regularisation * flows), 0)
        push -= self.weights * self.imbalance
        d_costs = (self.slope * self._after_rerouting(self._conserving(push)[0].sum(0)))[None]
        d_flows, d_potentials = self._conserving(push - self.weights * d_costs)
        d_excess = d_costs - self.roads.rises(d_potentials) + self.imbalance + self.regularisation * d_flows
        d_excess = jnp.where(on, d_excess, 0)
        d_flows = self._conserving(d_flows)[0]  # since the weights are huge, rounding loses some trips
        steepest = jnp.where(on, jnp.maximum(-d_flows / flows, -d_excess / excess), 0).max()
        return _Point(d_flows, d_excess, d_potentials), jnp.minimum(0.995 / steepest.clip(0.5), 1)

    def _after_rerouting(self, change: Array) -> Array:
        """What is left of a change in the flows, once trips have made way for it. An inverse alone loses too much."""
        rough = apply(self.inverse, change)
        return rough + apply(self.inverse, change - apply(self.matrix, rough))

    def _conserving(self, push: ByOrigin) -> tuple[Array, Array]:
        """The nearest change in the flows that brings the lost trips to each node, and its potentials."""
        change = apply(self.resistances, self.lost - self.roads.arrivals(push))
        return push + self.weights * self.roads.rises(change), change
