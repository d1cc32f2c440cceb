"""The best tolls for some link times, be those the true ones or a planner's estimate."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted
from raidjax.roads.network import LinkTimes, TravelTime
from raidjax.roads.traffic import assign
from raidjax.solvers.pricing import best_prices
from raidjax.solvers.solve import usual_tolerance

_MATCHINGS, _STIFFNESS = 8, 30


class Tolls(NamedTuple):
    """Tolls, and the flows that they aim at: the task's target, or else those of the least travel time."""

    tolls: Posted
    aim: Float[Array, " links"]


def best_tolls(times: LinkTimes, task: Task, tolerance: float, steps: int) -> Tolls:
    """Where every link may be tolled at will, each toll is the link's externality at the optimum.

    Otherwise a local search would meet plateaus, on which no route opens or closes. So it starts from the tolls that
    give each tolled link its flow at the optimum. Those are the multipliers of a convex problem, which has none.
    """
    roads, prices, limits, accuracy = times.roads, task.prices, task.price_range, usual_tolerance(task.target.dtype)
    aim = assign(roads, lambda x: times(x) + times.externality(x), accuracy).x if task.hidden else task.target
    if task.hidden and prices.personal and limits.high is None:
        return Tolls(limits.clip(times.externality(aim)), aim)

    def respond(posted: Posted) -> tuple[Array, Array]:
        found = assign(roads, lambda x: times(x) + prices.force(posted), accuracy)
        return found.x, found.meets(accuracy)

    usual = aim @ (times(aim) + times.externality(aim)) / aim.sum()  # the cost of a link
    tolls = _matching(times, task, aim, usual)
    if not task.hidden:  # the least toll that empties a link leaves it on the edge of being used
        return Tolls(limits.clip(tolls + jnp.where(prices.gather(aim) > 0, 0, usual / 10)), aim)
    timed = dataclasses.replace(task, formula=TravelTime(times), target=aim)
    return Tolls(best_prices(respond, timed, tolls, limits.bounds, usual + 0 * tolls, tolerance, steps).prices, aim)


def _matching(times: LinkTimes, task: Task, aim: Array, usual: Array) -> Posted:
    """The method of multipliers: each toll rises with its link's flow beyond the aim, and is kept where it ends."""
    prices, stiffness = task.prices, _STIFFNESS * usual / jnp.maximum(aim, aim.mean())

    def improve(_: Array, last: Posted) -> Posted:
        def tolls(x: Array) -> Posted:
            return task.price_range.clip(last + prices.gather(stiffness * (x - aim)))

        found = assign(times.roads, lambda x: times(x) + prices.force(tolls(x)), usual_tolerance(aim.dtype))
        return jnp.where(jnp.isfinite(found.gap), tolls(found.x), last)

    return lax.fori_loop(0, _MATCHINGS, improve, task.unpriced)
