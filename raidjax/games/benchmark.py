"""The best that a planner who knew the game could do, against which regret is measured."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.games.conditions import Solvable
from raidjax.games.solver import Solver
from raidjax.numerics.derivatives import without_derivatives
from raidjax.problem.goal import Task
from raidjax.problem.prices import Posted
from raidjax.solvers.pricing import Respond, best_prices

STEPS, TOLERANCE = 200, 1e-13
"""Of a search for the best prices."""


class Benchmark(NamedTuple):
    """The optimal prices. Unless they simply bring the target about, it has the response to them, and to none."""

    target: Float[Array, " n"]
    incentive: Posted
    response: Float[Array, " n"] | None = None
    unpriced: Float[Array, " n"] | None = None


def benchmark(game: Solvable, solver: Solver, task: Task) -> Benchmark:
    """Personal prices reach the target. Others are searched for, within the task's range, and have no derivative.

    The social cost at the best prices has the right one all the same, since it is stationary in them.
    """
    if task.prices.personal:
        return Benchmark(task.target, -game.pseudo_gradient(task.target))
    respond = _responding(game, solver, task)
    return with_responses(game, solver, task, without_derivatives(lambda: _search(game, task, respond)), task.target)


def with_responses(game: Solvable, solver: Solver, task: Task, best: Posted, target: Array) -> Benchmark:
    """The benchmark of some prices that were searched for. A response that was not found is NaN."""
    x, converged = lax.map(_responding(game, solver, task), jnp.stack([best, task.unpriced]))
    return Benchmark(target, best, *(x + jnp.where(converged, 0, jnp.nan)[:, None]))


def _responding(game: Solvable, solver: Solver, task: Task) -> Respond:
    def respond(posted: Posted) -> tuple[Array, Array]:
        found = solver.solve(game, task.prices.force(posted), task.target)
        return found.x, found.converged

    return respond


def _search(game: Solvable, task: Task, respond: Respond) -> Posted:
    """The best of a few local searches."""
    ideal, prices, limits = -game.pseudo_gradient(task.target), task.prices, task.price_range.bounds
    side = task.box.upper - task.box.lower
    forces = abs(game.jacobian(task.target).diagonal).ravel() * side + 1e-3 * abs(ideal)
    scale = prices.average(forces) / prices.average(prices.unsigned.force(task.unpriced + 1))
    # The nearest to p*; none; and those that would put the agents in the middle, where they all respond.
    middle = -game.pseudo_gradient(task.box.centre if task.inside is None else task.inside)
    starts = jnp.stack([prices.posting(ideal), task.unpriced, prices.posting(middle)])
    found = lax.map(lambda start: best_prices(respond, task, start, limits, scale, TOLERANCE, STEPS), starts)
    costs = jax.vmap(lambda p, x: task.social_cost(x, task.payments(x, p)))(found.prices, found.response)
    broken = 0 * costs if task.limits is None else jax.vmap(task.violation)(found.response)
    allowed = jnp.isfinite(found.merit) & (broken <= 2 * broken.min() + 1e-6 * _reach(task))
    return found.prices[jnp.where(allowed, costs, jnp.inf).argmin()]


def _reach(task: Task) -> Any:
    """The most that any of the goal's constraints can vary."""
    return 0 if task.limits is None else task.limits.entrywise(abs).times(task.box.upper - task.box.lower).max()
