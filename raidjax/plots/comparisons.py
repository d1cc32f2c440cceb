"""The figure of a comparison."""

import itertools

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.plots.figures import PALETTE, Figure, envelope, legend_below, panels
from raidjax.plots.wording import time_label, variable_label

_ROUNDING = 1e-20


def plot_comparison(comparison: xr.Dataset, *, title: str | None = None) -> Figure:
    """Mean regret against mean error at the horizon, with 95% intervals, and mean regret over time.

    The band about each curve has the middle 90% of the runs.

    A policy that keeps no estimate is a dashed line. One with no regret, such as the oracle, is only named.
    """
    if not isinstance(comparison, xr.Dataset) or "measure" not in comparison.dims:
        raise InputError("plot_comparison takes what compare returned")
    estimated = comparison["mean"].sel(measure="estimation_error").notnull().any()
    error = "estimation_error" if estimated else "incentive_error"
    figure, grid = panels(1, 2, (5.0, 4.4), title)
    (plane, history), lines = grid[0], []
    for index, colour, marker in zip(
        range(comparison.sizes["policy"]), itertools.cycle(PALETTE), itertools.cycle("osD^vP<")
    ):
        found = comparison.isel(policy=index)
        x, y = (
            found[["mean", "lower", "upper"]].sel(measure=name).to_dataarray().to_numpy() for name in (error, "regret")
        )
        regret = found["regret"].mean("run")
        shown = regret.where(regret > _ROUNDING)
        # The space keeps a name that starts with an underscore in the legend.
        name = f" {found['policy'].item()}{'' if y[0] > _ROUNDING else ' (no regret)'}"
        lines += history.plot(regret["t"], shown, color=colour, marker=marker, markevery=[-1], markersize=5, label=name)
        low, _, high = envelope(found["regret"], "central")
        history.fill_between(regret["t"], low, high, where=low > _ROUNDING, color=colour, alpha=0.18, linewidth=0)
        if y[0] > _ROUNDING and x[0] > _ROUNDING**0.5:
            bars = {"xerr": abs(x[1:, None] - x[0]), "yerr": abs(y[1:, None] - y[0])}
            plane.errorbar(x[0], y[0], **bars, color=colour, marker=marker, capsize=2)
        elif y[0] > _ROUNDING:
            plane.axhline(y[0], color=colour, linestyle="--", linewidth=1.2)
            plane.update_datalim([(1, y[0])], updatex=False)
    if np.any([np.isfinite(line.get_ydata()).any() for line in lines]):
        across, up = ("log" if high > 10 * low else "linear" for low, high in plane.dataLim.get_points().T)
        plane.set(xscale=across, yscale=up)
        plane.autoscale()
        history.set(xscale="log", yscale="log")
    mean_regret = f"mean {variable_label('regret', comparison)}"
    plane.set(xlabel=f"mean {variable_label(error, comparison)}", ylabel=mean_regret)
    history.set(xlabel=time_label(comparison), ylabel=f"{mean_regret}, and 5% to 95%")
    legend_below(figure)
    return figure
