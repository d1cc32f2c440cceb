"""Recursive least squares: the estimator of Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import linalg
from raidjax.numerics.linalg import outer
from raidjax.planner.estimator import Estimator
from raidjax.planner.policy import Observation


class LeastSquaresState(NamedTuple):
    theta: Float[Array, "n D *lanes"]  # Θ̂
    covariance: Float[Array, "D D *lanes"]  # S
    information: Float[Array, "*lanes"]  # 1/tr(S)


class LeastSquares(Estimator):
    """With ξ = Φ(x̂), and δ = 1 where the response is interior:

        Θ̂ ← Θ̂ - δ (p̂ + Θ̂ξ) ξᵀS / (1 + ξᵀSξ)
        S ← S - δ Sξ ξᵀS / (1 + ξᵀSξ)

    It starts from S = `prior_variance`·I.
    """

    prior_variance: Float[Array, ""]

    def init(self) -> LeastSquaresState:
        return _state(self.initial, self.prior_variance * jnp.eye(self.features.count, dtype=self.initial.dtype))

    def screen(self, response: Array, interior: Array) -> Array:
        return interior

    def update(self, state: LeastSquaresState, observation: Observation) -> LeastSquaresState:
        accepted = self.accepts(observation)[None]
        xi = jnp.where(accepted, self.features(observation.response[0]), 0)
        miss = jnp.where(accepted, observation.incentive[0], 0) + (state.theta * xi[None]).sum(1)
        direction = (state.covariance * xi[:, None]).sum(0)
        gain = 1 / (1 + (xi * direction).sum(0, keepdims=True))
        # Multiplying by the gain last keeps S exactly symmetric.
        return _state(
            state.theta - outer(miss * gain, direction), state.covariance - outer(direction, direction) * gain[None]
        )

    def min_eigenvalue(self, state: LeastSquaresState) -> Array:
        return 1 / linalg.largest_eigenvalue(state.covariance)


def _state(theta: Array, covariance: Array) -> LeastSquaresState:
    return LeastSquaresState(theta, covariance, 1 / linalg.diagonal(covariance).sum(0))
