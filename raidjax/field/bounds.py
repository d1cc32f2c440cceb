"""The box as it applies to real readings, which are never exactly on a bound."""

from typing import Any, NamedTuple

import numpy as np

from raidjax.config.checks import reals
from raidjax.errors import InputError

TOLERANCE = 1e-7
"""By default, a reading within this share of the box's side from a bound counts as on it."""


def for_each(value: Any, n: int, name: str, **limits: Any) -> np.ndarray:
    """A number, or one for each coordinate, as a vector."""
    vector = reals(0, 1, **limits)(value, name)
    if vector.shape not in ((), (1,), (n,)):
        raise InputError(f"{name} has {len(vector)} entries, but there are {n} actions")
    return np.broadcast_to(vector, n)


class Bounds(NamedTuple):
    """The box, and how near to a bound a reading must be to count as on it."""

    lower: np.ndarray
    upper: np.ndarray
    tolerance: np.ndarray

    @classmethod
    def of(cls, lower: Any, upper: Any, tolerance: Any, n: int) -> "Bounds":
        """From a user's arguments, any of which may be None."""
        low = for_each(-np.inf if lower is None else lower, n, "lower", infinite=True)
        high = for_each(np.inf if upper is None else upper, n, "upper", infinite=True)
        if (low > high).any():
            raise InputError("lower must not be above upper")
        size = np.maximum(1, abs(np.where(np.isfinite(low), low, np.where(np.isfinite(high), high, 1))))
        default = TOLERANCE * np.where(np.isfinite(high - low), high - low, size)
        near = default if tolerance is None else for_each(tolerance, n, "tolerance", ge=0)
        if ((2 * near >= high - low) & (high > low)).any():
            raise InputError("tolerance must be less than half the distance between the bounds")
        return cls(low, high, near)

    def closed(self, seen: np.ndarray, clearance: float = 0.0) -> dict[str, np.ndarray]:
        """`lower` and `upper` for a spec. One that was not stated lies a little beyond all that was seen."""
        room = np.where(np.ptp(seen, axis=0) > 0, np.ptp(seen, axis=0), 1 + abs(seen[0])) / 100 + clearance
        lower = np.where(self.lower > -np.inf, self.lower, seen.min(0) - room)
        return {"lower": lower, "upper": np.where(self.upper < np.inf, self.upper, seen.max(0) + room)}

    def depth(self, x: np.ndarray) -> np.ndarray:
        """How far inside its bounds each entry is: exactly zero if on one, and negative beyond."""
        depth = np.minimum(x - self.lower, self.upper - x)
        return np.where(abs(depth) <= self.tolerance, 0, depth)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """With each entry that counts as on a bound put exactly there."""
        return np.where(self.depth(x) > 0, x, np.where(x - self.lower < self.upper - x, self.lower, self.upper))
