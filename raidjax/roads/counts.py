"""A road network that is fitted to counts on its links, with no sight of the routes."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.planner.estimators.fitted_games import FittedGame, Prediction, Prior, Unknowns
from raidjax.planner.probes.base import Scale
from raidjax.problem.meters import Reading
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.roads.network import ByOrigin, LinkTimes, RoadMap
from raidjax.roads.tolls import PLANNING, best_tolls
from raidjax.roads.traffic import LinkCosts, compliance, equilibrate, with_slopes
from raidjax.solvers.multistart import Effort

_GAP = 1e-9
"""The relative gap to which its equilibria are solved."""


class FittedNetwork(FittedGame):
    """Its unknowns are logarithms: of the free flow times, and of the delays at the usual load as shares of those.

    Each is the sum of one that all links share and one of the link's own.
    """

    exact = True

    @property
    def _roads(self) -> RoadMap:
        return self.features.roads

    @property
    def count(self) -> int:
        return 2 + 2 * self.features.box.n

    @property
    def version(self) -> Any:
        return self._roads.version

    def prior(self, scale: Scale, task: Task) -> Prior:
        """A link's time is about the toll that moves a good share of its flow."""
        own = jnp.zeros(self.count - 2, scale.spread.dtype)
        common = jnp.log(scale.spread.mean() + own[:2]).at[1].set(np.log(0.3))
        return Prior(jnp.append(common, own), jnp.append(2 + own[:2], 0.7 + own))

    def theta(self, unknowns: Unknowns) -> Float[Array, "links 2"]:
        free, share = jnp.exp(unknowns[:2, None] + unknowns[2:].reshape(2, -1))
        return jnp.stack([free, free * share / self._roads.congestion(jnp.asarray(self._roads.load))], 1)

    def _times(self, unknowns: Unknowns) -> LinkTimes:
        return LinkTimes(*self.theta(unknowns).T, self._roads.capacity, self._roads.power)

    def sizes(self, reading: Reading) -> Reading:
        usual = self.features.box.meters.sizes(jnp.asarray(self._roads.load))
        return jnp.maximum(abs(reading), usual.mean() / 5)

    def first_start(self) -> ByOrigin:
        return jnp.zeros(self._roads.allowed.shape, self._roads.load.dtype)

    def predict(self, unknowns: Unknowns, frame: None, force: Array, start: ByOrigin) -> Prediction:
        roads, meters, times = self._roads, self.features.box.meters, self._times(unknowns)
        tolerance = max(_GAP, float(jnp.finfo(force.dtype).eps) ** (2 / 3))
        x, flows, _, _, converged = equilibrate(roads, LinkCosts(roads.charged(times), force), start, tolerance)
        giving_way = jax.vmap(meters)(compliance(roads, flows > 0, with_slopes(times, x)[1])).T
        pull = jax.vjp(lambda unknowns: self._times(unknowns)(x), unknowns)[1]
        return Prediction(meters(x), -jax.vmap(pull)(giving_way)[0], converged, flows)

    def best(
        self, unknowns: Unknowns, frame: None, offset: Reading, start: Posted, scale: Scale, task: Task, effort: Effort
    ) -> tuple[Posted, Array]:
        optima = best_tolls(self._roads, self._times(unknowns), task, start, *PLANNING, effort).optima
        return optima.point[0], optima.response[0]
