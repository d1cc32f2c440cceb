"""Recursive least squares: the estimator of Algorithm 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import reals
from raidjax.config.settings import setting
from raidjax.numerics import linalg, spectra
from raidjax.numerics.loops import batchable
from raidjax.planner.estimator import Estimator, Regression
from raidjax.planner.learning import Learning
from raidjax.problem.feasible import Box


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

    instrument, trials, monotone = 0, 1, True

    @property
    def prior_precision(self) -> Array:
        return 1 / self.prior_variance

    def information_of(self, variances: Array) -> Array:
        return 1 / variances.sum(0)

    def init(self) -> LeastSquaresState:
        return _state(
            jnp.asarray(self.initial), self.prior_variance * jnp.eye(self.features.count, dtype=self.initial.dtype)
        )

    @batchable(2, 2)
    def update(self, state: LeastSquaresState, sample: tuple[Array, Array]) -> LeastSquaresState:
        (xi, incentive), theta, covariance = sample, state.theta, linalg.symmetric(state.covariance)
        direction = covariance @ xi
        gain = 1 / (1 + xi @ direction)
        covariance = linalg.downdate(covariance, direction, gain)
        return _state(theta - jnp.outer((incentive + theta @ xi) * gain, direction), covariance)

    @batchable(1)
    def statistics(self, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        xi, incentive = sample
        return jnp.outer(xi, xi), jnp.outer(incentive, xi)

    @batchable(2, 2)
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

    @batchable(2)
    def min_eigenvalue(self, state: LeastSquaresState) -> Array:
        return 1 / spectra.largest_eigenvalue(state.covariance)


class WithLeastSquares(Learning):
    """A policy that learns by least squares.

    Attributes:
        prior_variance: S starts at this multiple of the identity, in the policy's own features.
    """

    prior_variance: Array = setting(reals(gt=0), 1e3)

    def estimator(self, box: Box) -> Estimator:
        return LeastSquares(*self.basis(box), self.prior_variance)


def _state(theta: Array, covariance: Array) -> LeastSquaresState:
    return LeastSquaresState(theta, covariance, 1 / linalg.trace(covariance))
