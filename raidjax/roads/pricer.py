"""The best tolls for a planner's estimate of a network, whose total travel time it has to estimate too."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from raidjax.errors import InputError
from raidjax.numerics.loops import select_tree, when
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.pricers.base import Guess, Model, Replanning
from raidjax.planner.protocol import Observation
from raidjax.problem.feasible import Box
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.roads.detours import Detours
from raidjax.roads.estimator import LinkLeastSquares, LinkSums
from raidjax.roads.network import LinkTimes, RoadMap
from raidjax.roads.tolls import PLANNING, at_will, best_tolls, marginal_tolls
from raidjax.roads.traffic import LinkCosts, equilibrate
from raidjax.solvers.multistart import Effort

_FIRST_PLAN = 8
_DOUBT = 10
"""A learner that never sees how its own tolls do has only its fit, and wants so many times the information."""
_TRUSTED = 0.1
"""The aim moves to a model's optimum if the model misses the last flows by less than this share of that move."""
_PROBE_SHARE = 0.02
"""Holding a probe for longer shows no more routes. Where the tolls rest on the fit alone, a probe therefore counts as
no more than two rounds and this share of those before it."""


class TollState(NamedTuple):
    """The latest plan, and what has been seen of the links."""

    tolls: Posted
    theta: Float[Array, "links 2"]
    """The estimate from which those were planned."""
    observations: Float[Array, ""]
    planned: Float[Array, ""]
    """The observations that there were by then. Zero until there is a plan."""
    probes: Float[Array, ""]
    """The rounds of the probes. One counts in full if it leaves √links directions free. In light traffic few do."""
    version: Float[Array, ""]
    """That of the map at the last plan."""
    information: Float[Array, ""]
    """This and the next are those of that plan's `Fit`."""
    typical: Float[Array, " 2"]
    aim: Float[Array, " links"]
    """The flows that the tolls are meant for. Zero where it has no holds to go by."""
    posted: Posted
    """The last tolls that were no probe, if it is told of such, and else the last of all."""
    response: Float[Array, " links"]
    """The flows under those."""
    used: Bool[Array, " links"]
    """Whether a link has been on a route in use."""
    avoidable: Bool[Array, " links"]
    """Whether trips have had a choice of using it, without which nothing shows its time."""
    detours: Detours | None
    """None where the flows that it sees correct its tolls, which then need no free flow times."""


class TollSearch(Replanning):
    """It fits link times that are positive and rising, and finds the best tolls for those.

    The best toll on every link is its externality at the optimum, where the flows under those tolls are that optimum.
    So an `Adaptive` learner moves its aim towards the flows that it sees. It then needs only the links' delays, and not
    their free flow times, which choices between routes that are seldom tied show far less well.
    """

    roads: RoadMap

    def check(self, box: Box, estimator: Estimator) -> None:
        if not isinstance(estimator, LinkLeastSquares):
            raise InputError("TollSearch needs the fit of BlockLeastSquares or LinkLeastSquares, on the usual features")

    def init(self, task: Task) -> TollState:
        zero, no = task.unpriced[0], jnp.zeros(task.box.n, bool)
        theta = jnp.zeros((task.box.n, 2), zero.dtype)
        flows, tolls = theta[:, 0], task.unpriced
        detours = None if self._corrects(task) else Detours.blank(task.box.n, zero.dtype)
        return TollState(tolls, theta, zero, zero, zero, zero, zero, theta[0], flows, tolls, flows, no, no, detours)

    def ready(self, state: TollState, task: Task) -> Array:
        return state.observations >= _FIRST_PLAN

    def outdated(self, state: TollState, task: Task) -> Array:
        return super().outdated(state, task) | (state.version != self.roads.version)

    def plan(self, state: TollState, model: Model) -> tuple[TollState, LinkSums]:
        roads, task, changed = self.roads, model.task, state.version != self.roads.version
        state = self._refitted(state, model)
        times, effort = self._times(state), Effort(seed=state.observations)
        best = best_tolls(roads, times, task, state.tolls, *PLANNING, effort)
        tolls, aim = best.optima.point[0], best.aim
        predicted = equilibrate(roads, LinkCosts(roads.charged(times), task.prices.force(state.posted))).x
        miss = abs(predicted - state.response).sum()
        if self._corrects(task):
            trusted = (miss <= _TRUSTED * abs(aim - state.aim).sum()) | changed | (state.aim == 0).all()
            aim = jnp.where(trusted, aim, state.aim)
            tolls = marginal_tolls(times, aim, task)
        elif best.unpriced is not None:  # a model is known no better than it predicts what the tolls do
            accuracy = (abs(best.optima.response[0] - best.unpriced).sum() / miss) ** 2
            state = state._replace(information=jnp.fmin(state.information, jnp.where(changed, jnp.inf, accuracy)))
        tolls = jnp.where(jnp.isfinite(tolls).all(), tolls, self.guess(state, model).incentive)
        state = state._replace(tolls=tolls, planned=state.observations, version=jnp.asarray(roads.version), aim=aim)
        return state, model.learned

    def _corrects(self, task: Task) -> bool:
        return task.hidden and at_will(self.roads, task)

    def _refitted(self, state: TollState, model: Model) -> TollState:
        """At first the times are taken to be larger than the probes, and the tolls on busy links to be smaller."""
        first = model.scale().spread.mean() * jnp.array([5, 0.02], state.typical.dtype)
        typical = jnp.where(state.typical > 0, state.typical, first)
        theta, typical, information = model.estimator.positive_fit(
            model.learned, typical, state.response, state.detours
        )
        unchecked = (state.planned > 0) & (state.aim == 0).all()
        return state._replace(theta=theta, typical=typical, information=information / jnp.where(unchecked, _DOUBT, 1))

    def _times(self, state: TollState) -> LinkTimes:
        """A link that nobody has been seen on is taken to be slower than all the others together, and stays empty."""
        times = LinkTimes(state.theta[:, 0], state.theta[:, 1], self.roads.capacity, self.roads.power)
        return times.plus(jnp.where(state.used, 0, times(state.response).sum(where=state.used)))

    def guess(self, state: TollState, model: Model) -> Guess:
        """No fit speaks for routes that it has not seen, so the information is never more than the probes."""
        planned = state.planned > 0
        information = state.information * state.observations / jnp.where(planned, state.planned, jnp.inf)
        return Guess(jnp.where(planned, state.tolls, model.scale().centre), jnp.minimum(information, state.probes))

    def estimate(self, state: TollState, model: Model) -> Array:
        return jnp.where(state.avoidable[:, None] & (state.planned > 0), state.theta, jnp.nan)

    def tell(self, state: TollState, observation: Observation, model: Model) -> TollState:
        x, free, told_of_holds = observation.response[0], observation.free, observation.probing is not None
        used, avoidable = state.used | ~free.contact.bounds, state.avoidable | (free.shares > 1e-3)
        state = state._replace(observations=state.observations + 1, used=used, avoidable=avoidable)
        if (detours := state.detours) is not None:
            seen_under = model.task.prices.force(observation.posted), x, free.contact.support
            more = functools.partial(detours.after, self.roads, self._times(state), *seen_under)
            state = state._replace(detours=when(state.planned > 0, more, detours))
        rounds = jnp.asarray(jnp.where(observation.probing, observation.rounds, 0) if told_of_holds else 1, x.dtype)
        if not self._corrects(model.task):
            rounds = jnp.minimum(rounds, 2 + _PROBE_SHARE * state.probes)
        share = jnp.minimum(free.shares.sum() / len(x) ** 0.5, 1)
        state = state._replace(probes=state.probes + share * rounds)
        seen = state._replace(posted=observation.posted, response=x)
        if not told_of_holds:
            return seen._replace(aim=0 * x)
        if self._corrects(model.task):
            # The social cost bends 1 + power times as sharply as the times do, so this step is Newton's.
            aim = jnp.where(state.planned > 0, state.aim + (x - state.aim) / (1 + self.roads.power), x)
            tolls = jnp.where(state.planned > 0, marginal_tolls(self._times(state), aim, model.task), state.tolls)
            seen = seen._replace(aim=aim, tolls=tolls)
        return select_tree(observation.probing & (state.observations > 1), state, seen)

    def fade(self, state: TollState, weight: Array) -> TollState:
        return (
            super().fade(state, weight)._replace(information=weight * state.information, probes=weight * state.probes)
        )
