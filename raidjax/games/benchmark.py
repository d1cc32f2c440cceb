"""The best that a planner who knew the game could do, against which regret is measured."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from raidjax.games.conditions import Solvable
from raidjax.games.solver import Solver
from raidjax.numerics.derivatives import without_derivatives
from raidjax.problem.price_range import Posted
from raidjax.problem.task import Task
from raidjax.solvers.descent import Descent, Respond
from raidjax.solvers.multistart import Effort, Optimum
from raidjax.solvers.pricing import Found, responsive_jumps, search_prices

STEPS, TOLERANCE = 200, 1e-13
"""Of a descent to the best prices."""


class Wish(NamedTuple):
    """What is asked of a search, besides the best prices."""

    guess: Posted | None = None
    """Prices that may beat those that would be found without them."""
    thorough: Any = False
    """As in `Effort`."""
    differentiable: bool = False
    """Whether the responses are to have derivatives, for which they are solved for again."""


class Benchmark(NamedTuple):
    """The optimal prices. Unless they simply bring the target about, it has the rest too."""

    target: Float[Array, " n"]
    incentive: Posted
    response: Float[Array, " n"] | None = None
    unpriced: Float[Array, " n"] | None = None
    """The response to no prices."""
    optima: Optimum | None = None
    """All that the search kept."""


def searched(game: Solvable, solver: Solver, task: Task, wish: Wish) -> Benchmark:
    """The best prices within the task's range."""
    optima, unpriced = without_derivatives(lambda: _search(game, solver, task, wish))
    return of_optima(game, solver, task, optima, task.target, None if wish.differentiable else unpriced)


def of_optima(
    game: Solvable, solver: Solver, task: Task, optima: Optimum, target: Array, unpriced: Array | None
) -> Benchmark:
    """The benchmark that a search has found. Without the `unpriced` response, both are solved for. A failure is NaN.

    The prices have no derivative, unless they are on a limit. The social cost at them has the right one all the same,
    where it is stationary in them.
    """
    best = optima.point[0]
    if unpriced is not None:
        response = jnp.where(jnp.isfinite(optima.cost[0]), optima.response[0], jnp.nan)
        return Benchmark(target, best, response, unpriced, optima)
    for limit in task.price_range.bounds:
        best = jnp.where(best == limit, limit, best).astype(best.dtype)
    x, converged = lax.map(_responding(game, solver, task), jnp.stack([best, task.unpriced]))
    response, unpriced = x + jnp.where(converged, 0, jnp.nan)[:, None]
    return Benchmark(target, best, response, unpriced, optima)


def _responding(game: Solvable, solver: Solver, task: Task) -> Respond:
    def respond(posted: Posted) -> tuple[Array, Array]:
        found = solver.solve(game, task.prices.force(posted), task.target)
        return found.x, found.converged

    return respond


def _search(game: Solvable, solver: Solver, task: Task, wish: Wish) -> Found:
    ideal, prices = -game.pseudo_gradient(task.target), task.prices
    forces = abs(game.jacobian(task.target).diagonal).ravel() * task.lengths + 1e-3 * abs(ideal)
    scale = prices.average(forces) / prices.average(prices.unsigned.force(task.unpriced + 1))
    scale = jnp.where((scale > 0) & jnp.isfinite(scale), scale, 1)
    guesses = [jnp.nan_to_num(prices.posting(ideal), posinf=0, neginf=0), *([] if wish.guess is None else [wish.guess])]
    problem = Descent(_responding(game, solver, task), task, scale, TOLERANCE, STEPS)
    jumps = responsive_jumps(task, game.pseudo_gradient, scale)
    return search_prices(problem, guesses, jumps, _effort(solver, task)._replace(thorough=wish.thorough))


def _effort(solver: Solver, task: Task) -> Effort:
    """More jumps for more prices, and fewer where a solve is costly."""
    count = task.box.price_count
    work = solver.sizes(task.box)[0] * max(1, count / 4)
    return Effort(int(np.clip(2e6 / work, 6, 128 * min(count, 4))))
