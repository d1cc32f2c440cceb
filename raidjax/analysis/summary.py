"""A result in a few numbers."""

import numpy as np
import pandas as pd
import xarray as xr

from raidjax.storage.results import check_result
from raidjax.studies.summary import statistics

_CURVES = (
    "estimation_error incentive_error regret tracking_error excess_cost violation cost_gap probes trials information"
)


def _curves(result: xr.Dataset) -> list[str]:
    return [name for name in _CURVES.split() if name in result]


def describe(values: xr.DataArray) -> xr.Dataset:
    """The mean over runs with its standard error, the median, the middle 90% and the extremes."""
    found = statistics(values).to_dataset("statistic")
    found["standard_error"] = np.sqrt(found["variance"] / found["count"])
    return found[["mean", "standard_error", "median", "q05", "q95", "min", "max"]]


def bootstrap_means(values: np.ndarray) -> np.ndarray:
    """The means of a thousand resamplings of the runs, which are the first axis."""
    rng, runs = np.random.default_rng(0), len(values)
    counts = (np.bincount(rng.integers(0, runs, runs), minlength=runs) for _ in range(1000))
    return np.array([np.tensordot(count, values, 1) / runs for count in counts])


def summarise(result: xr.Dataset) -> dict[str, dict[str, float]]:
    """One study at its horizon."""
    final = result.isel(t=-1)
    columns = ("mean", "standard_error", "median", "min", "max")
    described = {
        name: describe(final[name]) for name in (*_curves(result), "first_exploitation", "revenue") if name in result
    }
    return {name: {column: float(found[column]) for column in columns} for name, found in described.items()}


def tidy(result: xr.Dataset) -> pd.DataFrame:
    """A study or a sweep as a table, with a row for each point, variable and recorded time.

    The columns after those are `mean`, `standard_error`, `median`, `q05`, `q95`, `min` and `max` over the runs.
    """
    check_result(result)
    names = _curves(result)
    described = xr.concat([describe(result[name]) for name in names], pd.Index(names, name="variable"))
    order = [*(dim for dim in described["mean"].dims if dim not in ("variable", "t")), "variable", "t"]
    table = described.to_dataframe(order).reset_index()
    return table[[*(column for column in table if column not in described.data_vars), *described.data_vars]]
