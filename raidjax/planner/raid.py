"""The RAID policies: each is some settings, and the parts that it makes of them."""

import dataclasses
from typing import Any, Self

from jax import Array

from raidjax.config.checks import reals, traced
from raidjax.config.settings import setting
from raidjax.errors import warn
from raidjax.planner.composed import FollowsParts, Switching
from raidjax.planner.designed import DesignedProbes
from raidjax.planner.estimator import Estimator
from raidjax.planner.least_squares import LeastSquares, WithLeastSquares
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.probing import Probing
from raidjax.planner.repeated_sampling import RepeatedSampling, check_margin, default_margin
from raidjax.planner.schedule import Always, Threshold
from raidjax.problem.feasible import Box


class WithThreshold(Policy):
    """The settings of the paper's threshold, A(t) = `threshold_scale`·t^γ·log t.

    Attributes:
        gamma: The exponent γ. A larger one learns faster and costs more regret.
        threshold_scale: 1 in the paper. The theorems hold for any positive value, and a smaller one
            ends the burn-in sooner.
    """

    gamma: Array = setting(reals(gt=0, lt=1), 0.5)
    threshold_scale: Array = setting(reals(gt=0), 1.0)

    def __check_init__(self) -> None:
        if not traced(self.gamma) and self.gamma < 0.5:
            warn("gamma", f"policy.gamma = {self.gamma:g} is below 0.5, where the paper's theorems don't apply")

    def threshold(self, t: float) -> float:
        """A(t), on the host."""
        return float(self.schedule(t))

    def burn_in(self, probes_per_threshold: float) -> float:
        """`Threshold.burn_in`, on the host."""
        return float(self.schedule.burn_in(probes_per_threshold))

    @property
    def schedule(self) -> Threshold:
        """When it probes."""
        return Threshold(self.gamma, self.threshold_scale, memory=self.cures.memory)


class Raid(WithLeastSquares, WithThreshold, Switching):
    """The paper's Algorithm 1, for measurement noise: least squares on Gaussian probes, as few as will do.

        p(t) ~ N(`probe_mean`, `probe_variance`)    while 1/tr(S) < A(t - 1)
        p(t) = -Θ̂Φ(x†)                              otherwise

    After a probe whose response x̂ is inside the box, with ξ = Φ(x̂) and the observed incentive p̂:

        Θ̂ ← Θ̂ - (p̂ + Θ̂ξ) ξᵀS / (1 + ξᵀSξ)
        S ← S - Sξ ξᵀS / (1 + ξᵀSξ)

    The squared error of Θ̂ then falls as t^-γ, and the regret grows as t^γ·log t.

    Examples:
        >>> import raidjax as rx
        >>> policy = Raid(gamma=0.6, threshold_scale=1e-3)
        >>> result = rx.simulate(rx.load("cubic", {"policy": policy}), runs=8, horizon=1e5)
        >>> bool(result.incentive_error[:, -1].max() < 0.2)
        True
    """

    kind = "raid"


class RaidRepeated(WithThreshold, Switching):
    """The paper's Algorithm 2, for endogenous noise: three trials for each probe, and an instrumental estimate.

    With ξ¹ and ξ² the features of the first two responses, and sums over the probes that the third accepts:

        Θ̂ = -(Σ p̂ ξ²ᵀ) U⁻¹,    U = Σ ξ¹ ξ²ᵀ,    B = Σ ξ² ξ²ᵀ

    It probes while B is singular or λ_min(B^-½ UᵀU B^-½) < A(t - 1), and otherwise posts -Θ̂Φ(x†).

    Attributes:
        margin: η. A probe is used if its third response is this far from every face of the box.
            A quarter of the box's shortest side by default.

    Examples:
        >>> import raidjax as rx
        >>> policy = RaidRepeated(threshold_scale=1e-4)
        >>> result = rx.simulate(rx.load("cubic-endogenous", {"policy": policy}), runs=8, horizon=1e5)
        >>> bool((result.trials - result.t == 2 * result.probes).all())
        True
    """

    kind = "raid-repeated"

    margin: Array | None = setting(reals(gt=0), None)

    @property
    def trials(self) -> int:
        return 3

    def margin_in(self, box: Box) -> Any:
        return default_margin(box) if self.margin is None else self.margin

    def estimator(self, box: Box) -> RepeatedSampling:
        return RepeatedSampling(*self.basis(box), self.margin_in(box))

    def check(self, box: Box) -> None:
        super().check(box)
        check_margin(self.margin, box)


class AlwaysProbe(WithLeastSquares, Switching):
    """Least squares on a probe in every round: the setting of the paper's Theorem 1.

        p(t) ~ N(`probe_mean`, `probe_variance`)

    The estimate is updated as in `Raid`. Its squared error is O(log t / t), and the regret grows linearly.

    Examples:
        >>> import raidjax as rx
        >>> result = rx.simulate(rx.load("cubic", {"policy": AlwaysProbe()}), runs=8, horizon=100)
        >>> int(result.probes[0, -1])
        100
    """

    kind = "always-probe"

    @property
    def schedule(self) -> Always:
        return Always()


class RaidDesigned(WithThreshold, Probing, FollowsParts):
    """Keeps Algorithm 1's threshold, but probes where its own estimate says that information is cheapest.

    It is not in the paper, and the paper's theorems don't cover it. A round at the response x costs the regret
    c(x), and each point of a design is the x, with ξ = Φ(x), that has the most of

        ‖Sξ‖² / ((1 + ξᵀSξ)·c(x))

    It starts with narrow random probes. Then it works through stages, each an optimal design among the
    responses that it can already predict. It holds a probe for many rounds, and learns from exploiting
    rounds too. It observes responses and noisy incentives, and never the game.

    With a `margin`, and always where responses are noisy, it uses Algorithm 2's estimator. Each probe then
    has three trials and one round, and exploiting rounds, which have no instrument, teach it nothing.

    Attributes:
        prior_variance: As for `Raid`.
        margin: As for `RaidRepeated`.
        caution: Random probes have this share of the spread of `probe_variance`. They start about
            `probe_mean`, move until one is informative, and then follow the response nearest to the target.
        random_share: The chance that a probe is a random one, which does not depend on the estimate.
        patience: How many times slower than the quickest design it may learn, to save regret. By default
            30,000 where it can hold a probe, and 30 where each round of one is a new experiment.

    Examples:
        >>> import raidjax as rx
        >>> result = rx.simulate(rx.load("cubic", {"policy.kind": "raid-designed"}), runs=8, horizon=1e5)
        >>> bool(result.regret[:, -1].max() < 1e5)
        True
    """

    kind = "raid-designed"

    prior_variance: Array = setting(reals(gt=0), 1e3)
    margin: Array | None = setting(reals(gt=0), None)
    caution: Array = setting(reals(gt=0, le=1), 0.2)
    random_share: Array = setting(reals(ge=0, le=1), 0.05)
    patience: Array | None = setting(reals(ge=1), None)

    @property
    def trials(self) -> int:
        return 1 if self.margin is None else 3

    @property
    def aggregates(self) -> bool:
        return self.margin is None

    def for_noisy_responses(self, box: Box) -> Self:
        return dataclasses.replace(self, margin=default_margin(box)) if self.margin is None else self

    def margin_in(self, box: Box) -> Any:
        return 0.0 if self.margin is None else self.margin

    def estimator(self, box: Box) -> Estimator:
        if self.margin is None:
            return LeastSquares(*self.basis(box), self.prior_variance)
        return RepeatedSampling(*self.basis(box), self.margin)

    def parts(self, box: Box) -> Parts:
        estimator, random_probes, _ = super().parts(box)
        probes = DesignedProbes(random_probes, self.caution, self.random_share, self.patience)
        return Parts(estimator, probes, self.schedule)

    def check(self, box: Box) -> None:
        super().check(box)
        check_margin(self.margin, box)
