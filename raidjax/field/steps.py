"""A policy's steps as compiled functions, for a planner that takes them one at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from raidjax.engines import rounds
from raidjax.field.bounds import Bounds
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.random import run_keys
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.task import Task


def on_host(step: Callable[..., Any], *arguments: Any) -> Any:
    """Take a step in float64, and return NumPy's arrays."""
    with float64():
        return jax.device_get(kernel(step)(*arguments))


def ask(policy: Policy, task: Task, state: State, t: Array, told: Array, seed: Any) -> tuple[State, Request]:
    """The request of round `t`, after so many observations, with the draws of run 0 of `simulate`."""
    return rounds.ask(policy, task, rounds.Draws.of(run_keys(seed, 0), policy.trials), state, t, told)


def told(policy: Policy, task: Task, bounds: Bounds, state: State, x: Any, seen: Any, posted: Any) -> State:
    """The state after some observations, each the mean of some rounds: `(observation, round, trial, n)`."""
    interior = np.all(bounds.depth(x) > 0, (1, 3))
    # This mean is exact where the rounds are all alike.
    fields: Any = [*(rows[:, 0] + (rows - rows[:, :1]).mean(1) for rows in (x, seen)), interior, interior | True]
    observations = Observation(*fields)._replace(
        posted=posted, rounds=np.full(len(x), x.shape[1]) if policy.aggregates else None
    )
    return on_host(_tell, policy, task, state, observations)


def _tell(policy: Policy, task: Task, state: State, observations: Observation) -> State:
    """Take in observations, which are stacked along a first axis."""

    def step(state: State, seen: Observation) -> tuple[State, None]:
        return policy.tell(state, seen.with_directions(task, policy.settling is not None), task), None

    return lax.scan(step, state, observations)[0]
