"""The design problem: the target and the best prices for a planner who knows the costs.

It owes nothing to the policy but its limits on the prices, so all the policies of a comparison share one solution.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from raidjax.games.benchmark import Benchmark, Wish
from raidjax.games.game import Game
from raidjax.games.optimum import complete
from raidjax.problem.goal import Goal
from raidjax.problem.price_range import Posted, PriceRange
from raidjax.problem.prices import MAX_PRICES, Prices, Pricing
from raidjax.problem.task import Task
from raidjax.world.timeline import Epoch


class Solution(NamedTuple):
    """What `Task` leaves to be solved for, and the best prices. Where things change, it has a row for each epoch."""

    payment: Float[Array, " agents"]
    inside: Float[Array, " n"] | None
    benchmark: Benchmark


class Guess(NamedTuple):
    """Prices that are known to do well, and the response to them."""

    incentive: Posted
    response: Float[Array, " n"]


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
    """As in a `Wish`."""

    @classmethod
    def of(cls, game: Game, goal: Goal, pricing: Pricing, limits: PriceRange, epochs: Epoch | None) -> Self:
        """One that allows for limits that bind."""
        prices, binding = pricing.on(game.host_box()), limits.limited and game.n <= MAX_PRICES
        return cls(game, goal, prices, Pricing(constraints=pricing.constraints), limits, epochs, binding)

    def during(self, epoch: Epoch | None, names: set[str], solution: Solution | None = None) -> tuple[Game, Task]:
        """The game and the task of an epoch, for a planner whose own formulas use some `names`. Traceable."""
        game = self.game if epoch is None else self.game.with_values(epoch.values)
        box = game.known_box(names | self.goal.names_used | self.pricing.names_used)
        task = game.with_social_cost(Task.of(self.goal, box, self.prices, self.pricing, self.limits))
        if solution is not None:
            payment, inside, (target, *_) = solution
            task = dataclasses.replace(task, target=target, payment=payment, inside=inside)
        return game, task

    def solve(self, guess: Guess | None = None, thorough: Any = False) -> Solution:
        """Any `guess` is tried besides. Traceable, and differentiable but for prices that are searched for."""

        def one(given: tuple[Epoch | None, Guess | None]) -> Solution:
            return self._solve(*given, thorough)

        return one((None, guess)) if self.epochs is None else lax.map(one, (self.epochs, guess))

    def _solve(self, epoch: Epoch | None, guess: Guess | None, thorough: Any) -> Solution:
        game, task = self.during(epoch, set())
        task = complete(task, self.goal, guess and guess.response)
        if epoch is not None:
            task = dataclasses.replace(task, target=jnp.where(epoch.aimed, epoch.aim, task.target))
        wish = Wish(guess and guess.incentive, thorough, self.differentiable)
        if task.box.searched or not game.domain.explicit:
            return Solution(task.payment, task.inside, game.best_prices(task, wish))
        best = Benchmark(task.target, game.optimal_incentive(task.target))
        if self.binding:
            allowed, found = (self.limits.clip(best.incentive) == best.incentive).all(), game.best_prices(task, wish)
            kept = jax.tree.map(lambda *each: jnp.where(allowed, *each), (best.incentive, task.target), found[1:3])
            best = found._replace(incentive=kept[0], response=kept[1])
        return Solution(task.payment, task.inside, best)
