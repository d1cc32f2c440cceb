"""Exploring a little in every round."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool

from raidjax.planner.estimators.base import Estimator
from raidjax.planner.probes.base import AboutGaussian, Belief
from raidjax.planner.protocol import Observation
from raidjax.problem.task import Task


class DitherState(NamedTuple):
    lost: Bool[Array, ""]
    """Whether there has been no observation yet, or the last taught nothing."""


class Dithered(AboutGaussian):
    """The best guess, plus noise with `share`·t^-`decay` times the covariance of the `plain` probes.

    The first probe, and any after an uninformative one, is a plain one. Without that, an estimate whose prices pin
    an agent to a bound would never be corrected.
    """

    share: Any
    decay: Any

    def init(self, estimator: Estimator, task: Task) -> DitherState:
        return DitherState(jnp.bool_(True))

    def ask(self, state: DitherState, belief: Belief, probing: Array, key: Array) -> tuple[DitherState, Array]:
        width = jnp.sqrt(self.share * belief.t.astype(belief.incentive.dtype) ** -self.decay)
        dithered = belief.incentive + width * self.plain.scatter(key, belief.task)
        return state, jnp.where(state.lost, self.plain.probe(key, belief.task), dithered)

    def tell(self, state: DitherState, observation: Observation, estimator: Estimator, task: Task) -> DitherState:
        return DitherState(~estimator.accepts(observation))
