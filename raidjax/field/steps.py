"""A policy's steps as compiled functions, for a planner that takes them one at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from raidjax.engines import rounds
from raidjax.field.bounds import Bounds
from raidjax.numerics.compilation import computed
from raidjax.numerics.precision import float64
from raidjax.numerics.random import run_keys
from raidjax.planner.policy import Policy
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.task import Task

on_host = functools.partial(computed, optimised=True)
"""Take a step in float64, and return NumPy's arrays. A campaign takes each many times."""


def ask(policy: Policy, task: Task, state: State, t: Array, told: Array, seed: Any) -> tuple[State, Request]:
    """The request of round `t`, after so many observations, with the draws of run 0 of `simulate`."""
    return rounds.ask(policy, task, rounds.Draws.of(run_keys(seed, 0), policy.trials), state, t, told)


def imputed(task: Task, readings: np.ndarray) -> np.ndarray:
    """The actions that stand for some readings, which are on the last axis."""
    if task.box.meters is None:
        return readings
    with float64():
        rows = jax.vmap(task.imputed)(jnp.asarray(readings).reshape(-1, readings.shape[-1]))
    return np.asarray(rows).reshape(*readings.shape[:-1], -1)


def observations(policy: Policy, bounds: Bounds, x: Any, seen: Any, posted: Any) -> Observation:
    """Some, stacked. Each is the mean of some rounds, so `x` and `seen` are `(observation, round, trial, n)`."""
    interior = np.all(bounds.depth(x) > 0, (1, 3))
    # This mean is exact where the rounds are all alike.
    fields: Any = [*(rows[:, 0] + (rows - rows[:, :1]).mean(1) for rows in (x, seen)), interior, interior | True]
    return Observation(*fields)._replace(
        posted=posted, rounds=np.full(len(x), x.shape[1]) if policy.aggregates else None
    )


def tell(policy: Policy, task: Task, state: State, stacked: Observation) -> State:
    """The state after the first of some `observations`."""
    seen = jax.tree.map(lambda rows: rows[0], stacked)
    return policy.tell(state, seen.with_directions(task, policy.settling is not None), task)
