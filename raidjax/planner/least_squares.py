"""Recursive least squares: the estimator of Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import linalg, spectra
from raidjax.numerics.box import Box
from raidjax.numerics.loops import batchable
from raidjax.numerics.settings import reals, setting
from raidjax.planner.estimator import Estimator
from raidjax.planner.learning import Learning


class LeastSquaresState(NamedTuple):
    theta: Float[Array, "n D"]  # Θ̂
    covariance: Float[Array, "D D"]  # S
    information: Float[Array, ""]  # 1/tr(S)


class LeastSquares(Estimator):
    """With ξ = Φ(x̂), and δ = 1 where the response is interior:

        Θ̂ ← Θ̂ - δ (p̂ + Θ̂ξ) ξᵀS / (1 + ξᵀSξ)
        S ← S - δ Sξ ξᵀS / (1 + ξᵀSξ)

    It starts from S = `prior_variance`·I.
    """

    prior_variance: Float[Array, ""]

    additive = monotone = True

    def init(self) -> LeastSquaresState:
        return _state(self.initial, self.prior_variance * jnp.eye(self.features.count, dtype=self.initial.dtype))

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
        return LeastSquares(*self.basis(box), jnp.asarray(self.prior_variance))


def _state(theta: Array, covariance: Array) -> LeastSquaresState:
    return LeastSquaresState(theta, covariance, 1 / linalg.trace(covariance))
