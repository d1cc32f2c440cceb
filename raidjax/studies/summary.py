"""Statistics over runs, in place of the runs."""

import warnings
from collections.abc import Mapping

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.numerics.sketch import ACCURACY, Sketch

QUANTILES = {"q01": 0.01, "q05": 0.05, "q25": 0.25, "median": 0.5, "q75": 0.75, "q95": 0.95, "q99": 0.99}
STATISTICS = ["count", "mean", "variance", "min", "max", *QUANTILES]


class Summary:
    """Statistics of results that arrive in parts, such as studies of other seeds on other machines.

    Its memory does not grow with the runs. Quantiles are within 0.1% of the sample's own, and NaN is left out.

    Examples:
        >>> import raidjax as rx
        >>> parts = [Summary(rx.simulate(rx.load("cubic"), runs=64, horizon=1e4, seed=seed)) for seed in (0, 1)]
        >>> int(parts[0].merge(parts[1]).to_dataset().regret.sel(statistic="count", t=10_000))
        128
    """

    def __init__(self, result: xr.Dataset) -> None:
        """Summarise every variable of `result` that runs over `run`."""
        if not isinstance(result, xr.Dataset) or "run" not in result.dims:
            raise InputError("a Summary starts from a result that keeps its runs")
        over_runs = {str(name): array.transpose("run", ...) for name, array in result.items() if "run" in array.dims}
        self._sketches = {name: Sketch(array.to_numpy()) for name, array in over_runs.items()}
        self._labels = {name: (("statistic", *array.dims[1:]), array.attrs) for name, array in over_runs.items()}
        self._rest = result.drop_dims("run")

    def merge(self, other: "Summary") -> "Summary":
        """Take in another summary of the same experiment and times, and return this one."""
        ours, theirs = self._rest, other._rest
        if not ours.equals(theirs) or ours.attrs.get("fingerprint") != theirs.attrs.get("fingerprint"):
            raise InputError("only summaries of the same experiment, at the same times, can be merged")
        for name, sketch in self._sketches.items():
            sketch.merge(other._sketches[name])
        return self

    def add(self, arrays: Mapping[str, np.ndarray]) -> None:
        """Take in more runs, as a bare array for each variable with the runs first."""
        for name, sketch in self._sketches.items():
            sketch.merge(Sketch(arrays[name]))

    def to_dataset(self) -> xr.Dataset:
        """A result whose `run` has given way to `statistic`."""
        variables = {
            name: (dims, np.stack([*sketch.moments().values(), *map(sketch.quantile, QUANTILES.values())]), attributes)
            for (name, sketch), (dims, attributes) in zip(self._sketches.items(), self._labels.values(), strict=True)
        }
        return self._rest.assign(variables).assign_coords(statistic=STATISTICS).assign_attrs(quantile_accuracy=ACCURACY)


def statistics(values: xr.DataArray) -> xr.DataArray:
    """A variable over `statistic`, whether its result keeps the runs or is a summary already."""
    if "run" not in values.dims:
        return values
    runs = values.transpose("run", ...).to_numpy().astype(float)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # a variable may be all NaN
        moments = (
            (~np.isnan(runs)).sum(0),
            np.nanmean(runs, 0),
            np.nanvar(runs, 0, ddof=1),
            np.nanmin(runs, 0),
            np.nanmax(runs, 0),
        )
        quantiles = (np.nanquantile if np.isnan(runs).any() else np.quantile)(runs, list(QUANTILES.values()), 0)
    rest = values.isel(run=0, drop=True)
    return xr.DataArray(
        np.stack([*moments, *quantiles]), {**rest.coords, "statistic": STATISTICS}, ("statistic", *rest.dims)
    )
