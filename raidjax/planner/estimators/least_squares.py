"""Recursive least squares: the estimator of Algorithm 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import linalg, spectra
from raidjax.planner.estimators.base import Regression


class LeastSquaresState(NamedTuple):
    theta: Float[Array, "n D"]  # Θ̂
    covariance: Float[Array, "D D"]  # S
    information: Float[Array, ""]  # 1/tr(S)


class LeastSquares(Regression):
    """With ξ = Φ(x̂), and δ = 1 where the response is interior:

        Θ̂ ← Θ̂ - δ (p̂ + Θ̂ξ) ξᵀS / (1 + ξᵀSξ)
        S ← S - δ Sξ ξᵀS / (1 + ξᵀSξ)

    It starts from S = `prior_variance`·I.
    """

    prior_variance: Any

    additive = True

    @property
    def prior_precision(self) -> Array:
        return 1 / self.prior_variance

    def information_of(self, variances: Array) -> Array:
        return 1 / variances.sum(0)

    def init(self) -> LeastSquaresState:
        return _state(
            jnp.asarray(self.initial), self.prior_variance * jnp.eye(self.features.count, dtype=self.initial.dtype)
        )

    def update(self, state: LeastSquaresState, sample: tuple[Array, Array]) -> LeastSquaresState:
        (xi, incentive), theta, covariance = sample, state.theta, linalg.symmetric(state.covariance)
        direction = covariance @ xi
        gain = 1 / (1 + xi @ direction)
        covariance = linalg.downdate(covariance, direction, gain)
        return _state(theta - jnp.outer((incentive + theta @ xi) * gain, direction), covariance)

    def statistics(self, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        xi, incentive = sample
        return jnp.outer(xi, xi), jnp.outer(incentive, xi)

    def absorb(self, state: LeastSquaresState, statistics: tuple[Array, Array]) -> LeastSquaresState:
        gram, moment = statistics
        covariance = linalg.inverse(jnp.eye(len(gram), dtype=gram.dtype) + state.covariance @ gram) @ state.covariance
        covariance = (covariance + covariance.T) / 2
        return _state(state.theta - (moment + state.theta @ gram) @ covariance, covariance)

    def fade(self, state: LeastSquaresState, weight: Array) -> LeastSquaresState:
        """S⁻¹ ← weight·S⁻¹ + (1 - weight)/`prior_variance`, so that S never grows beyond its start."""
        identity = jnp.eye(len(state.covariance), dtype=state.covariance.dtype)
        shrinking = weight * identity + (1 - weight) * self.prior_precision * state.covariance
        covariance = linalg.inverse(shrinking) @ state.covariance
        return _state(state.theta, (covariance + covariance.T) / 2)

    def covariance(self, state: LeastSquaresState) -> Array:
        return state.covariance

    def min_eigenvalue(self, state: LeastSquaresState) -> Array:
        return 1 / spectra.largest_eigenvalue(state.covariance)


def _state(theta: Array, covariance: Array) -> LeastSquaresState:
    return LeastSquaresState(theta, covariance, 1 / linalg.trace(covariance))
