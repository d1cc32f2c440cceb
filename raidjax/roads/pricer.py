"""The best tolls for a planner's estimate of a network, whose total travel time it has to estimate too."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.numerics import blocks
from raidjax.numerics.blocks import Jacobian, apply
from raidjax.planner.estimators.blocks import BlockState
from raidjax.planner.pricers.base import Guess, Model, Replanning
from raidjax.planner.protocol import Observation
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.roads.network import LinkTimes, RoadMap
from raidjax.roads.tolls import best_tolls
from raidjax.solvers.inequality import Inequality
from raidjax.solvers.multistart import Effort
from raidjax.solvers.solve import find

_FIRST_PLAN = 8
_TOLERANCE, _STEPS, _PATIENCE = 1e-5, 12, 4
"""Of its search, which goes on from the last plan's tolls."""
_PRIOR_WEIGHT, _LEAST_TIME = 1e-4, 1e-3


class TollState(NamedTuple):
    """The latest plan, and what has been seen of the links."""

    tolls: Posted
    theta: Float[Array, "links 2"]
    """The estimate from which those were planned."""
    observations: Float[Array, ""]
    planned: Float[Array, ""]
    """The observations that there were by then. Zero until there is a plan."""
    information: Float[Array, ""]
    """About the usual flows, along the directions that were last free."""
    usual: Float[Array, " links"]
    """The running mean of the flows."""
    used: Bool[Array, " links"]
    """Whether a link has been on a route in use."""
    avoidable: Bool[Array, " links"]
    """Whether trips have had a choice of using it, without which nothing shows its time."""


class TollSearch(Replanning):
    """It fits link times that are positive and rising, and finds the best tolls for those."""

    roads: RoadMap

    needs_blocks = True

    def init(self, task: Task) -> TollState:
        zero, no = task.unpriced[0], jnp.zeros(task.box.n, bool)
        theta = jnp.zeros((task.box.n, 2), zero.dtype)
        return TollState(task.unpriced, theta, zero, zero, zero, jnp.asarray(self.roads.load), no, no)

    def ready(self, state: TollState, task: Task) -> Array:
        return state.observations >= _FIRST_PLAN

    def plan(self, state: TollState, model: Model) -> tuple[TollState, BlockState]:
        learned = model.learned
        theta = model.estimator.unpacked(apply(learned.basis, _positive(learned, model.scale().spread.mean())))
        # A link that nobody has been seen on is taken to be slower than all the others together, and so stays empty.
        detour = LinkTimes(self.roads, *theta.T)(state.usual) @ state.used.astype(theta.dtype)
        times = LinkTimes(self.roads, jnp.where(state.used, theta[:, 0], detour), theta[:, 1])
        tolls = best_tolls(
            times, model.task, state.tolls, _TOLERANCE, _STEPS, _PATIENCE, Effort(seed=state.observations)
        ).optima.point[0]
        tolls = jnp.where(jnp.isfinite(tolls).all(), tolls, self.guess(state, model).incentive)
        return state._replace(tolls=tolls, theta=theta, planned=state.observations), learned

    def guess(self, state: TollState, model: Model) -> Guess:
        planned = state.planned > 0
        return Guess(jnp.where(planned, state.tolls, model.scale().centre), jnp.where(planned, state.information, 0))

    def estimate(self, state: TollState, model: Model) -> Array:
        return jnp.where(state.avoidable[:, None] & (state.planned > 0), state.theta, jnp.nan)

    def tell(self, state: TollState, observation: Observation, model: Model) -> TollState:
        x, free = observation.response[0], observation.free
        usual = jnp.where(state.observations == 0, x, state.usual + (x - state.usual) / 5)
        return state._replace(
            observations=state.observations + 1,
            information=model.estimator.information(model.learned, usual, free),
            usual=usual,
            used=state.used | ~free.contact.bounds,
            avoidable=state.avoidable | (free.shares > 1e-3),
        )

    def fade(self, state: TollState, weight: Array) -> TollState:
        return super().fade(state, weight)._replace(information=weight * state.information)


def _positive(learned: BlockState, spread: Array) -> Float[Array, "1 unknowns"]:
    """The best fit among those whose times are positive and rising. A faint prior settles what the data don't."""
    ones = jnp.ones_like(learned.moment[0])
    slopes = Jacobian(learned.cross + blocks.full(_PRIOR_WEIGHT * ones[None]))
    pull, box = learned.moment[0] / spread + _PRIOR_WEIGHT, Box(_LEAST_TIME * ones, jnp.inf * ones, (len(ones),))
    return spread * find(Inequality(lambda theta: slopes(theta[None])[0], lambda _: slopes, -pull, box)).x[None]
