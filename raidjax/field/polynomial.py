"""What more can be said of a fit where the model is a polynomial on a plain box."""

import math
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

from raidjax.field.evidence import Evidence
from raidjax.field.regression import Regression, regress
from raidjax.games.game import Game
from raidjax.games.monotonicity import check_monotonicity
from raidjax.problem.feasible import Box
from raidjax.problem.features import MAX_DEGREE, Legendre, Monomials

_SURVEYED_ROWS, _SURVEYED_FEATURES = 20_000, 300
_SIGNIFICANT, _HIGHEST_CHOSEN = 0.01, 12


def centred_game(regression: Regression) -> tuple[np.ndarray, Game]:
    """The responses' middle, and the fitted game in their distances from it, where monomials keep their digits.

    Any controls are zero in it.
    """
    features = getattr(regression.estimator.features, "plain", regression.estimator.features)
    centre = np.asarray(features.box.lower + features.box.upper) / 2
    box = Box(features.box.lower - centre, features.box.upper - centre, features.box.sizes)
    return centre, Game.from_theta(
        Legendre(box, features.degree).to_reported(regression.unknowns[0, : features.count].T), box.lower, box.upper
    )


def monotonicity(regression: Regression) -> dict[str, Any]:
    """A fit's variables that say whether its game is monotone."""
    centre, game = centred_game(regression)
    found = check_monotonicity(game)
    return {"monotone": found.holds, "m": found.m, "least_monotone_at": ("action", found.point + centre)}


def degrees(evidence: Evidence, given: int) -> dict[str, Any]:
    """A fit's variables that say which degree the data support, on evenly spaced rows if there are many.

    It goes past any `given` degree, and on until two in a row have added nothing.
    """
    evidence = evidence.only(slice(None, None, math.ceil(len(evidence.responses) / _SURVEYED_ROWS)))
    x, prices, rows, best = evidence.responses, evidence.incentives, {}, 1
    for each in range(1, MAX_DEGREE + 1):
        features = math.comb(x.shape[2] + each, each) + evidence.contexts.shape[1]
        affordable = features < len(x) and (each <= max(given, 1) or features <= min(_SURVEYED_FEATURES, len(x) / 2))
        if not affordable or each > max(given + 1, min(best + 2, _HIGHEST_CHOSEN)):
            break
        if (found := regress(evidence.with_features(Monomials(evidence.task.box, each)))).hidden:
            break
        left_out = found.residuals / np.maximum(abs(1 - found.leverage), 1e-12)[:, None]
        rows[each] = np.sqrt(np.mean(left_out**2)), _p_value(found, abs(prices).max())
        # A higher degree must both be significant and predict better.
        best = each if rows[each][1] < _SIGNIFICANT and rows[each][0] < rows[best][0] else best
    errors, chances = np.reshape(list(rows.values()), (-1, 2)).T
    return {
        "left_one_out_error": xr.DataArray(errors, {"degree": list(rows)}),
        "p_value": xr.DataArray(chances, {"degree": list(rows)}),
        "suggested_degree": best,
    }


def _p_value(regression: Regression, size: float) -> float:
    """Of Wald's test that the terms of the highest degree are all zero. Prices of `size` set what is rounding."""
    features, chances = regression.estimator.features, []
    first = math.comb(features.box.n + features.degree - 1, features.box.n)
    last = math.comb(features.box.n + features.degree, features.box.n)
    terms, influence = last - first, regression.influence[0, first:last]
    for row, scatter in zip(regression.unknowns[0, first:last].T, regression.scatter[0], strict=True):
        covariance = influence @ scatter @ influence.T * len(regression.residuals) / regression.freedom
        covariance += (1e-10 * size) ** 2 * np.eye(terms)
        chances.append(stats.f.sf(row @ np.linalg.lstsq(covariance, row)[0] / terms, terms, regression.freedom))
    return min(1.0, len(chances) * min(chances))  # Bonferroni's bound, over the coordinates
