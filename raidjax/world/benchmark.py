"""The best that a planner who knew the game could do, against which regret is measured."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.games.game import Game
from raidjax.numerics.derivatives import without_derivatives
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted
from raidjax.solvers.pricing import best_prices

_STEPS, _TOLERANCE = 200, 1e-13


class Benchmark(NamedTuple):
    """The optimal prices, and the response to them."""

    incentive: Posted
    response: Float[Array, " n"]


def benchmark(game: Game, task: Task, limits: tuple[Any, Any]) -> Benchmark:
    """Personal prices reach the target. Others are searched for from a few starts, and have no derivative.

    The social cost at the best prices has the right one all the same, since it is stationary in them.
    """
    ideal, prices = game.optimal_incentive(task.target), task.prices
    if prices.personal:
        return Benchmark(ideal, task.target)

    def respond(posted: Posted) -> tuple[Array, Array]:
        found = game.solver.solve(game, prices.force(posted), task.target)
        return found.x, found.converged

    def search() -> Posted:
        side = task.box.upper - task.box.lower
        forces = abs(game.jacobian(task.target).diagonal).ravel() * side + 1e-3 * abs(ideal)
        scale = prices.average(forces) / prices.average(prices.unsigned.force(task.unpriced + 1))
        # The nearest to p*; none; and those that would put the agents in the middle, where they all respond.
        middle = game.optimal_incentive(task.box.centre if task.inside is None else task.inside)
        starts = jnp.stack([prices.posting(ideal), task.unpriced, prices.posting(middle)])
        found = lax.map(lambda start: best_prices(respond, task, start, limits, scale, _TOLERANCE, _STEPS), starts)
        costs = jax.vmap(lambda p, x: task.social_cost(x, task.payments(x, p)))(found.prices, found.response)
        broken = 0 * costs if task.limits is None else jax.vmap(task.violation)(found.response)
        allowed = jnp.isfinite(found.merit) & (broken <= 2 * broken.min() + 1e-6 * _reach(task))
        return found.prices[jnp.where(allowed, costs, jnp.inf).argmin()]

    best = without_derivatives(search)
    x, converged = respond(best)
    return Benchmark(best, x + jnp.where(converged, 0, jnp.nan))


def _reach(task: Task) -> Any:
    """The most that any of the goal's constraints can vary."""
    return 0 if task.limits is None else task.limits.entrywise(abs).times(task.box.upper - task.box.lower).max()
