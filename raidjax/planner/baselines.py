"""Learners to compare with. Each says what it observes."""

from typing import Any

from jax import Array

from raidjax.config.checks import reals, wholes
from raidjax.config.settings import setting
from raidjax.planner import shared_settings as shared
from raidjax.planner.composed import Composed
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.estimators.gradient import NormalisedGradient
from raidjax.planner.learner import Learner
from raidjax.planner.parts import Parts
from raidjax.planner.probes.base import Gaussian
from raidjax.planner.probes.dithered import Dithered
from raidjax.planner.probes.posterior import PosteriorSamples
from raidjax.planner.schedule import Always, FirstRounds, Never
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE
from raidjax.problem.terms import cost_features

_UNUSED = Gaussian(0.0, 1.0)
"""The source of a policy that never probes. It only tells a search for prices where to start, and how far to step."""


class CertaintyEquivalent(Composed):
    """Posts the best prices for its estimate, and never probes. It observes every round."""

    kind = "certainty-equivalent"
    skips = False

    prior_variance: Array = shared.prior_variance()

    def parts(self, box: Box) -> Parts:
        return Parts(self.least_squares(box, self.prior_variance), _UNUSED, Never())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"prior_variance": [1, 30, 1e3, 3e4, 1e6]}


class Dither(Composed):
    """Posts the best prices for its estimate, plus noise that shrinks. Every round counts as a probe.

    The noise has the covariance `dither`·t^-`dither_decay` times `probe_variance`.
    """

    kind = "dither"
    skips = False

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    prior_variance: Array = shared.prior_variance()
    dither: Array = setting(reals(gt=0), 0.1)
    dither_decay: Array = setting(reals(ge=0), 0.5)

    def parts(self, box: Box) -> Parts:
        probes = Dithered(Gaussian(self.probe_mean, self.probe_variance), self.dither, self.dither_decay)
        return Parts(self.least_squares(box, self.prior_variance), probes, Always())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"dither": [0.001, 0.03, 1], "dither_decay": [0.3, 1]}


class ExploreThenCommit(Composed):
    """Probes for the first `exploration` rounds, and then trusts its estimate. It observes only those rounds."""

    kind = "explore-then-commit"

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    prior_variance: Array = shared.prior_variance()
    exploration: Array = setting(reals(ge=0), 1000.0)

    def parts(self, box: Box) -> Parts:
        probes = Gaussian(self.probe_mean, self.probe_variance)
        return Parts(self.least_squares(box, self.prior_variance), probes, FirstRounds(self.exploration))

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        # Regret is least near the cube root of the horizon, times a factor that depends on the game.
        return {"exploration": [10 * 4**k for k in range(10) if 10 * 4**k <= max(10, 200 * horizon ** (1 / 3))]}


class GradientEstimate(Composed):
    """Posts -Θ̂Φ(x†) and never probes. It observes every round, and takes one gradient step on Θ̂ for each.

    It is our adaptation of the online estimator of Ratliff and Fiez, "Adaptive Incentive Design" (2021).
    """

    kind = "gradient-estimate"
    skips = False

    gain: Array = setting(reals(gt=0, lt=2), 0.5)

    def parts(self, box: Box) -> Parts:
        return Parts(NormalisedGradient(*self.basis(box), self.gain), _UNUSED, Never())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"gain": [0.01, 0.03, 0.1, 0.25, 0.5, 1]}


class Thompson(Learner):
    """Posts the best prices for costs that are drawn from the posterior. Every round counts as a probe.

    It is our adaptation of Thompson sampling. The posterior is that of least squares, with the noise judged from the
    residuals. Where the best prices take a search, it keeps each draw for a tenth of the rounds so far. Its model is
    that of `RaidAuto`, and its first probes are normal.
    """

    kind = "thompson"
    skips = False

    probe_mean: Array = shared.probe_mean()
    probe_variance: Array = shared.probe_variance()
    degree: int | None = setting(wholes(1, MAX_DEGREE), None, static=True)  # type: ignore[assignment]

    def parts(self, box: Box) -> Parts:
        probes = PosteriorSamples(Gaussian(self.probe_mean, self.probe_variance))
        return Parts(BlockLeastSquares(cost_features(box, self.degree)), probes, Always())

    def candidates(self, horizon: int) -> dict[str, list[Any]]:
        return {"probe_variance": [1e-3, 0.1, 10, 1e3]}
