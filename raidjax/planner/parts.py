"""What a learner is made of."""

import math
from typing import Any, NamedTuple

from raidjax.planner.estimators.base import Estimator, Regression
from raidjax.planner.estimators.blocks import BlockLeastSquares
from raidjax.planner.pricers.closed_form import ClosedForm
from raidjax.planner.probes.base import Gaussian, IndependentProbes
from raidjax.planner.schedule import Always, Threshold


class Parts(NamedTuple):
    """An `Estimator`, a source of `Probes`, a `Schedule` and a `Pricer`. Leave the last out to get one that suits.

    The theory and the engines' shortcuts hold only for certain parts. The properties here are how they ask for those,
    and each is None or false where the part is of another kind.
    """

    estimator: Any = None
    probes: Any = None
    schedule: Any = None
    pricer: Any = None

    @property
    def dense(self) -> Estimator | None:
        """The estimator, if it is `dense`."""
        return self.estimator if self.estimator and self.estimator.dense else None

    @property
    def regression(self) -> Regression | None:
        """The estimator, if it is one whose limit and covariance are known."""
        return self.estimator if isinstance(self.estimator, Regression) and self.estimator.additive else None

    @property
    def least_squares(self) -> bool:
        """Whether the estimator solves its `equations` by least squares, with an instrument or without."""
        return bool(self.regression or isinstance(self.estimator, BlockLeastSquares))

    @property
    def gaussian(self) -> Gaussian | None:
        """The source, if its probes are plain normal draws."""
        return self.probes if type(self.probes) is Gaussian else None

    @property
    def threshold(self) -> Threshold | None:
        """The schedule, if it is the paper's A(t)."""
        return self.schedule if isinstance(self.schedule, Threshold) else None

    @property
    def always_probes(self) -> bool:
        """Whether every round is an independent probe, as in the paper's Theorem 1."""
        return isinstance(self.schedule, Always) and isinstance(self.probes, IndependentProbes)

    @property
    def switching(self) -> bool:
        """Whether they only switch between independent probes and -Θ̂Φ(x†), as the information says."""
        independent = isinstance(self.probes, IndependentProbes) and type(self.pricer) is ClosedForm
        return bool(independent and self.dense and self.schedule.follows_information)

    def suitable_scale(self, probes_per_threshold: float, horizon: int) -> float:
        """`Threshold.suitable_scale`, or NaN if there is no threshold."""
        prior = float(self.regression.prior_information) if self.regression else 0.0
        return self.threshold.suitable_scale(probes_per_threshold, horizon, prior) if self.threshold else math.nan
