"""The RAID policies: each is some settings, and the parts that it makes of them."""

import dataclasses
from typing import Any, Self

from jax import Array

from raidjax.config.checks import reals, refuse, texts, wholes
from raidjax.config.expressions import words
from raidjax.config.settings import setting
from raidjax.planner import shared_settings as shared
from raidjax.planner.adaptive import Adaptive
from raidjax.planner.composed import Composed
from raidjax.planner.estimators.base import Estimator
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.estimators.least_squares import LeastSquares
from raidjax.planner.estimators.repeated_sampling import RepeatedSampling, default_margin
from raidjax.planner.parts import Parts
from raidjax.planner.policy import Policy
from raidjax.planner.probes.base import Gaussian
from raidjax.planner.probes.designed import DesignedProbes
from raidjax.planner.probes.scaled import ScaledProbes
from raidjax.planner.schedule import Always, Threshold
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE
from raidjax.problem.terms import cost_features

_AUTO_REACH = 0.02
"""It knows its own prices exactly, so exact responses need be moved by no more than this share of the box."""


class Raid(Composed):
    """The paper's Algorithm 1, for measurement noise: least squares on Gaussian probes, as few as will do.

        p(t) ~ N(`probe_mean`, `probe_variance`)    while 1/tr(S) < A(t - 1)
        p(t) = -Θ̂Φ(x†)                              otherwise

    After a probe whose response x̂ is inside the box, with ξ = Φ(x̂) and the observed incentive p̂:

        Θ̂ ← Θ̂ - (p̂ + Θ̂ξ) ξᵀS / (1 + ξᵀSξ)
        S ← S - Sξ ξᵀS / (1 + ξᵀSξ)

    The squared error of Θ̂ then falls as t^-γ, and the regret grows as t^γ·log t. Beyond the paper's setting its
    estimator is `BlockLeastSquares`, which the theorems don't cover.

    Attributes:
        probe_mean: The mean of the Gaussian probes: a number, or one for each price.
        probe_variance: Their variance σ_p²: a number, one for each price, or a covariance matrix.
        gamma: The exponent γ of the threshold A(t) = `threshold_scale`·t^γ·log t. A larger one learns faster and
            costs more regret.
        threshold_scale: 1 in the paper. The theorems hold for any positive value, and a smaller one
            ends the burn-in sooner.
        prior_variance: S starts at this multiple of the identity, in the policy's own features.

    Examples:
        >>> import raidjax as rx
        >>> policy = Raid(gamma=0.6, threshold_scale=1e-3)
        >>> result = rx.simulate(rx.load("cubic", {"policy": policy}), runs=8, horizon=1e5)
        >>> bool(result.incentive_error[:, -1].max() < 0.2)
        True
    """

    kind = "raid"

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    gamma: Array = shared.gamma()
    threshold_scale: Array = shared.threshold_scale()
    prior_variance: Array = shared.prior_variance()

    def parts(self, box: Box) -> Parts:
        probes = Gaussian(self.probe_mean, self.probe_variance)
        return Parts(self.least_squares(box, self.prior_variance), probes, Threshold(self.gamma, self.threshold_scale))


class RaidRepeated(Composed):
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

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    gamma: Array = shared.gamma()
    threshold_scale: Array = shared.threshold_scale()
    margin: Array | None = shared.margin()

    @property
    def trials(self) -> int:
        return 3

    def parts(self, box: Box) -> Parts:
        probes = Gaussian(self.probe_mean, self.probe_variance)
        return Parts(_instrumental(self, box, self.margin), probes, Threshold(self.gamma, self.threshold_scale))


def _instrumental(policy: Composed, box: Box, margin: Any) -> Estimator:
    """Algorithm 2's estimator in the paper's setting, and elsewhere the same along the free directions."""
    features, initial = policy.basis(box)
    if box.as_in_paper and not features.per_coordinate:
        return RepeatedSampling(features, initial, default_margin(box) if margin is None else margin)
    return BlockLeastSquares(features, initial, trials=3, margin=margin)


class AlwaysProbe(Composed):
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

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    prior_variance: Array = shared.prior_variance()

    def parts(self, box: Box) -> Parts:
        probes = Gaussian(self.probe_mean, self.probe_variance)
        return Parts(self.least_squares(box, self.prior_variance), probes, Always())


class RaidDesigned(Composed):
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

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    gamma: Array = shared.gamma()
    threshold_scale: Array = shared.threshold_scale()
    prior_variance: Array = shared.prior_variance()
    margin: Array | None = shared.margin()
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

    def parts(self, box: Box) -> Parts:
        if self.margin is None:
            estimator: Estimator = LeastSquares(*self.basis(box), self.prior_variance)
        else:
            estimator = RepeatedSampling(*self.basis(box), self.margin)
        probes = DesignedProbes(
            Gaussian(self.probe_mean, self.probe_variance), self.caution, self.random_share, self.patience
        )
        return Parts(estimator, probes, Threshold(self.gamma, self.threshold_scale))


def _trials(value: Any, name: str) -> int:
    if (trials := wholes(1, 3)(value, name)) == 2:
        raise refuse(name, "1 or 3", value)
    return int(trials)


class RaidAuto(Adaptive):
    """RAID with nothing to guess, for any smooth costs in any units, and for agents who lag, are misread or change.

    It is the default. It is not in the paper, and the paper's theorems don't cover it. It holds each price until the
    response is steady. With P the projector on the directions that are free at that response x, it fits the marginal
    costs Φ(x)θ by least squares on

        P(Φ(x)θ + Bp) = 0,

    where p is the price as it was posted, which `noise.measurement` does not reach. With v the mean variance of the
    fitted marginal costs at the response that it plans, for noise of unit variance, it probes while 1/v < A(t - 1).
    Between probes it corrects its price by the miss that it sees, and so finds the best prices whatever its model.

    Attributes:
        terms: Formulas whose weighted sum is a marginal cost, with an unknown for each coordinate.
        agent_terms: More, in a population, with one unknown for all of an agent's coordinates.
        degree: Without those, the degree of the default model.
        trials: 3 for Algorithm 2's instrumental estimate, in which each round of a probe is issued three times.

    Examples:
        >>> import raidjax as rx
        >>> game = rx.Game.from_costs(["x1^2 - 900*x1 + x1*x2", "x2^2 - 700*x2"], lower=0, upper=500)
        >>> goal = {"social_cost": "(x1 - 200)^2 + (x2 - 250)^2"}
        >>> experiment = rx.Experiment(game, goal, {"measurement": {"variance": 25}}, RaidAuto())
        >>> rx.simulate(experiment, runs=8).final_incentive.mean("run").values.round(-1).tolist()
        [250.0, 200.0]
    """

    kind = "raid-auto"
    own_defaults = True

    gamma: Array = shared.gamma()
    threshold_scale: Array = setting(reals(gt=0), 0.1)
    terms: tuple[str, ...] | None = setting(texts, None, static=True)
    agent_terms: tuple[str, ...] | None = setting(texts, None, static=True)
    degree: int | None = setting(wholes(1, MAX_DEGREE), None, static=True)  # type: ignore[assignment]
    trials: int = setting(_trials, 1, static=True)

    @property
    def names_used(self) -> set[str]:
        return words(*self.terms or (), *self.agent_terms or ())

    def parts(self, box: Box) -> Parts:
        features = cost_features(box, self.degree, self.terms, self.agent_terms)
        estimator, threshold = (
            BlockLeastSquares(features, trials=self.trials),
            Threshold(self.gamma, self.threshold_scale),
        )
        return Parts(estimator, ScaledProbes(_AUTO_REACH), threshold)

    def check(self, box: Box) -> None:
        if self.terms is not None or self.agent_terms is not None:
            self.parts(box).estimator.features.check()
        super().check(box)


def default_policy() -> Policy:
    """That of an experiment which names none."""
    return Policy.choose({}, "policy")
