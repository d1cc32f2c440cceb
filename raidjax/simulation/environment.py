"""The simulated agents: they answer an incentive, and the answer is scored."""

import dataclasses
import operator
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.game import Game, linearise
from raidjax.games.nash import MAX_STEPS, NEWTON_STEPS, Equilibrium, respond
from raidjax.games.newton import project
from raidjax.games.types import type_matrix
from raidjax.numerics.linalg import inverse
from raidjax.numerics.loops import each, fusing
from raidjax.planner.goal import Task
from raidjax.planner.policy import forever
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.noise import Distribution, Noise
from raidjax.simulation.optimum import complete
from raidjax.simulation.tally import Tally

_pseudo_gradient = jax.jit(Game.pseudo_gradient)  # so that its formulas are traced once


class Score(NamedTuple):
    """How a round went. One whose solve failed is left out of the regret, and counted."""

    gap: Float[Array, ""]
    """The social cost, less the oracle's."""
    failed: Bool[Array, ""]

    def tally(self) -> Tally:
        """What the round adds to a run's sums."""
        gap = self.gap.astype(float)
        return Tally(regret=gap**2, cost_gap=gap, solver_failures=self.failed.astype(float))


class Targets(NamedTuple):
    """A target that moves."""

    since: Int[Array, " targets"]
    target: Float[Array, "targets n"]
    optimal_incentive: Float[Array, "targets n"]


class Environment(eqx.Module):
    """A game and its noise, with what is needed to score a planner."""

    game: Game
    noise: Noise
    task: Task
    optimal_incentive: Float[Array, " n"]
    theta: Float[Array, "n D"]
    """Θ* in the monomials of the policy's degree, or NaN if they can't represent the game."""
    response_slope: Float[Array, "n n"]
    """∂x*/∂p at the first target, which gives the solver its first step for nothing."""
    targets: Targets | None = None
    max_steps: int = eqx.field(default=MAX_STEPS, static=True)

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Work out the target, p* and Θ*. Traceable and differentiable."""
        game, changes = experiment.game, experiment.goal.changes
        task, targets = complete(experiment.goal, game.box), None
        optimal = game.optimal_incentive(task.target)
        if changes:
            aims = jnp.stack([task.target, *(change.target + 0 * task.target for change in changes)])
            since = jnp.array([1, *(min(change.at, forever()) for change in changes)])
            targets = Targets(since, aims, jax.vmap(game.optimal_incentive)(aims))
        if experiment.policy.clairvoyant:
            task = dataclasses.replace(task, optimal_incentive=optimal)
        slope = -inverse(lax.stop_gradient(linearise(game, task.target)[1]))
        theta = type_matrix(game, experiment.policy.degree)
        return cls(
            game, experiment.noise, task, optimal, theta, jnp.where(jnp.isfinite(slope).all(), slope, 0), targets
        )

    def at(self, t: Int[Array, ""]) -> Self:
        """The environment with the target of round `t`."""
        if self.targets is None:
            return self
        _, target, optimal = (jnp.asarray(array)[(self.targets.since <= t).sum() - 1] for array in self.targets)
        handed = None if self.task.optimal_incentive is None else optimal
        task = dataclasses.replace(self.task, target=target, optimal_incentive=handed)
        return dataclasses.replace(self, task=task, optimal_incentive=optimal)

    def steady(self, t: Int[Array, ""], rounds: Int[Array, ""]) -> Int[Array, ""]:
        """How many of so many rounds, from `t` on, come before the target next moves."""
        if self.targets is None:
            return rounds
        return jnp.where(self.targets.since > t, jnp.minimum(self.targets.since - t, rounds), rounds).min()

    def respond(self, incentive: Float[Array, " n"], key: Key[Array, ""], near: Array | None = None) -> Equilibrium:
        """The agents' answer under the endogenous noise of this key. It may be known to be `near` a point."""
        felt = incentive + self.shock(key)
        return self._solve(felt, self._guess(felt, False) if near is None else near, far=True)

    def play(self, incentive: Float[Array, " n"], key: Key[Array, ""], held: bool = False) -> tuple[Equilibrium, Score]:
        """`respond`, and score the answer against that of an oracle who posts p* under the same noise.

        An incentive that is `held` is likely to be close to p*, which helps the solver.
        """
        task, optimal = self.task, self.optimal_incentive
        if self.noise.endogenous is None:
            answer = self._solve(incentive, self._guess(incentive, held), far=not held)
            failed, reference = ~answer.converged, task.social_cost(task.target, task.payment)
        else:
            felt = jnp.stack([incentive, optimal]) + self.shock(key)[None]
            starts = jnp.stack([self._guess(felt[0], held), self._guess(felt[1], True)])
            if held:  # the two are alike, so one copy of the solver's code serves both
                both = each(self._solve, felt, starts)
                answer, oracle = (jax.tree.map(operator.itemgetter(i), both) for i in (0, 1))
            else:
                answer, oracle = self._solve(felt[0], starts[0], far=True), self._solve(felt[1], starts[1])
            failed = ~(answer.converged & oracle.converged)
            reference = task.social_cost(oracle.x, task.payments(oracle.x, optimal))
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
        """A copy without the solver's safeguard. Newton alone solves most games, and compiles in half the time."""
        return dataclasses.replace(self, max_steps=min(NEWTON_STEPS, self.max_steps))

    def _sample(self, noise: Distribution | None, key: Array) -> Array:
        like = self.task.target
        if noise is None:
            return jnp.zeros_like(like)
        return noise.sample(key, len(like), self.task.precision or like.dtype).astype(like.dtype)

    def _guess(self, incentive: Float[Array, " n"], close: bool) -> Float[Array, " n"]:
        """The response, were the game linear about the target.

        Where the incentive is `close` to p*, cheap steps with the target's Jacobian spare the solver most of its own.
        """
        incentive, box, slope = lax.stop_gradient(incentive), self.task.box, self.response_slope.T
        x = self.task.target + (incentive - self.optimal_incentive) @ slope
        for _ in range(2 if close else 0):
            x = project(jnp.where(jnp.isfinite(x), x, self.task.target), box)
            x = x + (_pseudo_gradient(self.game, x) + incentive) @ slope
        return x

    def _solve(self, incentive: Float[Array, " n"], start: Float[Array, " n"], far: bool = False) -> Equilibrium:
        rounded = incentive.astype(self.task.precision or incentive.dtype)
        solved = respond(self.game, rounded, lax.stop_gradient(start), max_steps=self.max_steps, far=far)
        return solved._replace(x=solved.x.astype(incentive.dtype))
