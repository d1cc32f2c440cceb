"""The table `[context]`: each series is a list, a column of a file, or draws."""

import abc
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jax import Array, lax
from jaxtyping import Float

from raidjax.config.checks import reals, refuse, traced
from raidjax.config.settings import Variant, entries, setting
from raidjax.errors import InputError
from raidjax.numerics.precision import namespace
from raidjax.problem.context import Context
from raidjax.problem.types import check_names
from raidjax.tabular.cells import is_missing
from raidjax.tabular.options import Options
from raidjax.tabular.series import first_gap, read_series, runs_backwards

MAX_SERIES, MAX_PERIOD = 50, 10**5

_SCENARIOS, _FEWEST_DRAWS = 1000, 8
"""Draws are made among so many values in all, but among no fewer than the second for each place in the lists."""


class Draws(Variant):
    """A series whose values are independent, from round to round and from run to run."""

    table = "context.series"
    default_kind = "normal"

    @abc.abstractmethod
    def at(self, levels: Float[np.ndarray, " count"]) -> Float[Any, " count"]:
        """Its quantiles at some levels that are spread evenly between zero and one."""

    @classmethod
    def implied_kind(cls, table: Mapping[str, Any]) -> str:
        return "uniform" if {"low", "high", "bound"} & set(table) else cls.default_kind


class Normal(Draws):
    """Gaussian draws."""

    kind = "normal"

    mean: Array = setting(reals(), 0.0)
    variance: Array = setting(reals(ge=0))

    def at(self, levels: np.ndarray) -> Any:
        from scipy.special import ndtri

        return self.mean + namespace(self).sqrt(self.variance) * (ndtri(levels) / ndtri(levels).std())


class Uniform(Draws):
    """Draws from `low` to `high`, or else within `bound` of `mean`."""

    kind = "uniform"

    low: Array | None = setting(reals(), None)
    high: Array | None = setting(reals(), None)
    mean: Array | None = setting(reals(), None)
    bound: Array | None = setting(reals(ge=0), None)

    def __check_init__(self) -> None:
        if set(self.to_table()) - {"kind"} not in ({"low", "high"}, {"mean", "bound"}, {"bound"}):
            raise InputError(f"give {self.table}.low and {self.table}.high, or else its mean and its bound")
        if not traced(self) and np.less(*self._ends[::-1]):
            raise InputError(f"{self.table}.low must not be above {self.table}.high")

    @property
    def _ends(self) -> tuple[Any, Any]:
        middle = 0 if self.mean is None else self.mean
        return (self.low, self.high) if self.bound is None else (middle - self.bound, middle + self.bound)

    def at(self, levels: np.ndarray) -> Any:
        low, high = self._ends
        return low + (high - low) * levels


Series = dict[str, Any]
"""By name, an array or some `Draws`."""


def check_context(table: Any, name: str) -> Series | None:
    """Check the table, and read any files."""
    if hasattr(table, "columns"):
        table = dict(table.items())
    if not isinstance(table, Mapping) or len(table) > MAX_SERIES:
        raise refuse(name, f"a table of up to {MAX_SERIES} named series, such as temperature = [12, 15, 9]", table)
    series = {key: _series(table[key], f"{name}.{key}") for key in sorted(check_names(table, name, "series"))}
    if (period := _period(series)) > MAX_PERIOD:
        lengths = ", ".join(f"{key} has {np.size(each):,}" for key, each in series.items() if np.size(each) > 1)
        raise InputError(
            f"the context must repeat within {MAX_PERIOD:,} rounds, and takes {period:,} ({lengths}); give its "
            "series one length"
        )
    return series or None


def _series(given: Any, name: str) -> Any:
    if Options.are_in(given):
        return read_series(entries(given, name), name)
    return Draws.choose(given, name) if isinstance(given, Mapping | Draws) else _listed(given, name)


def _listed(given: Any, name: str) -> Any:
    """A number, or a list of them. True and false count as 1 and 0."""
    if traced(given) or isinstance(given, str):
        return reals(0, 1)(given, name)
    cells: Any = np.ma.filled(np.ma.asarray(given, object), None)
    for index in (i for i, cell in enumerate(cells.flat) if is_missing(str(cell))):
        raise InputError(f"{name} has a gap: entry {index + 1:,} has no value")
    if hasattr(given, "iloc") and given.index.dtype.kind == "M":
        if runs_backwards(given.index):
            raise InputError(f"{name} has its latest date first; call sort_index()")
        if (before := first_gap(given.index)) is not None:
            raise InputError(f"{name} has a gap: {given.index[before + 1]} comes after {given.index[before]}")
    flags = all(isinstance(cell, bool | np.bool_) for cell in cells.flat)
    return reals(0, 1)(cells.astype(float) if flags else given, name)


def _period(series: Series) -> int:
    return math.lcm(*(each.size for each in series.values() if not isinstance(each, Draws)))


class Scenarios(NamedTuple):
    """Every context that a round can have, so that the best prices for each are found once and serve all the runs."""

    values: Float[Any, "period draws series"]
    """Round t has the row t - 1, modulo the period, and a column that is drawn at random."""
    first: Context
    """That of the first row and column."""

    @classmethod
    def of(cls, series: Series) -> "Scenarios":
        """Each series of draws takes evenly spaced quantiles, paired with the others' as in a Latin hypercube."""
        period, xp = _period(series), namespace(series)
        drawn = any(isinstance(each, Draws) for each in series.values())
        draws = max(math.ceil(_SCENARIOS / period), _FEWEST_DRAWS) if drawn else 1

        def column(name: str, each: Any) -> Any:
            if not isinstance(each, Draws):
                return xp.tile(xp.reshape(each, (-1, 1)), (period // each.size, draws))
            # Every row has a value from each of so many equal parts of the distribution.
            generator, places = np.random.default_rng(list(name.encode())), np.arange(period * draws)
            places = generator.permuted(generator.permuted(places.reshape(draws, period), axis=1).T, axis=1)
            return each.at((np.arange(places.size) + 0.5) / places.size)[places]

        values = xp.stack([column(*each) for each in series.items()], 2)
        # This is the range of uniform draws with the same mean and variance.
        mean, reach = values.mean((0, 1)), 3**0.5 * values.std((0, 1))
        lower, upper = xp.maximum(mean - reach, values.min((0, 1))), xp.minimum(mean + reach, values.max((0, 1)))
        lower, upper = lax.stop_gradient((lower, upper)) if traced(values) else (lower, upper)
        flags = tuple(not traced(each) and _is_flag(each) for each in series.values())
        upper = xp.where(upper > lower, upper, lower + xp.maximum(abs(lower) / 10, 1))
        return cls(values, Context(values[0, 0], lower, upper, tuple(series), flags))


def _is_flag(series: Any) -> bool:
    return not isinstance(series, Draws) and bool(np.isin(series, (0, 1)).all())
