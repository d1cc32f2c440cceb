"""The best tolls for some link times, be those the true ones or a planner's estimate."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.problem.price_range import Posted
from raidjax.problem.task import SocialCost, Task
from raidjax.roads.network import LinkTimes, TravelTime
from raidjax.roads.traffic import assign, equilibrate
from raidjax.solvers.descent import Descent
from raidjax.solvers.multistart import Effort, Optimum, some_of
from raidjax.solvers.pricing import Jumps, search_prices
from raidjax.solvers.solve import usual_tolerance

_MATCHINGS, _STIFFNESS = 8, 30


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


def best_tolls(
    times: LinkTimes, task: Task, guess: Posted | None, tolerance: float, steps: int, patience: int, effort: Effort
) -> Tolls:
    """Where every link may be tolled at will, each toll is the link's externality at the optimum.

    Otherwise they are searched for. The first guess is the tolls that give each tolled link its flow at the optimum.
    """
    roads, prices, limits, accuracy = times.roads, task.prices, task.price_range, usual_tolerance(task.target.dtype)
    at_will = not task.box.searched and limits.high is None and task.limits is None
    aim, tolls = _aim_and_tolls(times, task, 0 if task.hidden and at_will else _MATCHINGS)
    usual = _usual_cost(times, aim)
    if task.hidden and at_will:
        tolls = times.externality(aim)
    if not task.hidden:  # the least toll that empties a link leaves it on the edge of being used
        tolls += jnp.where(prices.gather(aim) > 0, 0, usual / 10)
    task = dataclasses.replace(task, formula=TravelTime(times) if task.hidden else _Miss(aim), target=aim)
    if at_will:
        only = Optimum(limits.clip(tolls), aim, task.cost(aim, tolls), 0 * usual, jnp.bool_(True))
        return Tolls(jax.tree.map(lambda array: array[None], only), aim)

    def respond(posted: Posted) -> tuple[Array, Array]:
        found = assign(roads, lambda x: times(x) + prices.force(posted), accuracy)
        return found.x, found.meets(accuracy)

    problem = Descent(respond, task, usual + task.unpriced, tolerance, steps)
    guesses = [tolls] if guess is None else [guess, tolls]
    jumps = Jumps(functools.partial(_jump, usual), 2 * len(tolls) + 1)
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


def _aim_and_tolls(times: LinkTimes, task: Task, matchings: int) -> tuple[Array, Posted]:
    """The flows to aim at, and the tolls that give each tolled link its own. One compiled solver finds both.

    If the optimum is hidden, the first turn finds it, by charging each link's externality. The others are the method of
    multipliers: a toll rises with its link's flow beyond the aim, and is kept where it ends. It meets no plateaus.
    """
    prices, limits = task.prices, task.price_range._replace(constraints=None)  # a link's cost depends on its own flow

    def improve(turn: Array, last: tuple[Array, Posted]) -> tuple[Array, Posted]:
        aim, earlier = last
        stiffness = _STIFFNESS * _usual_cost(times, aim) / jnp.maximum(aim, aim.mean())

        def tolls(x: Array) -> Posted:
            return limits.clip(earlier + prices.gather(stiffness * (x - aim)))

        def costs(x: Array) -> Array:
            return times(x) + jnp.where(turn == 0, times.externality(x), prices.force(tolls(x)))

        found = equilibrate(times.roads, costs, usual_tolerance(aim.dtype))
        return jnp.where(turn == 0, found.x, aim), jnp.where(
            (turn > 0) & jnp.isfinite(found.gap), tolls(found.x), earlier
        )

    return lax.fori_loop(0 if task.hidden else 1, 1 + matchings, improve, (jnp.asarray(task.target), task.unpriced))
