"""The paper's algorithms, each an estimator with a schedule."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array

from raidjax.errors import warn
from raidjax.numerics.box import Box
from raidjax.numerics.precision import float64, kernel
from raidjax.numerics.settings import reals, setting, traced
from raidjax.planner.least_squares import WithLeastSquares
from raidjax.planner.repeated_sampling import RepeatedSampling, check_margin, default_margin
from raidjax.planner.schedule import Always, Threshold
from raidjax.planner.switching import Switching


class Thresholded(Switching):
    """Probes just often enough to keep its information above A(t) = `threshold_scale`·t^γ·log t.

    Attributes:
        gamma: The exponent γ. A larger one learns faster and costs more regret.
        threshold_scale: 1 in the paper. The theorems hold for any positive value, and a smaller one
            ends the burn-in sooner.
    """

    gamma: Array = setting(reals(gt=0, lt=1), 0.5)
    threshold_scale: Array = setting(reals(gt=0), 1.0)

    def __check_init__(self) -> None:
        if not traced(self.gamma) and self.gamma < 0.5:
            warn(f"policy.gamma = {self.gamma:g} is below 0.5, where the paper's theorems don't apply")

    def threshold(self, t: float) -> float:
        """A(t), on the host."""
        return float(self.threshold_scale) * t ** float(self.gamma) * math.log(t)

    def burn_in(self, probes_per_threshold: float) -> float:
        """`Threshold.burn_in`, on the host."""
        with float64():
            burn_in = kernel(Threshold.burn_in, optimised=False)
            return float(burn_in(Threshold(self.gamma, self.threshold_scale), probes_per_threshold))

    @property
    def schedule(self) -> Threshold:
        return Threshold(jnp.asarray(self.gamma), jnp.asarray(self.threshold_scale))


class Raid(WithLeastSquares, Thresholded):
    """Algorithm 1, for measurement noise: least squares, probing while tr(S) > 1/A(t - 1)."""

    kind = "raid"


class RaidRepeated(Thresholded):
    """Algorithm 2, for endogenous noise: three trials for each probe and an instrumental estimate.

    It probes while B is singular or λ_min(B^-½ UᵀU B^-½) < A(t - 1).

    Attributes:
        margin: η. A probe is used if its third response is this far from every face of the box.
            A quarter of the box's shortest side by default.
    """

    kind = "raid-repeated"

    margin: Array | None = setting(reals(gt=0), None)

    @property
    def trials(self) -> int:
        return 3

    def margin_in(self, box: Box) -> Any:
        return default_margin(box) if self.margin is None else self.margin

    def estimator(self, box: Box) -> RepeatedSampling:
        return RepeatedSampling(*self.basis(box), jnp.asarray(self.margin_in(box)))

    def check(self, box: Box) -> None:
        super().check(box)
        check_margin(self.margin, box)


class AlwaysProbe(WithLeastSquares, Switching):
    """Least squares on a probe in every round: the setting of Theorem 1."""

    kind = "always-probe"

    @property
    def schedule(self) -> Always:
        return Always()
