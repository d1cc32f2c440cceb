"""A road network that is fitted to counts on its links, with no sight of the routes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.planner.estimators.fitted_games import FittedGame, Prediction, Prior, Unknowns
from raidjax.planner.scale import Scale
from raidjax.problem.meters import Reading
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.roads.network import ByOrigin, LinkTimes, RoadMap
from raidjax.roads.tolls import PLANNING, best_tolls
from raidjax.roads.traffic import LinkCosts, all_or_nothing, compliance, equilibrate, with_slopes
from raidjax.solvers.multistart import Effort

_SPREADING = 0.3
"""At first, the share of its free flow time that a usual flow adds to each link."""

_LEAST_DELAY = 1e-3
"""The least share of their free flow time that busy links are at first taken to add."""

_GAP = 1e-9
"""The relative gap to which its equilibria are solved."""


class FittedNetwork(FittedGame):
    """Its unknowns are logarithms: of the free flow times, and of the delays at the usual load as shares of those.

    Each is the sum of one that all links share and one of the link's own.

    In light traffic a small error in a time sends all of some trips another way, and the sum of squares has no slope
    to follow. So the last unknown adds a time that is in proportion to the flow, which spreads the trips over more
    routes. It starts large, the fit shrinks it as the times come right, and the tolls are planned without it.
    """

    exact = True

    @property
    def _roads(self) -> RoadMap:
        return self.features.roads

    @property
    def count(self) -> int:
        return 3 + 2 * self.features.box.n

    @property
    def redundancy(self) -> float:
        """Trips that the model sends the wrong way upset the counts all along a route, which has about √links links.

        Taken as independent, those misses would outweigh the prior, and a few links would get wild delays and tolls.
        """
        box = self.features.box
        return max(1.0, box.reading_count / box.n**0.5)

    @property
    def version(self) -> Any:
        return self._roads.version

    def prior(self, scale: Scale, task: Task) -> Prior:
        """A link's time is about the toll that moves a good share of its flow. Links differ less in b than in time."""
        own = jnp.zeros(self.features.box.n, scale.spread.dtype)
        common, spreading = jnp.log(jnp.stack([scale.spread.mean(), self._usual_delay()])), own[:1] + np.log(_SPREADING)
        deviation = jnp.hstack([2, 2, own + 0.7, own + 0.35, 2])
        return Prior(jnp.hstack([common, own, own, spreading]), deviation)

    def _usual_delay(self) -> Array:
        """At the usual load, as a share of the free flow time: that of b = 0.15, unless capacities have odd units.

        A few links may carry thirty times their usual load, so only those can show that this is too small.
        """
        roads, load = self._roads, jnp.asarray(self._roads.load)
        x = all_or_nothing(roads, jnp.ones_like(load)).sum(0)
        least = _LEAST_DELAY / roads.crowding(x) ** jnp.median(roads.power)
        return jnp.clip(0.15 * jnp.median(roads.congestion(load)), least, 1)

    def theta(self, unknowns: Unknowns) -> Float[Array, "links 2"]:
        free, share = jnp.exp(unknowns[:2, None] + unknowns[2:-1].reshape(2, -1))
        return jnp.stack([free, free * share / self._roads.congestion(jnp.asarray(self._roads.load))], 1)

    def _times(self, unknowns: Unknowns) -> LinkTimes:
        free, delay = self.theta(unknowns).T
        return LinkTimes(free, delay, self._roads.capacity, self._roads.power)

    def _costs(self, unknowns: Unknowns, force: Array) -> LinkCosts:
        times = self._times(unknowns)
        return LinkCosts(
            self._roads.charged(times), force, jnp.exp(unknowns[-1]) * times.free / self._roads.load.mean()
        )

    def sizes(self, reading: Reading) -> Reading:
        return abs(reading) / 2 + self.features.box.meters.sizes(jnp.asarray(self._roads.load)).mean()

    def first_start(self) -> ByOrigin:
        return jnp.zeros(self._roads.allowed.shape, self._roads.load.dtype)

    def predict(self, unknowns: Unknowns, frame: None, force: Array, start: ByOrigin) -> Prediction:
        roads, meters, costs = self._roads, self.features.box.meters, self._costs(unknowns, force)
        tolerance = max(_GAP, float(jnp.finfo(force.dtype).eps) ** (2 / 3))
        x, flows, _, _, converged = equilibrate(roads, costs, start, tolerance)
        giving_way = jax.vmap(meters)(compliance(roads, flows > 0, with_slopes(costs.__call__, x)[1])).T
        pull = jax.vjp(lambda unknowns: self._costs(unknowns, force)(x), unknowns)[1]
        return Prediction(meters(x), -jax.vmap(pull)(giving_way)[0], converged, flows)

    def best(
        self, unknowns: Unknowns, frame: None, offset: Reading, start: Posted, scale: Scale, task: Task, effort: Effort
    ) -> tuple[Posted, Array]:
        optima = best_tolls(self._roads, self._times(unknowns), task, start, *PLANNING, effort).optima
        return optima.point[0], optima.response[0]
