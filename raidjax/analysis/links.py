"""A result on roads, link by link."""

import numpy as np
import pandas as pd
import xarray as xr

from raidjax.errors import InputError
from raidjax.storage.results import attribute, check_study
from raidjax.studies.summary import statistics
from raidjax.tabular.labels import to_label


def link_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each link of a road network, with its ends `from` and `to`.

    `flow` and `toll` are means over the runs at the horizon, and each has a `_deviation` among the runs.
    `untolled_flow` is the equilibrium with no tolls. `best_flow` and `best_toll` are the benchmark's.
    """
    check_study(result)
    if "toll" not in result:
        raise InputError("this result is not of a road network, so it has no links")
    names = result["action"].to_index()
    table = names.str.extract(r"(?P<from>.+)→(?P<to>[^′]+)").map(to_label)
    for column, variable in (("flow", "final_response"), ("toll", "toll")):
        table[column], variance = statistics(result[variable]).sel(statistic=["mean", "variance"]).to_numpy()
        table[f"{column}_deviation"] = np.sqrt(variance)
    best = pd.Series(
        np.atleast_1d(attribute(result, "optimal_incentive")), result.get("price", result["action"]).values
    )
    return table.assign(
        untolled_flow=attribute(result, "unpriced_response"),
        best_flow=attribute(result, "optimal_response"),
        best_toll=best.reindex(names, fill_value=0).to_numpy(),
    )
