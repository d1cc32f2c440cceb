"""Both estimators on a whole log at once, by QR in Legendre features scaled to the data."""

import math
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from raidjax.errors import InputError
from raidjax.games.game import Game
from raidjax.problem.feasible import Box
from raidjax.problem.features import Legendre

_SINGULAR = 1e-11


class Regression(NamedTuple):
    """The solution of Σ (p̂ + Θ̂ξ)ζᵀ = 0, where the instrument ζ is ξ itself or the second trial's features."""

    features: Legendre
    coefficients: np.ndarray
    """Θ̂ in those features."""
    roots: np.ndarray
    """For each row of Θ̂, a matrix R whose RᵀR is its covariance, robust to unequal noise (HC1)."""
    residuals: np.ndarray
    leverage: np.ndarray
    condition: float
    strength: float
    """The least canonical correlation of the instruments with the features."""

    @property
    def freedom(self) -> int:
        """The degrees of freedom."""
        return len(self.residuals) - self.features.count

    def combine(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Θ̂ times a matrix of weights, and the standard errors of that."""
        return self.coefficients @ weights, np.linalg.norm(self.roots @ weights, axis=1)

    def in_monomials(self) -> tuple[np.ndarray, np.ndarray]:
        """Θ̂ as the paper writes it, and its standard errors."""
        return self.combine(np.asarray(self.features.to_reported(np.eye(self.features.count))))

    @property
    def centre(self) -> np.ndarray:
        """The middle of the responses."""
        return np.asarray(self.features.box.lower + self.features.box.upper) / 2

    def centred_game(self) -> Game:
        """The fitted game in the responses' distances from their `centre`, where monomials keep their digits."""
        box = self.features.box
        centred = Legendre(Box(box.lower - self.centre, box.upper - self.centre, box.sizes), self.features.degree)
        return Game.from_theta(centred.to_reported(self.coefficients), centred.box.lower, centred.box.upper)

    def left_one_out(self) -> float:
        """The root mean square error of each row's incentive, as the other rows predict it."""
        return float(np.sqrt(np.mean((self.residuals / np.maximum(abs(1 - self.leverage), 1e-12)[:, None]) ** 2)))

    def p_value(self, size: float) -> float:
        """Of Wald's test that the terms of the highest degree are all zero. Prices of `size` set what is rounding."""
        first = math.comb(self.features.box.n + self.features.degree - 1, self.features.box.n)
        terms, chances = self.features.count - first, []
        for row, root in zip(self.coefficients[:, first:], self.roots[:, :, first:], strict=True):
            covariance = root.T @ root + (1e-10 * size) ** 2 * np.eye(terms)
            chances.append(stats.f.sf(row @ np.linalg.lstsq(covariance, row)[0] / terms, terms, self.freedom))
        return min(1.0, len(chances) * min(chances))  # Bonferroni's bound, over the coordinates


def regress(incentives: np.ndarray, actions: np.ndarray, degree: int) -> Regression:
    """Fit incentives `(row, n)` to actions `(row, trial, n)`. A second trial is the instrument of the first."""
    rows, trials, n = actions.shape
    features = Legendre(Box(actions[:, :2].min((0, 1)), actions[:, :2].max((0, 1)), (1,) * n), degree)
    regressors = features.at_rows(actions[:, 0])
    basis, triangle = linalg.qr(regressors if trials == 1 else features.at_rows(actions[:, 1]), mode="economic")
    square = triangle if trials == 1 else basis.T @ regressors
    condition = float(max(np.linalg.cond(square), np.linalg.cond(triangle)))
    if not condition < 1 / _SINGULAR:
        raise InputError(
            f"the responses take too few distinct values, or move together too closely, to tell {features.count} "
            "features apart; lower the degree, or vary the prices separately"
        )
    factors, coefficients, residuals = linalg.lu_factor(square), np.zeros((features.count, n)), incentives
    for _ in range(2):  # the second pass recovers what rounding lost in the first
        coefficients = coefficients - linalg.lu_solve(factors, basis.T @ residuals)
        residuals = incentives + regressors @ coefficients
    influence = linalg.lu_solve(factors, basis.T).T
    scaled = residuals * math.sqrt(rows / (rows - features.count))
    roots = np.array([np.linalg.qr(influence * column[:, None], "r") for column in scaled.T])
    strength = 1.0
    if trials > 1:
        strength = float(linalg.svdvals(square @ np.linalg.inv(np.linalg.qr(regressors, "r")))[-1])
    leverage = np.einsum("ij,ij->i", regressors, influence)
    return Regression(features, coefficients.T, roots, residuals, leverage, condition, strength)
