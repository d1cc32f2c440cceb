"""The pure environment behind Gymnasium's interface."""

import math
import os
from collections.abc import Mapping
from typing import Any

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.config.checks import reals, wholes
from raidjax.env.pure import Env, State, make
from raidjax.errors import InputError
from raidjax.numerics.compilation import computed, kernel
from raidjax.numerics.precision import float64
from raidjax.numerics.random import as_keys, run_keys
from raidjax.problem.task import Task
from raidjax.problem.terms import samples
from raidjax.spec.family import family_from_table
from raidjax.spec.load import load_with_extras, suite_tasks
from raidjax.studies.experiment import MAX_HORIZON, Experiment, require_experiment
from raidjax.world.environment import Environment

_LARGEST = float(np.finfo(np.float32).max)
"""Noise may take a reading anywhere. Gymnasium's own environments have this bound for such."""

Outcome = tuple[np.ndarray, float, bool, bool, dict[str, Any]]


class Gym(gymnasium.Env):
    """A `gymnasium.Env`, in float64. Its observations and rewards are those of `make`, and an action is the prices.

    The action space runs from -R to R, within any limits on the prices. R is a power of two that is above the agents'
    marginal costs, so it says nothing of where the best prices lie. A price beyond it is posted all the same.

    Args:
        experiment: An experiment, or a spec. If a spec has a `[family]`, as the suite's tasks do, each `reset` draws a
            new game from it.
        horizon: The rounds in an episode. By default the experiment's.

    Examples:
        >>> gym = Gym("oscillator-v1")
        >>> observation, info = gym.reset(seed=0)
        >>> info["target"].tolist(), gym.action_space.high.tolist()
        ([0.5, -0.2], [8.0, 8.0])
    """

    def __init__(self, experiment: Experiment | str | os.PathLike[str], horizon: float | None = None) -> None:
        extras: dict[str, Any] = {}
        if isinstance(experiment, str | os.PathLike):
            experiment, extras = load_with_extras(experiment)
        self.experiment, self._family = require_experiment(experiment), extras.get("family")
        self.horizon = wholes(1, MAX_HORIZON)(self.experiment.run.horizon if horizon is None else horizon, "horizon")
        # The pure environment would begin again at its own horizon, and so lose the last observation.
        self._usual = self._env = make(self.experiment, MAX_HORIZON)
        self._state: State | None = None
        self._time = 0
        self.action_space = _price_space(self._env.world)
        self.observation_space = gymnasium.spaces.Box(-_LARGEST, _LARGEST, self._env.obs_shape, np.float64)

    @property
    def task(self) -> Task:
        """What a policy would be told before the coming round: the box, the goal and the prices, but not the costs."""
        return computed(Env.task, self._env, self._begun())

    def reset(self, *, seed: int | None = None, options: Mapping[str, Any] | None = None) -> tuple[np.ndarray, Any]:
        """Begin an episode. The `options` are overrides, such as `{"game.parameters.a": 2}`, in place of a draw."""
        super().reset(seed=seed)
        game, noise = self.np_random.integers(2**63, size=2).tolist()
        if not options and self._family is not None:
            (options,) = family_from_table(self.experiment, dict(self._family) | {"size": 1, "seed": game})
        env = make(self.experiment.replace(options), MAX_HORIZON) if options else self._usual
        if (env.num_actions, env.obs_shape) != (self._usual.num_actions, self._usual.obs_shape):
            raise InputError("the options of reset can't change the number of prices or of readings")
        with float64():
            self._env, self._time = jax.device_put(env), 0
            self._state, shown = kernel(_reset)(self._env, np.uint64(noise))
        return jax.tree.map(np.array, shown)

    def step(self, action: Any) -> Outcome:
        """Post some prices. `info` has the coming round's `target`, beside what `make`'s has."""
        price = np.atleast_1d(reals(0, 1)(action, "the action"))
        with float64():
            self._state, shown = kernel(_step)(self._env, self._begun(), price)
        observation, reward, info = jax.tree.map(np.array, shown)
        self._time += 1
        return observation, float(reward), False, self._time >= self.horizon, info

    def _begun(self) -> State:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset first")
        return self._state


class Episode(gymnasium.Wrapper):
    """What the suite hands an agent: one episode of one game, with nothing in `info` that the meters hide."""

    def __init__(self, gym: Gym, game: Mapping[str, Any]) -> None:
        super().__init__(gym)
        self._gym, self._game, self._begun = gym, game, False
        self.horizon = gym.horizon
        self.rewards: list[float] = []
        self.incentive: np.ndarray | None = None

    @property
    def task(self) -> Task:
        """As in `Gym`."""
        return self._gym.task

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, Any]:
        """The game and its noise are the suite's, whatever the arguments."""
        if self.rewards:
            raise InputError("an agent gets one episode of each game, so it can't reset once it has stepped")
        self._begun = True
        return self._gym.reset(seed=self._game["run.seed"], options=self._game)

    def step(self, action: Any) -> Outcome:
        """As in `Gym`."""
        if not self._begun or len(self.rewards) == self.horizon:
            raise InputError("an agent must reset once, and then step until the episode is truncated")
        observation, reward, terminated, truncated, info = self._gym.step(action)
        self.rewards.append(reward)
        self.incentive = info["incentive"].copy()
        return observation, reward, terminated, truncated, {name: info[name] for name in ("incentive", "target")}


def _reset(env: Env, seed: Array) -> tuple[State, Any]:
    observation, state = env.reset(run_keys(seed, 0))
    return state, (observation, {"target": env.task(state).target})


def _step(env: Env, state: State, price: Array) -> tuple[State, Any]:
    key = jax.random.fold_in(jax.random.fold_in(as_keys(state.seed), 0), state.time)
    observation, state, reward, _, _, info = env.step(key, state, price)
    return state, (observation, reward, info | {"target": env.task(state).target})


def _price_space(world: Environment) -> gymnasium.spaces.Box:
    reach, count = 2.0 ** math.ceil(math.log2(computed(_price_reach, world) or 1)), world.task.box.price_count
    low, high = (np.broadcast_to(each, count) for each in world.task.price_range.bounds)
    ends = np.where(np.isfinite(low), low, np.minimum(high, 0) - reach), np.maximum(low, 0) + reach
    return gymnasium.spaces.Box(ends[0], np.where(np.isfinite(high), high, ends[1]), dtype=np.float64)


def _price_reach(world: Environment) -> Array:
    """The greatest marginal cost of any epoch, as a price. On roads, where those have no end, it is some times theirs
    with no tolls. The best prices count only where they would lie outside."""

    def during(epoch: Array) -> Array:
        now, box = world.during(epoch), world.task.box
        if box.domain.explicit:
            points = jnp.vstack([samples(box, 16), box.lower[None], box.upper[None]])
            marginal = abs(jax.vmap(now.game.pseudo_gradient)(points))
        else:
            marginal = 2 * now.game.pseudo_gradient(now.outcome(now.task.unpriced).x)
        force = jnp.full(box.n, jnp.where(jnp.isfinite(marginal), marginal, 0).max())
        return jnp.maximum(abs(now.task.prices.unsigned.posting(force)).max(), abs(now.optimal_incentive).max())

    return jax.lax.map(during, jnp.arange(world.timeline.count if world.timeline else 1)).max()


for _name in suite_tasks():
    gymnasium.register(f"raidjax/{_name}", f"{__name__}:Gym", kwargs={"experiment": _name})
