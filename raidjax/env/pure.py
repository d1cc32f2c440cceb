"""`reset` and `step` as pure functions, in gymnax's convention."""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, Key, UInt32

from raidjax.config.checks import traced, wholes
from raidjax.errors import InputError
from raidjax.numerics import random
from raidjax.numerics.compilation import jit
from raidjax.numerics.loops import select_tree, when
from raidjax.numerics.precision import cast, full_products
from raidjax.problem.task import Task
from raidjax.studies.experiment import MAX_HORIZON, Experiment, require_experiment
from raidjax.studies.preparation import prepare
from raidjax.world.agents import Agents
from raidjax.world.environment import Environment

Observed = Float[Array, " readings+series"]


class State(NamedTuple):
    """Where an episode stands. It holds what a planner can't see, so a fair agent goes by the observations alone.

    Attributes:
        time: The rounds that have been played.
        seed: The words of the key that `reset` was given, from which any contexts are drawn.
        agents: Their last actions and their memory, if they lag.
    """

    time: Int[Array, ""]
    seed: UInt32[Array, " 2"]
    agents: Agents | None


Step = tuple[Observed, State, Float[Array, ""], Bool[Array, ""], Bool[Array, ""], dict[str, Array]]


class Env(eqx.Module):
    """What `make` returns. It works in the caller's precision, and is a tree of arrays.

    An observation has the meters' readings of the last round, which are zeros before the first, and then the context of
    the coming round, in the order of the series' names.
    """

    world: Environment
    horizon: int = eqx.field(static=True)

    @property
    def num_actions(self) -> int:
        """How many prices are posted in a round."""
        return self.world.task.box.price_count

    @property
    def obs_shape(self) -> tuple[int]:
        """That of an observation."""
        task = self.world.task
        return (task.box.reading_count + (0 if task.context is None else len(task.context.names)),)

    def reset(self, key: Key[Array, ""]) -> tuple[Observed, State]:
        """Begin an episode. `jax.random.fold_in(jax.random.key(seed), r)` gives the contexts of run r of `simulate`."""
        return _reset(self, random.as_threefry(key))

    def step(self, key: Key[Array, ""], state: State, price: Any) -> Step:
        """Post some prices, which are first brought within any limits and `prices.constraints`.

        Args:
            key: It draws the round's noise.
            state: The last that `reset` or `step` returned.
            price: A number for each price.

        Returns:
            The observation, the state, the reward, `terminated`, `truncated` and `info`. The reward is the least social
            cost less that of the round. It is NaN, as are the readings, if no equilibrium was found. An episode never
            terminates. At the horizon it is truncated, and the observation and the state are those of a new one.
            `info` has the `incentive` as it was posted, the true `response`, its `reading`, whether the solve
            `converged`, and under `goal.constraints` their `violation`.
        """
        price = jnp.atleast_1d(jnp.asarray(price, float))
        if price.shape != (self.num_actions,):
            raise InputError(f"price must have the shape ({self.num_actions},); got {price.shape}")
        return _step(self, random.as_threefry(key), state, price)

    def task(self, state: State) -> Task:
        """What a policy would be told before the coming round: the box, the goal and the prices, but not the costs."""
        return dataclasses.replace(_coming(self, state).task.public, optimal_incentive=None)


def make(experiment: Experiment, horizon: float | None = None) -> Env:
    """An experiment as an environment, for `jax.jit`, `vmap` and `grad`.

    Args:
        experiment: The problem. Of its policy, only the limits on the prices count. Its numbers may be traced.
        horizon: The rounds in an episode. By default the experiment's.

    Examples:
        >>> import raidjax as rx
        >>> env = make(rx.Experiment({"costs": ["(x1 - 5)^2/2"], "lower": 0, "upper": 9}, {"target": 1}))
        >>> _, state = env.reset(jax.random.key(0))
        >>> env.step(jax.random.key(1), state, 3)[0].round(3).tolist()
        [2.0]
    """
    experiment = require_experiment(experiment)
    rounds = wholes(1, MAX_HORIZON)(experiment.run.horizon if horizon is None else horizon, "horizon")
    experiment = experiment.replace({"run": None})
    return Env(_traced_world(experiment) if traced(experiment) else prepare(experiment), rounds)


@jit
@full_products()
def _traced_world(experiment: Experiment) -> Environment:
    return cast(experiment, jnp.result_type(float))._environment()


def _coming(env: Env, state: State) -> Environment:
    """The world of the round that follows a state."""
    return cast(env.world, jnp.result_type(float)).of_run(random.as_keys(state.seed)).at(state.time + 1)


def _first_state(env: Env, key: Key[Array, ""]) -> State:
    return State(jnp.zeros((), int), jax.random.key_data(key), cast(env.world, jnp.result_type(float)).agents())


def _observed(env: Env, state: State, reading: Array) -> Observed:
    context = _coming(env, state).task.context
    return reading if context is None else jnp.concatenate([reading, context.values])


@jit
def _reset(env: Env, key: Key[Array, ""]) -> tuple[Observed, State]:
    state = _first_state(env, key)
    return _observed(env, state, jnp.zeros(env.world.task.box.reading_count)), state


@jit
@full_products()
def _step(env: Env, key: Key[Array, ""], state: State, price: Float[Array, " prices"]) -> Step:
    world, (shock, misread, restart) = _coming(env, state), random.relatives(key, 3)
    posed = world.pose(world.task.price_range.clip(price), shock)
    response, agents = world.answer(posed.price, posed.equilibrium, state.agents)
    score, x = world.score(posed, response), jnp.where(response.converged, response.x, jnp.nan)
    reading = world.task.read(x)
    if world.noise.response is not None:
        # The branch keeps XLA from drawing the noise anew inside each operation that uses the reading.
        reading += when(response.converged, lambda: world.misreading(response.x, misread), jnp.zeros_like(reading))
    info = {"incentive": posed.incentive, "response": x, "reading": reading, "converged": ~score.failed}
    if world.task.constrained:
        info["violation"] = world.task.violation(x, posed.incentive)

    truncated = state.time + 1 >= min(env.horizon, jnp.iinfo(state.time.dtype).max)
    state = select_tree(truncated, _first_state(env, restart), State(state.time + 1, state.seed, agents))
    observation = _observed(env, state, jnp.where(truncated, 0, reading))
    return observation, state, jnp.where(score.failed, jnp.nan, -score.gap), jnp.bool_(False), truncated, info
