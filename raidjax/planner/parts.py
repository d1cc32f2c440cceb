"""What a policy is made of."""

import math
from typing import Any, NamedTuple

from raidjax.planner.estimator import Regression
from raidjax.planner.probes import Gaussian
from raidjax.planner.schedule import Always, Threshold


class Parts(NamedTuple):
    """An estimator, a source of probes and a schedule. A policy lacks those that are None.

    Code that needs more of a part than its bare interface asks for that here, and gets None if it is not on offer.
    """

    estimator: Any = None
    probes: Any = None
    schedule: Any = None

    @property
    def regression(self) -> Regression | None:
        """The estimator, if it is one whose limit and covariance are known."""
        return self.estimator if isinstance(self.estimator, Regression) and self.estimator.additive else None

    @property
    def gaussian(self) -> Gaussian | None:
        """The source, if its probes are plain normal draws."""
        return self.probes if isinstance(self.probes, Gaussian) else None

    @property
    def threshold(self) -> Threshold | None:
        """The schedule, if it is the paper's A(t)."""
        return self.schedule if isinstance(self.schedule, Threshold) else None

    def suitable_scale(self, probes_per_threshold: float, horizon: int) -> float:
        """`Threshold.suitable_scale`, or NaN if there is no threshold."""
        prior = float(self.regression.prior_information) if self.regression else 0.0
        return self.threshold.suitable_scale(probes_per_threshold, horizon, prior) if self.threshold else math.nan

    @property
    def always_probes(self) -> bool:
        """Whether every round is a probe."""
        return isinstance(self.schedule, Always)
