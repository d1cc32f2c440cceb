"""The repeated-sampling instrumental estimator of Algorithm 2."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from raidjax.config.checks import traced
from raidjax.errors import InputError
from raidjax.numerics import linalg, spectra
from raidjax.numerics.loops import when
from raidjax.planner.estimators.base import Regression
from raidjax.planner.protocol import Observation
from raidjax.problem.feasible import Box, informative


class Moments(NamedTuple):
    """Sums over the accepted probes. Superscripts number the trials."""

    incentive: Float[Array, "n D"]  # X = Σ p̂¹ ξ²ᵀ
    cross: Float[Array, "D D"]  # U = Σ ξ¹ ξ²ᵀ
    gram: Float[Array, "D D"]  # B = Σ ξ² ξ²ᵀ
    samples: Float[Array, ""]


class RepeatedSamplingState(NamedTuple):
    theta: Float[Array, "n D"]  # -X U⁻¹, or the initial estimate while B is singular
    information: Float[Array, ""]  # λ_min(B^-½ UᵀU B^-½), or zero while B is singular
    moments: Moments


class RepeatedSampling(Regression):
    """Θ̃ = -X U⁺, from three trials of each incentive.

    The second trial's features are the instrument for the first's, since their noise is independent.
    The third decides acceptance, δ = 1 where it is at least `margin` (η) from every face, so that the
    selection does not depend on the noise of the other two.
    """

    margin: Any

    trials, additive = 3, True

    @property
    def least_clearance(self) -> Any:
        return self.margin

    @property
    def prior_precision(self) -> float:
        return 0.0

    def information_of(self, variances: Array) -> Array:
        return 1 / variances.max(0)

    def init(self) -> RepeatedSamplingState:
        square = jnp.zeros((self.features.count,) * 2, self.initial.dtype)
        zero = square[0, 0]
        return RepeatedSamplingState(
            jnp.asarray(self.initial), zero, Moments(jnp.zeros_like(self.initial), square, square, zero)
        )

    def check(self, box: Box) -> None:
        super().check(box)
        check_margin(self.margin, box)

    def screen(self, response: Array, interior: Array) -> Array:
        return informative(self.features.box.clearance(response), self.margin)

    def sample(self, observation: Observation) -> tuple[Array, ...]:
        delta = self.weight(observation)
        values = observation.incentive[0], *map(self.features, observation.response[:2])
        return *(delta * value for value in values), delta

    def statistics(self, sample: tuple[Array, ...]) -> Moments:
        incentive, first, second, accepted = sample
        return Moments(jnp.outer(incentive, second), jnp.outer(first, second), jnp.outer(second, second), accepted)

    def update(self, state: RepeatedSamplingState, sample: tuple[Array, ...]) -> RepeatedSamplingState:
        return self.absorb(state, self.statistics(sample))

    def absorb(self, state: RepeatedSamplingState, statistics: Moments) -> RepeatedSamplingState:
        moments = jax.tree.map(jnp.add, state.moments, statistics)
        # B only grows, so once it is definite it needs no test.
        known = state.information > 0
        regular = when(
            ~known & (moments.samples >= self.features.count), lambda: linalg.is_definite(moments.gram), known
        )
        inverse, sandwich = _sandwich(regular, moments)
        # λ_min(B^-½ UᵀU B^-½) = 1/λ_max(U⁻ᵀ B U⁻¹), and a largest eigenvalue survives bad scaling.
        information = 1 / spectra.largest_eigenvalue(sandwich)
        regular &= information > 0
        theta = jnp.where(regular, -(moments.incentive @ inverse), self.initial)
        return RepeatedSamplingState(theta, jnp.where(regular, information, 0), moments)

    def fade(self, state: RepeatedSamplingState, weight: Array) -> RepeatedSamplingState:
        moments = jax.tree.map(lambda sums: weight * sums, state.moments)._replace(samples=state.moments.samples)
        return RepeatedSamplingState(state.theta, weight * state.information, moments)

    def completed(self, state: RepeatedSamplingState) -> RepeatedSamplingState:
        singular, moments = (state.information == 0) & (state.moments.samples > 0), state.moments
        theta = when(singular, lambda: -moments.incentive @ spectra.pseudo_inverse(moments.cross), state.theta)
        return state._replace(theta=theta)

    def covariance(self, state: RepeatedSamplingState) -> Array:
        regular = state.information > 0
        return jnp.where(regular, _sandwich(regular, state.moments)[1], jnp.nan)

    def min_eigenvalue(self, state: RepeatedSamplingState) -> Array:
        regular = state.information > 0
        inverse = linalg.inverse(_unless_singular(regular, state.moments.gram))
        return jnp.where(regular, 1 / spectra.largest_eigenvalue(inverse), 0)


def default_margin(box: Box) -> Any:
    """A quarter of the box's shortest side."""
    return (box.upper - box.lower).min() / 4


def check_margin(margin: Any, box: Box) -> None:
    """Refuse a margin that no response could meet."""
    if margin is not None and not traced((margin, box)) and margin >= (widest := 2 * default_margin(box)):
        raise InputError(
            f"policy.margin must be above 0 and below {widest:g}, half the box's shortest side; got {margin:g}"
        )


def _sandwich(regular: Array, moments: Moments) -> tuple[Array, Array]:
    """U⁻¹ and U⁻ᵀBU⁻¹."""
    inverse = linalg.inverse(_unless_singular(regular, moments.cross))
    return inverse, inverse.T @ (_unless_singular(regular, moments.gram) @ inverse)


def _unless_singular(regular: Array, matrix: Array) -> Array:
    """A stand-in for singular matrices, whose eigenvalue is quick to find, so that no NaN reaches a derivative."""
    stand_in = np.diag([1e-3, *[1] * (len(matrix) - 1)]).astype(matrix.dtype)
    return jnp.where(regular, matrix, stand_in)
