"""Tests of what every estimator assumes: that costs stay the same, and that a response is exact and comes at once.

A residual may depend on the present price if responses are noisy, and on the present response if prices are. It
depends on nothing earlier unless an assumption fails. So each test is made twice, allowing for one and then for the
other, and sounds only if both agree. An effect must also be large enough to matter.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import stats

from raidjax.errors import Concern

LEVEL = 0.01
"""Of each test, over all coordinates together, by Bonferroni's bound."""
MATERIAL = 0.02
"""The least effect, as a share of the spread of the prices or of the variance of the responses."""

_LEAST_ROWS, _LEAST_SIDE, _LEAST_PAIRS = 12, 3, 8
_MOST_ENTRIES = 10**6
_ECHOES = 8
"""The earlier prices that are looked at."""


class Residuals(NamedTuple):
    """Observations in the order of time. All but the labels are `(row, coordinate)`."""

    values: np.ndarray
    """Bp̂ + Ĝ(x). NaN where the coordinate was not free."""
    responses: np.ndarray
    observed: np.ndarray
    """Bp̂."""
    posted: np.ndarray
    """Bp, or the same as `observed` if that is all that is known."""
    previous: np.ndarray
    """The same, of the price before. NaN if there was none."""
    labels: np.ndarray
    """Each row's number or name in its source."""


class Advice(NamedTuple):
    """How to speak of a row, and what to do about each alarm."""

    place: str
    """A template for a row's label."""
    drift: str
    lag: str
    spread: str


def alarms(
    residuals: Residuals, prices: np.ndarray, x: np.ndarray, instrumented: bool, advice: Advice
) -> Iterator[Concern]:
    """A warning for each test that fails. The `prices` and `x` are of every round, with NaN for what is not free."""
    step = math.ceil(residuals.values.size / _MOST_ENTRIES) or 1
    data, lag = Residuals(*(rows[::step] for rows in residuals)), _creeping(prices, x)
    if len(data.values) >= _LEAST_ROWS:
        tests = _Tests(data)
        row = tests.broken(tests.previous)
        lag = lag or tests.lagging(row)
        if row is not None and lag:  # the wanderings of slow agents can pass for a break
            row = tests.broken(tests.previous, tests.earlier)
        if row is not None:
            yield Concern(
                "drift",
                f"the residuals shift at about {advice.place.format(data.labels[row])}, as they do if the agents' "
                "costs have changed. The estimate then mixes old and new, and its standard errors don't show that. "
                + advice.drift,
            )
    if lag:
        yield Concern(
            "lag",
            "the responses depend on the previous price too, as they do if the agents need time to settle. That "
            f"biases the estimate, and its standard errors don't show it. {advice.lag}",
        )
    if not instrumented and (share := _spread(prices, x, lag)):
        yield Concern(
            "spread",
            f"the responses to one price differ, by about {min(share, 1):.0%} of their whole variance. That flattens "
            f"the estimated slopes by as much, and the standard errors don't show it. {advice.spread}",
        )


class _Tests:
    """Score tests, for every coordinate at once. Arrays are `(coordinate, row)`, and zero where it was not free."""

    def __init__(self, data: Residuals) -> None:
        self.free = (np.isfinite(data.values) & np.isfinite(data.previous)).T
        self.free &= (self.free.sum(1) >= _LEAST_ROWS)[:, None]
        self.residuals, self.previous, price, x, fitted = (
            self._centred(each.T)
            for each in (data.values, data.previous, data.posted, data.responses, data.values - data.observed)
        )
        # Slow agents still feel prices before the previous one, so each of those counts half as much as the next.
        padded = np.pad(self.previous, ((0, 0), (_ECHOES - 1, 0)))
        self.previous = self._centred(sliding_window_view(padded, _ECHOES, 1) @ 0.5 ** np.arange(_ECHOES)[::-1])
        self.earlier = self._centred(np.hstack([data.responses.T[:, :1], data.responses.T[:, :-1]]))
        self.controls = [price, price**2], [fitted, x, x**2]
        self.price_spread = self._typical(price)
        self.rounding = 1e-9 * abs(np.where(self.free, data.observed.T, 0)).max(1, keepdims=True) + 1e-150

    def _centred(self, values: np.ndarray) -> np.ndarray:
        values = np.where(self.free, values, 0)
        return self.free * (values - values.sum(1, keepdims=True) / self._count)

    @property
    def _count(self) -> np.ndarray:
        return np.maximum(self.free.sum(1, keepdims=True), _LEAST_ROWS)

    def _typical(self, values: np.ndarray) -> np.ndarray:
        """A standard deviation that a few wild rows don't change. The rows that are not free sort first, as zeros."""
        place = values.shape[1] - 1 - self.free.sum(1, keepdims=True) // 4
        return np.take_along_axis(np.sort(abs(values), 1), place, 1) / 1.15

    def _basis(self, columns: list[np.ndarray]) -> np.ndarray:
        """Orthonormal columns for each coordinate, which span these and a constant."""
        design = np.stack([self.free, *columns], 2) * self.free[..., None]
        vectors, values, _ = np.linalg.svd(design / (np.linalg.norm(design, axis=1, keepdims=True) + 1e-300), False)
        return vectors * (values > 1e-7)[:, None] * self.free[..., None]

    def _left(self, basis: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values - np.einsum("ntk,nk->nt", basis, np.einsum("ntk,nt->nk", basis, values))

    def _winsorised(self, basis: np.ndarray, values: np.ndarray) -> np.ndarray:
        """What the controls leave of some values, with the wildest drawn in."""
        left = self._left(basis, values)
        limit = 3 * self._typical(left) + self.rounding
        return self._left(basis, np.clip(left, -limit, limit))

    def broken(self, *past: np.ndarray) -> int | None:
        """Any row from which the residuals have another mean, given the `past`. It is Chow's test at every row."""
        scores, sizes = zip(*(self._steps(self._basis([*each, *past])) for each in self.controls), strict=True)
        # The two may differ in sign and in size, since a fit across a break can have any slope.
        z = np.where(np.maximum(*map(abs, sizes)) > MATERIAL * self.price_spread, np.minimum(*map(abs, scores)), 0)
        # The chance that the largest of such scores is so large, by Siegmund's approximation.
        best = np.maximum(stats.norm.isf(np.maximum(stats.t.sf(z.max(1), self._count[:, 0] - 6), 1e-300)), 1)
        chance = stats.norm.pdf(best) * ((best - 1 / best) * 2 * np.log(self._count[:, 0] / _LEAST_SIDE) + 4 / best)
        return int(z[chance.argmin()].argmax()) if chance.min() * len(z) < LEVEL else None

    def _steps(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For a step at each row, its t statistic and its size."""

        def from_each_row(values: np.ndarray) -> np.ndarray:
            return values[:, ::-1].cumsum(1)[:, ::-1]

        later, left = from_each_row(self.free), self._winsorised(basis, self.residuals)
        room = later - (from_each_row(basis) ** 2).sum(2)
        room = np.where((np.minimum(later, self._count - later) >= _LEAST_SIDE) & (room > 1), room, np.inf)
        scores = from_each_row(left) / np.sqrt(room)
        # The noise is judged by what the best step leaves. If that is correlated in time, sums of it vary more.
        step = self._left(basis, self.free * (np.arange(left.shape[1]) >= abs(scores).argmax(1, keepdims=True)) * 1.0)
        noise = left - step * (step * left).sum(1, keepdims=True) / ((step**2).sum(1, keepdims=True) + 1e-300)
        squares = (noise**2).sum(1, keepdims=True) + self.rounding**2
        serial = np.clip((noise[:, 1:] * noise[:, :-1]).sum(1, keepdims=True) / squares, 0, 0.95)
        # Nor need it be as large on both sides.
        after = from_each_row(noise**2)
        share = np.maximum(later, 1) / self._count
        mixed = (1 - share) * after / np.maximum(later, 1) + share * (squares - after) / np.maximum(
            self._count - later, 1
        )
        variance = np.maximum(squares / self._count, mixed) * self._count / (self._count - 6)
        size = from_each_row(self._left(basis, self.residuals)) / room
        return scores / np.sqrt(variance * (1 + serial) / (1 - serial)), size

    def lagging(self, broken: int | None) -> bool:
        """Whether the previous price weighs in the residuals, given any row at which they are `broken`."""
        step = [] if broken is None else [self.free * (np.arange(self.free.shape[1]) >= broken)]
        found = [self._slopes(self._basis([*each, *step])) for each in self.controls]
        (z, size), (other_z, other_size) = found
        agreed = (z * other_z > 0) & (np.minimum(abs(z), abs(other_z)) > stats.norm.isf(LEVEL / 2 / len(z)))
        return bool((agreed & (np.maximum(abs(size), abs(other_size)) > MATERIAL)).any())

    def _slopes(self, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The previous price's score and coefficient: for each coordinate, and then for all together."""
        previous, left = self._winsorised(basis, self.previous), self._winsorised(basis, self.residuals)
        terms, weights = previous * left / self._units, previous**2 / self._units
        if len(terms) > 1:
            terms, weights = (np.vstack([each, each.sum(0)]) for each in (terms, weights))
        return terms.sum(1) / (np.linalg.norm(terms, axis=1) + 1e-300), terms.sum(1) / (weights.sum(1) + 1e-300)

    @property
    def _units(self) -> np.ndarray:
        return (self.price_spread + self.rounding) ** 2


def _creeping(prices: np.ndarray, responses: np.ndarray) -> bool:
    """Whether, while a price is held, responses go on one way by ever less. Noise does that one time in six."""
    held = (prices[1:] == prices[:-1]).all(1)
    moves, first = np.where(held[:, None], np.diff(responses, axis=0), np.nan), np.append(True, ~held)
    for column, x in zip(moves.T, responses[first].T, strict=True):
        if not (scale := np.std(x[np.isfinite(x)]) if np.isfinite(x).any() else 0):
            continue
        pairs = (abs(column[:-1]) > 1e-4 * scale) & np.isfinite(column[1:])
        ratios = column[1:][pairs] / column[:-1][pairs]
        chance = stats.binom.sf(((ratios > 0) & (ratios < 1 - 1e-6)).sum() - 1, len(ratios), 0.5)
        travelled = abs(np.add.reduceat(np.append(0, np.nan_to_num(column)), np.flatnonzero(first)))
        if chance * len(moves.T) < LEVEL and np.median(travelled[travelled > 0]) > MATERIAL * scale:
            return True
    return False


def _spread(prices: np.ndarray, responses: np.ndarray, lagging: bool) -> float:
    """The largest share of a response's variance that is left at one price, if that is material, and else zero.

    Responses that are not free are NaN. Agents who settle keep moving one way, while noise turns back two times
    in three.
    """
    order, shares = np.lexsort(prices.T), [0.0]  # which keeps the rows of one price in the order of time
    same = (prices[order[1:]] == prices[order[:-1]]).all(1)
    firsts = np.delete(order, np.flatnonzero(same) + 1)
    for x in responses.T:
        moves = np.where(same, np.diff(x[order]), np.nan)
        turns, seen = moves[1:] * moves[:-1], x[firsts][np.isfinite(x[firsts])]
        turns, moves = turns[np.isfinite(turns) & (turns != 0)], moves[np.isfinite(moves)]
        if len(moves) < _LEAST_PAIRS or len(seen) < 2 or not np.ptp(seen):
            continue
        if 0.4 < (turns < 0).mean() < 0.95 if len(turns) >= 2 * _LEAST_PAIRS else not lagging:
            shares.append((np.quantile(abs(moves), 0.6) / 1.19) ** 2 / seen.var())
    return max(shares) if max(shares) > MATERIAL else 0.0
