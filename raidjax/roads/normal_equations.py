"""Solving the sums of `LinkLeastSquares`, on the host. Only the links that trips have had a choice of take part."""

from typing import Any

import numpy as np
import scipy.linalg

_ROUNDING = 1e-11
"""The share of a sum that may be the error of the projectors, or of the equilibria."""
_STEPS, _BETWEEN_MODES = 60, 4
"""The most steps of a fit, and how many of them lie between two moves of the priors' modes."""
_SKEW = 1.15
"""The mean of a kind of unknown, over its prior's mode.

Ties between routes mostly fix differences, and times that differ by those have a mean above the mode. A mode that
moved to that mean would so rise with every fit, until no route that is out of use seemed within reach of a toll.
"""
_MOST_NOISE = 0.9
"""The largest share of a sum that is put down to noise in the flows."""


class NormalEquations:
    """The unknowns are the links' free flow times, their delays at their usual flows, and the slack of each detour.

    A detour's `rows` times the first two kinds, plus its `tolls`, is its slack: what it costs beyond the route in use.
    """

    def __init__(
        self, cross: np.ndarray, moment: np.ndarray, forces: float, equations: float, rows: Any = None, tolls: Any = ()
    ) -> None:
        rows = np.zeros((0, *moment.shape)) if rows is None else rows
        times = (cross[0].diagonal() > 1e-9 * cross[0].diagonal().max()) | rows[:, 0].any(0)
        delays = times & ((cross[2].diagonal() > 0) | rows[:, 1].any(0))
        between = cross[1][np.ix_(times, delays)]
        self._seen, self._forces, self._equations = np.stack([times, delays]), forces, equations
        self._gram = np.block(
            [[cross[0][np.ix_(times, times)], between], [between.T, cross[2][np.ix_(delays, delays)]]]
        )
        self._moment, self._free = moment[self._seen], cross[0]
        if (filled := rows.any((1, 2))).any():
            self._add_detours(rows[filled][:, self._seen], tolls[filled])

    def _add_detours(self, rows: np.ndarray, tolls: np.ndarray) -> None:
        """Each is one more equation, with one more unknown."""
        count = len(rows)
        rows = np.hstack([rows, -np.eye(count)])
        self._gram = np.pad(self._gram, (0, count)) + rows.T @ rows
        self._moment = np.pad(self._moment, (0, count)) - tolls @ rows
        self._forces, self._equations = self._forces + tolls @ tolls, self._equations + count / 2

    def positive_fit(
        self, scatter: np.ndarray, typical: np.ndarray, shapes: np.ndarray, congestion: np.ndarray, power: np.ndarray
    ) -> tuple[Any, ...]:
        """The most probable unknowns under gamma priors, a better `typical` link, and the fit's `_uncertainty`.

        An unknown's mode is the typical one of its kind, times its entry of `shapes`. The priors are the barrier of an
        interior point method, whose weight falls until it is the noise's variance.
        """
        moment, kinds, shape = self._moment, np.nonzero(self._seen)[0], shapes[self._seen]
        if not (len(moment) and np.isfinite(self._gram.sum() + moment.sum() + scatter.sum())):
            return typical[:, None] * shapes, typical, np.inf
        # A slack's mode is the typical free flow time, in which it has no say.
        links, slacks = slice(len(kinds)), len(moment) - len(kinds)
        kinds, shape = np.pad(kinds, (0, slacks)), np.pad(shape, (0, slacks), constant_values=1)
        theta, (root, _, noise) = typical[kinds] * shape, self._unconstrained()
        gram, weight = self._without(scatter, root), self._noise(theta)
        duals = weight / theta
        for number in range(1, _STEPS):
            # Times that must be positive may fit less well, as they do with an instrument.
            least = noise if number < _STEPS / 2 else self._noise(theta)
            weight, root = max(least, weight / 30, self._noise(theta) / 30), _factor(gram, duals / theta)
            if number % _BETWEEN_MODES == 0:
                # Each follows the mean of its kind, in which an unknown counts as far as the data determine it.
                variances = (scipy.linalg.lapack.dtrtri(root, lower=True)[0] ** 2).sum(0)
                shares = np.clip(1 - duals / theta * variances, 0, 1)
                shares[links.stop :] = 0
                sums, counts = np.bincount(kinds, shares * theta / shape, 2), np.bincount(kinds, shares, 2)
                typical = (sums + typical) / (_SKEW * counts + 1)
            push = moment - gram @ theta + weight * (1 / theta - 1 / (typical[kinds] * shape))
            step = scipy.linalg.cho_solve((root, True), push, check_finite=False)
            theta, duals = _stepped(theta, step), _stepped(duals, (weight - duals * (theta + step)) / theta)
            if step @ push < weight * max(1, len(theta) / 100) and weight < 2 * least:
                break
        fit = typical[:, None] * shapes
        fit[self._seen] = theta[links]
        inverse = np.tril(scipy.linalg.lapack.dpotri(root, lower=True, overwrite_c=True)[0][links, links])
        return fit, typical, self._uncertainty(weight * (inverse + np.tril(inverse, -1).T), fit, congestion, power)

    def _without(self, scatter: np.ndarray, root: np.ndarray) -> np.ndarray:
        """The sums that have this `root`, less what noise in the flows has added. That makes delays look too small.

        Flows that hardly move may be all noise, so each direction keeps a share of its sum, as in Fuller's correction.
        """
        sizes = np.stack([0 * scatter, scatter])[self._seen] ** 0.5
        if not len(noisy := np.flatnonzero(sizes)):
            return self._gram
        noise = np.eye(len(self._gram))[:, noisy] * sizes[noisy]
        whitened = scipy.linalg.solve_triangular(root, noise, lower=True, check_finite=False)
        shares, directions = np.linalg.eigh(whitened.T @ whitened)
        removed = noise @ directions * (_MOST_NOISE / np.maximum(shares, _MOST_NOISE)) ** 0.5
        return self._gram - removed @ removed.T

    def drawn(self, normal: np.ndarray) -> tuple[np.ndarray, float]:
        """The moment and the forces that other noise would have left, given a normal draw for each unknown."""
        moment, forces = np.zeros(self._seen.shape), self._forces
        if len(self._moment):
            root, whitened, noise = self._unconstrained()
            moved = whitened + noise**0.5 * normal[self._seen]
            moment[self._seen], forces = root @ moved, forces + moved @ moved - whitened @ whitened
        return moment, forces

    def _unconstrained(self) -> tuple[np.ndarray, np.ndarray, float]:
        """For plain least squares: the factor, the moment in its units, and the variance of the noise."""
        root = _factor(self._gram, 0)
        whitened = scipy.linalg.solve_triangular(root, self._moment, lower=True, check_finite=False)
        return root, whitened, self._noise(scipy.linalg.solve_triangular(root.T, whitened, check_finite=False))

    def _noise(self, theta: np.ndarray) -> float:
        """The variance that the residuals show. About half of the unknowns are ever identified."""
        explained = theta @ self._gram @ theta
        least = max(_ROUNDING * self._forces, 1e-14 * explained, 1e-200)
        squares = max(self._forces - 2 * theta @ self._moment + explained, least)
        return squares / max(self._equations - len(theta) / 2, self._equations / 10, 1)

    def _uncertainty(self, covariance: np.ndarray, fit: np.ndarray, congestion: np.ndarray, power: np.ndarray) -> float:
        """The variance of the marginal social costs over the square of the externalities, at some `congestion`.

        Both are means over the directions that have been free.
        """
        links, slopes = np.nonzero(self._seen)[1], np.stack([np.ones_like(power), (1 + power) * congestion])[self._seen]
        variance = slopes @ (covariance * self._free[np.ix_(links, links)]) @ slopes
        return variance / (self._free.diagonal() @ (power * fit[1] * congestion) ** 2 + 1e-200)


def _factor(gram: np.ndarray, added: Any) -> np.ndarray:
    """Cholesky's lower one, with more on the diagonal. The sums of an instrument may need yet more for that."""
    ridge = _ROUNDING
    while True:
        matrix = gram.copy()
        matrix[np.diag_indices_from(matrix)] += added + ridge * abs(gram.diagonal())
        root, failed = scipy.linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed or (ridge := 30 * ridge) > 1e9:
            return root


def _stepped(positive: np.ndarray, step: np.ndarray) -> np.ndarray:
    """The longest step that leaves them so, up to the whole."""
    return positive + step / max(1, (-step / positive).max() / 0.99)
