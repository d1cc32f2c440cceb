"""The simulated agents: they answer an incentive, and the answer is scored."""

import dataclasses
import functools
import operator
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, Key

from raidjax.games.equilibrium import Equilibrium
from raidjax.games.game import Game
from raidjax.games.optimum import complete
from raidjax.games.roads import Roads
from raidjax.games.solver import Solver
from raidjax.games.types import type_matrix
from raidjax.numerics.linalg import inverse
from raidjax.numerics.loops import fusing, map_rows
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import forever
from raidjax.problem.goal import Goal, Task
from raidjax.problem.prices import Pricing
from raidjax.problem.roads import TravelTime
from raidjax.world.benchmark import benchmark
from raidjax.world.dynamics import AtOnce, Dynamics
from raidjax.world.noise import Distribution, Noise
from raidjax.world.scoring import Score

_pseudo_gradient = jax.jit(Game.pseudo_gradient)  # so that its formulas are traced once


class Targets(NamedTuple):
    """A target that moves."""

    since: Int[Any, " targets"]
    target: Float[Array, "targets n"]
    optimal_incentive: Float[Array, "targets prices"]
    optimal_response: Float[Array, "targets n"] | None


class Environment(eqx.Module):
    """A game and its noise, with what is needed to score a planner."""

    game: Game
    noise: Noise
    task: Task
    optimal_incentive: Float[Array, " prices"]
    theta: Float[Array, "n D"]
    """Θ* in the features that the policy reports in, or NaN if they can't represent the game."""
    response_slope: Float[Array, "n n"] | None
    """∂x*/∂p at the first target, which gives the solver its first step for nothing. Only a small box has it."""
    solver: Solver
    targets: Targets | None = None
    dynamics: Dynamics = eqx.field(default_factory=AtOnce)
    memory: Any = None
    """What the agents remember at the start of the round."""
    optimal_response: Float[Array, " n"] | None = None
    """The response to p*, where the prices are too few to bring the target about."""
    unpriced_response: Float[Array, " n"] | None = None
    """In that case, the response to no prices."""

    @classmethod
    def of(cls, game: Game, goal: Goal, noise: Noise, policy: Policy, pricing: Pricing | None = None) -> Self:
        """Work out the target, p* and Θ*. Traceable and differentiable."""
        box = game.known_box(goal.names_used | policy.names_used)
        task, targets = complete(goal, box, (pricing or Pricing()).on(box)), None
        if isinstance(game, Roads):
            task = dataclasses.replace(task, formula=TravelTime(game.times))
        aims = jnp.stack([task.target, *(box.filled(change.target) for change in goal.changes or ())])
        searched = not task.prices.personal or box.scope.roads
        optima = ((lambda function: functools.partial(lax.map, function)) if searched else jax.vmap)(
            lambda aim: benchmark(game, dataclasses.replace(task, target=aim), policy)
        )(aims)
        target, optimal, reached, unpriced = jax.tree.map(operator.itemgetter(0), optima)
        task = dataclasses.replace(task, target=target)
        if goal.changes:
            since = jnp.array([1, *(min(change.at, forever()) for change in goal.changes)])
            targets = Targets(since, aims, optima.incentive, optima.response)
        if policy.clairvoyant:
            task = dataclasses.replace(task, optimal_incentive=optimal)
        slope = None
        if game.plain and task.prices.personal:
            slope = -inverse(lax.stop_gradient(game.linearise(task.target)[1]))
            slope = jnp.where(jnp.isfinite(slope).all(), slope, 0)
        features = policy.reported_features(box)
        # An equation hides whatever part of the costs lies along its normal, and trips are equations too.
        hidden = box.scope.roads or any(group.equal for group in box.rows.groups)
        theta = jnp.full((box.n, features.count), jnp.nan, target.dtype) if hidden else type_matrix(game, features)
        responses = {"optimal_response": reached, "unpriced_response": unpriced}
        return cls(game, noise, task, optimal, theta, slope, game.solver, targets, **responses)

    def at(self, t: Int[Array, ""]) -> Self:
        """The environment with the target of round `t`."""
        if self.targets is None:
            return self
        index = (self.targets.since <= t).sum() - 1
        _, target, optimal, response = jax.tree.map(lambda array: jnp.asarray(array)[index], self.targets)
        handed = None if self.task.optimal_incentive is None else optimal
        task = dataclasses.replace(self.task, target=target, optimal_incentive=handed)
        return dataclasses.replace(self, task=task, optimal_incentive=optimal, optimal_response=response)

    @property
    def optimal_social_cost(self) -> Float[Array, ""]:
        """The least that these prices can reach."""
        task, x = self.task, self.optimal_response
        if x is None:
            return task.social_cost(task.target, task.payment)
        return task.social_cost(x, task.payments(x, self.optimal_incentive))

    def outcome(self, incentive: Float[Array, " prices"]) -> Equilibrium:
        """The equilibrium under some prices, with no noise."""
        felt = self.task.prices.force(incentive)
        return self._solve(felt, self._guess(felt, False))

    def tracking_error(self, x: Float[Array, " n"]) -> Float[Array, " n"]:
        """x - x†. Under a social cost of the user's own, x† is the best that these prices can reach."""
        return x - (
            self.task.target if self.optimal_response is None or self.task.formula is None else self.optimal_response
        )

    def steady(self, t: Int[Array, ""], rounds: Int[Array, ""]) -> Int[Array, ""]:
        """How many of so many rounds, from `t` on, come before the target next moves."""
        if self.targets is None:
            return rounds
        return jnp.where(self.targets.since > t, jnp.minimum(self.targets.since - t, rounds), rounds).min()

    def respond(self, incentive: Float[Array, " n"], key: Key[Array, ""], near: Array | None = None) -> Equilibrium:
        """The agents' answer under the endogenous noise of this key. It may be known to be `near` a point."""
        felt = self.task.prices.force(incentive + self.shock(key))
        equilibrium = self._solve(felt, self._guess(felt, False) if near is None else near, far=True)
        return self.dynamics.respond(self.game, self.memory, felt, equilibrium)

    def play(self, incentive: Float[Array, " n"], key: Key[Array, ""], held: bool = False) -> tuple[Equilibrium, Score]:
        """`respond`, and score the answer against that of an oracle who posts p* under the same noise.

        An incentive that is `held` is likely to be close to p*, which helps the solver.
        """
        task, optimal, felt = self.task, self.optimal_incentive, self.task.prices.force(incentive)
        if self.noise.endogenous is None:
            answer = self._solve(felt, self._guess(felt, held), far=not held)
            failed, reference = ~answer.converged, self.optimal_social_cost
        else:
            shock = task.prices.force(self.shock(key))
            felt, ideal = felt + shock, task.prices.force(optimal) + shock
            starts = self._guess(felt, held), self._guess(ideal, True)
            if held or not fusing.value:  # one copy of the solver's code serves both
                both = map_rows(
                    functools.partial(self._solve, far=not held), jnp.stack([felt, ideal]), jnp.stack(starts)
                )
                answer, oracle = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
            else:
                answer, oracle = self._solve(felt, starts[0], far=True), self._solve(ideal, starts[1])
            failed = ~(answer.converged & oracle.converged)
            reference = task.social_cost(oracle.x, task.payments(oracle.x, optimal))
        answer = self.dynamics.respond(self.game, self.memory, felt, answer)
        gap = task.social_cost(answer.x, task.payments(answer.x, incentive)) - reference
        return answer, Score(jnp.where(failed, 0, gap), failed)

    def shock(self, key: Key[Array, ""]) -> Float[Array, " n"]:
        """The endogenous noise v that a key stands for."""
        return self._sample(self.noise.endogenous, key)

    def error(self, key: Key[Array, ""]) -> Float[Array, " n"]:
        """The measurement noise e that a key stands for."""
        return self._sample(self.noise.measurement, key)

    def estimation_error(self, theta: Float[Array, "n D"]) -> Float[Array, ""]:
        """‖Θ̂ - Θ*‖²_F. Where either is NaN so is this, but no NaN reaches a derivative."""
        miss = theta - self.theta
        known = ~jnp.isnan(miss)
        return (jnp.where(known, miss, 0) ** 2).sum() + jnp.where(known.all(), 0, jnp.nan)

    def newton_only(self) -> Self:
        """A copy without the solver's safeguard."""
        return dataclasses.replace(self, solver=self.solver.newton_only())

    def _sample(self, noise: Distribution | None, key: Array) -> Array:
        like = self.task.unpriced
        if noise is None:
            return jnp.zeros_like(like)
        return noise.sample(key, len(like), self.task.precision or like.dtype).astype(like.dtype)

    def _guess(self, incentive: Float[Array, " n"], close: bool) -> Float[Array, " n"]:
        """The response, were the game linear about the target.

        Where the incentive is `close` to p*, cheap steps with the target's Jacobian spare the solver most of its own.
        """
        if self.response_slope is None:
            return jnp.asarray(self.task.target if self.optimal_response is None else self.optimal_response)
        incentive, box, slope = lax.stop_gradient(incentive), self.task.box, self.response_slope.T
        x = self.task.target + (incentive - self.task.prices.force(self.optimal_incentive)) @ slope
        for _ in range(2 if close else 0):
            x = box.project(jnp.where(jnp.isfinite(x), x, self.task.target))
            x = x + (_pseudo_gradient(self.game, x) + incentive) @ slope
        return x

    def _solve(self, incentive: Float[Array, " n"], start: Float[Array, " n"], far: bool = False) -> Equilibrium:
        rounded = incentive.astype(self.task.precision or incentive.dtype)
        solved = self.solver.solve(self.game, rounded, lax.stop_gradient(start), far)
        return solved._replace(x=solved.x.astype(incentive.dtype))
