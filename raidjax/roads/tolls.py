"""The best tolls for some link times, be those the true ones or a planner's estimate."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.problem.price_range import Posted
from raidjax.problem.task import SocialCost, Task
from raidjax.roads.network import ByOrigin, LinkTimes, RoadMap, TravelTime
from raidjax.roads.traffic import LinkCosts, differentiable, equilibrate
from raidjax.solvers.descent import Descent
from raidjax.solvers.multistart import Effort, Optimum, some_of
from raidjax.solvers.pricing import Jumps, search_prices

PLANNING = 1e-5, 12, 4
"""The tolerance, the steps and the patience of a planner's search, which goes on from its last plan's tolls."""

_MATCHINGS, _STIFFNESS, _MATCHED = 8, 30, 1e-10
_JUMPS_AFFORDED = 1e6
"""The patience of a search for ten tolls, times the origins and the links."""


class Tolls(NamedTuple):
    """Tolls, and the flows that they aim at: the task's target, or else those of the least travel time."""

    optima: Optimum
    """Stacked, with the best first."""
    aim: Float[Array, " links"]
    unpriced: Float[Array, " links"] | None = None
    """The flows under no tolls, if it took a search."""


class _Miss(SocialCost):
    """How far the flows are from some that are wanted."""

    aim: Float[Array, " links"]

    def __call__(self, x: Array, u: Array) -> Array:
        return ((x - self.aim) ** 2).sum()


def at_will(roads: RoadMap, task: Task) -> bool:
    """Whether every link may have any toll that is no subsidy, and has none yet."""
    return not task.box.searched and task.price_range.high is None and task.limits is None and roads.charges is None


def marginal_tolls(times: LinkTimes, x: Float[Array, " links"], task: Task) -> Posted:
    """Those under which each link costs drivers what it costs society at these flows: the externalities.

    If that is less than the least toll on a link in use, it costs them a multiple, which leads to the same choices.
    """
    own, externality = times(x), times.externality(x)
    needed = jnp.where((x > 0) & (own > 0), (own + task.price_range.bounds[0]) / (own + externality), 1)
    return task.price_range.clip(externality + (needed.max().clip(1) - 1) * (own + externality))


def best_tolls(
    roads: RoadMap,
    times: LinkTimes,
    task: Task,
    guess: Posted | None,
    tolerance: float,
    steps: int,
    patience: int,
    effort: Effort,
) -> Tolls:
    """Where every link may be tolled at will, each toll is the link's externality at the optimum.

    Otherwise they are searched for. The first guess is the tolls that give each tolled link its flow at the optimum.
    """
    prices, limits, unhindered = task.prices, task.price_range, at_will(roads, task)
    aim, tolls, start = _aim_and_tolls(roads, times, task, 0 if task.hidden and unhindered else _MATCHINGS)
    usual = _usual_cost(times, aim)
    if task.hidden and unhindered:
        tolls = marginal_tolls(times, aim, task)
    if not task.hidden:  # the least toll that empties a link leaves it on the edge of being used
        tolls += jnp.where(prices.gather(aim) > 0, 0, usual / 10)
    task = dataclasses.replace(task, formula=TravelTime(times) if task.hidden else _Miss(aim), target=aim)
    if unhindered:
        only = Optimum(limits.clip(tolls), aim, task.cost(aim, tolls), 0 * usual, jnp.bool_(True))
        return Tolls(jax.tree.map(lambda array: array[None], only), aim)

    def respond(posted: Posted) -> tuple[Array, Array]:
        costs = LinkCosts(roads.charged(times), prices.force(posted))
        found = differentiable(roads, costs, equilibrate(roads, costs, start))
        return found.x, found.converged

    problem = Descent(respond, task, usual + task.unpriced, tolerance, steps)
    guesses = [tolls] if guess is None else [guess, tolls]
    jumps = Jumps(functools.partial(_jump, usual), 2 * len(tolls) + 1)
    patience = min(patience, int(_JUMPS_AFFORDED / roads.allowed.size / max(1, len(tolls) / 10) ** 2))
    found = search_prices(problem, guesses, jumps, patience, effort)
    return Tolls(found.optima, aim, found.unpriced)


def _jump(usual: Array, known: Optimum, draws: Array) -> Posted:
    """Some of the tolls take new values: none, or between a thirtieth of a link's cost and ten times it."""
    sizes, choices, how_many = jnp.split(draws, (len(known.point), 2 * len(known.point)))
    tolls = jnp.where(sizes < 0.15, 0, 10 * usual * 300.0 ** ((sizes - 1) / 0.85))
    return jnp.where(some_of(choices, how_many[0]), tolls, known.point)


def _usual_cost(times: LinkTimes, x: Array) -> Float[Array, ""]:
    """What a trip over a link costs society."""
    return x @ (times(x) + times.externality(x)) / x.sum()


def _aim_and_tolls(roads: RoadMap, times: LinkTimes, task: Task, matchings: int) -> tuple[Array, Posted, Any]:
    """The flows to aim at, the tolls that give each tolled link its own, and each origin's flows under those.

    The tolls come from the method of multipliers: each rises with its link's flow beyond the aim, and is kept where it
    ends. That meets no plateaus. It leaves out any constraints on the prices, since a link's cost must be its own.
    """
    prices, aim, flows = task.prices, jnp.asarray(task.target), jnp.zeros(roads.allowed.shape, task.target.dtype)
    if task.hidden:
        aim, flows, *_ = equilibrate(roads, LinkCosts(times.marginal))
    if not matchings:
        return aim, task.unpriced, flows
    rate = prices.force(prices.gather(_STIFFNESS * _usual_cost(times, aim) / jnp.maximum(aim, aim.mean())))
    low, high = (prices.force(limit + task.unpriced) for limit in task.price_range.bounds)

    def match(_: Array, last: tuple[Posted, ByOrigin]) -> tuple[Posted, ByOrigin]:
        costs = LinkCosts(roads.charged(times), prices.force(last[0]) - rate * aim, rate, low, high)
        found = equilibrate(roads, costs, last[1], _MATCHED)
        return jnp.where(jnp.isfinite(found.gap), prices.gather(costs.tolls(found.x)), last[0]), found.flows

    tolls, flows = lax.fori_loop(0, matchings, match, (task.unpriced, flows))
    return aim, tolls, flows
