"""Exploring a little in every round."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from raidjax.numerics.settings import reals, setting
from raidjax.planner.goal import Task
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.policy import Request, State
from raidjax.planner.probing import Probing


class Dither(WithLeastSquares, Probing):
    """Posts -Θ̂Φ(x†) plus shrinking noise. It observes every round's response and noisy incentive.

    The noise has the covariance `dither`·t^-`dither_decay` times `probe_variance`, and every round counts as a
    probe. Until a response has been informative, it is centred on `probe_mean` and does not shrink.
    """

    kind = "dither"
    skips = False

    dither: Array = setting(reals(gt=0), 0.1)
    dither_decay: Array = setting(reals(ge=0), 0.5)

    def ask(self, state: State, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        width = jnp.sqrt(self.dither * t.astype(task.target.dtype) ** -self.dither_decay)
        dithered = self.exploit(state.theta, task) + width * self.scatter(key, task)
        informed = state.information > self.init(task).information
        return state, Request(jnp.where(informed, dithered, self.probe(key, task)), probing=True)

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"dither": [0.01, 0.1, 1], "dither_decay": [0.25, 0.5, 1]}
