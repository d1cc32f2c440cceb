"""Instruments for a log in which the prices followed demand, and the test of whether they are strong enough."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from raidjax.errors import InputError

WEAK = 10
"""The usual least first-stage F statistic."""

Columns = Float[np.ndarray, "rows columns"]


class FirstStage(NamedTuple):
    """The regression of the responses on the controls and the instruments."""

    predicted: Float[np.ndarray, "rows n"]
    statistics: Float[np.ndarray, " n"]
    """The instruments' F, which allows for unequal noise. With several actions it is Sanderson and Windmeijer's."""
    strength_errors: Float[np.ndarray, " rows"]
    """What each row adds to the relative error of the instruments' effect, by which the estimate is divided."""

    @classmethod
    def of(cls, x: Columns, controls: Columns, instruments: Columns, names: list[str]) -> "FirstStage":
        """It raises `InputError` if the instruments, which have these names, can't identify a slope."""
        (rows, n), count = x.shape, instruments.shape[1]
        if count < n:
            raise InputError(f"{n} actions need at least {n} instruments; got {count}")
        known = np.column_stack([np.ones(rows), controls - controls.mean(0)])
        if (spare := rows - known.shape[1] - count) < 1:
            raise InputError(f"too few rows: {rows:,} can't fit {known.shape[1] - 1} controls and {count} instruments")
        centred = instruments - instruments.mean(0)
        basis, triangle = np.linalg.qr(_rest(centred, known))
        for k in np.flatnonzero(abs(triangle.diagonal()) <= 1e-9 * np.linalg.norm(centred, axis=0) + 1e-300):
            raise InputError(
                f"the instrument {names[k]} never varies, or repeats the controls or the other instruments"
            )
        left = _rest(x, known)
        explained = basis @ (basis.T @ left)
        statistics, errors = np.empty(n), np.zeros(rows)
        for j in range(n):
            others = np.arange(n) != j
            alone = left[:, j] - left[:, others] @ np.linalg.lstsq(explained[:, others], explained[:, j])[0]
            own = basis @ (effect := basis.T @ alone)
            scores = basis * (alone - own)[:, None]
            covariance = scores.T @ scores * rows / spare + 1e-30 * (alone @ alone) * np.eye(count)
            statistics[j] = effect @ np.linalg.lstsq(covariance, effect)[0] / (count - n + 1)
            errors += own * (left - explained)[:, j] / (own @ own + 1e-300)
        # Many weak instruments explain much by chance, and are then no stronger than their F says.
        errors *= np.sqrt(max(1, 1 / (statistics.min() * (errors @ errors) + 1e-300)) if count > n else 1)
        return cls(x - left + explained, statistics, errors)


def _rest(columns: Columns, known: Columns) -> Columns:
    """What the `known` columns leave unexplained."""
    known = known / np.maximum(np.linalg.norm(known, axis=0), 1e-300)
    return columns - known @ np.linalg.lstsq(known, columns)[0]
