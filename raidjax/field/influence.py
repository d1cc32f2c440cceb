"""Finding rows that sway a fit by themselves, as a total or a slip of the keyboard does.

Two such rows can hide each other. So each row is judged against a fit of the typical rows alone.
"""

import math

import numpy as np

from raidjax.problem.feasible import Box
from raidjax.problem.features import Legendre

_FAR = 6.0
"""Robust standard deviations."""
_SURVEYED_ROWS = 5000


def _spread(values: np.ndarray) -> np.ndarray:
    """A standard deviation that a few wild rows don't change."""
    return 1.4826 * np.median(abs(values), 0)


def swaying(prices: np.ndarray, actions: np.ndarray, degree: int) -> np.ndarray:
    """Which rows disagree with the typical ones by enough to move the fit a standard error, or lie far beyond them."""
    centred = actions - np.median(actions, 0)
    reach = np.maximum(_spread(centred), np.quantile(abs(centred), 0.8, 0) / 1.3)
    typical = np.flatnonzero((abs(centred) <= _FAR * reach).all(1))
    typical = typical[:: math.ceil(len(typical) / _SURVEYED_ROWS) or 1]
    count = math.comb(actions.shape[1] + degree, degree)
    if len(typical) < 3 * count + 4 or not np.ptp(actions[typical], axis=0).all():
        return np.zeros(len(actions), bool)
    box = Box(actions[typical].min(0), actions[typical].max(0), (1,) * actions.shape[1])
    design, rounding = Legendre(box, degree).at_rows(actions), 1e-10 * abs(prices[typical]).max(0) + 1e-300
    for _ in range(3):  # each pass drops the rows that the others can't explain
        _, values, axes = np.linalg.svd(design[typical], full_matrices=False)
        whitened = design @ (axes.T / np.maximum(values, 1e-11 * values[0]))
        residuals = prices - whitened @ (whitened[typical].T @ prices[typical])
        leverage = (whitened**2).sum(1)
        variances = 1 + leverage
        variances[typical] = np.maximum(1 - leverage[typical], 1e-9)
        misses = abs(residuals) / np.sqrt(variances)[:, None]
        misses = (misses / (_spread(misses[typical]) + rounding)).max(1)
        typical = typical[misses[typical] <= _FAR] if (misses[typical] <= _FAR).sum() > 2 * count else typical
    # This is Cook's distance: how far taking the row in would move the fit, in standard errors of each coefficient.
    distance = misses**2 * leverage / (1 + leverage) * len(typical) / len(actions) / count
    return ((misses > _FAR) & (distance > 1)) | (leverage > 100 * len(actions) / len(typical))


def straying(residuals: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """For a model that is no polynomial, the rows whose residuals are far larger than the usual ones."""
    sizes = np.linalg.norm(residuals, axis=1)
    usual = _spread(sizes) if residuals.shape[1] == 1 else np.median(sizes)
    return sizes > _FAR * usual + 1e-9 * abs(prices).max()
