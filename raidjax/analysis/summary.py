"""A result in a few numbers."""

import numpy as np
import xarray as xr

_SUMMARISED = ("estimation_error", "incentive_error", "regret", "cost_gap", "probes", "trials", "information")


def summarise(result: xr.Dataset) -> dict[str, dict[str, float]]:
    """The mean over runs with its standard error, the median and the extremes, at the horizon."""
    final = {name: result[name].isel(t=-1).to_numpy() for name in _SUMMARISED}
    final["first_exploitation"] = result["first_exploitation"].to_numpy()
    return {name: _statistics(values[~np.isnan(values)]) for name, values in final.items()}


def _statistics(values: np.ndarray) -> dict[str, float]:
    if not values.size:
        values = np.array([np.nan])
    error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else np.nan
    numbers = dict(
        mean=values.mean(), standard_error=error, median=np.median(values), min=values.min(), max=values.max()
    )
    return {name: float(number) for name, number in numbers.items()}
