"""Exploring a little in every round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.probing import Probing
from raidjax.planner.protocol import Observation, Request, State
from raidjax.problem.goal import Task


class DitherState(NamedTuple):
    learned: Any
    lost: Bool[Array, ""]


class Dither(WithLeastSquares, Probing):
    """Posts -Θ̂Φ(x†) plus shrinking noise. It observes every round's response and noisy incentive.

    The noise has the covariance `dither`·t^-`dither_decay` times `probe_variance`, and every round counts as a
    probe. The first round, and any after an uninformative one, is an ordinary Gaussian probe. Without that,
    an estimate whose incentive pins an agent to a bound would never be corrected.
    """

    kind = "dither"
    skips = False

    dither: Array = setting(reals(gt=0), 0.1)
    dither_decay: Array = setting(reals(ge=0), 0.5)

    def learned(self, state: DitherState) -> State:
        return state.learned

    def init(self, task: Task) -> DitherState:
        return DitherState(super().init(task), jnp.bool_(True))

    def ask(self, state: DitherState, t: Array, key: Array, task: Task) -> tuple[State, Request]:
        width = jnp.sqrt(self.dither * t.astype(task.target.dtype) ** -self.dither_decay)
        dithered = self.exploit(state.learned.theta, task) + width * self.scatter(key, task)
        return state, Request(jnp.where(state.lost, self.probe(key, task), dithered), probing=True)

    def tell(self, state: DitherState, observation: Observation, task: Task) -> DitherState:
        return DitherState(super().tell(state.learned, observation, task), ~self.accepts(observation, task))

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"dither": [0.001, 0.01, 0.1, 1], "dither_decay": [0.25, 0.5, 1]}
