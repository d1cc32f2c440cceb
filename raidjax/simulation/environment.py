"""The simulated agents: they answer an incentive, and the answer is scored."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Key

from raidjax.games.game import Game, linearise
from raidjax.games.nash import MAX_STEPS, Equilibrium, respond
from raidjax.games.search import NEWTON_STEPS
from raidjax.games.types import type_matrix
from raidjax.numerics import random
from raidjax.numerics.lanes import UNROLL, fill, spread
from raidjax.numerics.linalg import inverse
from raidjax.planner.goal import Task
from raidjax.planner.policy import Observation, forever
from raidjax.simulation.experiment import Experiment
from raidjax.simulation.noise import Distribution, Noise
from raidjax.simulation.optimum import complete
from raidjax.simulation.tally import Tally


class Draws(NamedTuple):
    """A run's random streams. All are indexed by how often the policy has been told, but for `holding`."""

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
    """A game and its noise, with what is needed to score a planner. Its methods take lanes."""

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
            each = jnp.stack([task.target, *(change.target + 0 * task.target for change in changes)])
            since = jnp.array([1, *(min(change.at, forever()) for change in changes)])
            targets = Targets(since, each, jax.vmap(game.optimal_incentive)(each))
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
                starts = [first.x] * (len(keys) - 1) + [self._guess(problems[-1])]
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
        rounds: Int[Array, ""] | None = None,
    ) -> Observation:
        """What the planner sees, after `index` earlier observations. It may be the mean of so many `rounds`.

        The noise of such a mean is one draw over √rounds: exact for normal noise, and of the right variance
        for any. Under endogenous noise the rounds differ, and only the last is seen.
        """
        if rounds is not None and self.noise.endogenous is not None:
            rounds = jnp.ones_like(rounds)
        seen = [incentive] * len(trials)
        if (noise := self.noise.measurement) is not None:
            errors = [self._sample(noise, stream.key(index), incentive) for stream in draws.measurement]
            seen = [incentive + (e if rounds is None else e / jnp.sqrt(rounds.astype(e.dtype))) for e in errors]
        together = jax.tree.map(lambda *arrays: jnp.stack(arrays), *trials)
        return Observation(together.x, jnp.stack(seen), together.interior, together.converged, rounds)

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

    def _guess(self, incentive: Float[Array, "n *lanes"]) -> Float[Array, "n *lanes"]:
        """The response, were the game linear about the target."""
        lanes = incentive.ndim - 1
        shift = lax.stop_gradient(incentive - spread(self.optimal_incentive, lanes))
        if len(shift) > UNROLL:
            return spread(self.task.target, lanes) + jnp.tensordot(self.response_slope, shift, 1)
        rows = zip(self.task.target, self.response_slope, strict=True)
        return jnp.stack(lax.optimization_barrier([sum(map(jnp.multiply, row, shift), x) for x, row in rows]))

    def _solve(self, incentives: Sequence[Array], start: Array | None = None) -> list[Equilibrium]:
        """Solve several problems as one more lane axis, so that the solver is compiled once."""
        dtype = incentives[0].dtype
        stacked = jnp.stack(incentives, 1)
        start = self._guess(stacked) if start is None else start
        solved = respond(self.game, stacked.astype(self.task.precision or dtype), start, max_steps=self.max_steps)
        return [
            Equilibrium(solved.x[:, k].astype(dtype), solved.active[:, k], *(field[k] for field in solved[2:]))
            for k in range(len(incentives))
        ]
