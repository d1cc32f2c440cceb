"""Figures of a result."""

import xarray as xr

from raidjax.analysis.figures import Band, Figure, draw_runs, panels

LABELS = {
    "estimation_error": "estimation error",
    "incentive_error": "incentive error",
    "regret": "regret",
}


def plot_result(result: xr.Dataset, *, band: Band = "central", title: str | None = None) -> Figure:
    """Error and regret over time: the median and a band, on logarithmic axes.

    Where the features can't represent the game, the incentive's error stands in for the estimate's.
    """
    error = "incentive_error" if result["estimation_error"].isnull().all() else "estimation_error"
    figure, grid = panels(1, 2)
    for axes, name in zip(grid.flat, (error, "regret"), strict=True):
        draw_runs(axes, result[name], band)
        axes.set_ylabel(LABELS[name])
    grid[0, 1].legend(frameon=False)
    if title:
        figure.suptitle(title, parse_math=False)
    return figure
