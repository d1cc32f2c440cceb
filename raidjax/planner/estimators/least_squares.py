"""Recursive least squares: the estimator of Algorithm 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from raidjax.numerics import linalg, spectra
from raidjax.planner.estimators.base import Regression

MANY_FEATURES = 100


class LeastSquaresState(NamedTuple):
    theta: Float[Array, "n D"]  # Θ̂
    covariance: Float[Array, "D D"]  # S
    information: Float[Array, ""]  # 1/tr(S)


class _Deferred(NamedTuple):
    """The state within a block of samples. S is too large for the cache, so it is read and written only at the ends."""

    theta: Float[Array, "n D"]
    first: Float[Array, "D D"]
    """S before the block."""
    information: Float[Array, ""]
    products: Float[Array, "block D"]
    """That S times each sample's ξ."""
    directions: Float[Array, "block D"]
    """Sξ at each update so far, like the next for 1/(1 + ξᵀSξ)."""
    gains: Float[Array, " block"]
    done: Int[Array, ""]

    @property
    def covariance(self) -> Float[Array, "D D"]:
        """S as it is now."""
        change = self.directions.T @ (self.gains[:, None] * self.directions)
        return self.first - (change + change.T) / 2

    def after(self, xi: Array, incentive: Array) -> "_Deferred":
        """One update. Its sample may have been blanked since it was expected."""
        direction = xi.any() * self.products[self.done] - (self.gains * (self.directions @ xi)) @ self.directions
        gain = 1 / (1 + xi @ direction)
        return self._replace(
            theta=self.theta - jnp.outer((incentive + self.theta @ xi) * gain, direction),
            information=self.information / (1 - self.information * gain * (direction @ direction)),
            directions=self.directions.at[self.done].set(direction),
            gains=self.gains.at[self.done].set(gain),
            done=self.done + 1,
        )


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

    def expecting(self, state: LeastSquaresState, samples: tuple[Array, Array]) -> Any:
        if self.features.count <= MANY_FEATURES:
            return state
        products = samples[0] @ state.covariance
        return _Deferred(*state, products, jnp.zeros_like(products), jnp.zeros_like(products[:, 0]), jnp.int32(0))

    def settled(self, state: Any) -> LeastSquaresState:
        return _state(state.theta, state.covariance) if isinstance(state, _Deferred) else state

    def update(self, state: Any, sample: tuple[Array, Array]) -> Any:
        if isinstance(state, _Deferred):
            return state.after(*sample)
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
