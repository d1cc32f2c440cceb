"""The figure of the suite's scores."""

import itertools

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.plots.figures import PALETTE, Figure, legend_below, panels

_REGRETS = 1e-4, 1e4
"""The range that is drawn, as multiples of the regret with no prices."""


def plot_suite(scores: xr.Dataset, *, title: str | None = None) -> Figure:
    """Each task's regret, as a share of that with no prices, and its gain, with 95% intervals.

    A mark on an edge stands for any value beyond it.
    """
    if not isinstance(scores, xr.Dataset) or "gain" not in scores or "task" not in scores.dims:
        raise InputError("plot_suite takes what suite returned")
    scores = scores if "policy" in scores.dims else scores.expand_dims("policy")
    tasks, count = scores["task"].to_numpy(), scores.sizes["policy"]
    figure, grid = panels(1, 2, (4.8, 1.5 + len(tasks) * (0.25 + 0.04 * count)), title, sharey=True)
    regret, gain = grid[0]
    for index, colour, marker in zip(range(count), itertools.cycle(PALETTE), itertools.cycle("osD^vP<")):
        found, rows = scores.isel(policy=index), np.arange(len(tasks)) + 0.7 * ((index + 0.5) / count - 0.5)
        sides = (regret, "regret", found["unpriced_regret"], _REGRETS), (gain, "gain", 1, (0, 1))
        for axes, name, unit, edges in sides:
            mean, low, high = ((found[name + end] / unit).to_numpy().clip(*edges) for end in ("", "_lower", "_upper"))
            style = {"color": colour, "marker": marker, "markersize": 4.5, "linestyle": "", "elinewidth": 1}
            # The space keeps a name that starts with an underscore in the legend.
            axes.errorbar(
                mean, rows, xerr=abs(np.stack([low, high]) - mean), label=f" {found['policy'].item()}", **style
            )
    for axes, row in itertools.product(grid[0], range(0, len(tasks), 2)):
        axes.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
        axes.yaxis.grid(False)
    regret.axvline(1, color="0.5", linewidth=1)
    regret.set(xscale="log", xlabel="regret over that with no prices", ylim=(len(tasks) - 0.5, -0.5))
    regret.set_yticks(range(len(tasks)), tasks)
    gain.set(xlabel="share of the gain that the final prices win", xlim=(-0.03, 1.03))
    legend_below(figure)
    return figure
