"""Named metrics: the curves that a policy or a user adds to a result."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.planner.protocol import Report, State
from raidjax.problem.task import Task


class Snapshot(NamedTuple):
    """A run at the end of a recorded round: all that a metric may look at."""

    t: Int[Array, ""]
    state: State
    """The policy's."""
    report: Report
    """What the policy believes."""
    task: Task
    """The box, and the goal of this round."""
    game: Game
    """The true game. A metric only scores a run, so the policy learns nothing from it."""
    optimal_incentive: Float[Array, " n"]


Metric = Callable[[Snapshot], Any]


def evaluate(metrics: Mapping[str, Metric], snapshot: Snapshot) -> list[Float[Array, ""]]:
    """The value of each metric."""
    values = {name: jnp.asarray(metric(snapshot), float) for name, metric in metrics.items()}
    for name, value in values.items():
        if value.shape:
            raise InputError(f"the metric {name} must return one number; it returned shape {value.shape}")
    return list(values.values())
