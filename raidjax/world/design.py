"""The design problem: the target and the best prices for a planner who knows the costs.

It owes nothing to the policy but its limits on the prices, so all the policies of a comparison share one solution.
"""

import dataclasses
import math
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.games.benchmark import Benchmark, Guess
from raidjax.games.game import Game
from raidjax.games.optimum import complete
from raidjax.problem.context import under
from raidjax.problem.goal import Goal
from raidjax.problem.price_range import PriceRange
from raidjax.problem.prices import MAX_PRICES, Prices, Pricing
from raidjax.problem.task import Task
from raidjax.solvers.multistart import Effort, Optimum
from raidjax.world.timeline import Epoch

_COSTLY = 2e6

_FAR_SEARCHES = 32
"""The most contexts in which the search for the best prices makes random jumps."""


class Solution(NamedTuple):
    """What `Task` leaves to be solved for, and the best prices. Where things change, it has a row for each epoch."""

    payment: Float[Array, " agents"]
    inside: Float[Array, " n"] | None
    benchmark: Benchmark
    minima: Optimum | None
    """The local ones of the social cost, where the target was sought."""


class Design(eqx.Module):
    """A game and a goal without their changes, which are in the `epochs`, and the prices that may be posted."""

    game: Game
    goal: Goal
    prices: Prices
    pricing: Pricing
    """Only its constraints, so that one compiled search serves any choice of so many tolled links."""
    limits: PriceRange
    epochs: Epoch | None
    """Stacked."""
    binding: bool = eqx.field(static=True)
    """Whether the limits may keep personal prices from bringing the target about."""
    differentiable: bool = eqx.field(default=True, static=True)
    """Whether the target and the responses are to have derivatives, which take time to trace."""

    @classmethod
    def of(cls, game: Game, goal: Goal, pricing: Pricing, limits: PriceRange, epochs: Epoch | None) -> Self:
        """One that allows for limits that bind."""
        prices, binding = pricing.on(game.host_box()), limits.limited and game.n <= MAX_PRICES
        return cls(game, goal, prices, Pricing(constraints=pricing.constraints), limits, epochs, binding)

    @property
    def costly(self) -> bool:
        """Whether its search may well take longer than it takes to compile that with every optimisation."""
        box = self.game.host_box()
        if self.epochs is not None and len(self.epochs.aimed) > _FAR_SEARCHES:
            return True
        return not self.prices.personal and self.game.solver.sizes(box)[0] * self.prices.count(box.n) > _COSTLY

    def during(self, epoch: Epoch | None, names: set[str], solution: Solution | None = None) -> tuple[Game, Task]:
        """The game and the task of an epoch, for a planner whose own formulas use some `names`. Traceable."""
        game = self.game if epoch is None else under(self.game.with_values(epoch.values), epoch.context)
        box = game.known_box(names | self.goal.names_used | self.pricing.names_used)
        task = game.with_social_cost(Task.of(self.goal, box, self.prices, self.pricing, self.limits))
        if solution is not None:
            payment, inside, (target, *_), _ = solution
            task = dataclasses.replace(task, target=target, payment=payment, inside=inside)
        return game, task

    def solve(self, guess: Guess | None, effort: Effort) -> Solution:
        """Any `guess` is tried besides. Traceable, and differentiable but for prices that are searched for."""
        if self.epochs is None:
            return self._solve(None, guess, effort)
        if self.epochs.context is None:
            return lax.map(lambda each: self._solve(each[0], each[1], effort), (self.epochs, guess))
        return self._through_contexts(self.epochs, guess, effort)

    def _through_contexts(self, epochs: Epoch, guesses: Guess | None, effort: Effort) -> Solution:
        """Each search also starts from what the last one found, and only some of them look far beyond that."""
        count, box = len(epochs.aimed), self.game.box

        def solve(last: Guess, each: tuple[Epoch, Guess | None, Array]) -> tuple[Guess, Solution]:
            epoch, guess, far = each
            solution = self._solve(epoch, guess or last, effort._replace(jumps=effort.jumps & far, following=not guess))
            target, incentive, response, *_ = lax.stop_gradient(solution.benchmark)
            return Guess(incentive, target if response is None else response), solution

        first = Guess(jnp.zeros(self.prices.count(box.n), box.lower.dtype), box.start)
        return lax.scan(solve, first, (epochs, guesses, jnp.arange(count) % math.ceil(count / _FAR_SEARCHES) == 0))[1]

    def _solve(self, epoch: Epoch | None, guess: Guess | None, effort: Effort) -> Solution:
        game, task = self.during(epoch, set())
        task, minima = complete(task, self.goal, None if guess is None else guess.response, effort, self.differentiable)
        if epoch is not None:
            task = dataclasses.replace(task, target=jnp.where(epoch.aimed, epoch.aim, task.target))
        if not task.box.steered:
            best = game.best_prices(task, guess, effort, self.differentiable)
        else:
            best = Benchmark(task.target, game.optimal_incentive(task.target))
            if self.binding:
                best = self._within_limits(best, game.best_prices(task, guess, effort, self.differentiable))
        return Solution(task.payment, task.inside, best, minima)

    def _within_limits(self, wanted: Benchmark, found: Benchmark) -> Benchmark:
        """The prices that bring the target about if those are allowed, and else the best that were found."""
        allowed = (self.limits.clip(wanted.incentive) == wanted.incentive).all()
        return found._replace(
            incentive=jnp.where(allowed, wanted.incentive, found.incentive),
            response=jnp.where(allowed, wanted.target, jnp.asarray(found.response)),
        )
