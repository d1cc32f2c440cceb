"""Recursive least squares: the estimator of Algorithm 1."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from raidjax.numerics import linalg
from raidjax.numerics.box import Box
from raidjax.numerics.lanes import fill
from raidjax.numerics.linalg import contract, matmul, outer
from raidjax.numerics.settings import reals, setting
from raidjax.planner.estimator import Estimator
from raidjax.planner.learning import Learning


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

    additive = monotone = True

    def init(self) -> LeastSquaresState:
        return _state(self.initial, self.prior_variance * jnp.eye(self.features.count, dtype=self.initial.dtype))

    def update(self, state: LeastSquaresState, sample: tuple[Array, Array]) -> LeastSquaresState:
        xi, incentive = sample
        miss = incentive + contract(state.theta, xi, 1)
        direction = contract(state.covariance, xi, 0)
        gain = 1 / (1 + (xi * direction).sum(0, keepdims=True))
        # Multiplying by the gain last keeps S exactly symmetric.
        return _state(
            state.theta - outer(miss * gain, direction), state.covariance - outer(direction, direction) * gain[None]
        )

    def statistics(self, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        xi, incentive = sample
        return outer(xi, xi), outer(incentive, xi)

    def absorb(self, state: LeastSquaresState, statistics: tuple[Array, Array]) -> LeastSquaresState:
        gram, moment = statistics
        identity = fill(jnp.eye(len(gram), dtype=gram.dtype), gram.shape[2:])
        covariance = matmul(linalg.inverse(identity + matmul(state.covariance, gram)), state.covariance)
        covariance = (covariance + covariance.swapaxes(0, 1)) / 2
        return _state(state.theta - matmul(moment + matmul(state.theta, gram), covariance), covariance)

    def covariance(self, state: LeastSquaresState) -> Array:
        return state.covariance

    def min_eigenvalue(self, state: LeastSquaresState) -> Array:
        return 1 / linalg.largest_eigenvalue(state.covariance)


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
