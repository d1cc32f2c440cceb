"""A 95% interval for the price that brings a target about, which holds where a regression's assumptions don't.

Four things make the textbook interval too short, and each has its remedy here.

- Few rows, or a target at their edge: the errors are HC2, and their degrees of freedom are Satterthwaite's.
- Noise that is correlated in time: the residuals are taken for an autoregression of order one.
- A model that is too simple: the interval is that of a polynomial of a higher degree.
- An instrument that is weak: the estimate is a ratio, and the interval is Fieller's.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import signal, stats

from raidjax.field.evidence import Evidence
from raidjax.field.regression import Regression, equations
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE, Legendre
from raidjax.problem.terms import CONTEXT_DEGREE

_LATEST_ROWS, _LATEST_NUMBERS = 5000, 2e7
"""The allowances are judged from no more than the last so many rows, and so many numbers."""
_ROWS_FOR_A_FEATURE, _MOST_FEATURES = 4, 300


class Interval(NamedTuple):
    """One for each price."""

    lower: np.ndarray
    upper: np.ndarray

    def __or__(self, other: object) -> "Interval":
        """The least that holds both. Where the other is not known it adds nothing."""
        assert isinstance(other, Interval)
        return Interval(
            np.minimum(self.lower, np.fmin(self.lower, other.lower)),
            np.maximum(self.upper, np.fmax(self.upper, other.upper)),
        )

    def moved(self, change: np.ndarray) -> "Interval":
        """The same, about another estimate."""
        return Interval(self.lower + change, self.upper + change)


def standard_interval(
    evidence: Evidence, regression: Regression, weights: Float[np.ndarray, "blocks width U"]
) -> Interval:
    """That of the price that each coordinate's `weights` make of the unknowns, in standard errors from its estimate."""
    count = max(10, min(_LATEST_ROWS, int(_LATEST_NUMBERS / weights.size)))
    latest, pulls, parts = slice(-count, None), weights @ regression.influence, []
    for rows in equations(evidence.only(latest), regression.estimator):
        instruments = rows.instruments @ regression.whitening
        leverage = ((rows.regressors @ regression.influence) * instruments).sum(3)
        parts.append(np.stack([(instruments * pulls).sum(3), leverage]))
    residuals = regression.residuals[latest]
    # How far each row's own equation moves the price, and how far it draws the fit to itself.
    pull, leverage = (each.reshape(len(each), -1) + 0 * residuals for each in np.concatenate(parts, 1))

    with np.errstate(divide="ignore", invalid="ignore"):  # where a coordinate was never free, or the fit is exact
        scores, rows = (pull * residuals) ** 2, (regression.shares[latest] > 0).sum(0)
        spare = np.maximum(rows - leverage.sum(0), 1)
        small = (scores / np.maximum(1 - leverage, 0.05)).sum(0) / scores.sum(0) * spare / rows
        freedom = (pull**2).sum(0) ** 2 / (pull**4).sum(0) * spare / rows
        serial, serial_freedom = _serial(pull, residuals, rows)
        freedom = np.fmax(1 / (1 / np.minimum(freedom, regression.freedom) + 1 / serial_freedom), 1)
    reach = stats.t.ppf(0.975, freedom) * np.sqrt(np.fmax(small, 1) * np.fmax(serial, 1))
    if evidence.strength_errors is None:
        return Interval(-reach, reach)
    return _fieller(reach, pull * residuals, evidence.strength_errors[latest], np.linalg.norm(evidence.strength_errors))


def _fieller(reach: np.ndarray, scores: np.ndarray, errors: np.ndarray, relative: Any) -> Interval:
    """That of a ratio, whose denominator has a `relative` error. With one instrument it is Anderson and Rubin's."""
    with np.errstate(divide="ignore", invalid="ignore"):
        correlation = np.nan_to_num(errors @ scores / np.linalg.norm(errors) / np.linalg.norm(scores, axis=0))
        room, lean = 1 - (reach * relative) ** 2, reach**2 * relative * correlation
        half = np.sqrt(lean**2 + room * reach**2)
        return Interval(
            np.where(room > 0, (-lean - half) / room, -np.inf), np.where(room > 0, (half - lean) / room, np.inf)
        )


def _serial(pull: np.ndarray, residuals: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By what factor correlation in time raises each variance, and the degrees of freedom with which that is known."""
    found = np.nan_to_num((residuals[1:] * residuals[:-1]).sum(0) / (residuals**2).sum(0))
    # The fit takes up some of the correlation, and the sample shows too little of the rest.
    correlation = np.where(found > 2 / np.sqrt(rows), np.minimum(found + (2 + 4 * found) / rows, 0.995), 0)
    factor = np.ones_like(correlation)
    for i in np.flatnonzero(correlation):
        carried = signal.lfilter([1], [1, -correlation[i]], pull[:, i])
        factor[i] = 2 * (pull[:, i] @ carried) / (pull[:, i] @ pull[:, i]) - 1
    independent = rows * (1 - correlation) / (1 + correlation)
    return factor / (1 - (factor > 1) / np.maximum(independent, 2)), np.where(correlation > 0, independent, np.inf)


def with_degree(evidence: Evidence, degree: int) -> Evidence | None:
    """The evidence as a polynomial of that degree would see it, unless there are too few rows for that."""
    box, (rows, _, n) = evidence.task.box, evidence.responses.shape
    if degree > MAX_DEGREE or math.comb(n + degree, n) > min(_MOST_FEATURES, rows / _ROWS_FOR_A_FEATURE):
        return None
    return evidence.with_features(Legendre(box, degree))


def by_price(evidence: Evidence) -> Evidence:
    """The evidence where it is the responses that carry the noise, so that the prices can serve as their instrument.

    The response that the prices predict takes the place of a second trial.
    """
    x, prices = evidence.responses[:, 0], evidence.incentives
    count, low, high = prices.shape[1], prices.min(0), prices.max(0)
    degree = max([1, *(d for d in (2, 3, 4, 5) if math.comb(count + d, d) <= min(_MOST_FEATURES, len(x) / 15))])
    unit = (prices - low) / np.where(high > low, high - low, 1)
    design = Legendre(Box.of(0, 1, (1,) * count), degree).at_rows(unit)
    if evidence.circumstances is not None:
        values = evidence.contexts - evidence.contexts.mean(0)
        values = values / np.maximum(abs(values).max(0), 1e-300)
        design = np.hstack([design, *(values**power for power in range(1, 1 + min(degree, CONTEXT_DEGREE)))])
    predicted = np.clip(design @ np.linalg.lstsq(design, x)[0], x.min(0), x.max(0))
    return evidence._replace(responses=np.stack([x, predicted, x], 1))
