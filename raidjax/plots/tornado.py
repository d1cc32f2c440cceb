"""The figure of a sensitivity study."""

import numpy as np
import xarray as xr

from raidjax.errors import InputError
from raidjax.plots.figures import BLUE, ORANGE, Figure, panels


def plot_sensitivity(found: xr.Dataset, *, title: str | None = None) -> Figure:
    """A tornado plot of elasticities, largest first, with 95% intervals.

    A setting that is zero has no elasticity, so its bar is the relative change for one unit of it.
    """
    if found["gradient"].dims != ("parameter",):
        raise InputError("a tornado plot shows one number for each setting; pick an entry with .sel first")
    values, mean = found["value"].to_numpy(), float(found["mean"])
    per = np.where(values == 0, 1, values) / (mean or 1)
    bars, errors = found["gradient"].to_numpy() * per, 1.96 * found["standard_error"].to_numpy() * abs(per)
    order, rows = np.argsort(abs(bars)), np.arange(len(bars))
    labels = [
        name + " (for a unit)" * bool(value == 0) for name, value in zip(found["parameter"].values, values, strict=True)
    ]
    figure, grid = panels(1, 1, (7, 1.2 + 0.32 * len(bars)), title=title)
    axes = grid[0, 0]
    axes.barh(rows, bars[order], 0.65, xerr=errors[order], color=np.where(bars[order] > 0, ORANGE, BLUE), capsize=3)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set_yticks(rows, [labels[i] for i in order], parse_math=False)
    axes.set_xlabel(f"elasticity of {found.attrs['of']}", parse_math=False)
    axes.grid(visible=False, axis="y")
    return figure
