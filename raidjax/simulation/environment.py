"""The simulated agents: they answer an incentive, and the answer is scored."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.game import Game
from raidjax.games.nash import MAX_STEPS, Equilibrium, respond
from raidjax.games.search import NEWTON_STEPS
from raidjax.games.types import type_matrix
from raidjax.numerics import random
from raidjax.numerics.lanes import fill, spread
from raidjax.planner.goal import Task
from raidjax.planner.policy import Observation
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.noise import Distribution, Noise
from raidjax.simulation.optimum import complete


class Draws(NamedTuple):
    """A run's random streams. All are indexed by the number of earlier probes, but for `holding`."""

    policy: random.Stream
    holding: random.Stream
    """The endogenous noise of exploiting rounds, indexed by the round."""
    measurement: list[random.Stream]
    """One for each trial."""
    endogenous: list[random.Stream]
    """One for each trial."""

    @classmethod
    def of(cls, key: Key[Array, "*lanes"], trials: int) -> "Draws":
        """The streams of the run that has this key."""
        policy, holding, *others = random.streams(key, 2 + 2 * trials)
        return cls(policy, holding, others[0::2], others[1::2])


class Score(NamedTuple):
    """How a round went. One whose solve failed is left out of the regret, and counted."""

    gap: Float[Array, "*lanes"]
    """The social cost, less the oracle's."""
    failed: Bool[Array, "*lanes"]


class Environment(eqx.Module):
    """A game and its noise, with what is needed to score a planner. Its methods take lanes."""

    game: Game
    noise: Noise
    task: Task
    optimal_incentive: Float[Array, " n"]
    theta: Float[Array, "n D"]
    """Θ* in the monomials of the policy's degree, or NaN if they can't represent the game."""
    max_steps: int = eqx.field(default=MAX_STEPS, static=True)

    @classmethod
    def of(cls, experiment: Experiment) -> Self:
        """Work out the target, p* and Θ*. Traceable and differentiable."""
        game = experiment.game
        task = complete(experiment.goal, game.box)
        return cls(
            game,
            experiment.noise,
            task,
            game.optimal_incentive(task.target),
            type_matrix(game, experiment.policy.degree),
        )

    def play(self, incentive: Float[Array, "n *lanes"], keys: Sequence[Array]) -> tuple[list[Equilibrium], Score]:
        """Issue `incentive` once for each key of endogenous noise, and score the first trial.

        The oracle posts p* under the first trial's noise. With no such noise, it reaches the target.
        """
        task = self.task
        if self.noise.endogenous is None:
            (first,) = self._solve([incentive])
            trials, failed = [first] * len(keys), ~first.converged
            reference = task.social_cost(task.target, task.payment)
        else:
            shocks = [self.shock(key, incentive) for key in keys]
            optimal = fill(self.optimal_incentive, incentive.shape[1:])
            problems = [*(incentive + shock for shock in shocks), optimal + shocks[0]]
            if len(keys) == 1:
                *trials, oracle = self._solve(problems)
            else:  # the later trials are close to the first, and the oracle is close to the target
                (first,) = self._solve(problems[:1])
                starts = [first.x] * (len(keys) - 1) + [fill(task.target, incentive.shape[1:])]
                *trials, oracle = first, *self._solve(problems[1:], jnp.stack(starts, 1))
            first, failed = trials[0], ~(trials[0].converged & oracle.converged)
            reference = task.social_cost(oracle.x, task.payments(oracle.x, optimal))
        gap = task.social_cost(first.x, task.payments(first.x, incentive)) - reference
        return trials, Score(jnp.where(failed, 0, gap), failed)

    def replay(self, incentive: Float[Array, "n *lanes"], keys: Sequence[Array]) -> list[Equilibrium]:
        """The trials of `play`, without the cost of scoring them."""
        if self.noise.endogenous is None:
            return self._solve([incentive]) * len(keys)
        return self._solve([incentive + self.shock(key, incentive) for key in keys])

    def observe(
        self,
        incentive: Float[Array, "n *lanes"],
        trials: Sequence[Equilibrium],
        draws: Draws,
        index: Int[Array, "*lanes"],
    ) -> Observation:
        """What the planner sees of the probe that has `index` probes before it."""
        seen = [incentive] * len(trials)
        if (noise := self.noise.measurement) is not None:
            seen = [incentive + self._sample(noise, stream.key(index), incentive) for stream in draws.measurement]
        together = jax.tree.map(lambda *arrays: jnp.stack(arrays), *trials)
        return Observation(together.x, jnp.stack(seen), together.interior, together.converged)

    def estimation_error(self, theta: Float[Array, "n D *lanes"]) -> Float[Array, "*lanes"]:
        """‖Θ̂ - Θ*‖²_F. Where either is NaN so is this, but no NaN reaches a derivative."""
        miss = theta - spread(self.theta, theta.ndim - 2)
        known = ~jnp.isnan(miss)
        return (jnp.where(known, miss, 0) ** 2).sum((0, 1)) + jnp.where(known.all((0, 1)), 0, jnp.nan)

    def shock(self, key: Key[Array, "*lanes"], like: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """The endogenous noise v that a key stands for."""
        return jnp.zeros_like(like) if self.noise.endogenous is None else self._sample(self.noise.endogenous, key, like)

    def hasty(self) -> Self:
        """A copy without the solver's safeguard. Newton alone solves most games, and compiles in half the time."""
        return dataclasses.replace(self, max_steps=min(NEWTON_STEPS, self.max_steps))

    def _sample(self, noise: Distribution, key: Array, like: Array) -> Array:
        return noise.sample(key, len(like), self.task.precision or like.dtype).astype(like.dtype)

    def _solve(self, incentives: Sequence[Array], start: Array | None = None) -> list[Equilibrium]:
        """Solve several problems as one more lane axis, so that the solver is compiled once."""
        dtype = incentives[0].dtype
        stacked = jnp.stack(incentives, 1).astype(self.task.precision or dtype)
        solved = respond(self.game, stacked, self.task.target if start is None else start, max_steps=self.max_steps)
        return [
            Equilibrium(solved.x[:, k].astype(dtype), solved.active[:, k], *(field[k] for field in solved[2:]))
            for k in range(len(incentives))
        ]
