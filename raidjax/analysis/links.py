"""A result on roads, link by link."""

import numpy as np
import pandas as pd
import xarray as xr

from raidjax.analysis.last_round import as_of_last_round
from raidjax.errors import InputError
from raidjax.spec.recall import experiment_of
from raidjax.storage.results import attribute, check_study
from raidjax.studies.summary import statistics
from raidjax.tabular.labels import to_label

_BENCHMARK = "unpriced_response", "optimal_response", "optimal_incentive"


def link_table(result: xr.Dataset) -> pd.DataFrame:
    """A row for each link of a road network, with its ends `from` and `to`.

    `flow` and `toll` are means over the runs at the horizon, and each has a `_deviation` among the runs.
    `untolled_flow` is the equilibrium with no tolls. `best_flow` and `best_toll` are the benchmark's. Where the
    network changes, all three are those at the horizon.
    """
    check_study(result)
    if "toll" not in result:
        raise InputError("this result is not of a road network, so it has no links")
    if any(word in (attribute(result, "spec") or "") for word in ("changes", "context")):
        result = as_of_last_round(result, experiment_of(result))
    names = result["action"].to_index()
    table = names.str.extract(r"(?P<from>.+)→(?P<to>[^′]+)").map(to_label)
    for column, variable in (("flow", "final_response"), ("toll", "toll")):
        table[column], variance = statistics(result[variable]).sel(statistic=["mean", "variance"]).to_numpy()
        table[f"{column}_deviation"] = np.sqrt(variance)
    untolled, flows, tolls = (attribute(result, name) for name in _BENCHMARK)
    best = pd.Series(np.atleast_1d(tolls), result.get("price", result["action"]).values)
    return table.assign(untolled_flow=untolled, best_flow=flows, best_toll=best.reindex(names, fill_value=0).to_numpy())
