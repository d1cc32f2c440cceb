"""The best that a planner who knew the game could do, against which regret is measured."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from raidjax.games.conditions import Solvable
from raidjax.games.solver import Solver
from raidjax.numerics.derivatives import with_derivative_if, without_derivatives
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.solvers.descent import Descent, Respond
from raidjax.solvers.multistart import Effort, Optimum
from raidjax.solvers.pricing import Found, responsive_jumps, search_prices

STEPS, TOLERANCE = 200, 1e-13
"""Of a descent to the best prices."""
_SHORT = 0.01


class Guess(NamedTuple):
    """Prices that are known to do well, and the response to them."""

    incentive: Posted
    response: Float[Array, " n"]


class Benchmark(NamedTuple):
    """The optimal prices. Unless they simply bring the target about, it has the rest too."""

    target: Float[Array, " n"]
    incentive: Posted
    response: Float[Array, " n"] | None = None
    unpriced: Float[Array, " n"] | None = None
    """The response to no prices."""
    optima: Optimum | None = None
    """All that the search kept."""


def searched(
    game: Solvable, solver: Solver, task: Task, guess: Guess | None, effort: Effort, differentiable: bool
) -> Benchmark:
    """The best prices within the task's range. If the responses are to be `differentiable`, they are solved again."""
    optima, unpriced = without_derivatives(lambda: _search(game, solver, task, guess, effort))
    return of_optima(game, solver, task, optima, task.target, None if differentiable else unpriced)


def of_optima(
    game: Solvable, solver: Solver, task: Task, optima: Optimum, target: Array, unpriced: Array | None
) -> Benchmark:
    """The benchmark that a search has found. Without the `unpriced` response, both are solved for. A failure is NaN.

    The prices have no derivative, unless they are on a limit. The social cost at them has the right one all the same,
    where it is stationary in them. On a kink or a constraint of the goal it is not, and the derivative is then NaN.
    """
    best = optima.point[0]
    if unpriced is not None:
        response = jnp.where(jnp.isfinite(optima.cost[0]), optima.response[0], jnp.nan)
        return Benchmark(target, best, response, unpriced, optima)
    for limit in task.price_range.bounds:
        best = jnp.where(best == limit, limit, best).astype(best.dtype)
    x, converged = lax.map(_responding(game, solver, task), jnp.stack([best, task.unpriced]))
    response, unpriced = x + jnp.where(converged, 0, jnp.nan)[:, None]
    stationary = without_derivatives(lambda: _is_stationary(_responding(game, solver, task), task, best, unpriced))
    return Benchmark(target, best, with_derivative_if(stationary, response), unpriced, optima)


def _is_stationary(respond: Respond, task: Task, best: Posted, unpriced: Array) -> Bool[Array, ""]:
    """Whether a short step downhill, within the range of the prices, would gain next to nothing."""
    least, slope = jax.value_and_grad(lambda posted: task.cost(respond(posted)[0], posted))(best)
    step = task.price_range.clip(best - _SHORT * abs(best).max() * slope / jnp.maximum(abs(slope).max(), 1e-30)) - best
    stake = abs(task.cost(unpriced, task.unpriced) - least)
    return -slope @ step <= _SHORT * jnp.finfo(best.dtype).eps ** 0.2 * stake


def _responding(game: Solvable, solver: Solver, task: Task) -> Respond:
    def respond(posted: Posted) -> tuple[Array, Array]:
        found = solver.solve(game, task.prices.force(posted), task.target)
        return found.x, found.converged

    return respond


def _search(game: Solvable, solver: Solver, task: Task, guess: Guess | None, effort: Effort) -> Found:
    ideal, prices = -game.pseudo_gradient(task.target), task.prices
    forces = abs(game.jacobian(task.target).diagonal).ravel() * task.lengths + 1e-3 * abs(ideal)
    scale = prices.average(forces) / prices.average(prices.unsigned.force(task.unpriced + 1))
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
    guesses = [*([guess.incentive] if guess else []), jnp.nan_to_num(prices.posting(ideal), posinf=0, neginf=0)]
    problem = Descent(_responding(game, solver, task), task, scale, TOLERANCE, STEPS)
    jumps = responsive_jumps(task, game.pseudo_gradient, scale)
    return search_prices(problem, guesses, jumps, _patience(solver, task), effort)


def _patience(solver: Solver, task: Task) -> int:
    """More jumps for more prices, and fewer where a solve is costly."""
    count = task.box.price_count
    work = solver.sizes(task.box)[0] * max(1, count / 4)
    return int(np.clip(2e6 / work, 6, 128 * min(count, 4)))
