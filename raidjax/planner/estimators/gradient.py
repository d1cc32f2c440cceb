"""An estimator that takes one gradient step for each observation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.planner.estimators.base import Estimator


class GradientState(NamedTuple):
    theta: Float[Array, "n D"]
    information: Float[Array, ""]  # NaN: it keeps no measure of that


class NormalisedGradient(Estimator):
    """θᵢ ← θᵢ + η ξ(-p̂ᵢ - ξᵀθᵢ), with η = `gain`/(1 + ‖ξ‖²), where the response is interior."""

    gain: Float[Array, ""]

    def init(self) -> GradientState:
        return GradientState(jnp.asarray(self.initial), jnp.full((), jnp.nan, self.initial.dtype))

    def update(self, state: GradientState, sample: tuple[Array, Array]) -> GradientState:
        xi, incentive = sample
        step = self.gain / (1 + xi @ xi)
        return state._replace(theta=state.theta - jnp.outer(incentive + state.theta @ xi, step * xi))

    def fade(self, state: GradientState, weight: Array) -> GradientState:
        """A constant gain forgets by itself."""
        return state
