"""A policy's steps as compiled functions, for a planner that takes them one at a time."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from raidjax.engines import rounds
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.random import run_keys
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.goal import Task


def on_host(step: Callable[..., Any], *arguments: Any) -> Any:
    """Take a step in float64, and return NumPy's arrays."""
    with float64():
        return jax.device_get(kernel(step)(*arguments))


def init(policy: Policy, task: Task) -> State:
    """The state before round 1."""
    return policy.init(task)


def ask(policy: Policy, task: Task, state: State, t: Array, told: Array, seed: Any) -> tuple[State, Request]:
    """The request of round `t`, after so many observations, with the draws of run 0 of `simulate`."""
    return rounds.ask(policy, task, rounds.Draws.of(run_keys(seed, 0), policy.trials), state, t, told)


def tell(policy: Policy, task: Task, state: State, observations: Observation) -> State:
    """Take in observations, which are stacked along a first axis."""
    return lax.scan(lambda state, seen: (policy.tell(state, policy.wary(seen, task), task), None), state, observations)[
        0
    ]
