"""The answers that a road network gives to the rest of the package."""

from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from raidjax.config.checks import traced
from raidjax.errors import Concern, InputError
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.problem.domain import Domain
from raidjax.problem.feasible import Box
from raidjax.problem.features import Features
from raidjax.problem.prices import Personal, Prices, Pricing
from raidjax.problem.task import Task
from raidjax.roads import traffic
from raidjax.roads.counts import FittedNetwork
from raidjax.roads.estimator import LinkLeastSquares
from raidjax.roads.network import RoadMap, Routes
from raidjax.roads.pricer import TollSearch
from raidjax.roads.scale import FlowScale


class TolledLinks(Prices):
    """Tolls on some of the links."""

    links: Int[Array, " prices"]
    n: int = eqx.field(static=True)

    def count(self, n: int) -> int:
        return len(self.links)

    def force(self, posted: Array) -> Array:
        return jnp.zeros(self.n, posted.dtype).at[self.links].set(posted)

    def gather(self, values: Array) -> Array:
        return values[self.links]

    def posting(self, force: Array) -> Array:
        return self.gather(force)


class LinkTerms(Features):
    """The two parts of each link's time."""

    roads: RoadMap

    per_coordinate = True

    @property
    def count(self) -> int:
        return 2

    def names(self) -> list[str]:
        return ["1", "(x/capacity)^power"]

    def __call__(self, x: Array) -> Array:
        return jnp.stack([jnp.ones_like(x), self.roads.congestion(x)], 1)

    def usual_sizes(self) -> Float[Array, "links 2"]:
        return self(jnp.asarray(self.roads.load))


class RoadDomain(Domain):
    """Flows must carry the trips. An equilibrium's support is its routes in use."""

    roads: RoadMap

    explicit = False
    social_cost = "the total travel time"
    least_price = 0.0  # a subsidy may pay drivers to go round in circles
    variables = ("toll", "revenue")

    def action_names(self, n: int) -> list[str]:
        return self.roads.link_names()

    def price_names(self, prices: Prices, n: int) -> list[str]:
        return prices.gather(np.array(self.action_names(n))).tolist()  # type: ignore[arg-type]

    def prices(self, pricing: Pricing) -> Prices:
        if pricing.kind != "personal" or pricing.map is not None:
            raise InputError("on roads a price is a link's toll; choose the links with prices.links")
        return self._links(pricing.links, "prices.links")

    def counted(self, links: Any) -> Prices:
        return self._links(links, "meters.links")

    def _links(self, wanted: Any, name: str) -> Prices:
        if not wanted:
            return Personal()
        matches = self.roads.between(wanted)
        for index, link in enumerate([] if traced(self) else wanted):
            if (count := matches[index].sum()) != 1 or link in wanted[:index]:
                fault = {0: "there is no such link", 1: "it is there already"}.get(int(count), "two links join them")
                raise InputError(f"{name}, entry {index + 1}, from {link[0]} to {link[1]}: {fault}")
        return TolledLinks(matches.argmax(1), matches.shape[1])

    def features(self, box: Box) -> LinkTerms:
        return LinkTerms(box, 1, self.roads)

    def estimator(self, usual: Estimator) -> Estimator:
        if type(usual) is not BlockLeastSquares or type(usual.features) is not LinkTerms:
            return usual
        return LinkLeastSquares(usual.features, usual.initial, usual.prior_variance, trials=usual.trials)

    def fitted_game(self, features: Features) -> FittedNetwork:
        return FittedNetwork(features)

    def pricer(self) -> TollSearch:
        return TollSearch(self.roads)

    def scale_search(self) -> FlowScale:
        return FlowScale()

    def check_target(self, target: np.ndarray, name: str) -> None:
        self.roads.check_conserved(target, name)

    def check_task(self, task: Task) -> None:
        if not task.prices.gather(traffic.avoidable(self.roads)).any():  # type: ignore[arg-type]
            raise InputError("no toll could change a route: no trip has a way round any link that may be tolled")

    def check_endogenous_noise(self) -> None:
        raise InputError(
            "on roads noise.endogenous decides which routes are in use, which biases the estimate however often a "
            "trial is repeated; leave it out"
        )

    def concerns(self, task: Task, best_response: Array, learning: bool) -> Iterator[Concern]:
        linear = ((self.roads.power == 1) & self.roads.allowed.any(0)).sum()
        if task.hidden and learning and linear > 1:
            yield Concern(
                "unidentified",
                f"{linear:,} links have linear costs, which don't identify the optimum: with fixed trips, the choice "
                "of routes can't part one link's slope from another's. Give the flows that you want as goal.target",
            )
        if not task.hidden and (miss := abs(best_response - task.target).max()) > 1e-2 * task.target.max():
            yield Concern(
                "unreachable", f"no tolls were found that bring goal.target about; a link's flow is {miss:.3g} off"
            )

    def usual_actions(self) -> Float[Array, " links"]:
        """They differ in each version of the network, so that a planner takes a change for a move of its target."""
        return self.roads.load * (1 + self.roads.version / 1000)

    def gradient_step(self, slope: Array, support: Routes) -> Array:
        """It is among the routes in use and those that cost society the least, and so is zero only at the optimum.

        The social cost bends 1 + power times as sharply as the private ones, so a step of this length is Newton's.
        """
        routes = support | (traffic.all_or_nothing(self.roads, slope) > 0)
        return traffic.along_free_directions(self.roads, routes, slope) / (1 + jnp.max(self.roads.power))

    def widest_support(self) -> Routes:
        return self.roads.allowed

    def on_bounds(self, support: Routes) -> Array:
        return ~support.any(0)

    def fixed_directions(self, support: Routes) -> Float[Array, "links links"]:
        free = traffic.free_directions(self.roads, support)
        return jnp.eye(len(free), dtype=free.dtype) - free
