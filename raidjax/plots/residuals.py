"""The figure of a fit."""

import math

import numpy as np
import xarray as xr

from raidjax.field.fit import require_fit
from raidjax.plots.figures import BLUE, Figure, panels

_POINTS, _ACTIONS = 3000, 8


def plot_fit(fitted: xr.Dataset, *, title: str | None = None) -> Figure:
    """Residuals against the response and in the log's order, for the first eight actions and 3,000 rows at most.

    A curve on the left calls for a higher degree. A drift on the right means that the agents changed.
    """
    rows = require_fit(fitted).sizes["row"]
    order = np.arange(0, rows, math.ceil(rows / _POINTS))
    figure, grid = panels(min(fitted.sizes["action"], _ACTIONS), 2, (4.2, 2.4), title, sharey="row")
    for index, pair in enumerate(grid):
        shown = fitted.isel(action=index, trial=0, row=order)
        for axes, x, label in zip(
            pair, (shown["response"], order + 1), (shown["action"].item(), "informative row"), strict=True
        ):
            axes.plot(x, shown["residual"], ".", color=BLUE, alpha=0.6, markersize=4)
            axes.axhline(0, color="black", linewidth=0.8)
            axes.set_xlabel(label, parse_math=False)
        pair[0].set_ylabel(
            f"residual of {shown['action' if shown['price'].ndim else 'price'].item()}", parse_math=False
        )
    return figure
