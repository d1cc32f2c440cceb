"""Statistics of a stream of arrays, entry by entry, in memory that does not grow with its length."""

import numpy as np

ACCURACY = 1e-3
"""The relative error of a quantile."""

_GROWTH = np.log((1 + ACCURACY) / (1 - ACCURACY))
_OFFSET = 2**19
"""Added to the index of a bucket, so that it is positive for any float64 but zero."""
_CELL = 2**22
_LOOSE = 2**20


class Sketch:
    """Moments, extremes and a histogram with logarithmic buckets (as in DDSketch). It ignores NaN.

    Merging two sketches gives the sketch of all their data: the histogram exactly, the moments to rounding.
    """

    def __init__(self, values: np.ndarray) -> None:
        """Sketch the samples along the first axis."""
        self.shape, flat = values.shape[1:], values.reshape(len(values), -1).astype(float)
        known = ~np.isnan(flat)
        self.count = known.sum(0)
        with np.errstate(all="ignore"):
            self.mean = np.where(known, flat, 0).sum(0) / np.maximum(self.count, 1)
            self.squares = (np.where(known, flat - self.mean, 0) ** 2).sum(0)
            index = np.clip(np.ceil(np.log(abs(flat)) / _GROWTH), -_OFFSET, _OFFSET) + _OFFSET
        self.least, self.greatest = np.fmin.reduce(flat), np.fmax.reduce(flat)
        keys = np.sign(flat) * index + (np.arange(flat.shape[1]) + 0.5) * _CELL
        self._keys, self._counts = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._loose = [keys[known].astype(np.int64)]

    def merge(self, other: "Sketch") -> None:
        """Take in the data of another sketch."""
        count, shift = self.count + other.count, other.mean - self.mean
        share = other.count / np.maximum(count, 1)
        self.squares = self.squares + other.squares + shift**2 * self.count * share
        self.count, self.mean = count, self.mean + shift * share
        self.least, self.greatest = np.fmin(self.least, other.least), np.fmax(self.greatest, other.greatest)
        self._loose = self._loose + other._loose
        self._add(other._keys, other._counts)
        if len(self._loose) * len(self._loose[-1:] and self._loose[-1]) > _LOOSE:
            self._tidy()

    def _add(self, keys: np.ndarray, counts: np.ndarray) -> None:
        if keys.size:
            keys, counts = np.concatenate([self._keys, keys]), np.concatenate([self._counts, counts])
            order = np.argsort(keys, kind="stable")
            starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
            self._keys, self._counts = keys[order][starts], np.add.reduceat(counts[order], starts)

    def _tidy(self) -> None:
        if self._loose:
            self._add(*np.unique(np.concatenate(self._loose), return_counts=True))
            self._loose = []

    def quantile(self, share: float) -> np.ndarray:
        """The least value that at least this share of the samples do not exceed, to within `ACCURACY`."""
        self._tidy()
        if not self._keys.size:
            return np.full(self.shape, np.nan)
        rank = np.cumsum(self.count) - self.count + np.maximum(np.ceil(share * self.count - 1e-9), 1)
        keys = self._keys[np.minimum(np.searchsorted(np.cumsum(self._counts), rank), len(self._keys) - 1)]
        signed = keys % _CELL - _CELL // 2
        with np.errstate(over="ignore"):
            middle = np.sign(signed) * np.exp((abs(signed) - _OFFSET) * _GROWTH) * (1 - ACCURACY)
        return np.clip(middle, self.least, self.greatest).reshape(self.shape)

    def moments(self) -> dict[str, np.ndarray]:
        """The count, the mean, the unbiased variance and the extremes."""
        mean = np.where(self.count > 0, self.mean, np.nan)
        variance = np.where(self.count > 1, self.squares / np.maximum(self.count - 1, 1), np.nan)
        values = dict(count=self.count, mean=mean, variance=variance, min=self.least, max=self.greatest)
        return {name: array.reshape(self.shape) for name, array in values.items()}
